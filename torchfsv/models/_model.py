"""The base of the models, and simulation from them."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import torch
from torch import Generator, Tensor, nn

from torchfsv._utils import first_few, random_stream, require_memory, resolve_seed, whole_number
from torchfsv.data import as_regressors
from torchfsv.models._means import Mean
from torchfsv.models._network import network_of, predict_after
from torchfsv.models._specs import fixed_values, resolve
from torchfsv.models._structure import STATES, Structure, process_of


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
    common_log_variance: pd.DataFrame
    """days × 1, with `common_volatility`."""
    panics: pd.DataFrame
    """days × assets, of a `PanicFSV`: whether each is in a panic."""
    panic_log_variance: pd.DataFrame
    """days × factors, of a `PanicFSV`."""


class Model(nn.Module):
    """The base of `SV`, `FactorSV` and `PanicFSV`."""

    mean: nn.Module | None

    def _latent_structure(
        self, assets: pd.Index, scale: Tensor, observed: pd.DataFrame
    ) -> Structure:
        raise NotImplementedError

    def _structure(
        self,
        assets: pd.Index,
        scale: Tensor,
        average: Tensor,
        covariates: pd.DataFrame,
        observed: pd.DataFrame,
    ) -> Structure:
        """Default priors follow each series' sd, `scale`, and its mean, `average`."""
        structure = self._latent_structure(assets, scale, observed)
        if network_of(self.mean) is not None:
            if covariates.empty:
                raise ValueError("a network as the mean needs covariates=..., days × covariates")
            return replace(structure, inputs=tuple(covariates.columns))
        if isinstance(self.mean, Mean):
            structure = replace(structure, terms=self.mean._terms(covariates.columns))
        if covariates.shape[1] != len(structure.terms.covariates):
            raise ValueError("the covariates would not be used: give the model mean=Regression()")
        if isinstance(self.mean, Mean):
            sizes = torch.tensor(covariates.to_numpy()).square().mean(0).sqrt()
            belief = self.mean._belief(assets, scale.hypot(average), structure.terms, sizes)
            structure.specs["coefficients"] = belief
        return structure

    def simulate(
        self,
        days: int,
        assets: int | Sequence[Any] = 1,
        *,
        seed: int | None = None,
        covariates: Any = None,
        **given: Any,
    ) -> Simulation:
        """Draw `days` of returns for `assets`, a count or a list of names.

        Give parameters by their names in `Posterior.draws`, as in `phi=0.95` or `loadings=matrix`.
        The rest are fixed by the model or drawn from its priors. Default priors take a scale of 1,
        `restrict="auto"` is read as `"none"`, and the lags of an `AR` mean start at 0.
        """
        days = whole_number("days", days, 1)
        if pd.api.types.is_list_like(assets):
            names = pd.Index(assets)
            if names.empty or names.has_duplicates:
                raise ValueError("assets must hold at least one name, and none twice")
        else:
            names = pd.RangeIndex(whole_number("assets", assets, 1))
        require_memory(
            96 * days * len(names),
            f"Simulating {days:,} days of {len(names):,} assets",
            "Lower days or assets",
        )
        generator = random_stream(resolve_seed(seed), "simulate")
        table = as_regressors(covariates, "covariates", days)
        scale = torch.ones(len(names), dtype=torch.float64)
        structure = self._structure(names, scale, 0 * scale, table, table.iloc[:, :0])
        parameters = _draw_parameters(structure, given, generator)

        def draw(prefix: str) -> tuple[Tensor, Tensor]:
            first = structure.initial_variance.get(prefix)
            return draw_process(parameters, prefix, days, generator, first)

        h, returns = draw("")
        factor_h = factors = common = h[:, :0]
        if structure.common:
            common = draw("common_")[0]
            returns = returns * (common / 2).exp()
        if "loadings" in parameters:
            factor_h, factors = draw("factor_")
            returns = returns + factors @ parameters["loadings"].T
        if (network := network_of(self.mean)) is not None:
            x = torch.tensor(table.to_numpy())
            returns = returns + predict_after(copy.deepcopy(network).eval(), x[:0], x, len(names))
        if "coefficients" in parameters:
            shared = structure.terms.shared(torch.tensor(table.to_numpy()))
            slopes, lags = parameters["coefficients"].tensor_split([shared.shape[1]], 1)
            returns = returns + shared @ slopes.T
            for t in range(days if structure.terms.lags else 0):
                for j in range(min(t, structure.terms.lags)):
                    returns[t] += lags[:, j] * returns[t - 1 - j]

        return Simulation(
            pd.DataFrame(returns.numpy(), table.index, names),
            parameters,
            pd.DataFrame(h.numpy(), table.index, names),
            pd.DataFrame(factors.numpy(), table.index, structure.factor_names),
            pd.DataFrame(factor_h.numpy(), table.index, structure.factor_names),
            pd.DataFrame(common.numpy(), table.index, ["common"] * structure.common),
            pd.DataFrame(index=table.index),
            pd.DataFrame(index=table.index),
        )


def given_values(structure: Structure, name: str, value: Any) -> Tensor:
    """A user's value for a parameter, in the shape of one draw."""
    shape = structure.shape(name)
    values = fixed_values(name, value, structure.ranges_of(name))
    if name == "coefficients" and shape[1] == 1 and values.dim() == 1:
        values = values[:, None]
    result = resolve(name, values, shape, structure.ranges_of(name))
    assert isinstance(result, Tensor)
    return result


def _draw_parameters(
    structure: Structure, given: dict[str, Any], generator: Generator
) -> dict[str, Tensor]:
    chances = {f"{name}_inclusion" for name in structure.inclusion}
    if unknown := given.keys() - structure.specs.keys() - STATES - chances:
        raise TypeError(
            f"this model has no parameter {first_few(sorted(unknown))}. "
            f"It has {', '.join(structure.specs)}"
        )
    parameters = {}
    for name, belief in structure.specs.items():
        belief = given_values(structure, name, given[name]) if name in given else belief
        drawn = belief.clone() if isinstance(belief, Tensor) else belief.sample(generator)
        parameters[name] = structure.stored(name, drawn.reshape(structure.shape(name)))
    for name, inclusion in structure.inclusion.items():
        key, owner = f"{name}_inclusion", f"{structure.inclusion_owner(name)}_inclusion"
        if key in given:
            chance = fixed_values(key, given[key])
            if chance.dim() or not 0 <= chance <= 1:
                raise ValueError(f"{key} must be one probability, not {given[key]!r}")
        else:
            chance = parameters[owner] if owner in parameters else inclusion.sample(generator)
        parameters[key] = chance
        if name not in given:
            spike = torch.rand(parameters[name].shape, generator=generator) >= chance
            parameters[name] = parameters[name].masked_fill(spike, 0)
    for prefix in structure.legacy_groups:
        skew, nu = parameters.get(prefix + "skew"), parameters.get(prefix + "nu")
        if skew is not None and nu is not None and ((skew != 0) & (nu <= 4)).any():
            raise ValueError(f"{prefix}nu must be above 4 where {prefix}skew is not 0")
    return parameters


def draw_process(
    parameters: dict[str, Tensor],
    prefix: str,
    days: int,
    generator: Generator,
    initial_variance: float | None = None,
) -> tuple[Tensor, Tensor]:
    """h and z, each (days, components). The last states join `parameters`."""
    process = process_of(parameters, prefix)
    h, z = [process.start(generator, initial_variance)], []
    for _ in range(days):
        day = process.day(h[-1], generator)
        h.append(day.next_h)
        z.append(day.draw(generator))
    parameters[prefix + "h_last"] = h[-2]
    if process.rho is not None:
        parameters[prefix + "h_next"] = h[-1]
    return torch.stack(h[:-1]), torch.stack(z)
