"""The particle filter of independent series with known parameters."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchfsv._utils import (
    DegeneracyWarning,
    cpu_tensor,
    flag,
    one_of,
    positive_number,
    require_memory,
    resolve_seed,
    stream_key,
    warn,
    whole_number,
)
from torchfsv.data import as_table, label
from torchfsv.distributions import REAL, StudentErrors, process_domains
from torchfsv.models import fixed_values
from torchfsv.ops.internal import (
    GAUSSIAN_NU,
    MOST_PARTICLES,
    PROCESS_PARAMETERS,
    PROCESS_ROW,
    STATIONARY_START,
    DailyRows,
    ProcessRows,
    concurrent_teams,
    filter_series,
    fit_proposal,
)

# A filter has degenerated below this many effective particles, or a tenth of them all if fewer.
_FEWEST_EFFECTIVE = 5
# The peak memory, for each day of each filter and for each particle that is at work.
_NUMBERS_PER_DAY = 20
_NUMBERS_PER_PARTICLE = 8


@dataclass(frozen=True)
class Filtered:
    """The result of `particle_filter`. `...` stands for the parameters' leading axes.

    The last four are (..., days, series), use no later day, and are `None` without `moments`.
    """

    log_likelihood: Tensor
    """(..., series), in float64. Its exponential is an unbiased estimate."""
    effective_draws: Tensor
    """(..., days, series): the effective size of the weights behind `log_likelihood`."""
    log_score: Tensor | None
    """The log density of each return given the earlier ones; 0 where it is missing."""
    log_variance: Tensor | None
    """The mean of h."""
    log_variance_sd: Tensor | None
    """The sd of h."""
    volatility: Tensor | None
    """The root of the mean of exp(h)."""


def particle_filter(
    returns: Any,
    *,
    mu: Any,
    phi: Any,
    sigma: Any,
    nu: Any = None,
    rho: Any = 0.0,
    skew: Any = 0.0,
    initial_variance: float | None = None,
    particles: int = 1000,
    proposal: str = "bootstrap",
    moments: bool = True,
    seed: int | None = None,
) -> Filtered:
    """Filter each column of `returns` under an `SV` process with mean 0. It has no gradient.

    Args:
        returns: (days, series) or (days), with NaN where missing. A tensor is filtered on its
            device and in its precision, and anything else on the CPU in float32.
        mu, phi, sigma, nu, rho, skew: numbers, or arrays that broadcast to (..., series), such as
            `Posterior.draws`. Every leading index gets filters of its own. Without `nu`, the
            errors are normal.
        initial_variance: as in `SV`.
        particles: in each filter.
        proposal: `"bootstrap"`, or `"eis"`, which looks ahead. Its likelihood is far more precise,
            and survives extreme days. Its moments come from a second, bootstrap pass.
        moments: whether to give the daily densities and moments.
        seed: makes the result repeatable, on any number of threads.

    Returns:
        The likelihoods and, if asked for, the daily figures, in the units of the returns. A
        `DegeneracyWarning` says if too few particles carry the weight on some day.

    Raises:
        DataError: if the returns cannot be read as a table of numbers.
        TypeError: if a parameter is given a prior.
        ValueError: if a parameter is outside its valid range, or the shapes do not broadcast.
        TooLargeError: if the filters would need more memory than is free.
    """
    particles = whole_number("particles", particles, 1, MOST_PARTICLES)
    looks_ahead = one_of("proposal", proposal, ("bootstrap", "eis")) == "eis"
    moments = flag("moments", moments)
    table = as_table(returns, "returns")
    if initial_variance is not None:
        initial_variance = positive_number("initial_variance", initial_variance)
    given = {"mu": mu, "phi": phi, "sigma": sigma, "nu": nu, "rho": rho, "skew": skew}
    parameters = _checked_parameters(given, table.columns, stationary=initial_variance is None)
    like = returns if isinstance(returns, Tensor) else torch.zeros((), device="cpu")
    dtype = torch.float64 if like.dtype == torch.float64 else torch.float32
    filters = _SeriesFilters(
        table,
        parameters,
        initial_variance=initial_variance,
        particles=particles,
        device=like.device,
        dtype=dtype,
    )
    key = stream_key(resolve_seed(seed), "filter")

    daily = filters.run(key, looks_ahead=looks_ahead, purpose="likelihood")
    log_likelihood = filters.log_likelihood(daily)
    effective_draws = filters.by_parameter(daily.effective_size)
    if not moments:
        return Filtered(
            log_likelihood,
            effective_draws,
            log_score=None,
            log_variance=None,
            log_variance_sd=None,
            volatility=None,
        )
    if looks_ahead:
        daily = filters.run(key, looks_ahead=False, purpose="moments")
    level = filters.level
    return Filtered(
        log_likelihood,
        effective_draws,
        log_score=filters.by_parameter((daily.log_density - level / 2).where(filters.seen, 0)),
        log_variance=filters.by_parameter(daily.mean_of_x + level),
        log_variance_sd=filters.by_parameter(daily.variance_of_x.sqrt()),
        volatility=filters.by_parameter(daily.mean_of_exp_x.sqrt() * (level / 2).exp()),
    )


class _SeriesFilters:
    """A filter for each series under each value of the parameters, side by side on one axis.

    The kernels see the returns in units of exp(mu / 2), so any unit keeps its digits.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        parameters: Tensor,
        *,
        initial_variance: float | None,
        particles: int,
        device: torch.device,
        dtype: torch.dtype,
    ) -> None:
        """`parameters` are packed `ProcessRows`, (6, ..., series), in the user's units."""
        self._table = table
        self._particles = particles
        self._dtype = dtype
        self._shape = parameters.shape[1:]
        days, series = table.shape
        count = self._shape.numel()
        teams = min(count, concurrent_teams(device))
        numbers = _NUMBERS_PER_DAY * days * count + _NUMBERS_PER_PARTICLE * particles * teams
        require_memory(
            dtype.itemsize * numbers,
            f"Filtering {days:,} days for {count:,} sets of parameters",
            "Pass fewer draws at a time, or lower particles",
        )

        level = parameters[PROCESS_ROW["mu"]].flatten()
        returns = cpu_tensor(table).tile(count // series) * (-level / 2).exp()
        self._returns = returns.to(device, dtype)
        centred = parameters.flatten(1).clone()
        centred[PROCESS_ROW["mu"]] = 0
        self._parameters = centred.to(device, dtype)
        start = STATIONARY_START if initial_variance is None else initial_variance
        self._initial_variance = self._returns.new_full((count,), start)
        self.level = level.to(device)
        """(filters): mu, in float64."""
        self.seen = ~self._returns.isnan()
        """(days, filters)"""

    def run(self, key: int, *, looks_ahead: bool, purpose: str) -> DailyRows:
        """Filter all days, and warn if the `purpose`, "likelihood" or "moments", is not served.

        The rows are (days, filters). With a proposal that looks ahead, only the effective size and
        the sum of the log densities over the days are of use.
        """
        tilts = None
        if looks_ahead:
            tilts = fit_proposal(self._returns, self._parameters, self._initial_variance)
        packed, _ = filter_series(
            self._returns, self._parameters, self._initial_variance, tilts, self._particles, key
        )
        daily = DailyRows(*packed)
        self._warn_of_degeneracy(daily.effective_size, looks_ahead, purpose)
        return daily

    def log_likelihood(self, daily: DailyRows) -> Tensor:
        """Return the log-likelihood, (..., series), in the user's units and in float64."""
        in_kernel_units = daily.log_density.sum(0, dtype=torch.float64)
        return (in_kernel_units - self.seen.sum(0) * self.level / 2).view(self._shape)

    def by_parameter(self, values: Tensor) -> Tensor:
        """Turn (days, filters) into (..., days, series), with the parameters' leading axes."""
        return values.to(self._dtype).unflatten(1, self._shape).movedim(0, -2)

    def _warn_of_degeneracy(self, effective: Tensor, looks_ahead: bool, purpose: str) -> None:
        """Warn if any `effective` size, (days, filters), is too low, and name the worst."""
        particles = self._particles
        # The 0.9 lifts the tenth to 1, the least that is possible, for a filter of one particle.
        poor = effective < min(_FEWEST_EFFECTIVE, math.nextafter(0.9 + particles / 10, 0))
        if not poor.any():
            return
        count = effective.shape[1]
        worst_day, worst_filter = divmod(int(effective.argmin()), count)
        date = self._table.index[worst_day]
        series = self._table.columns[worst_filter % self._table.shape[1]]
        if looks_ahead:
            remedy = "Raise particles, or check the parameters"
        else:
            other = "use proposal='eis'" if purpose == "likelihood" else "pass moments=False"
            remedy = f"Raise particles, allow heavy tails with nu, or {other}"
        warn(
            f"the {purpose} of {int(poor.any(0).sum()):,} of {count:,} filters cannot be trusted: "
            f"the particles degenerate. The worst day is {label(date)} of {label(series)}, with "
            f"{effective[worst_day, worst_filter]:.1f} effective particles of {particles:,}. "
            f"{remedy}",
            DegeneracyWarning,
        )


def _checked_parameters(given: dict[str, Any], series: pd.Index, stationary: bool) -> Tensor:
    """Return the user's parameters as packed `ProcessRows`, (6, ..., series), in float64."""
    domains = process_domains(stationary) | StudentErrors.domains({}) | {"skew": REAL}
    if given["nu"] is None:
        given = given | {"nu": GAUSSIAN_NU}
    values = {}
    for name in PROCESS_PARAMETERS:
        if isinstance(given[name], torch.distributions.Distribution):
            raise TypeError(f"the filter needs values for {name}, not a prior")
        ordered = _in_order_of(series, name, given[name])
        values[name] = fixed_values(name, ordered, domains[name])

    parameters = _broadcast(values, len(series))
    rows = ProcessRows(*parameters)
    nu_allows_skew = (rows.nu > 4) & (rows.nu < GAUSSIAN_NU / 10)
    if ((rows.skew != 0) & ~nu_allows_skew).any():
        raise ValueError("where skew is not 0, nu must be given, and be above 4")
    return parameters


def _in_order_of(series: pd.Index, name: str, value: Any) -> Any:
    """Return a parameter that has labels in the order of the series, and any other as it is."""
    if not isinstance(value, pd.Series) or isinstance(value.index, pd.RangeIndex):
        return value
    absent = series[~series.isin(value.index)]
    if len(absent):
        raise ValueError(f"{name} has no entry for {label(absent[0])}")
    return value.loc[series]


def _broadcast(values: dict[str, Tensor], series: int) -> Tensor:
    """Broadcast the parameters to (..., series), and stack them."""
    try:
        one_for_each_series = torch.empty(series, device="cpu")
        shape = torch.broadcast_tensors(one_for_each_series, *values.values())[0].shape
    except RuntimeError:
        shape = None
    if shape is None or shape[-1] != series or not shape.numel():
        shapes = (f"{name} {tuple(x.shape)}" for name, x in values.items() if x.dim())
        raise ValueError(
            f"the parameters must broadcast to (..., {series} series), but have the shapes "
            f"{', '.join(shapes)}"
        )
    return torch.stack([x.expand(shape) for x in values.values()])
