"""The particle filter of independent series with known parameters."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchfsv._utils import (
    DegeneracyWarning,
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
    concurrent_teams,
    filter_series,
    fit_proposal,
)

# A filter has degenerated below this many effective particles, or a tenth of them all if fewer.
_FEWEST_EFFECTIVE = 5


@dataclass(frozen=True)
class Filtered:
    """The result of `particle_filter`. `...` stands for the parameters' leading axes.

    The last four are (..., days, series), use no later day, and are `None` without `moments`.
    """

    log_likelihood: Tensor
    """(..., series), in float64. Its exponential is an unbiased estimate."""
    effective_draws: Tensor
    """(..., days, series): of the weights behind `log_likelihood`."""
    log_score: Tensor | None
    """The log density of each return given the earlier ones; 0 where it is missing."""
    log_variance: Tensor | None
    """The mean of h."""
    log_variance_sd: Tensor | None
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
    """
    particles = whole_number("particles", particles, 1, MOST_PARTICLES)
    tilted = one_of("proposal", proposal, ("bootstrap", "eis")) == "eis"
    moments, table = flag("moments", moments), as_table(returns, "returns")
    start = (
        -1 if initial_variance is None else positive_number("initial_variance", initial_variance)
    )
    given = {"mu": mu, "phi": phi, "sigma": sigma, "nu": nu, "rho": rho, "skew": skew}
    parameters = _parameters(given, table.columns, stationary=initial_variance is None)
    like = returns if isinstance(returns, Tensor) else torch.zeros(())
    dtype = torch.float64 if like.dtype == torch.float64 else torch.float32
    (days, series), shape = table.shape, parameters.shape[1:]
    teams = min(shape.numel(), concurrent_teams(like.device))
    require_memory(
        dtype.itemsize * (20 * days * shape.numel() + 8 * particles * teams),
        f"Filtering {days:,} days for {shape.numel():,} sets of parameters",
        "Pass fewer draws at a time, or lower particles",
    )

    # The kernels see returns in units of exp(mu / 2), so any unit keeps its digits.
    level, parameters = parameters[0].flatten(), parameters.flatten(1).clone()
    y = torch.tensor(table.to_numpy()).tile(shape.numel() // series) * (-level / 2).exp()
    parameters[0] = 0
    y, parameters = y.to(like.device, dtype), parameters.to(like.device, dtype)
    inputs = y, parameters, torch.full_like(y[0], start)
    level, seen = level.to(like.device), ~y.isnan()
    noise = stream_key(resolve_seed(seed), "filter")

    def run(tilts: Tensor | None, what: str) -> Tensor:
        daily = filter_series(*inputs, tilts, particles, noise)[0]
        _check(daily[1], particles, table, what, tilts is not None)
        return daily

    def shaped(x: Tensor) -> Tensor:
        return x.to(dtype).unflatten(1, shape).movedim(0, -2)

    daily = run(fit_proposal(*inputs) if tilted else None, "likelihood")
    total = (daily[0].sum(0, dtype=torch.float64) - seen.sum(0) * level / 2).view(shape)
    if not moments:
        return Filtered(total, shaped(daily[1]), None, None, None, None)
    density, _, mean, variance, growth = run(None, "moments") if tilted else daily
    return Filtered(
        total,
        shaped(daily[1]),
        shaped((density - level / 2).where(seen, 0)),
        shaped(mean + level),
        shaped(variance.sqrt()),
        shaped(growth.sqrt() * (level / 2).exp()),
    )


def _parameters(given: dict[str, Any], names: pd.Index, stationary: bool) -> Tensor:
    """(parameters, ..., series), checked."""
    domains = process_domains(stationary) | StudentErrors.domains({}) | {"skew": REAL}
    values = []
    for name, value in given.items():
        if isinstance(value, torch.distributions.Distribution):
            raise TypeError(f"the filter needs values for {name}, not a prior")
        if isinstance(value, pd.Series) and not isinstance(value.index, pd.RangeIndex):
            for absent in names[~names.isin(value.index)][:1]:
                raise ValueError(f"{name} has no entry for {label(absent)}")
            value = value.loc[names]
        values.append(
            fixed_values(
                name, GAUSSIAN_NU if name == "nu" and value is None else value, domains[name]
            )
        )
    try:
        stacked = torch.stack(torch.broadcast_tensors(*values, torch.empty(len(names)))[:-1])
    except RuntimeError:
        stacked = torch.empty(0, 0)
    if stacked.shape[-1] != len(names) or not stacked.numel():
        shapes = (
            f"{name} {tuple(x.shape)}" for name, x in zip(given, values, strict=True) if x.dim()
        )
        raise ValueError(
            f"the parameters must broadcast to (..., {len(names)} series), but have the shapes "
            f"{', '.join(shapes)}"
        )
    nu, skew = stacked[3], stacked[5]
    if ((skew != 0) & ((nu <= 4) | (nu >= GAUSSIAN_NU / 10))).any():
        raise ValueError("where skew is not 0, nu must be given, and be above 4")
    return stacked


def _check(size: Tensor, particles: int, table: pd.DataFrame, what: str, tilted: bool) -> None:
    poor = size < min(_FEWEST_EFFECTIVE, math.nextafter(0.9 + particles / 10, 0))
    if not poor.any():
        return
    day, task = divmod(int(size.argmin()), size.shape[1])
    remedy = "Raise particles, or check the parameters"
    if not tilted:
        other = "use proposal='eis'" if what == "likelihood" else "pass moments=False"
        remedy = f"Raise particles, allow heavy tails with nu, or {other}"
    warn(
        f"the {what} of {int(poor.any(0).sum()):,} of {size.shape[1]:,} filters cannot be trusted: "
        f"the particles degenerate. The worst day is {label(table.index[day])} of "
        f"{label(table.columns[task % table.shape[1]])}, with {size[day, task]:.1f} effective "
        f"particles of {particles:,}. {remedy}",
        DegeneracyWarning,
    )
