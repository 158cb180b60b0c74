"""What every model is to an engine, and simulation from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from torch import Generator, Tensor, nn

from torchfsv._checks import listed, require_memory, whole_number
from torchfsv._random import resolve_seed, stream
from torchfsv.distributions._process import Process, standard_normal
from torchfsv.models._beliefs import Belief, fixed_values, resolve
from torchfsv.models._means import Constant

PROCESS_PARAMETERS = ("mu", "phi", "sigma", "nu")


@dataclass(frozen=True)
class Structure:
    """A model applied to a set of assets, with every default and shape settled."""

    beliefs: dict[str, Belief]
    """By the names of `Posterior.draws`. `coefficients` is (assets). A model without factors has
    no `loadings` and no `factor_` entries."""
    zeros: Tensor
    """(assets, factors): where the loadings are restricted to 0."""
    pattern: str = "none"
    """The name of the restriction, or "mask"."""

    @property
    def ones(self) -> Tensor:
        """(assets, factors): where the loadings are restricted to 1."""
        return torch.eye(*self.zeros.shape, dtype=torch.bool) & (self.pattern == "unit-lower")

    def restricted(self, loadings: Tensor) -> Tensor:
        return loadings.masked_fill(self.zeros, 0).masked_fill(self.ones, 1)

    def stored(self, name: str, value: Tensor) -> Tensor:
        """A value that is shaped like its belief, as `Posterior.draws` holds it."""
        if name == "loadings":
            return self.restricted(value)
        return value[..., None] if name == "coefficients" else value


@dataclass(frozen=True)
class Simulation:
    """Simulated returns, and the truth behind them."""

    returns: pd.DataFrame
    """days × assets"""
    parameters: dict[str, Tensor]
    """Named and shaped as one draw of `Posterior.draws`."""
    log_variance: pd.DataFrame
    """days × assets: the idiosyncratic log-variances."""
    factors: pd.DataFrame
    """days × factors"""
    factor_log_variance: pd.DataFrame
    """days × factors"""


def factor_names(count: int) -> pd.Index:
    return pd.Index([f"factor_{k + 1}" for k in range(count)])


def process_of(parameters: dict[str, Tensor], prefix: str) -> Process:
    """The residuals' process for the prefix "", and the factors' for "factor_"."""
    mu, phi, sigma = (parameters[prefix + name] for name in PROCESS_PARAMETERS[:3])
    return Process(mu, phi, sigma, parameters.get(prefix + "nu"))


class Model(nn.Module):
    """The base of `SV` and `FactorSV`."""

    mean: Constant | None

    def _latent_structure(self, assets: pd.Index, scale: Tensor) -> Structure:
        raise NotImplementedError

    def _structure(self, assets: pd.Index, scale: Tensor, average: Tensor) -> Structure:
        """Default priors follow each series' sd, `scale`, and its mean, `average`."""
        structure = self._latent_structure(assets, scale)
        if self.mean is not None:
            structure.beliefs["coefficients"] = self.mean._belief(scale.hypot(average))
        return structure

    def simulate(
        self, days: int, assets: int | Sequence[Any] = 1, *, seed: int | None = None, **given: Any
    ) -> Simulation:
        """Draw `days` of returns for `assets`, a count or a list of names.

        Give parameters by their names in `Posterior.draws`, as in `phi=0.95` or `loadings=matrix`.
        The rest are fixed by the model or drawn from its priors. Default priors take a scale of 1,
        and `restrict="auto"` is read as `"none"`.
        """
        days = whole_number("days", days, 1)
        if pd.api.types.is_list_like(assets):
            names = pd.Index(assets)
            if names.empty or names.has_duplicates:
                raise ValueError("assets must hold at least one name, and none twice")
        else:
            names = pd.RangeIndex(whole_number("assets", assets, 1))
        require_memory(
            64 * days * len(names),
            f"Simulating {days:,} days of {len(names):,} assets",
            "Lower days or assets",
        )
        generator = stream(resolve_seed(seed), "simulate")
        scale = torch.ones(len(names), dtype=torch.float64)
        structure = self._structure(names, scale, 0 * scale)
        parameters = _draw_parameters(structure, given, generator)

        h, returns = _draw_process(process_of(parameters, ""), days, generator)
        parameters["h_last"] = h[-1].clone()
        factor_h = factors = h[:, :0]
        if "loadings" in parameters:
            factor_h, factors = _draw_process(process_of(parameters, "factor_"), days, generator)
            parameters["factor_h_last"] = factor_h[-1].clone()
            returns = returns + factors @ parameters["loadings"].T
        if "coefficients" in parameters:
            returns = returns + parameters["coefficients"][:, 0]

        labels = factor_names(factors.shape[1])
        return Simulation(
            pd.DataFrame(returns.numpy(), columns=names),
            parameters,
            pd.DataFrame(h.numpy(), columns=names),
            pd.DataFrame(factors.numpy(), columns=labels),
            pd.DataFrame(factor_h.numpy(), columns=labels),
        )


def _draw_parameters(
    structure: Structure, given: dict[str, Any], generator: Generator
) -> dict[str, Tensor]:
    if unknown := given.keys() - structure.beliefs.keys():
        raise TypeError(
            f"this model has no parameter {listed(sorted(unknown))}. "
            f"It has {', '.join(structure.beliefs)}"
        )
    assets, factors = structure.zeros.shape
    parameters = {}
    for name, belief in structure.beliefs.items():
        shape: tuple[int, ...] = (factors if name.startswith("factor_") else assets,)
        shape = (assets, factors) if name == "loadings" else shape
        if name in given:
            values = fixed_values(name, given[name])
            belief = resolve(name, values.squeeze(-1) if name == "coefficients" else values, shape)
        drawn = belief.clone() if isinstance(belief, Tensor) else belief.sample(shape, generator)
        parameters[name] = structure.stored(name, drawn)
    return parameters


def _draw_process(process: Process, days: int, generator: Generator) -> tuple[Tensor, Tensor]:
    rows = [process.start(generator)]
    for _ in range(days - 1):
        rows.append(process.advance(rows[-1], generator))
    h = torch.stack(rows)
    return h, process.variance(h, generator).sqrt() * standard_normal(h, generator)
