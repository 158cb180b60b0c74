"""Puts series that trade on different days on one calendar. docs/input.md states the rules.

No rule loses a move: rows are only ever merged, and a merged row holds the sum of their returns.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfsv._utils import DataError, DataWarning, first_few, warn
from torchfsv.data._activity import has_traded
from torchfsv.data._clock import (
    SATURDAY,
    SUNDAY,
    early_midnights,
    trading_days,
    wall_clock,
    weekdays,
)
from torchfsv.data._labels import label

_PERIOD_OF_CALENDAR = {"daily": "day", "weekly": "week", "monthly": "month"}
CALENDARS = ("auto", "all", "weekdays", "common", *_PERIOD_OF_CALENDAR)
"""The values of the argument `calendar`."""

_MONTHS_IN = {"year": 12, "quarter": 3, "month": 1}
_PERIODS = (*_MONTHS_IN, "week", "day")
# With fewer periods than this, a second value in the last one is no exception to a rule.
_FEWEST_BEFORE_LIVE_ROW = 4
# A series is closed on a day of the week if it moves on at most this share of them.
_MOST_MOVES_WHEN_CLOSED = 0.1
_FEWEST_CLOSED_DAYS = 4


class Rows(NamedTuple):
    """Returns on their way to a calendar. All the fields have one entry for each row."""

    returns: np.ndarray
    """(rows, assets). Of prices, the first row is NaN."""
    quoted: np.ndarray
    """(rows, assets): whether the input had a value. A series' first price has no return."""
    labels: pd.Index
    days: np.ndarray | None = None
    """The trading days, or `None` if the labels are not dates."""


def on_calendar(
    rows: Rows,
    assets: pd.Index,
    calendar: str,
    *,
    of_levels: bool,
    boundary: pd.Timestamp | None = None,
) -> Rows:
    """Merge rows as the `calendar` asks, and warn of any merger that it leaves to the rules.

    Args:
        rows: the returns, without their `days`.
        assets: the columns' names.
        calendar: one of `CALENDARS`.
        of_levels: whether the returns were made from prices or levels. A user's own returns are
            never added up unless the calendar asks for it.
        boundary: a date, such as a fit's last. No row up to it is merged with a later one.
    """
    times = wall_clock(rows.labels)
    if times is None:
        if calendar not in ("auto", "all"):
            raise DataError(f"calendar={calendar!r} needs dates as the rows' labels")
        return rows
    if calendar == "all":
        return rows._replace(days=times.astype("M8[D]"))

    merger = _Merger(rows, times, assets, boundary)
    if calendar in _PERIOD_OF_CALENDAR:
        merger.merge_periods(_PERIOD_OF_CALENDAR[calendar])
        return merger.rows
    period = merger.merge_staggered_dates(of_levels)
    if calendar == "weekdays":
        merger.merge_into_next(weekdays(merger.days) >= SATURDAY)
    elif calendar == "common":
        merger.merge_into_next((_is_listed(merger.rows.quoted) & ~merger.rows.quoted).any(1))
    elif of_levels and period == "day":
        merger.merge_weekends()
    if of_levels:
        merger.drop_empty_rows()
    return merger.rows


class _Merger:
    """Dated rows, and the ways to merge them."""

    def __init__(
        self, rows: Rows, times: np.ndarray, assets: pd.Index, boundary: pd.Timestamp | None
    ) -> None:
        days = times.astype("M8[D]")
        in_utc = str(getattr(rows.labels, "tz", None)) == "UTC"
        if in_utc and _fits_period(rows.quoted, days, live_row=True):
            days = trading_days(times, early_midnights(times))
        self.rows = rows._replace(days=days)
        self._assets = assets
        self._boundary = boundary

    @property
    def days(self) -> np.ndarray:
        assert self.rows.days is not None
        return self.rows.days

    def merge_staggered_dates(self, of_levels: bool) -> str | None:
        """Merge the rows of each period, if no series has two. Return that period, if any.

        Month ends on the 28th and the 31st are one row, as are two markets' closes on one day.
        Prices may have a second, live row in the last period.
        """
        for period in _PERIODS:
            numbers = _period_numbers(self.days, period)
            if not _fits_period(self.rows.quoted, numbers, live_row=of_levels):
                continue
            shared = pd.Index(numbers).duplicated(keep=False)
            if shared.any():
                first, second = np.flatnonzero(numbers == numbers[shared][0])[:2]
                warn(
                    f"each series has one value a {period}, so rows in the same {period} are "
                    f"merged, such as {label(self.rows.labels[first])} and "
                    f"{label(self.rows.labels[second])}. calendar='all' keeps every row",
                    DataWarning,
                )
                self.merge_periods(period)
            return period
        return None

    def merge_weekends(self) -> None:
        """Merge Saturdays, or Sundays, into the next row if some series is closed on them."""
        weekday = weekdays(self.days)
        if not (weekday >= SATURDAY).any():
            return
        moved = has_traded(self.rows.returns)
        could_move = _is_listed(self.rows.quoted, from_second=True)
        workdays = weekday < SATURDAY
        is_daily = 2 * moved[workdays].sum(0) > could_move[workdays].sum(0)

        on_days = [weekday == SATURDAY, weekday == SUNDAY]
        chances = np.array([could_move[on_day].sum(0) for on_day in on_days])
        moves = np.array([moved[on_day].sum(0) for on_day in on_days])
        closed = _is_closed(moves, chances) & is_daily
        closed_rows = (np.array(on_days) & closed.any(1, keepdims=True)).any(0)
        closed_assets = closed.any(0)
        count = self.merge_into_next(closed_rows)
        if count:
            warn(
                f"{count:,} weekend rows are merged into the next trading day, since these do not "
                f"trade on them: {first_few(map(label, self._assets[closed_assets]))}. "
                "calendar='all' keeps every row",
                DataWarning,
            )

    def drop_empty_rows(self) -> None:
        """Drop the rows without any price, as on holidays, between the first price and the last."""
        has_price = np.logical_or.reduce(self.rows.quoted, axis=1, keepdims=True)
        empty = (_is_listed(has_price) & ~has_price)[:, 0]
        labels = self.rows.labels[empty]
        if self.merge_into_next(empty):
            warn(
                "rows without any value are dropped, and the next return spans them: "
                f"{first_few(map(label, labels))}. calendar='all' keeps every row",
                DataWarning,
            )

    def merge_periods(self, period: str) -> None:
        """Make one row of each period. It is labelled by its day, or else by its last row."""
        self._merge(_period_numbers(self.days, period))
        labels = self.rows.labels
        if period == "day" and isinstance(labels, pd.DatetimeIndex):
            days = pd.DatetimeIndex(self.days, name=labels.name).as_unit(labels.unit)
            local = days.tz_localize(labels.tz, ambiguous=True, nonexistent="shift_forward")
            self.rows = self.rows._replace(labels=local)

    def merge_into_next(self, merged: np.ndarray) -> int:
        """Merge the rows of a mask into the next other row, and return how many rows that saves.

        The last row always stays, since its returns have nowhere else to go.
        """
        count = len(self.days)
        if merged.any():
            stays = ~merged
            self._merge(np.cumsum(stays) - stays)
        return count - len(self.days)

    def _merge(self, groups: np.ndarray) -> None:
        """Make one row of those with the same number in `groups`, in the order of the numbers."""
        if self._boundary is not None:
            groups = 2 * groups + (self.rows.labels > self._boundary)
        order = np.argsort(groups, kind="stable")
        _, starts, sizes = np.unique(groups[order], return_index=True, return_counts=True)
        last_rows = order[starts + sizes - 1]
        sums = pd.DataFrame(self.rows.returns).groupby(groups).sum(min_count=1)
        self.rows = Rows(
            returns=sums.to_numpy(),
            quoted=np.logical_or.reduceat(self.rows.quoted[order], starts),
            labels=self.rows.labels[last_rows],
            days=self.days[last_rows],
        )


def _period_numbers(days: np.ndarray, period: str) -> np.ndarray:
    """Number each day's period, in the order of time. A week runs from Monday to Sunday."""
    if period in _MONTHS_IN:
        return days.astype("M8[M]").astype(int) // _MONTHS_IN[period]
    if period == "week":
        return days.astype(int) - weekdays(days)
    return days.astype(int)


def _fits_period(quoted: np.ndarray, periods: np.ndarray, *, live_row: bool) -> bool:
    """Tell whether no series has two values in a period, while some series has two periods.

    `live_row` allows a second value in the last period.
    """
    distinct = np.sort(pd.unique(periods))
    if len(distinct) == len(periods):
        return True
    if np.count_nonzero(quoted[:, 0]) > len(distinct) + 1:
        return False  # a quick look, which settles most tables
    order = np.argsort(periods, kind="stable")
    counts = np.add.reduceat(quoted[order], np.searchsorted(periods[order], distinct), dtype=int)
    most_in_last = 2 if live_row and len(distinct) >= _FEWEST_BEFORE_LIVE_ROW else 1
    spans_periods = np.count_nonzero(counts, axis=0).max() > 1
    return spans_periods and counts[:-1].max() <= 1 and counts[-1].max() <= most_in_last


def _is_listed(quoted: np.ndarray, *, from_second: bool = False) -> np.ndarray:
    """Mark each series' rows from its first value, or from the row after it, to its last value."""
    rows = np.arange(len(quoted))[:, None]
    first = quoted.argmax(0) + from_second
    last = len(quoted) - 1 - quoted[::-1].argmax(0)
    return (rows >= first) & (rows <= last) & quoted.any(0)


def _is_closed(moves: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Tell which series hardly ever move on Saturdays, and which on Sundays. All are (2, assets).

    A short table may show too few of them. One missed day is then a gap, and two are a closure.
    """
    enough = np.clip(chances.max(1, keepdims=True), 1, _FEWEST_CLOSED_DAYS)
    is_still = (chances >= enough) & (moves <= _MOST_MOVES_WHEN_CLOSED * chances)
    return is_still & ((is_still * chances).sum(0) > 1)
