"""What all figures share: axes, labels that stay text, and bands."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from torchfsv.data import as_dates

MOST_NAMED_SERIES = 10
"""Up to this many series each get a colour and a name."""
LOWER_LEVEL = 0.05
UPPER_LEVEL = 0.95
"""Bands and intervals lie between these two quantiles."""

_MOST_TICKS = 30
_LONGEST_NAME = 24


class Band(NamedTuple):
    """The edges of an interval around each cell of a table."""

    lower: pd.DataFrame
    upper: pd.DataFrame


def axes_or_new(ax: Axes | None) -> Axes:
    """Return the given axes, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot  # a caller who brings axes may want no pyplot

    _, new_axes = pyplot.subplots(layout="constrained")
    return new_axes


def plain_text(name: object) -> str:
    """Return a name on one short line, in a form that matplotlib will not read as mathematics."""
    text = " ".join(str(name).split())
    if len(text) > _LONGEST_NAME:
        text = text[: _LONGEST_NAME - 1] + "…"
    return text.replace("$", r"\$")


def time_axis(ax: Axes, dates: pd.Index) -> np.ndarray:
    """Set up the x axis for these row labels, and return their coordinates on it."""
    ax.margins(x=0)
    parsed = as_dates(dates)
    if parsed is None:
        return dates.to_numpy() if pd.api.types.is_numeric_dtype(dates) else np.arange(len(dates))
    locator = AutoDateLocator(minticks=4, maxticks=9)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    times = parsed.to_timestamp() if isinstance(parsed, pd.PeriodIndex) else parsed
    return times.tz_localize(None).to_numpy()


def name_ticks(axis: Axis, names: Sequence[object] | pd.Index) -> None:
    """Label the positions 0, 1, ... with these names, or with evenly spaced ones if many."""
    ticks = range(0, len(names), math.ceil(len(names) / _MOST_TICKS))
    texts = [plain_text(names[tick]) for tick in ticks]
    rotation = 90 if isinstance(axis, XAxis) else 0
    axis.set_ticks(ticks, texts, rotation=rotation, fontsize="small")


def add_legend(ax: Axes, artists: Iterable[Artist], names: Iterable[object]) -> None:
    """Add a legend that gives each artist its name."""
    # matplotlib would hide a label that starts with an underscore.
    texts = [f" {text}" if text.startswith("_") else text for text in map(plain_text, names)]
    ax.legend(list(artists), texts, ncols=min(len(texts), 3), fontsize="small", framealpha=0.6)


def draw_series(ax: Axes, x: np.ndarray, table: pd.DataFrame, band: Band | None = None) -> None:
    """Draw a few columns by name, with any band, and many as their median and their spread."""
    if table.shape[1] > MOST_NAMED_SERIES:
        _draw_spread(ax, x, table)
        return
    lines = ax.plot(x, table.to_numpy(), linewidth=0.9)
    if band is not None:
        for column, line in enumerate(lines):
            lower = band.lower.iloc[:, column]
            upper = band.upper.iloc[:, column]
            ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
    add_legend(ax, lines, table.columns)


def _draw_spread(ax: Axes, x: np.ndarray, table: pd.DataFrame) -> None:
    levels = [LOWER_LEVEL, 0.25, 0.5, 0.75, UPPER_LEVEL]
    lower, first_quartile, median, third_quartile, upper = np.quantile(table, levels, axis=1)
    artists = [
        *ax.plot(x, median, linewidth=1, color="C0"),
        ax.fill_between(x, first_quartile, third_quartile, color="C0", alpha=0.35, linewidth=0),
        ax.fill_between(x, lower, upper, color="C0", alpha=0.15, linewidth=0),
    ]
    add_legend(ax, artists, [f"median of {table.shape[1]:,}", "half of them", "90% of them"])
