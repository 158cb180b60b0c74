"""What every model is to an engine."""

from dataclasses import dataclass, field

import pandas as pd
import torch
from torch import Tensor

from torchfsv.distributions import Process
from torchfsv.models._means import Terms
from torchfsv.models._specs import RANGES, ParameterSpec, Ranges
from torchfsv.models._spike_slab import Inclusion

PROCESS_PARAMETERS = ("mu", "phi", "sigma", "nu", "rho", "skew")
SELECTABLE = ("rho", "skew")
PREFIXES = ("", "factor_", "common_")
LABELS = dict(zip(PREFIXES, ("assets", "factors", "common"), strict=True))
"""Which of a solution's labels name each prefix's processes."""
# The draws that are not parameters.
STATES = {prefix + name for prefix in PREFIXES for name in ("h", "h_last", "h_next")} | {
    "factors",
    "lags",
    "panic_h_last",
    "panicking",
}


def names_of(name: str, labels: dict[str, pd.Index]) -> pd.Index:
    """The labels of a parameter's first axis."""
    if name == "stay" or name.endswith("_inclusion"):
        return pd.Index(["all"])
    return labels["factors" if _by_factor(name) else LABELS[split_name(name)[0]]]


def _by_factor(name: str) -> bool:
    """For the parameters that only a panic model has."""
    return name == "premium" or name.startswith("panic_")


def split_name(name: str) -> tuple[str, str]:
    """The prefix, and the rest."""
    prefix = next(prefix for prefix in reversed(PREFIXES) if name.startswith(prefix))
    return prefix, name.removeprefix(prefix)


@dataclass(frozen=True)
class Structure:
    """A model applied to a set of assets, with every default and shape settled."""

    specs: dict[str, ParameterSpec]
    """By the names of `Posterior.draws`. A constant mean's `coefficients` is (assets). A model
    without factors has no `loadings` and no `factor_` entries."""
    zeros: Tensor
    """(assets, factors): where the loadings are restricted to 0."""
    factor_scale: Tensor
    """(factors): 1, or the sd of the observed factor or of the leader whose units it takes."""
    pattern: str = "none"
    """The name of the restriction, or "mask"."""
    observed: tuple[object, ...] = ()
    """The names of the first factors, whose values are data."""
    pinned: dict[str, Tensor] = field(default_factory=dict)
    """For some parameters, the components where it is 0 whatever its belief says."""
    initial_variance: dict[str, float] = field(default_factory=dict)
    """By prefix, for processes that do not start stationary."""
    terms: Terms = field(default_factory=Terms)
    anchors: tuple[int, ...] = ()
    """For each of the first factors, the asset whose loading on it is 1."""
    ranges: dict[str, Ranges] = field(default_factory=dict)
    """By prefix."""
    inclusion: dict[str, Inclusion] = field(default_factory=dict)
    """For the parameters with a spike at 0. Their belief is the slab."""
    inputs: tuple[object, ...] = ()
    """The names of the covariates, if the mean is a network."""

    @property
    def ones(self) -> Tensor:
        """(assets, factors): where the loadings are restricted to 1."""
        ones = torch.zeros_like(self.zeros)
        ones[list(self.anchors), range(len(self.anchors))] = True
        return ones

    @property
    def factor_names(self) -> pd.Index:
        latent = range(len(self.observed), self.zeros.shape[1])
        return pd.Index([*self.observed, *(f"factor_{k + 1}" for k in latent)], tupleize_cols=False)

    @property
    def legacy_groups(self) -> dict[str, slice]:
        """Each prefix's processes: the components, then any common log-variance."""
        assets, count = len(self.zeros), sum(self.zeros.shape)
        slices = slice(0, assets), slice(assets, count), slice(count, count + 1)
        parts = dict(zip(PREFIXES, slices, strict=True))
        return {prefix: part for prefix, part in parts.items() if prefix + "mu" in self.specs}

    @property
    def common(self) -> bool:
        return "common_mu" in self.specs

    def ranges_of(self, name: str) -> Ranges:
        return self.ranges.get(split_name(name)[0], RANGES)

    def inclusion_owner(self, name: str) -> str:
        """The parameter whose inclusion probability this one uses: itself, or the residuals'."""
        plain = name.removeprefix("factor_")
        return plain if self.inclusion.get(plain) == self.inclusion[name] else name

    def shape(self, name: str) -> tuple[int, ...]:
        """Of one draw."""
        assets, factors = self.zeros.shape
        columns = {"loadings": factors, "coefficients": len(self.terms.names)}
        if name in columns:
            return assets, columns[name]
        if name == "stay" or _by_factor(name):
            return () if name == "stay" else (factors,)
        return ((assets, factors, 1)[PREFIXES.index(split_name(name)[0])],)

    def restricted(self, loadings: Tensor) -> Tensor:
        return loadings.masked_fill(self.zeros, 0).masked_fill(self.ones, 1)

    def stored(self, name: str, value: Tensor) -> Tensor:
        """The value with the restrictions applied."""
        if name == "loadings":
            return self.restricted(value)
        return value.masked_fill(self.pinned[name], 0) if name in self.pinned else value

    def with_fixed(self, name: str, draws: Tensor) -> Tensor:
        """The draws, or the user's own unrounded values if the parameter is fixed."""
        belief = self.specs[name]
        if isinstance(belief, Tensor):
            draws = belief.reshape(self.shape(name)).expand_as(draws)
        return self.stored(name, draws)


def process_of(parameters: dict[str, Tensor], prefix: str) -> Process:
    mu, phi, sigma = (parameters[prefix + name] for name in PROCESS_PARAMETERS[:3])
    return Process(mu, phi, sigma, *(parameters.get(prefix + x) for x in PROCESS_PARAMETERS[3:]))
