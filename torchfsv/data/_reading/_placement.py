"""Stage 7: where each of a sheet's rows goes in the table of dates × assets."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfsv._utils import DataError, DataWarning, first_few, warn
from torchfsv.data._clock import NO_TIMES, early_midnights, is_intraday, trading_days
from torchfsv.data._labels import label
from torchfsv.data._reading._keys import Symbols, ranks
from torchfsv.data._reading._sheet import Sheet, require_cells
from torchfsv.data._reading._stamps import Stamps

_HOUR = np.timedelta64(1, "h")


class Placement(NamedTuple):
    """The slot of each row: a whole date in a wide table, and one asset's date in a long one."""

    dates: pd.DatetimeIndex
    symbols: list[str] | None
    """The assets of a long table."""
    slots: np.ndarray
    """The position of each row's date times `slots_per_date`, plus that of its asset."""
    rows: np.ndarray | None
    """The sheet's rows that the slots belong to, if not all."""
    utc_times: np.ndarray = NO_TIMES
    """The times of day that daily rows were stamped with, if those were in UTC."""
    midnights: np.ndarray = NO_TIMES
    """Those of them that count for the next day."""

    @property
    def slots_per_date(self) -> int:
        return 1 if self.symbols is None else len(self.symbols)

    def history(self, values: np.ndarray, most: int) -> np.ndarray:
        """Return the commonest asset's latest rows of `values` that have any, oldest first."""
        assets = self.slots % self.slots_per_date
        own = np.flatnonzero(assets == np.bincount(assets).argmax())
        own = own[np.argsort(self.slots[own], kind="stable")]
        if self.rows is not None:
            own = self.rows[own]
        # A workbook may go on with dates that have no values yet.
        stop = len(own)
        while stop > 1 and np.isnan(values[own[stop - 1]]).all():
            stop -= 1
        return values[own[max(stop - most, 0) : stop]]


def place_rows(
    sheet: Sheet, stamps: Stamps, symbols: Symbols | None, rows: np.ndarray | None, calendar: str
) -> Placement:
    """Give each row its slot. `stamps` and `symbols` cover the sheet's `rows`, by default all.

    The times of day are kept, in UTC, only if the rows are finer than daily.
    """
    names = None if symbols is None else symbols.names
    slots_per_date = 1 if names is None else len(names)
    stamp_codes = stamps.codes
    asset_codes = 0 if symbols is None else symbols.codes
    if symbols is not None and symbols.used_rows is not None:
        rows = symbols.used_rows
        stamp_codes = stamp_codes[rows]
        asset_codes = symbols.codes[rows]

    def placed_by(times: np.ndarray) -> Placement:
        dates, positions = np.unique(times.astype("M8[us]"), return_inverse=True)
        require_cells(len(dates) * slots_per_date, "the table of dates × assets")
        slots = (positions * slots_per_date)[stamp_codes]
        slots += asset_codes
        return Placement(pd.DatetimeIndex(dates), names, slots, rows)

    days = stamps.written.astype("M8[D]")
    by_day = placed_by(days)
    if (stamps.written == days).all() and len(by_day.dates) == len(days):
        return by_day
    moments = ranks(stamps.moments)[stamp_codes]
    timed_count = len(pd.unique(moments * slots_per_date + asset_codes))
    day_count = len(pd.unique(by_day.slots))
    if is_intraday(timed_count, day_count) or (calendar == "all" and timed_count > day_count):
        return placed_by(stamps.moments)
    if stamps.in_utc and calendar != "all":
        midnights = early_midnights(stamps.written)
        by_day = placed_by(trading_days(stamps.written, midnights))
        by_day = by_day._replace(utc_times=np.unique(stamps.written - days), midnights=midnights)
    _warn_of_live_row(stamps.written)
    return _latest_of_each_day(by_day, moments, sheet)


def _warn_of_live_row(times: np.ndarray) -> None:
    """Warn if the last of some daily stamps has a time of its own, apart from summer time."""
    times = np.sort(times)
    clock = times - times.astype("M8[D]")
    usual = np.unique(clock[:-1])
    is_regular = len(times) > 2 and np.ptp(usual) <= _HOUR
    if is_regular and (abs(usual - clock[-1]) > _HOUR).all():
        warn(
            f"the last row, of {pd.Timestamp(times[-1])}, has another time than the others, so may "
            "be a live quote. A fit would keep it as that day's close, even after an update",
            DataWarning,
        )


def _latest_of_each_day(placement: Placement, moments: np.ndarray, sheet: Sheet) -> Placement:
    """Where a day has rows at several times, as with a live quote at the end, keep the latest."""
    latest = np.zeros(len(placement.dates) * placement.slots_per_date, int)
    np.maximum.at(latest, placement.slots, moments)
    is_latest = moments == latest[placement.slots]
    if is_latest.all():
        return placement
    rows = np.arange(len(moments)) if placement.rows is None else placement.rows
    warn(
        "the rows are daily, so of two on one day only the later is read. This leaves out "
        f"{first_few(map(sheet.row_name, rows[~is_latest]))}",
        DataWarning,
    )
    return placement._replace(slots=placement.slots[is_latest], rows=rows[is_latest])


def arrange(
    values: np.ndarray, names: Sequence[str], placement: Placement, sheet: Sheet
) -> pd.DataFrame:
    """Move each of the sheet's rows of `values` to its slot. A slot without a row is missing."""
    dates, symbols, slots, rows, *_ = placement
    assets = list(names) if symbols is None else symbols
    if rows is not None:
        values = values[rows]
    if placement.slots_per_date == 1 and np.array_equal(slots, np.arange(len(dates))):
        return pd.DataFrame(values, dates, assets, copy=False)
    row_of_slot = np.full(len(dates) * placement.slots_per_date, -1)
    row_of_slot[slots] = np.arange(len(slots))
    is_empty = row_of_slot < 0
    if np.count_nonzero(is_empty) + len(slots) > len(row_of_slot):
        _check_repeats(values, row_of_slot[slots], placement, sheet)
    by_column = values.T.take(row_of_slot, 1)
    by_column[:, is_empty] = np.nan
    return pd.DataFrame(by_column.T.reshape(len(dates), len(assets)), dates, assets, copy=False)


def _check_repeats(
    values: np.ndarray, kept_rows: np.ndarray, placement: Placement, sheet: Sheet
) -> None:
    """Refuse rows that share a slot and disagree. `kept_rows` has the row that fills each one's."""
    repeats = np.flatnonzero(kept_rows != np.arange(len(kept_rows)))
    dropped = values[repeats]
    kept = values[kept_rows[repeats]]
    differs = (dropped != kept) & ~(np.isnan(dropped) & np.isnan(kept))
    conflicts = repeats[differs.any(1)]
    if not len(conflicts):
        return
    row = conflicts[0]
    pair = np.sort([row, kept_rows[row]])
    first, second = map(sheet.row_name, pair if placement.rows is None else placement.rows[pair])
    date = placement.dates[placement.slots[row] // placement.slots_per_date]
    remedy = "Delete the wrong one, or if a column tells them apart, name it with asset_column=..."
    if sheet.repeated_header is not None:
        line = sheet.repeated_header
        remedy = (
            f"Line {line + 1} has the names again, so the file may hold several tables. Pass the "
            f"line of one's names, counted from 0, such as header={line}"
        )
    raise DataError(f"{first} and {second} give different values for {label(date)}. {remedy}")
