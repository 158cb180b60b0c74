"""Whole columns of dates and times.

One cell, such as 01/02/03, may have a candidate date for each order of day, month and year.
`parse_dates` picks the one order that suits the whole column.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from torchfsv._utils import DataError
from torchfsv.data._reading._timestamps import (
    CERTAIN,
    COMPACT,
    COMPACT_STAMP,
    SERIAL,
    SHORT_COMPACT,
    UNIX_EPOCH,
    UNIX_EPOCH_IN_EXCEL,
    Candidates,
    full_year,
    parse_time,
    parse_timestamp,
)

_ISO_WITH_TIME = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d:\d\d)?", re.ASCII)
_DOTTED = re.compile(r"\s*\d+\.\d+\.\d")
_FIRST_YEAR = 1700
_LAST_YEAR = 2200
# Other programs count days from 1970 or 1960, which Excel calls so.
_OTHER_ORIGINS = (UNIX_EPOCH_IN_EXCEL, 21916)
_FEWEST_TO_TELL_ORIGIN = 10
_WORKING_DAYS = 5
_LONGEST_STEP_DAYS = 93
_NO_DATE = (0, 0, 0)


class ParsedDates(NamedTuple):
    """Two arrays of `datetime64[us]`, with an entry for each text, and their zone."""

    written: np.ndarray
    """The date and the time as they are written."""
    moments: np.ndarray
    """The date and the time, in UTC. Without a zone, they are as written."""
    in_utc: bool = False
    """Whether all the texts say that they are in UTC."""


def rough_date(text: str) -> np.datetime64:
    """Return a day that a cell may mean, in any order of day and month, or NaT."""
    candidates = parse_timestamp(text, serial=True).candidates
    days = [_in_calendar([candidates], order)[0] for order in candidates]
    return next((day for day in days if not np.isnat(day)), np.datetime64("NaT", "D"))


def is_unix_time(cells: Sequence[str]) -> bool:
    """Tell whether some cells of a column are Unix times, though its name does not say so.

    They must lie close together, and end by next year.
    """
    if not all(SERIAL.fullmatch(cell) and float(cell.replace(",", ".")) > 1e5 for cell in cells):
        return False
    days = np.array([rough_date(cell) for cell in cells])
    if days.max() > np.datetime64("today") + np.timedelta64(366, "D"):
        return False
    # A volume of such a size would leap by years from row to row.
    steps = np.abs(np.diff(days).astype(int))
    return len(cells) > 1 and np.median(steps) <= _LONGEST_STEP_DAYS


def parse_times(texts: list[str], row_name: Callable[[int], str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the time since midnight in each text, as it is written and in UTC.

    A column of digits alone is HH, HHMM or HHMMSS, perhaps without its leading zeros.
    """
    texts = [text.strip() or "0:00" for text in texts]
    digits = max((len(text) for text in texts if text.isdigit()), default=0)
    width = digits + digits % 2
    seconds = np.empty((2, len(texts)))
    for position, text in enumerate(texts):
        pairs = re.findall("..", text.zfill(width).ljust(len("HHMM"), "0"))
        time = parse_time(":".join(pairs) if text.isdigit() else text)
        if time is None:
            raise DataError(f"{row_name(position)}: {text!r} is not a time. Correct it")
        seconds[:, position] = time.seconds, time.seconds - (time.zone_offset or 0)
    written, in_utc = (1e6 * seconds).astype("m8[us]")
    return written, in_utc


def parse_dates(
    texts: list[str], dayfirst: bool | None, row_name: Callable[[int], str]
) -> ParsedDates:
    """Parse a column's distinct texts, all with one order of day, month and year.

    `row_name` says where the text at a position of `texts` stands in the file, for an error.
    """
    spelled = _spelled_out(texts)
    days = _parse_iso_column(spelled)
    if days is not None:
        return ParsedDates(days, days)

    stamps = [parse_timestamp(text, serial=True) for text in spelled]
    candidates, seconds, zone_offsets = zip(*stamps, strict=True)
    by_order = {order: _in_calendar(candidates, order) for order in _orders(candidates, dayfirst)}
    valid = {order: dates for order, dates in by_order.items() if not np.isnat(dates).any()}
    if not valid:
        closest = min(by_order.values(), key=lambda dates: np.isnat(dates).sum())
        wrong = int(np.isnat(closest).argmax())
        option = "" if dayfirst is None else f" with dayfirst={dayfirst}"
        raise DataError(
            f"{row_name(wrong)}: {texts[wrong]!r} is not a date like the others{option}. Correct it"
        )
    days = _choose_order(valid, texts).astype("M8[us]")
    written = days + (1e6 * np.array(seconds)).astype("m8[us]")
    offsets = np.array([offset or 0 for offset in zone_offsets], "m8[s]")
    return ParsedDates(written, written - offsets, in_utc=set(zone_offsets) == {0})


def _parse_iso_column(texts: list[str]) -> np.ndarray | None:
    """Parse the commonest form at once, or return `None` if any text needs a closer look."""
    if all(map(_ISO_WITH_TIME.fullmatch, texts)):
        with suppress(ValueError):
            days = np.array(texts, "M8[us]")
            start = np.datetime64(str(_FIRST_YEAR))
            stop = np.datetime64(str(_LAST_YEAR + 1))
            if start <= days.min() and days.max() < stop:
                return days
    return None


def _spelled_out(texts: list[str]) -> list[str]:
    """Rewrite dates of digits alone. Only a whole column tells some from counts of time."""
    if all(len(text) == len("20240131") and COMPACT.fullmatch(text) for text in texts):
        return [f"{text[:4]}-{text[4:6]}-{text[6:]}" for text in texts]
    if all(map(SHORT_COMPACT.fullmatch, texts)) and not all(map(COMPACT.fullmatch, texts)):
        return [f"{full_year(text[:2])}-{text[2:4]}-{text[4:]}" for text in texts]
    if all(COMPACT_STAMP.fullmatch(text.strip()) for text in texts):
        parts = (COMPACT_STAMP.findall(text)[0] for text in texts)
        return [f"{day} {':'.join(x or '00' for x in clock)}" for day, *clock in parts]
    if len(texts) >= _FEWEST_TO_TELL_ORIGIN and all(re.fullmatch("[0-9]{5}", x) for x in texts):
        return _from_best_origin(texts)
    return texts


def _from_best_origin(texts: list[str]) -> list[str]:
    """Spell out counts of working days, from the origin that puts none of them on a weekend."""
    if len({int(text) % 7 for text in texts}) != _WORKING_DAYS:
        return texts
    for origin in (0, *_OTHER_ORIGINS):
        days = (np.array(texts, int) + origin - UNIX_EPOCH_IN_EXCEL).astype("M8[D]")
        if np.is_busday(days).all() and days.max() <= np.datetime64("today"):
            return days.astype(str).tolist()
    return texts


def _orders(candidates: Sequence[Candidates], dayfirst: bool | None) -> list[str]:
    """Return the orders that are worth trying."""
    if dayfirst is not None:
        return ["dmy" if dayfirst else "mdy"]
    if all(CERTAIN in found for found in candidates):
        return ["dmy"]  # any order gives the same dates
    return ["dmy", "mdy", "ymd"]


def _in_calendar(candidates: Sequence[Candidates], order: str) -> np.ndarray:
    """Return each text's date under one order, or NaT where there is no such day."""
    parts = [found.get(CERTAIN) or found.get(order, _NO_DATE) for found in candidates]
    year, month, day = np.array(parts).T
    months = (12 * (year - UNIX_EPOCH.year) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1)
    exists = (days.astype("M8[M]") == months) & (month >= 1) & (month <= 12)
    plausible = (year >= _FIRST_YEAR) & (year <= _LAST_YEAR)
    return np.where(exists & plausible, days, np.datetime64("NaT"))


def _choose_order(valid: dict[str, np.ndarray], texts: list[str]) -> np.ndarray:
    """Choose among the orders under which every text is a date, and return those dates."""
    year_last = [dates for order, dates in valid.items() if order != "ymd"]
    if "ymd" in valid:
        # 24-01-31 is year first if that puts neighbouring rows closer than any other order does.
        distance = _days_travelled(valid["ymd"])
        if all(distance < _days_travelled(dates) for dates in year_last):
            return valid["ymd"]
    if len(year_last) == 1:
        return year_last[0]

    day_first = valid["dmy"]
    month_first = valid["mdy"]
    differs = day_first != month_first
    if differs.any():
        first = differs.argmax()
        if not _DOTTED.match(texts[first]):  # dots go with the day first
            raise DataError(
                f"no date tells the day from the month: {texts[first]!r} is {day_first[first]} "
                f"with dayfirst=True, and {month_first[first]} with dayfirst=False. Pass one"
            )
    return day_first


def _days_travelled(dates: np.ndarray) -> int:
    return np.abs(np.diff(dates).astype(int)).sum()
