"""Returns from prices or levels, across any gaps, on one calendar."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchfsv._utils import DataError, DataWarning, first_few, one_of, warn
from torchfsv.data._calendar import CALENDARS, Rows, on_calendar
from torchfsv.data._labels import cell_label, label
from torchfsv.data._table import as_table, first_cell

# This many columns at a time stay in the cache.
_BLOCK_COLUMNS = 16
# A return is long if it spans more than this many usual steps between rows, and as many days.
_LONG_SPAN = 14
# A shorter table does not show what its usual step is.
_FEWEST_ROWS = 20
# A series is sparse if its returns span this many rows on average, over enough gaps.
_SPARSE_SPAN = 1.5
_FEWEST_GAPS = 5


class _Gaps(NamedTuple):
    """The runs of missing values that have a value on either side. Each field is (gaps,)."""

    columns: np.ndarray
    before: np.ndarray
    """The row of the last value before the gap."""
    after: np.ndarray
    """The row of the first value after it."""


def log_returns(prices: Any, *, calendar: str = "auto") -> pd.DataFrame:
    """Return each day's change in the log price, as a decimal. Multiply by 100 for percent.

    A return is missing where its price is. The next one spans the gap, so each series' returns add
    up to its whole change in log price.

    Args:
        prices: (days, assets), oldest first, as a table, an array or a tensor.
        calendar: which rows to keep, if they have dates. `"auto"` merges staggered dates and the
            weekends of mixed markets, and drops empty rows, with a warning. The others are `"all"`,
            `"weekdays"`, `"common"`, `"daily"`, `"weekly"` and `"monthly"`. docs/input.md has the
            rules.

    Returns:
        log(price) - log(the series' last price before it), for each row but the first.

    Raises:
        DataError: if a price is not a positive number, there are fewer than two rows, or the
            labels repeat or are out of order.
        TypeError: if `prices` is a path, or anything else that is not a table.
        ValueError: if `calendar` has none of its allowed values.
    """
    one_of("calendar", calendar, CALENDARS)
    table = as_table(prices, "prices")
    not_positive = table.to_numpy() <= 0
    if not_positive.any():
        row, column = first_cell(not_positive)
        raise DataError(
            f"prices must be positive, but {cell_label(table, row, column)} holds "
            f"{table.iat[row, column]:g}. If that is a stray value, pass prices.where(prices > 0). "
            "For yields or spreads, take differences. If these are returns already, use them as "
            "they are"
        )
    return returns_of(table, "prices", calendar)


def returns_of(
    table: pd.DataFrame, values: str, calendar: str, boundary: pd.Timestamp | None = None
) -> pd.DataFrame:
    """Return the returns, on a calendar, of a table that `as_table` would leave as it is.

    Args:
        table: the values, (rows, assets).
        values: what they are: positive "prices", "levels" or "returns".
        calendar: one of `CALENDARS`.
        boundary: a date that no merged row may straddle.
    """
    of_levels = values != "returns"
    if of_levels and len(table) < 2:
        raise DataError(f"a return needs two rows of {values}, and there is one")
    numbers = table.to_numpy()
    quoted = ~np.isnan(numbers)
    if not of_levels:
        rows = Rows(numbers.copy("K"), quoted, table.index)
        rows = on_calendar(rows, table.columns, calendar, of_levels=False, boundary=boundary)
        return pd.DataFrame(rows.returns, rows.labels, table.columns, copy=False)

    gaps = _find_gaps(quoted)
    rows = Rows(_changes(numbers, gaps, logs=values == "prices"), quoted, table.index)
    rows = on_calendar(rows, table.columns, calendar, of_levels=True, boundary=boundary)
    if len(rows.labels) < len(table):
        gaps = _find_gaps(rows.quoted)
    _warn_of_long_spans(rows, gaps, table.columns)
    _warn_of_sparse_series(rows, gaps, table.columns)
    # The first row has returns only if later ones were merged into it.
    first = int(np.isnan(rows.returns[0]).all())
    return pd.DataFrame(rows.returns[first:], rows.labels[first:], table.columns, copy=False)


def _changes(levels: np.ndarray, gaps: _Gaps, *, logs: bool) -> np.ndarray:
    """Return each value, or its log, less the series' last one before it, in the same shape."""
    scale = np.log if logs else np.asarray
    changes = np.empty(levels.shape, order="F")
    changes[0] = np.nan
    for start in range(0, levels.shape[1], _BLOCK_COLUMNS):
        block = slice(start, start + _BLOCK_COLUMNS)
        scaled = scale(levels[:, block])
        np.subtract(scaled[1:], scaled[:-1], out=changes[1:, block])
    columns, before, after = gaps
    changes[after, columns] = scale(levels[after, columns]) - scale(levels[before, columns])
    return changes


def _find_gaps(quoted: np.ndarray) -> _Gaps:
    """Find the gaps in each series, given a mask of the cells that have values."""
    by_series = quoted.T
    steps = max(len(quoted) - 1, 1)
    columns, rows = np.divmod(np.flatnonzero(by_series[:, 1:] != by_series[:, :-1]), steps)
    # Within a series, the edges of gaps alternate: the last value before, then the last missing.
    opens = np.flatnonzero(quoted[rows[:-1], columns[:-1]] & (columns[:-1] == columns[1:]))
    return _Gaps(columns[opens], before=rows[opens], after=rows[opens + 1] + 1)


def _warn_of_long_spans(rows: Rows, gaps: _Gaps, assets: pd.Index) -> None:
    """Warn of returns over a long gap in one series, or in the dates of all."""
    if len(rows.labels) < _FEWEST_ROWS:
        return
    clock = np.arange(len(rows.labels)) if rows.days is None else rows.days.astype(int)
    steps = np.diff(clock)
    longest = _LONG_SPAN * max(np.median(steps), 1)

    def span(before: int, after: int) -> str:
        return f"from {label(rows.labels[before])} to {label(rows.labels[after])}"

    places = [f"all {span(row, row + 1)}" for row in np.flatnonzero(steps > longest).tolist()]
    for gap in np.flatnonzero(clock[gaps.after] - clock[gaps.before] > longest):
        asset = label(assets[gaps.columns[gap]])
        places.append(f"{asset} {span(gaps.before[gap], gaps.after[gap])}")
    if places:
        warn(
            f"a return spans a long gap: {first_few(places)}. A model takes it for the move of one "
            "row, and overstates the risk for a while. Set it to NaN if no holder bore it",
            DataWarning,
        )


def _warn_of_sparse_series(rows: Rows, gaps: _Gaps, assets: pd.Index) -> None:
    """Warn of series, such as a weekly one among daily ones, whose returns often span rows."""
    gap_counts = np.bincount(gaps.columns, minlength=len(assets))
    skipped = np.bincount(gaps.columns, gaps.after - gaps.before - 1, minlength=len(assets))
    # A lone long gap is not what makes a series sparse.
    often = np.flatnonzero(gap_counts >= _FEWEST_GAPS)
    return_counts = np.array([np.count_nonzero(rows.quoted[:, j]) - 1 for j in often])
    sparse = often[return_counts + skipped[often] >= _SPARSE_SPAN * return_counts]
    if len(sparse):
        warn(
            f"these have values on too few of the rows: {first_few(map(label, assets[sparse]))}. "
            "Their returns span several rows, so a model overstates their risk and understates "
            "their correlations. calendar='common' keeps only the rows that all series share",
            DataWarning,
        )
