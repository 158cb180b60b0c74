"""A forecast's spread over its horizon."""

import math
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchfsv.plot._axes import add_legend, axes_or_new, plain_text
from torchfsv.plot._subsets import is_tuple_name, positions_of
from torchfsv.posterior import Forecast, assets_of, weights_of_portfolio

_PATHS = 8000
# Paths are drawn in batches of at most this many returns, to bound the memory.
_MOST_RETURNS_AT_ONCE = 2**23
# Each band's opacity, by the probability of the tail on either side of it.
_BAND_OPACITY = {0.25: 0.4, 0.05: 0.22, 0.01: 0.1}


def fan(forecast: Forecast, weights: Any = None, *, ax: Axes | None = None) -> Axes:
    """Draw the return summed up to each step: its median, and bands that hold 50%, 90% and 98%.

    Args:
        forecast: the result of `Posterior.forecast`.
        weights: the name of one asset, or a portfolio as in `Forecast.value_at_risk`.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        KeyError: if no asset has that name.
        ValueError: if the weights do not suit the assets.
    """
    assets = assets_of(forecast)
    title = "the portfolio"
    if np.isscalar(weights) or is_tuple_name(weights, assets):
        title = plain_text(weights)
        position = positions_of(assets, weights)[0]
        weights = np.zeros(len(assets))
        weights[position] = 1
    paths = _cumulative_paths(forecast, weights_of_portfolio(forecast, weights))

    ax = axes_or_new(ax)
    steps = np.arange(forecast.horizon + 1)
    artists: list[Artist] = [*ax.plot(steps, np.median(paths, 0), color="C0")]
    names = ["median"]
    for tail, opacity in _BAND_OPACITY.items():
        lower, upper = np.quantile(paths, (tail, 1 - tail), axis=0)
        artists.append(ax.fill_between(steps, lower, upper, color="C0", alpha=opacity, linewidth=0))
        names.append(f"{1 - 2 * tail:.0%}")
    add_legend(ax, artists, names)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Steps ahead", ylabel=f"Return of {title}", xmargin=0)
    return ax


def _cumulative_paths(forecast: Forecast, weights: Tensor) -> np.ndarray:
    """Return draws of a portfolio's summed return, (paths, 1 + horizon). Each starts at 0."""
    returns_per_path = forecast.horizon * len(weights)
    batch_size = min(max(1, _MOST_RETURNS_AT_ONCE // returns_per_path), _PATHS)
    batches = [
        forecast.sample(batch_size, seed=batch) @ weights
        for batch in range(math.ceil(_PATHS / batch_size))
    ]
    return np.pad(np.concatenate(batches).cumsum(1), ((0, 0), (1, 0)))
