"""A posterior's daily figures. Bands hold 90%. More than ten series are drawn as their spread."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes

from torchfsv.plot._axes import Z, axes, lines, name_ticks, places, spaced, time_axis
from torchfsv.posterior import Posterior

_MOST_DATES, _MOST_ASSETS, _BANDED = 400, 60, 3


def volatility(posterior: Posterior, assets: Any = None, *, ax: Axes | None = None) -> Axes:
    """Of the named assets, or of all, in the units of the returns. Up to three get a band.

    The band is lognormal. Where the fit kept no moments of the volatility, its width comes from
    those of the log-variances.
    """
    chosen, band = places(posterior.assets, assets), None
    table = posterior.volatility().iloc[:, chosen]
    if len(chosen) <= _BANDED:
        spread = _log_volatility_sd(posterior)[:, chosen]
        band = table * np.exp(-(spread**2) - Z * spread), table * np.exp(Z * spread - spread**2)
    lines(ax := axes(ax), time_axis(ax, table.index), table, band)
    ax.set(ylabel="Volatility", ylim=(0, None))
    return ax


def log_variance(
    posterior: Posterior, assets: Any = None, *, factors: Any = None, ax: Axes | None = None
) -> Axes:
    """Of the own parts of the named assets, or of all. Up to three get a band.

    With `factors`, it is of the named factors, or for `True` of all.
    """
    of_factors = factors is not None and factors is not False
    if of_factors and assets is not None:
        raise ValueError("give assets or factors, not both")
    names = factors if of_factors and factors is not True else assets
    mean, sd = posterior.moments("factor_log_variance" if of_factors else "log_variance")
    if mean.empty:
        raise ValueError("the model has no factors")
    mean, sd = (x.iloc[:, places(x.columns, names)] for x in (mean, sd))
    band = (mean - Z * sd, mean + Z * sd) if mean.shape[1] <= _BANDED else None
    lines(ax := axes(ax), time_axis(ax, mean.index), mean, band)
    ax.set_ylabel("Log-variance")
    return ax


def communality(posterior: Posterior, assets: Any = None, *, ax: Axes | None = None) -> Axes:
    """The share of each day's variance that is due to the factors."""
    table = _shares(posterior).iloc[:, places(posterior.assets, assets)]
    lines(ax := axes(ax), time_axis(ax, table.index), table)
    ax.set(ylabel="Share of variance due to factors", ylim=(0, 1))
    return ax


def correlation_over_time(
    posterior: Posterior, pairs: Sequence[tuple[Any, Any]] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Of these pairs of assets, on up to 400 dates. By default, of all pairs among up to 60."""
    names = posterior.assets
    if pairs is None:
        chosen = spaced(len(names), _MOST_ASSETS)
        first, second = (chosen[x] for x in np.triu_indices(len(chosen), 1))
    else:
        first, second = np.array([places(names, list(x)) for x in pairs], int).reshape(-1, 2).T
    if not len(first):
        raise ValueError("a correlation needs two assets")
    used, where = np.unique([first, second], return_inverse=True)
    (i, j), days, rows = where.reshape(2, -1), spaced(len(posterior.dates), _MOST_DATES), []
    for day in days:
        columns, own = posterior._covariance_parts(int(day))
        stacked = columns[:, used].transpose(0, 1).flatten(1)
        matrix = (stacked @ stacked.T / len(columns) + own[used].diag()).numpy()
        rows.append(matrix[i, j] / np.sqrt(matrix[i, i] * matrix[j, j]))
    titles = [f"{a} and {b}" for a, b in zip(names[first], names[second], strict=True)]
    lines(ax := axes(ax), time_axis(ax, posterior.dates)[days], pd.DataFrame(rows, columns=titles))
    ax.set_ylabel("Correlation")
    return ax


def panic_probability(
    posterior: Posterior, *, smoothed: bool = False, ax: Axes | None = None
) -> Axes:
    """A heat map of `posterior.panic_probability()`, with that of any panic on top."""
    found = posterior.panic_probability(smoothed=smoothed)
    x, values = time_axis(ax := axes(ax), found.any.index), np.vstack([found.any, found.assets.T])
    mesh = ax.pcolormesh(x, np.arange(len(values)), values, vmin=0, vmax=1, cmap="Reds")
    ax.figure.colorbar(mesh, ax=ax, label="Probability of a panic")
    name_ticks(ax.yaxis, ["any", *found.assets.columns])
    ax.invert_yaxis()
    return ax


def _shares(posterior: Posterior) -> pd.DataFrame:
    return (1 - posterior._path("variance").numpy() / posterior.volatility() ** 2).clip(lower=0)


def _log_volatility_sd(posterior: Posterior) -> np.ndarray:
    """(days, assets). Without moments, by the delta method for independent log-variances."""
    shares, paths = _shares(posterior).to_numpy(), posterior._solution.paths
    own = posterior._path("h_sd").square() + posterior._path("common_h_sd").square().sum(
        1, keepdim=True
    )
    weights = (
        posterior._loadings.square().mean(0).T[None]
        * posterior._path("factor_h_mean").exp()[..., None]
    )
    variance = posterior._path("factor_h_sd").square()[..., None]
    common = (weights.square() * variance).sum(1) / weights.sum(1).square().clamp(min=1e-300)
    rough = np.sqrt((1 - shares) ** 2 * own.numpy() + shares**2 * common.numpy()) / 2
    if "volatility_sd" not in paths:
        return rough
    ratio = posterior._path("volatility_sd") / posterior._path("volatility_mean")
    return np.where(ratio.isnan(), rough, torch.log1p(ratio**2).sqrt())
