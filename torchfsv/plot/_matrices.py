"""Figures by asset: correlations, loadings and what was selected. Intervals hold 90%."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.ticker import MaxNLocator

from torchfsv._utils import one_of
from torchfsv.plot._axes import ENDS, axes, legend, name_ticks, places, spaced, text
from torchfsv.posterior import Posterior

_MOST_DRAWS, _MOST_NAMES = 200, 25


def correlation(
    posterior: Posterior, date: Any = None, *, uncertainty: bool = False, ax: Axes | None = None
) -> Axes:
    """A heat map of `posterior.correlation(date)`.

    With `uncertainty`, the half below the diagonal has discs: the areas of the inner and the outer
    one are the least and the most size of that correlation. It needs the last or a kept date.
    """
    matrix = posterior.correlation(date)
    values = matrix.to_numpy()
    below = np.tril_indices(len(values), -1)
    ends = _correlation_ends(posterior, date, below) if uncertainty else None
    shown = values if ends is None else np.ma.masked_where(np.tri(len(values), k=-1) > 0, values)
    image = (ax := axes(ax)).imshow(shown, vmin=-1, vmax=1, cmap="RdBu_r")
    if ends is not None:
        least = np.abs(ends).min(0) * (ends[0] * ends[1] > 0)
        for size, alpha in ((np.abs(ends).max(0), 0.35), (least, 1)):
            where: dict[str, Any] = {
                "offsets": np.c_[below[::-1]],
                "offset_transform": ax.transData,
            }
            discs = EllipseCollection(size**0.5, size**0.5, 0, units="xy", alpha=alpha, **where)
            discs.set_facecolor([("#b2182b", "#2166ac")[int(x < 0)] for x in values[below]])
            ax.add_collection(discs, autolim=False)
    ax.figure.colorbar(image, ax=ax, label="Correlation")
    for axis in (ax.xaxis, ax.yaxis):
        name_ticks(axis, matrix.index)
    return ax


def _correlation_ends(posterior: Posterior, date: Any, below: tuple[np.ndarray, ...]) -> np.ndarray:
    loadings, factors, own = posterior._drawn_parts(date)
    few = spaced(len(own), _MOST_DRAWS)
    columns = loadings[few] * factors[few, None].sqrt()
    columns = columns / (columns.square().sum(2) + own[few]).sqrt()[..., None]
    rows = [np.quantile(columns @ x[..., None], ENDS, axis=0)[..., 0] for x in columns.unbind(1)]
    return np.stack(rows, 1)[:, below[0], below[1]]


def loadings(posterior: Posterior, factors: Any = None, *, ax: Axes | None = None) -> Axes:
    """Each asset's median and interval, for the named factors or for all."""
    names, draws = factor_draws(posterior, factors)
    low, median, high = np.quantile(draws.flatten(0, 1), (ENDS[0], 0.5, ENDS[1]), axis=0)
    ax, points = axes(ax), []
    for k, shift in enumerate(np.linspace(-0.4, 0.4, len(names) + 2)[1:-1]):
        x = np.arange(len(median)) + shift
        points += ax.plot(x, median[:, k], "o", markersize=3)
        ax.vlines(x, low[:, k], high[:, k], points[-1].get_color(), linewidth=1)
    ax.axhline(0, color="grey", linewidth=0.5)
    name_ticks(ax.xaxis, posterior.assets)
    legend(ax, points, names)
    ax.set_ylabel("Loading")
    return ax


def loading_pairs(posterior: Posterior, factors: Any = None, *, ax: Axes | None = None) -> Axes:
    """Draws of each asset's loadings on two factors, by default the first two.

    The assets farthest from the centre are named.
    """
    names, draws = factor_draws(posterior, factors)
    if len(names) < 2 or (factors is not None and len(names) > 2):
        raise ValueError(f"this needs two factors, not {len(names)}")
    x = draws.flatten(0, 1)[..., :2].numpy()
    ax, centres, few = axes(ax), np.median(x, 0), x[spaced(len(x), _MOST_DRAWS)]
    for i, cloud in enumerate(few.transpose(1, 2, 0)):
        ax.plot(*cloud, ".", color=f"C{i % 10}", markersize=2.5, markeredgewidth=0, alpha=0.25)
    scaled, named = (centres - centres.mean(0)) / (np.ptp(centres, axis=0) + 1e-300), list[int]()
    for i in np.argsort(-np.hypot(*scaled.T)):
        if (
            len(named) < _MOST_NAMES
            and (np.abs(scaled[named] - scaled[i]) > (0.1, 0.05)).any(1).all()
        ):
            named.append(i)
            ax.annotate(
                text(posterior.assets[i]), centres[i], ha="center", va="center", fontsize="small"
            )
    ax.set(xlabel=text(names[0]), ylabel=text(names[1]))
    return ax


def eigenvalues(posterior: Posterior, *, ax: Axes | None = None) -> Axes:
    """Those of loadings' loadings. One that lies near 0 marks a factor that is not needed."""
    factor_draws(posterior, None)
    table = posterior.eigenvalues()
    low, median, high = table.quantile([ENDS[0], 0.5, ENDS[1]]).to_numpy()
    (ax := axes(ax)).errorbar(table.columns, median, (median - low, high - median), fmt="o-")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="Rank", ylabel="Eigenvalue", ylim=(0, None))
    return ax


def inclusion(
    posterior: Posterior, parameter: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """The probability that each component's `"rho"` or `"skew"` is not 0; by default both's."""
    table = posterior.inclusion()["probability"]
    kinds = table.index.get_level_values(0).str.removeprefix("factor_")
    chosen = (
        list(kinds.unique())
        if parameter is None
        else [one_of("parameter", parameter, list(kinds.unique()))]
    )
    keys = [(name.startswith("factor_"), item) for name, item in table.index]
    order = {
        key: place for place, key in enumerate(sorted(dict.fromkeys(keys), key=lambda x: x[0]))
    }
    ax, x, width = axes(ax), np.array([order[key] for key in keys]), 0.8 / len(chosen)
    bars = [
        ax.bar(x[kinds == kind] - 0.4 + width * j, table[kinds == kind], width, align="edge")[0]
        for j, kind in enumerate(chosen)
    ]
    name_ticks(ax.xaxis, [item for _, item in order])
    legend(ax, bars, chosen)
    ax.set(ylabel="Probability of not being 0", ylim=(0, 1.12), yticks=np.linspace(0, 1, 6))
    return ax


def factor_draws(posterior: Posterior, factors: Any) -> tuple[list[Any], torch.Tensor]:
    """Those factors' names, and their loadings, (chain, draw, assets, factors)."""
    names = posterior._solution.labels["factors"]
    if names.empty:
        raise ValueError("the model has no factors")
    chosen = places(names, factors)
    return list(names[chosen]), posterior._solution.draws["loadings"][..., chosen]
