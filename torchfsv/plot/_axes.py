"""What all figures share: axes, labels that stay text, and bands."""

from collections.abc import Iterable, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from torchfsv._utils import first_few
from torchfsv.data import as_dates, label

FEW = 10
"""Up to this many series each get a colour and a name."""
ENDS = (0.05, 0.95)
Z = NormalDist().inv_cdf(ENDS[1])
_MOST_TICKS, _LONGEST_NAME = 30, 24


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def text(name: object) -> str:
    """A name that matplotlib will not read as mathematics."""
    plain = " ".join(str(name).split())
    short = plain if len(plain) <= _LONGEST_NAME else plain[: _LONGEST_NAME - 1] + "…"
    return short.replace("$", r"\$")


def places(names: pd.Index, wanted: Any) -> list[int]:
    """Of one name or a list of them; of all for `None`."""
    if wanted is None:
        return list(range(len(names)))
    single = not pd.api.types.is_list_like(wanted) or (
        isinstance(wanted, tuple) and wanted in names
    )
    chosen = [wanted] if single else list(wanted)
    if not chosen:
        raise ValueError("the list of names is empty. For all of them, pass None")
    if unknown := [x for x in chosen if x not in names]:
        raise KeyError(
            f"{first_few(map(label, unknown))} is not among {first_few(map(label, names))}"
        )
    return [names.get_loc(x) for x in chosen]


def spaced(count: int, most: int) -> np.ndarray:
    """At most that many places, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def time_axis(ax: Axes, dates: pd.Index) -> Any:
    """The dates' positions. It also sets up the axis for them."""
    ax.margins(x=0)
    if (parsed := as_dates(dates)) is None:
        return dates.to_numpy() if pd.api.types.is_numeric_dtype(dates) else np.arange(len(dates))
    ax.xaxis.set_major_locator(locator := AutoDateLocator(maxticks=9))
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    moments = parsed.to_timestamp() if isinstance(parsed, pd.PeriodIndex) else parsed
    return moments.tz_localize(None).to_numpy()


def name_ticks(axis: Axis, names: Sequence[Any] | pd.Index) -> None:
    ticks = range(0, len(names), -(-len(names) // _MOST_TICKS))
    turn = 90 if isinstance(axis, XAxis) else 0
    axis.set_ticks(ticks, [text(names[i]) for i in ticks], rotation=turn, fontsize="small")


def legend(ax: Axes, artists: Iterable[Artist], names: Iterable[object]) -> None:
    # A label that starts with an underscore would be hidden.
    texts = [" " * text(x).startswith("_") + text(x) for x in names]
    ax.legend(list(artists), texts, ncols=min(len(texts), 3), fontsize="small", framealpha=0.6)


def lines(
    ax: Axes, x: Any, table: pd.DataFrame, band: tuple[pd.DataFrame, pd.DataFrame] | None = None
) -> None:
    """A few columns by name, with their bands. Many as their median and their spread."""
    if table.shape[1] > FEW:
        low, first, median, third, high = np.quantile(table, [0.05, 0.25, 0.5, 0.75, 0.95], axis=1)
        artists: list[Artist] = [*ax.plot(x, median, linewidth=1, color="C0")]
        for ends, alpha in (((first, third), 0.35), ((low, high), 0.15)):
            artists.append(ax.fill_between(x, *ends, color="C0", alpha=alpha, linewidth=0))
        legend(ax, artists, [f"median of {table.shape[1]:,}", "half of them", "90% of them"])
        return
    drawn = ax.plot(x, table.to_numpy(), linewidth=0.9)
    for j, line in enumerate(drawn if band else ()):
        edges = (end.iloc[:, j] for end in band or ())
        ax.fill_between(x, *edges, color=line.get_color(), alpha=0.2, linewidth=0)
    legend(ax, drawn, table.columns)
