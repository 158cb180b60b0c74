"""Simulation from a model's structure."""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Generator, Tensor, nn

from torchfsv._utils import cpu_tensor, first_few
from torchfsv.distributions import standard_uniform
from torchfsv.models._groups import FACTOR, OFFSET_ROLES, RESIDUAL, ProcessGroup, Role
from torchfsv.models._means import Terms
from torchfsv.models._network import predict_after
from torchfsv.models._specs import fixed_values
from torchfsv.models._structure import Structure
from torchfsv.models._variables import inclusion_key


@dataclass(frozen=True)
class Simulation:
    """Simulated returns, and the truth behind them. What a model lacks has no columns."""

    returns: pd.DataFrame
    """days × assets"""
    parameters: dict[str, Tensor]
    """The parameters and the last day's states, named and shaped as one of `Posterior.draws`."""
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
    daily_loadings: Tensor | None = None
    """(days, assets, factors), of a `DynamicFSV`."""


class ProcessPaths(NamedTuple):
    """A group's simulated days, each (days, processes)."""

    h: Tensor
    z: Tensor


def simulate_structure(
    structure: Structure,
    network: nn.Module | None,
    covariates: pd.DataFrame,
    given: dict[str, Any],
    generator: Generator,
) -> Simulation:
    """Draw y_t = mean_t + loadings f_t + u_t for each row of `covariates`."""
    groups = structure.groups
    dates = covariates.index
    parameters = _draw_parameters(structure, given, generator)
    log_variances: dict[Role, Tensor] = {}

    def draw_component(role: Role) -> Tensor:
        log_variances[role], z = draw_process(groups[role], parameters, len(dates), generator)
        for offset in groups.offsets_of(role):
            log_variances[offset.role] = draw_process(offset, parameters, len(dates), generator).h
            z = z * (log_variances[offset.role] / 2).exp()
        return z

    returns = draw_component(RESIDUAL)
    factors = no_columns = returns[:, :0]
    if FACTOR in groups:
        factors = draw_component(FACTOR)
        returns = returns + factors @ parameters["loadings"].T

    x = cpu_tensor(covariates)
    if network is not None:
        frozen = copy.deepcopy(network).eval()
        returns = returns + predict_after(frozen, x[:0], x, returns.shape[1])
    if "coefficients" in parameters:
        returns = _with_linear_mean(returns, parameters["coefficients"], structure.terms, x)

    def log_variance_table(role: Role) -> pd.DataFrame:
        labels = groups[role].labels if role in groups else []
        return pd.DataFrame(log_variances.get(role, no_columns).numpy(), dates, labels)

    roles = (RESIDUAL, FACTOR, *OFFSET_ROLES)
    return Simulation(
        returns=pd.DataFrame(returns.numpy(), dates, groups[RESIDUAL].labels),
        parameters=parameters,
        factors=pd.DataFrame(factors.numpy(), dates, structure.factor_names),
        panics=pd.DataFrame(index=dates),
        panic_log_variance=pd.DataFrame(index=dates),
        **{role.key("log_variance"): log_variance_table(role) for role in roles},
    )


def draw_process(
    group: ProcessGroup, parameters: dict[str, Tensor], days: int, generator: Generator
) -> ProcessPaths:
    """Draw a group's paths. Its last states are added to `parameters`."""
    process = group.process(parameters)
    h = [process.start(generator, group.initial_variance)]
    z = []
    for _ in range(days):
        day = process.draw_day(h[-1], generator)
        h.append(day.next_h)
        z.append(day.draw(generator))
    *within_sample, next_h = h
    parameters[group.key("h_last")] = within_sample[-1]
    if group.leverage:
        parameters[group.key("h_next")] = next_h
    return ProcessPaths(torch.stack(within_sample), torch.stack(z))


def _with_linear_mean(
    innovations: Tensor, coefficients: Tensor, terms: Terms, covariates: Tensor
) -> Tensor:
    """Return y_t = slopes x_t + lag_1 y_{t-1} + ... + innovation_t, as (days, assets)."""
    regressors = terms.shared(covariates)
    slopes, lags = coefficients.tensor_split([regressors.shape[1]], 1)
    returns = innovations + regressors @ slopes.T
    if terms.lags:
        for day in range(len(returns)):
            for lag in range(min(day, terms.lags)):
                returns[day] += lags[:, lag] * returns[day - 1 - lag]
    return returns


def _draw_parameters(
    structure: Structure, given: dict[str, Any], generator: Generator
) -> dict[str, Tensor]:
    """Return one value of every parameter: as `given`, as fixed, or drawn from its prior."""
    if unknown := structure.unknown_names(set(given)):
        raise TypeError(
            f"this model has no parameter {first_few(unknown)}. It has {', '.join(structure.specs)}"
        )
    parameters: dict[str, Tensor] = {}
    for name, spec in structure.specs.items():
        if name in given:
            spec = structure.checked_value(name, given[name])
        drawn = spec.clone() if isinstance(spec, Tensor) else spec.sample(generator)
        group = structure.spread_group(name)
        if group is not None and name not in given:
            drawn = drawn * structure.sigma_multiple(group, parameters)
        parameters[name] = structure.stored(name, drawn.reshape(structure.shape(name)))
    _draw_spikes(structure, parameters, given, generator)
    for group in structure.groups:
        group.process(parameters).errors.check(group.role.prefix)
    return parameters


def _draw_spikes(
    structure: Structure, parameters: dict[str, Tensor], given: dict[str, Any], generator: Generator
) -> None:
    """Add the inclusion probabilities to `parameters`, and zero the values that they leave out."""
    for name, inclusion in structure.inclusion.items():
        key = inclusion_key(name)
        owner_key = inclusion_key(structure.inclusion_owner(name))
        if key in given:
            probability = fixed_values(key, given[key])
            if probability.dim() or not 0 <= probability <= 1:
                raise ValueError(f"{key} must be one probability, not {given[key]!r}")
        elif owner_key in parameters:
            probability = parameters[owner_key]
        else:
            probability = inclusion.sample(generator)
        parameters[key] = probability
        if name not in given:
            left_out = standard_uniform(parameters[name].shape, generator) >= probability
            parameters[name] = parameters[name].masked_fill(left_out, 0)
