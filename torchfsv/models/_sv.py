"""The univariate stochastic volatility model."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.distributions import Beta, Distribution, Exponential, HalfNormal, Normal

from torchfsv._utils import first_few, flag, one_of, positive_number
from torchfsv.models._means import checked_mean
from torchfsv.models._model import Model
from torchfsv.models._specs import RANGES, PriorOrValue, Ranges, by_name, describe, resolve, store
from torchfsv.models._spike_slab import Inclusion, SpikeSlab
from torchfsv.models._structure import SELECTABLE, Structure


class SV(Model):
    """Stochastic volatility. Fitted alone, it treats each column as an independent series.

        y_t     = mean + exp(h_t / 2) e_t               e_t has mean 0 and variance 1
        h_{t+1} = mu + phi (h_t - mu) + sigma eta_t

    Each parameter takes a torch or Pyro distribution, which is truncated to its valid range, or a
    number, which fixes it. Either may hold one value for each series.

    Args:
        tails: `"normal"`, `"t"`, or `"skew-t"` for a `SkewT`.
        leverage: whether eta_t is correlated with the Gaussian part of e_t.
        mean: `None` for zero, `Constant()`, `AR(p)` or `Regression()`; or under VB any
            `nn.Module` from (days, covariates) to (days, assets).
        mu: the level of the log-variance, in the returns' units. By default it is normal, with
            variance 10 around the log of the series' variance.
        phi: the persistence. A `Beta` is on (phi + 1) / 2. The default is `Beta(20, 1.5)`.
        sigma: the sd of the log-variance's shocks; 0 gives a constant variance. The default is
            `HalfNormal(1)`.
        sigma2: the same as a variance, in place of `sigma`.
        nu: the degrees of freedom: above 2, or above 4 unless `skew` is fixed at 0. The default is
            `Exponential(0.1)`.
        rho: the leverage correlation. A `Beta` is on (rho + 1) / 2. The default is `Beta(4, 4)`.
        skew: that of the `SkewT`. The default is `Normal(0, 1)`. This and `rho` may be a
            `SpikeSlab`.
        constant: the series whose variance is constant whatever `sigma` says: a list of their
            names, or a boolean for each series.
        initial_variance: of h on the day before the first. It frees `phi` from (-1, 1). By default
            h starts from its stationary distribution.
    """

    mu: Distribution | Tensor | None
    phi: Distribution | Tensor | None
    sigma: Distribution | Tensor | None
    sigma2: Distribution | Tensor | None
    nu: Distribution | Tensor | None
    rho: Distribution | SpikeSlab | Tensor | None
    skew: Distribution | SpikeSlab | Tensor | None

    def __init__(
        self,
        tails: str = "normal",
        leverage: bool = False,
        mean: nn.Module | None = None,
        *,
        mu: PriorOrValue = None,
        phi: PriorOrValue = None,
        sigma: PriorOrValue = None,
        sigma2: PriorOrValue = None,
        nu: PriorOrValue = None,
        rho: PriorOrValue | SpikeSlab = None,
        skew: PriorOrValue | SpikeSlab = None,
        constant: Sequence[Any] | None = None,
        initial_variance: float | None = None,
    ) -> None:
        super().__init__()
        self.tails = one_of("tails", tails, ("normal", "t", "skew-t"))
        self.leverage = flag("leverage", leverage)
        self.mean = checked_mean(mean)
        if sigma is not None and sigma2 is not None:
            raise ValueError("give sigma or sigma2, not both")
        if nu is not None and tails == "normal":
            raise ValueError("nu has no meaning with normal tails: pass tails='t'")
        if skew is not None and tails != "skew-t":
            raise ValueError(f"skew has no meaning with {tails} tails: pass tails='skew-t'")
        if rho is not None and not leverage:
            raise ValueError("rho has no meaning without leverage: pass leverage=True")
        if constant is not None and not pd.api.types.is_list_like(constant):
            raise TypeError(
                f"constant must be a list of names or of booleans, not {constant!r}. "
                "For every series, pass sigma=0"
            )
        self.constant = None if constant is None else pd.Index(list(constant), tupleize_cols=False)
        self.initial_variance = initial_variance
        if initial_variance is not None:
            self.initial_variance = positive_number("initial_variance", initial_variance)
        # skew comes first, since it decides the range of nu.
        specs = {"skew": skew, "mu": mu, "phi": phi, "sigma": sigma, "sigma2": sigma2}
        for name, spec in (specs | {"nu": nu, "rho": rho}).items():
            if not isinstance(spec, SpikeSlab):
                store(self, name, spec, ranges=RANGES if name == "skew" else self._ranges)
            elif name in SELECTABLE:
                setattr(self, name, spec)
            else:
                raise TypeError(f"a SpikeSlab is a prior for rho or skew, not for {name}")
        never_varies = any(isinstance(x, Tensor) and not x.all() for x in (self.sigma, self.sigma2))
        if initial_variance is not None and (never_varies or constant is not None):
            raise ValueError("a constant variance cannot have an initial_variance")

    def extra_repr(self) -> str:
        names = (
            "mu",
            "phi",
            "sigma",
            "sigma2",
            "nu",
            "rho",
            "skew",
            "constant",
            "initial_variance",
        )
        return ", ".join(describe(self, "tails", *["leverage"] * self.leverage, *names))

    @property
    def _ranges(self) -> Ranges:
        ranges = dict(RANGES)
        if self.initial_variance is not None:
            del ranges["phi"]
        if self.tails == "skew-t" and not (isinstance(self.skew, Tensor) and not self.skew.any()):
            ranges["nu"] = (4, math.inf)
        return ranges

    def _add_to(
        self, structure: Structure, prefix: str, names: pd.Index, scale: Tensor, level: bool = True
    ) -> None:
        """Adds the beliefs about components with that typical sd. Without `level`, mu is 0."""
        one = scale.new_ones(())
        specs: dict[str, Distribution | Tensor] = {
            "mu": Normal(2 * scale.log(), 10**0.5, validate_args=False),
            "phi": Beta(20 * one, 1.5 * one),
            "sigma" if self.sigma2 is None else "sigma2": HalfNormal(one),
        }
        if self.tails != "normal":
            specs["nu"] = Exponential(0.1 * one)
        if self.leverage:
            specs["rho"] = Beta(4 * one, 4 * one)
        if self.tails == "skew-t":
            specs["skew"] = Normal(0 * one, one)
        structure.ranges[prefix] = self._ranges
        for name, default in specs.items():
            spec = 0 * one if name == "mu" and not level else by_name(self, name, names)
            if isinstance(spec, SpikeSlab):
                structure.inclusion[prefix + name], spec = Inclusion.of(spec), spec.slab
            spec = default if spec is None else spec
            belief = resolve(prefix + name, spec, (len(scale),), self._ranges)
            structure.specs[prefix + name.removesuffix("2")] = belief
        if self.initial_variance is not None:
            structure.initial_variance[prefix] = self.initial_variance
        if self.constant is not None:
            structure.pinned[prefix + "sigma"] = _chosen(self.constant, names)

    def _latent_structure(
        self, assets: pd.Index, scale: Tensor, observed: pd.DataFrame
    ) -> Structure:
        if observed.shape[1]:
            raise ValueError("observed_factors need a FactorSV")
        structure = Structure({}, torch.zeros(len(assets), 0, dtype=torch.bool), scale[:0])
        self._add_to(structure, "", assets, scale)
        return structure


def _chosen(choice: pd.Index, names: pd.Index) -> Tensor:
    if choice.dtype == bool:
        if len(choice) != len(names):
            raise ValueError(f"constant has {len(choice)} booleans for {len(names)} series")
        return torch.tensor(np.asarray(choice))
    if unknown := [name for name in choice if name not in names]:
        raise ValueError(
            f"constant names {first_few(unknown)}, but the series are {first_few(names)}"
        )
    return torch.tensor([name in choice for name in names], dtype=torch.bool)
