"""Figures of the correlations between assets: on one day, and over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection

from torchfsv.plot._axes import (
    LOWER_LEVEL,
    UPPER_LEVEL,
    axes_or_new,
    draw_series,
    name_ticks,
    time_axis,
)
from torchfsv.plot._subsets import MOST_CLOUD_DRAWS, evenly_spaced, positions_of
from torchfsv.posterior import Posterior, correlation_quantiles, pair_correlations, results_of

_MOST_DATES = 400
_MOST_PAIRED_ASSETS = 60
_POSITIVE_COLOUR = "#b2182b"
_NEGATIVE_COLOUR = "#2166ac"


def correlation(
    posterior: Posterior, date: Any = None, *, uncertainty: bool = False, ax: Axes | None = None
) -> Axes:
    """Draw a heat map of `posterior.correlation(date)`.

    Args:
        posterior: a fit.
        date: one of its dates; by default the last.
        uncertainty: whether to draw discs below the diagonal. The areas of the inner and the outer
            disc are the least and the most size of a correlation within its 90% interval. This
            needs the last date, or one of `kept_dates`.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        KeyError: if the fit has no such date, or `uncertainty` needs states that were not kept.
    """
    matrix = posterior.correlation(date)
    values = matrix.to_numpy()
    if not uncertainty:
        return _draw_heat_map(ax, values, matrix.index)
    parts = results_of(posterior).drawn_parts(date)
    draws = evenly_spaced(len(parts.loadings), MOST_CLOUD_DRAWS)
    lower, upper = correlation_quantiles(parts, draws, (LOWER_LEVEL, UPPER_LEVEL))

    below_diagonal = np.tri(len(values), k=-1, dtype=bool)
    ax = _draw_heat_map(ax, np.ma.masked_where(below_diagonal, values), matrix.index)
    _draw_discs(ax, values, lower, upper)
    return ax


def _draw_heat_map(ax: Axes | None, values: np.ndarray, assets: pd.Index) -> Axes:
    ax = axes_or_new(ax)
    image = ax.imshow(values, vmin=-1, vmax=1, cmap="RdBu_r")
    ax.figure.colorbar(image, ax=ax, label="Correlation")
    name_ticks(ax.xaxis, assets)
    name_ticks(ax.yaxis, assets)
    return ax


def _draw_discs(ax: Axes, values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    """Draw two discs in each cell below the diagonal. All three arrays are (assets, assets)."""
    rows, columns = np.tril_indices(len(values), -1)
    most_size = np.maximum(np.abs(lower), np.abs(upper))
    excludes_zero = lower * upper > 0
    least_size = np.where(excludes_zero, np.minimum(np.abs(lower), np.abs(upper)), 0)
    colours = np.where(values[rows, columns] < 0, _NEGATIVE_COLOUR, _POSITIVE_COLOUR).tolist()
    for area, opacity in ((most_size, 0.35), (least_size, 1)):
        diameters = np.sqrt(area[rows, columns])
        discs = EllipseCollection(
            widths=diameters,
            heights=diameters,
            angles=0,
            units="xy",
            alpha=opacity,
            offsets=np.column_stack([columns, rows]),
            offset_transform=ax.transData,
        )
        discs.set_facecolor(colours)
        ax.add_collection(discs, autolim=False)


def correlation_over_time(
    posterior: Posterior, pairs: Sequence[tuple[Any, Any]] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the correlations of pairs of assets, on up to 400 evenly spaced dates.

    Args:
        posterior: a fit.
        pairs: the names of each pair's two assets. By default, all pairs among up to 60 assets.
            More than ten pairs are drawn as their median and their spread.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        KeyError: if a name is not an asset's.
        ValueError: if there is no pair.
    """
    assets = posterior.assets
    first, second = _pair_positions(assets, pairs)
    if not len(first):
        raise ValueError("a correlation needs two assets")
    days = evenly_spaced(len(posterior.dates), _MOST_DATES)
    values = pair_correlations(results_of(posterior), days, first, second)
    titles = [f"{a} and {b}" for a, b in zip(assets[first], assets[second], strict=True)]

    ax = axes_or_new(ax)
    x = time_axis(ax, posterior.dates)[days]
    draw_series(ax, x, pd.DataFrame(values, columns=titles))
    ax.set_ylabel("Correlation")
    return ax


def _pair_positions(assets: pd.Index, pairs: Sequence[tuple[Any, Any]] | None) -> np.ndarray:
    """Return the positions of the pairs' first and second assets, (2, pairs)."""
    if pairs is None:
        chosen = evenly_spaced(len(assets), _MOST_PAIRED_ASSETS)
        return chosen[np.stack(np.triu_indices(len(chosen), 1))]
    positions = [positions_of(assets, list(pair)) for pair in pairs]
    return np.array(positions, dtype=int).reshape(-1, 2).T
