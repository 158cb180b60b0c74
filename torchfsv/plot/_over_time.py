"""Figures of a posterior's daily values."""

from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torchfsv.models import FACTOR, RESIDUAL
from torchfsv.plot._axes import UPPER_LEVEL, Band, axes_or_new, draw_series, name_ticks, time_axis
from torchfsv.plot._subsets import positions_of
from torchfsv.posterior import Posterior, results_of

_MOST_BANDS = 3
# A band reaches this many sds to either side.
_BAND_SDS = NormalDist().inv_cdf(UPPER_LEVEL)


def volatility(posterior: Posterior, assets: Any = None, *, ax: Axes | None = None) -> Axes:
    """Draw each day's volatility, in the units of the returns.

    Up to three assets get a lognormal 90% band. Where the fit kept no moments of the volatility,
    its width comes from those of the log-variances. More than ten assets are drawn as their median
    and their spread.

    Args:
        posterior: a fit.
        assets: an asset's name, or a list of them; by default all.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        KeyError: if a name is not an asset's.
        ValueError: if the list is empty.
    """
    chosen = positions_of(posterior.assets, assets)
    table = posterior.volatility().iloc[:, chosen]
    band = None
    if len(chosen) <= _MOST_BANDS:
        band = _lognormal_band(table, results_of(posterior).log_volatility_sd()[:, chosen])

    ax = axes_or_new(ax)
    draw_series(ax, time_axis(ax, table.index), table, band)
    ax.set(ylabel="Volatility", ylim=(0, None))
    return ax


def log_variance(
    posterior: Posterior, assets: Any = None, *, factors: Any = None, ax: Axes | None = None
) -> Axes:
    """Draw each day's log-variance of the assets' residuals, or of the factors.

    Up to three series get a normal 90% band. More than ten are drawn as their median and their
    spread.

    Args:
        posterior: a fit.
        assets: an asset's name, or a list of them; by default all.
        factors: a factor's name, a list of them, or `True` for all, to draw in place of the assets.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        KeyError: if a name is not among the assets or the factors.
        ValueError: if both `assets` and `factors` are given, a list is empty, or the model has no
            such log-variances.
    """
    if factors is None or factors is False:
        role = RESIDUAL
        names = assets
    elif assets is None:
        role = FACTOR
        names = None if factors is True else factors
    else:
        raise ValueError("give assets or factors, not both")
    moments = posterior.moments(role.key("log_variance"))
    if moments.mean.empty:
        raise ValueError("the model has no factors")
    chosen = positions_of(moments.mean.columns, names)
    mean = moments.mean.iloc[:, chosen]
    band = None
    if len(chosen) <= _MOST_BANDS:
        band = _normal_band(mean, moments.sd.iloc[:, chosen])

    ax = axes_or_new(ax)
    draw_series(ax, time_axis(ax, mean.index), mean, band)
    ax.set_ylabel("Log-variance")
    return ax


def communality(posterior: Posterior, assets: Any = None, *, ax: Axes | None = None) -> Axes:
    """Draw the share of each day's variance that is due to the factors.

    Args:
        posterior: a fit.
        assets: an asset's name, or a list of them; by default all. More than ten are drawn as their
            median and their spread.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        KeyError: if a name is not an asset's.
        ValueError: if the list is empty.
    """
    chosen = positions_of(posterior.assets, assets)
    table = results_of(posterior).systematic_share().iloc[:, chosen]

    ax = axes_or_new(ax)
    draw_series(ax, time_axis(ax, table.index), table)
    ax.set(ylabel="Share of variance due to factors", ylim=(0, 1))
    return ax


def panic_probability(
    posterior: Posterior, *, smoothed: bool = False, ax: Axes | None = None
) -> Axes:
    """Draw a heat map of each asset's daily probability of a panic, with that of any panic on top.

    Args:
        posterior: a fit of a `PanicFSV`.
        smoothed: as in `Posterior.panic_probability`.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        TypeError: if `smoothed` is not a boolean.
        ValueError: if the model has no panics.
    """
    probability = posterior.panic_probability(smoothed=smoothed)
    rows = np.vstack([probability.any, probability.assets.T])

    ax = axes_or_new(ax)
    x = time_axis(ax, probability.any.index)
    mesh = ax.pcolormesh(x, np.arange(len(rows)), rows, vmin=0, vmax=1, cmap="Reds")
    ax.figure.colorbar(mesh, ax=ax, label="Probability of a panic")
    name_ticks(ax.yaxis, ["any", *probability.assets.columns])
    ax.invert_yaxis()
    return ax


def _normal_band(mean: pd.DataFrame, sd: pd.DataFrame) -> Band:
    return Band(lower=mean - _BAND_SDS * sd, upper=mean + _BAND_SDS * sd)


def _lognormal_band(root_mean_square: pd.DataFrame, log_sd: np.ndarray) -> Band:
    """Return the band of a lognormal, whose median is `root_mean_square` times exp(-log_sd²)."""
    return Band(
        lower=root_mean_square * np.exp(-_BAND_SDS * log_sd - log_sd**2),
        upper=root_mean_square * np.exp(_BAND_SDS * log_sd - log_sd**2),
    )
