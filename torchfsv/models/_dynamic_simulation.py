"""Simulation from `DynamicFSV`. Its forecasts move the log-variances by the same step."""

from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd
import torch
from torch import Generator, Tensor

from torchfsv.distributions import HansenSkewT, Noise, draw_mixing, standard_normal
from torchfsv.models._dynamic_parameters import dynamic_rows
from torchfsv.models._groups import COMMON
from torchfsv.models._simulation import Simulation
from torchfsv.ops.internal import SHOCK_MEMORY, DynamicRows, bounded_shock


class Parts(NamedTuple):
    """The three parts of each log-variance, (..., columns). The last column is the common one."""

    level: Tensor
    slow: Tensor
    fast: Tensor

    def own(self) -> Tensor:
        """Return each process's log-variance h."""
        return self.level + self.slow + self.fast

    def variance(self, rows: DynamicRows) -> Tensor:
        """Return exp(h + c g), where g is the common log-variance and c the loading on it."""
        h = self.own()
        return (h + rows.common_loading * h[..., -1:]).exp()

    def advance(self, rows: DynamicRows, shock: Tensor, generator: Noise) -> "Parts":
        """Draw the next day's parts, after the market's centred `shock`, (..., 1)."""

        def noise(variance: Tensor) -> Tensor:
            return variance.sqrt() * standard_normal(self.level, generator)

        return Parts(
            level=self.level + noise(rows.level_noise),
            slow=rows.slow_phi * self.slow + rows.slow_leverage * shock + noise(rows.slow_noise),
            fast=rows.fast_phi * self.fast + rows.fast_leverage * shock + noise(rows.fast_noise),
        )


def market_errors(rows: DynamicRows, assets: int) -> HansenSkewT:
    """Return the law of the market's return over its sd."""
    return HansenSkewT(nu=rows.nu[assets], skew=rows.skew[assets])


def simulate_dynamic(
    values: Mapping[str, Tensor],
    dates: pd.Index,
    assets: pd.Index,
    factor_names: pd.Index,
    generator: Generator,
) -> Simulation:
    """Draw the days. `values` has the parameters, and the first day's `mu` and `loadings`."""
    count = len(assets)
    factors = len(factor_names)
    rows = dynamic_rows(values, factors)
    parts = _first_parts(values["mu"], rows, generator)
    # A row for each asset and each factor. A factor has loadings on those before it.
    among_factors = values["loadings"].new_zeros(factors, factors)
    loadings = torch.cat([values["loadings"], among_factors])
    is_free = torch.cat([torch.ones_like(values["loadings"]), (among_factors + 1).tril(-1)])
    identity = torch.eye(factors, dtype=loadings.dtype, device=loadings.device)

    errors = _draw_errors(rows, len(dates), count, generator)
    usual_shock = errors.new_zeros(())
    components = torch.empty_like(errors)
    log_variances = torch.empty_like(errors)
    returns = errors.new_empty(len(dates), count)
    daily_loadings = errors.new_empty(len(dates), count, factors)
    for day, error in enumerate(errors):
        log_variances[day] = parts.own()
        components[day] = parts.variance(rows).sqrt() * error
        daily_loadings[day] = loadings[:count] @ (identity - loadings[count:]).inverse()
        returns[day] = daily_loadings[day] @ components[day, count:-1] + components[day, :count]
        last_level = parts.level

        shock = bounded_shock(error[count]) - usual_shock
        usual_shock = usual_shock + shock / SHOCK_MEMORY
        parts = parts.advance(rows, shock, generator)
        noise = is_free * _drift_sd(parts, rows, count) * standard_normal(loadings, generator)
        loadings = rows.loadings_phi[:-1, None] * loadings + noise

    last_states = {
        "mu": last_level[:count],
        "h_last": log_variances[-1, :count],
        "factor_h_last": log_variances[-1, count:-1],
        "common_h_last": log_variances[-1, -1:],
        "loadings": daily_loadings[-1],
    }
    return Simulation(
        returns=pd.DataFrame(returns.numpy(), dates, assets),
        parameters=dict(values) | last_states,
        log_variance=pd.DataFrame(log_variances[:, :count].numpy(), dates, assets),
        factors=pd.DataFrame(components[:, count:-1].numpy(), dates, factor_names),
        factor_log_variance=pd.DataFrame(log_variances[:, count:-1].numpy(), dates, factor_names),
        common_log_variance=pd.DataFrame(log_variances[:, -1:].numpy(), dates, [COMMON.axis]),
        panics=pd.DataFrame(index=dates),
        panic_log_variance=pd.DataFrame(index=dates),
        daily_loadings=daily_loadings,
    )


def _first_parts(mu: Tensor, rows: DynamicRows, generator: Generator) -> Parts:
    """Start the assets' levels at `mu`, the others at 0, and each AR(1) at its usual spread."""
    level = torch.zeros_like(rows.tail)
    level[: len(mu)] = mu

    def stationary(phi: Tensor, noise: Tensor, leverage: Tensor) -> Tensor:
        variance = (noise + leverage.square()) / (1 - phi.square())
        return variance.sqrt() * standard_normal(level, generator)

    return Parts(
        level=level,
        slow=stationary(rows.slow_phi, rows.slow_noise, rows.slow_leverage),
        fast=stationary(rows.fast_phi, rows.fast_noise, rows.fast_leverage),
    )


def _draw_errors(rows: DynamicRows, days: int, assets: int, generator: Generator) -> Tensor:
    """Draw each column's errors, (days, columns), which have unit variance."""
    mixing = draw_mixing(rows.nu.expand(days, -1), generator)
    errors = mixing.sqrt() * standard_normal(mixing, generator)
    errors[:, assets] = market_errors(rows, assets).draw((days,), generator)
    return errors


def _drift_sd(parts: Parts, rows: DynamicRows, assets: int) -> Tensor:
    """Return the sd of each loading's step, (assets + factors, factors)."""
    by_column = (rows.drift * (parts.level + parts.slow).exp())[:-1]
    by_factor = (rows.drift_weight / parts.level.exp())[assets:-1]
    return torch.outer(by_column, by_factor).sqrt()
