"""Figures of the loadings."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchfsv.models import FACTOR
from torchfsv.plot._axes import (
    LOWER_LEVEL,
    MOST_NAMED_SERIES,
    UPPER_LEVEL,
    add_legend,
    axes_or_new,
    draw_series,
    name_ticks,
    plain_text,
    time_axis,
)
from torchfsv.plot._subsets import MOST_CLOUD_DRAWS, MOST_TRACE_DRAWS, evenly_spaced, positions_of
from torchfsv.posterior import Posterior, results_of

_DEFAULT_TRACES = 5
_MOST_LOADING_DAYS = 500
_MOST_NAMED_POINTS = 25
# The room that a name needs across and up, as shares of the points' range.
_NAME_ROOM = (0.1, 0.05)


def loadings(posterior: Posterior, factors: Any = None, *, ax: Axes | None = None) -> Axes:
    """Draw the median and the 90% interval of each asset's loadings.

    Args:
        posterior: a fit of a model with factors.
        factors: a factor's name, or a list of them; by default all.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        KeyError: if a name is not a factor's.
        ValueError: if the model has no factors, or the list is empty.
    """
    names, draws = _loading_draws(posterior, factors)
    levels = (LOWER_LEVEL, 0.5, UPPER_LEVEL)
    lower, median, upper = np.quantile(draws.flatten(0, 1), levels, axis=0)

    ax = axes_or_new(ax)
    # An asset's factors stand side by side around its tick.
    shifts = np.linspace(-0.4, 0.4, len(names) + 2)[1:-1]
    markers = []
    for factor, shift in enumerate(shifts):
        x = np.arange(len(median)) + shift
        (points,) = ax.plot(x, median[:, factor], "o", markersize=3)
        ax.vlines(x, lower[:, factor], upper[:, factor], colors=points.get_color(), linewidth=1)
        markers.append(points)
    ax.axhline(0, color="grey", linewidth=0.5)
    name_ticks(ax.xaxis, posterior.assets)
    add_legend(ax, markers, names)
    ax.set_ylabel("Loading")
    return ax


def loading_pairs(posterior: Posterior, factors: Any = None, *, ax: Axes | None = None) -> Axes:
    """Scatter the draws of each asset's loadings on two factors, and name the outermost assets.

    Args:
        posterior: a fit of a model with at least two factors.
        factors: a list of two factors' names; by default the first two.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        KeyError: if a name is not a factor's.
        ValueError: if the model has fewer than two factors, or `factors` does not name two.
    """
    names, draws = _loading_draws(posterior, factors)
    if len(names) < 2 or (factors is not None and len(names) > 2):
        raise ValueError(f"this needs two factors, not {len(names)}")
    points = draws.flatten(0, 1)[..., :2].numpy()  # (draws, assets, 2)
    centres = np.median(points, 0)
    shown = points[evenly_spaced(len(points), MOST_CLOUD_DRAWS)]

    ax = axes_or_new(ax)
    for asset in range(len(centres)):
        x, y = shown[:, asset].T
        ax.plot(x, y, ".", color=f"C{asset % 10}", markersize=2.5, markeredgewidth=0, alpha=0.25)
    for asset in _points_to_name(centres):
        name = plain_text(posterior.assets[asset])
        ax.annotate(name, centres[asset], ha="center", va="center", fontsize="small")
    ax.set(xlabel=plain_text(names[0]), ylabel=plain_text(names[1]))
    return ax


def _points_to_name(points: np.ndarray) -> list[int]:
    """Choose among (points, 2), from the outside in, those whose names will not overlap."""
    extent = np.ptp(points, axis=0) + 1e-300  # fixed loadings may all be the same
    scaled = (points - points.mean(0)) / extent
    named: list[int] = []
    for candidate in np.argsort(-np.hypot(*scaled.T)):
        clear_of_each = (np.abs(scaled[named] - scaled[candidate]) > _NAME_ROOM).any(1)
        if clear_of_each.all():
            named.append(candidate)
        if len(named) == _MOST_NAMED_POINTS:
            break
    return named


def loading_traces(
    posterior: Posterior, factor: Any = None, assets: Any = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the first chain of one factor's loadings.

    Args:
        posterior: a fit of a model with factors.
        factor: a factor's name; by default the first.
        assets: an asset's name, or a list of them; by default the five with the largest loadings.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        KeyError: if a name is not among the factors or the assets.
        ValueError: if the model has no factors, or the list is empty.
    """
    names, draws = _loading_draws(posterior, factor)
    chain = draws[0, ..., 0]  # (draw, assets)
    if assets is None:
        by_size = chain.mean(0).abs().argsort(descending=True)
        chosen = by_size[:_DEFAULT_TRACES].tolist()
    else:
        chosen = positions_of(posterior.assets, assets)
    steps = evenly_spaced(len(chain), MOST_TRACE_DRAWS)

    ax = axes_or_new(ax)
    lines = ax.plot(steps, chain[steps][:, chosen].numpy(), linewidth=0.5)
    if len(lines) <= MOST_NAMED_SERIES:
        add_legend(ax, lines, posterior.assets[chosen])
    ax.set(xlabel="Draw", ylabel=f"Loading on {plain_text(names[0])}", xmargin=0)
    return ax


def loadings_over_time(
    posterior: Posterior, factor: Any = None, assets: Any = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the loadings on one factor, on up to 500 evenly spaced days.

    Args:
        posterior: a fit. Only the loadings of a `DynamicFSV` move.
        factor: a factor's name; by default the first.
        assets: an asset's name, or a list of them; by default all. More than ten are drawn as their
            median and their spread.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        KeyError: if a name is not among the factors or the assets.
        ValueError: if the model has no factors, or the list is empty.
    """
    _require_factors(posterior)
    results = results_of(posterior)
    names = results.solution.labels[FACTOR.axis]
    place = 0 if factor is None else positions_of(names, [factor])[0]
    chosen = positions_of(posterior.assets, assets)
    days = evenly_spaced(results.days, _MOST_LOADING_DAYS)
    values = [results.loadings_on(int(day))[chosen, place].numpy() for day in days]
    table = pd.DataFrame(np.stack(values), posterior.dates[days], posterior.assets[chosen])

    ax = axes_or_new(ax)
    draw_series(ax, np.asarray(time_axis(ax, posterior.dates))[days], table)
    ax.set_ylabel(f"Loading on {plain_text(names[place])}")
    return ax


def eigenvalues(posterior: Posterior, *, ax: Axes | None = None) -> Axes:
    """Draw the median and the 90% interval of each eigenvalue of B'B, where B holds the loadings.

    An eigenvalue that lies near 0 marks a factor that is not needed.

    Args:
        posterior: a fit of a model with factors.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: if the model has no factors.
    """
    _require_factors(posterior)
    draws = posterior.eigenvalues()
    lower, median, upper = draws.quantile([LOWER_LEVEL, 0.5, UPPER_LEVEL]).to_numpy()

    ax = axes_or_new(ax)
    ax.errorbar(draws.columns, median, yerr=(median - lower, upper - median), fmt="o-")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="Rank", ylabel="Eigenvalue", ylim=(0, None))
    return ax


def _require_factors(posterior: Posterior) -> None:
    if results_of(posterior).solution.labels[FACTOR.axis].empty:
        raise ValueError("the model has no factors")


def _loading_draws(posterior: Posterior, factors: Any) -> tuple[list[Any], Tensor]:
    """Return the chosen factors' names, and their loadings, (chain, draw, assets, factors)."""
    _require_factors(posterior)
    results = results_of(posterior)
    names = results.solution.labels[FACTOR.axis]
    chosen = positions_of(names, factors)
    return list(names[chosen]), results.summarised_draws["loadings"][..., chosen]
