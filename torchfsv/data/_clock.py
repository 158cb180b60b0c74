"""Which trading day a time stamp belongs to. Times here are arrays of `datetime64`."""

import numpy as np
import pandas as pd

from torchfsv._utils import DataWarning, warn
from torchfsv.data._labels import as_dates

FRIDAY = 4
SATURDAY = 5
SUNDAY = 6

NO_TIMES = np.array([], "m8[us]")

_DAY = np.timedelta64(1, "D")
_WEEKDAY_OF_1970_01_01 = 3
# This is midnight in Sydney. The Gulf's markets, which do trade from Sunday, have closed by then.
_EARLIEST_MIDNIGHT = np.timedelta64(13, "h")
_ZONE_STEP = np.timedelta64(15, "m")
# Daily data have one row a day, and now and then a second.
_MOST_ROWS_PER_DAY = 1.5


def wall_clock(labels: pd.Index) -> np.ndarray | None:
    """Return row labels as times in their own zone, or `None` if they are not dates."""
    dates = as_dates(labels)
    if dates is None:
        return None
    if isinstance(dates, pd.PeriodIndex):
        dates = dates.to_timestamp()
    if dates.tz is not None:
        dates = dates.tz_localize(None)
    return dates.to_numpy()


def weekdays(days: np.ndarray) -> np.ndarray:
    """Return 0 for each Monday, and so on up to 6 for each Sunday."""
    return (days.astype("M8[D]").astype(int) + _WEEKDAY_OF_1970_01_01) % 7


def at_weekend(labels: pd.Index) -> np.ndarray:
    """Tell which row labels are a Saturday or a Sunday."""
    times = wall_clock(labels)
    return np.zeros(len(labels), bool) if times is None else weekdays(times) >= SATURDAY


def is_intraday(rows: int, days: int) -> bool:
    """Tell whether so many rows on so many days are finer than daily, or just have a few extra."""
    return rows > _MOST_ROWS_PER_DAY * days


def early_midnights(times: np.ndarray) -> np.ndarray:
    """Return the times of day that are a midnight in the east, among daily time stamps in UTC.

    Midnight in Tokyo is 15:00 UTC on the day before. So its stamps run from Sunday to Thursday.
    """
    days = times.astype("M8[D]")
    clock = times - days
    may_be_midnight = (clock >= _EARLIEST_MIDNIGHT) & (clock % _ZONE_STEP == np.timedelta64(0))
    possible = np.unique(clock[may_be_midnight])
    is_early = [_runs_sunday_to_thursday(np.unique(days[clock == time])) for time in possible]
    midnights = possible[np.array(is_early, bool)]
    if len(midnights):
        first = pd.Timestamp(times[np.isin(clock, midnights)].min())
        warn(
            f"stamps such as {first} run from Sunday to Thursday, as an eastern midnight does in "
            "UTC, so they count for the next day. calendar='all' takes them as they are written",
            DataWarning,
        )
    return midnights


def trading_days(times: np.ndarray, midnights: np.ndarray) -> np.ndarray:
    """Return each stamp's day as it is written, or the next if its time is in `midnights`."""
    days = times.astype("M8[D]")
    return days + np.isin(times - days, midnights) * _DAY


def _runs_sunday_to_thursday(days: np.ndarray) -> bool:
    present = set(weekdays(days).tolist())
    if SUNDAY not in present or present & {FRIDAY, SATURDAY} or len(days) < 2:
        return False
    return bool(np.median(np.diff(days)) == _DAY)
