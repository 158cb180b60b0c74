"""How far apart a fit's rows are, and whether later rows keep to that."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfsv._utils import DataWarning, warn
from torchfsv.data._clock import wall_clock, weekdays
from torchfsv.data._labels import label

_DAY = np.timedelta64(1, "D")
_RECENT_ROWS = 60
_FEWEST_ROWS = 10
# New rows have another frequency if their steps are this many times longer, or shorter.
_LONGER = 2.5
_SHORTER = 2
# Any market may close for this many working days, as at Easter. Longer closures need a precedent.
_USUAL_HOLIDAYS = 2
_MOST_HOLIDAYS = 7
_FEWEST_ON_CLOSED_DAYS = 4


class _Schedule(NamedTuple):
    """When a fit's rows usually come."""

    step: float
    """The median time between rows, in days."""
    open_weekdays: np.ndarray
    """From Monday to Sunday, whether the market usually trades."""

    @classmethod
    def of(cls, times: np.ndarray) -> "_Schedule":
        steps = np.sort(np.diff(times))
        counts = np.bincount(weekdays(times), minlength=7)
        return cls(step=steps[len(steps) // 2] / _DAY, open_weekdays=3 * counts > counts.max())

    @property
    def is_daily(self) -> bool:
        """Whether the rows are daily or finer."""
        return self.step < _SHORTER

    def skipped_rows(self, times: np.ndarray) -> np.ndarray:
        """Count the rows that would fit between each of the `times` and the next.

        For daily or finer rows, these are whole trading days.
        """
        if not self.is_daily:
            return np.rint(np.diff(times) / _DAY / self.step).astype(int) - 1
        days = times.astype("M8[D]")
        return np.busday_count(days[:-1] + _DAY, days[1:], weekmask=self.open_weekdays)


def warn_of_spacing(fitted: pd.Index, last: pd.Index, later: pd.Index) -> None:
    """Warn if later rows come at another frequency than the fitted ones, or skip some.

    Args:
        fitted: the labels of the fit's own rows.
        last: the last label that has been seen, as an index of length 1.
        later: the labels of the new rows.
    """
    recent = wall_clock(fitted[-_RECENT_ROWS:])
    start = wall_clock(last)
    new = wall_clock(later)
    if recent is None or start is None or new is None or len(recent) < _FEWEST_ROWS:
        return
    times = np.concatenate([start, new])
    steps = np.diff(times) / _DAY
    schedule = _Schedule.of(recent)
    usual = schedule.step
    is_sparser = len(steps) > 2 and steps.min() >= _LONGER * usual
    if is_sparser or _SHORTER * np.median(steps) <= usual:
        warn(
            f"the frequency has changed: the new rows are {_in_words(np.median(steps))} apart, and "
            f"the fit's {_in_words(usual)}. Each counts as one of the fit's, so the risk will be "
            "wrong. Update with rows like the fit's, or fit again",
            DataWarning,
        )
        return

    on_closed_days = (~schedule.open_weekdays[weekdays(new)]).sum()
    if schedule.is_daily and on_closed_days >= _FEWEST_ON_CLOSED_DAYS:
        warn(
            f"the frequency has changed: {on_closed_days} new rows are on days of the week that "
            "the fit's rows leave out. calendar='weekdays' merges weekends into Mondays",
            DataWarning,
        )
    skipped = schedule.skipped_rows(times)
    if skipped.max() > 0 and skipped.max() > _longest_holiday(fitted, schedule):
        position = skipped.argmax()
        before = later[position - 1] if position else last[0]
        unit = "trading days" if schedule.is_daily else "rows"
        warn(
            f"the new returns skip about {skipped[position]:,} {unit}, between {label(before)} and "
            f"{label(later[position])}. Unless the market was closed, the risk misses their moves. "
            "Update with those days too",
            DataWarning,
        )


def _longest_holiday(fitted: pd.Index, schedule: _Schedule) -> int:
    """Return how many rows may be skipped without a warning: as many as the fit's dates skip."""
    times = wall_clock(fitted)
    precedent = 0 if times is None else schedule.skipped_rows(times).max()
    has_holidays = schedule.is_daily and not schedule.open_weekdays.all()
    return int(np.clip(precedent, _USUAL_HOLIDAYS if has_holidays else 0, _MOST_HOLIDAYS))


def _in_words(days: float) -> str:
    """Spell a span of time, as in "7 days" or "5 minutes"."""
    units = {"day": 1, "hour": 24, "minute": 24 * 60, "second": 24 * 60 * 60}
    name = next(
        (name for name, per_day in units.items() if round(days * per_day, 1) >= 1), "second"
    )
    count = f"{days * units[name]:.3g}"
    return f"{count} {name}" if count == "1" else f"{count} {name}s"
