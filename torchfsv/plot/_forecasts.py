"""A forecast's spread over its horizon."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchfsv.plot._axes import axes, legend, places, text
from torchfsv.posterior import Forecast, as_weights

_DRAWS, _NUMBERS = 8000, 2**23


def fan(forecast: Forecast, weights: Any = None, *, ax: Axes | None = None) -> Axes:
    """The return summed up to each step: of one asset, given by its name; or of a portfolio, given
    as in `Forecast.value_at_risk`."""
    assets, title = forecast._assets, "the portfolio"
    if weights is not None and (
        np.isscalar(weights) or (isinstance(weights, tuple) and weights in assets)
    ):
        weights, title = np.arange(len(assets)) == places(assets, weights)[0], text(weights)
    w, size = (
        as_weights(weights, assets),
        max(1, _NUMBERS // (forecast.horizon * len(assets))),
    )
    parts = [forecast.sample(min(size, _DRAWS), seed=j) @ w for j in range(-(-_DRAWS // size))]
    paths = np.pad(np.concatenate(parts).cumsum(1), ((0, 0), (1, 0)))
    ax, steps = axes(ax), np.arange(forecast.horizon + 1)
    artists: list[Artist] = [*ax.plot(steps, np.median(paths, 0), color="C0")]
    for tail, alpha in ((0.25, 0.4), (0.05, 0.22), (0.01, 0.1)):
        ends = np.quantile(paths, (tail, 1 - tail), axis=0)
        artists.append(ax.fill_between(steps, *ends, color="C0", alpha=alpha, linewidth=0))
    legend(ax, artists, ["median", "50%", "90%", "98%"])
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Steps ahead", ylabel=f"Return of {title}", xmargin=0)
    return ax
