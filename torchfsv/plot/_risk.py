"""Volatilities over time, and a day's correlations."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from torchfsv.posterior import Posterior

_MOST_LEGEND_ENTRIES = 10
_MOST_TICKS = 30


def volatility(
    posterior: Posterior, assets: Sequence[Any] | None = None, *, ax: Axes | None = None
) -> Axes:
    """The volatility of the named assets, or of all, in the units of the returns."""
    ax = ax or _new_axes()
    table = posterior.volatility()
    table = table if assets is None else table[list(assets)]
    lines = ax.plot(_positions(table.index), table.to_numpy(), linewidth=0.9)
    if len(lines) <= _MOST_LEGEND_ENTRIES:
        ax.legend(lines, _texts(table.columns), ncols=5, frameon=False)
    ax.set_ylabel("Volatility")
    ax.set_ylim(bottom=0)
    ax.margins(x=0)
    return ax


def correlation(posterior: Posterior, date: Any = None, *, ax: Axes | None = None) -> Axes:
    """A heat map of `posterior.correlation(date)`."""
    ax = ax or _new_axes()
    matrix = posterior.correlation(date)
    image = ax.imshow(matrix.to_numpy(), vmin=-1, vmax=1, cmap="RdBu_r")
    ax.figure.colorbar(image, ax=ax, label="Correlation")
    ticks = range(0, len(matrix), -(-len(matrix) // _MOST_TICKS))
    names = _texts(matrix.index[ticks])
    ax.set_xticks(ticks, names, rotation=90, fontsize="small")
    ax.set_yticks(ticks, names, fontsize="small")
    return ax


def _new_axes() -> Axes:
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _positions(dates: pd.Index) -> Any:
    if isinstance(dates, pd.PeriodIndex):
        return dates.to_timestamp()
    if isinstance(dates, pd.DatetimeIndex) or pd.api.types.is_numeric_dtype(dates):
        return dates
    try:
        return pd.to_datetime(dates, format="ISO8601")
    except (TypeError, ValueError):
        return range(len(dates))


def _texts(names: pd.Index) -> list[str]:
    """Names as plain text, which matplotlib will not read as mathematics."""
    return [str(name).replace("$", r"\$") for name in names]
