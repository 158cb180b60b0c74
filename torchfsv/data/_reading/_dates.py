"""Dates as people write them.

One cell, such as 01/02/03, may have a candidate date for each order of day, month and year.
`parse_dates` picks the one order that suits the whole column.
"""

import datetime
import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from torchfsv._utils import DataError

# English, German, French, Spanish and Italian, by the first letters.
_MONTH_NAMES = (
    "jan ene gen|feb fev|mar mrz|apr avr abr|may mai mag|jun juin giu|jul juil lug|aug aou ago|"
    "sep set|oct okt ott|nov|dec dez dic"
)
_MONTHS = {
    name: month for month, names in enumerate(_MONTH_NAMES.split("|"), 1) for name in names.split()
}
_CLOCK = (
    r"(?P<hour>\d{1,2})"
    r"(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?|-?(?=\s*[AP]M))\s*"
    r"(?P<half>[AP]M)?\s*"
    r"(?:(?:GMT|UTC)?(?P<zone_sign>[-+])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?|[A-Z]{1,4})?$"
)
_TIME_ALONE = re.compile(_CLOCK, re.IGNORECASE | re.ASCII)
_TIME = re.compile(rf"(?:,?(?:T|\s+)|(?<=\d{{4}}):){_CLOCK}", re.IGNORECASE | re.ASCII)
# A date and a time without marks, such as 202401312130 or 20240131T213000Z.
_COMPACT_STAMP = re.compile(
    r"((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)[T ]?([01]\d|2[0-3])([0-5]\d)?([0-5]\d)?Z?", re.ASCII
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.IGNORECASE)
_ISO = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
_ISO_WITH_TIME = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d:\d\d)?", re.ASCII)
_COMPACT = re.compile(
    r"(?P<year>(?:18|19|20)\d\d)(?P<month>0[1-9]|1[0-2])(?:(?P<day>[0-3]\d)(?:\.0)?)?", re.ASCII
)
_YEAR_AND_MONTH = re.compile(r"\d{4}[-/]\d\d?|\d\d?[-/]\d{4}")
_PLAIN_NUMBER = re.compile(r"[-+]?\d*[.,]?\d*")
_THREE_NUMBERS = re.compile(r"(\d{1,4})[-/.](\d{1,4})[-/.](\d{1,4})", re.ASCII)
_NUMBERED_PERIOD = re.compile(
    r"(?P<year>\d{4})[- ]?(?:M(?P<month>\d\d?)|Q(?P<quarter>[1-4]))", re.ASCII | re.IGNORECASE
)
_SHORT_COMPACT = re.compile(r"\d\d(?:0[1-9]|1[0-2])[0-3]\d", re.ASCII)
_DOTTED = re.compile(r"\s*\d+\.\d+\.\d")
# A number, a word, a run of separators, or any other character.
_TOKENS = re.compile(r"(\d{1,4})(?:st|nd|rd|th)?|([a-z]{3,10})|[-/., ]+|(.)", re.ASCII | re.DOTALL)
# Days; or Unix seconds, milliseconds, microseconds or nanoseconds since 1973.
_SERIAL = re.compile(
    r"(?:\d{5}|\d{9,10}(?:\d{3}){0,3})(?:[.,]\d+)?|\d[.,]\d+[eE]\+?(?:0?9|1[258])", re.ASCII
)

_LONGEST_TEXT = 60
_MICROSECOND_DIGITS = 16
_FIRST_YEAR = 1700
_LAST_YEAR = 2200
_UNIX_EPOCH = datetime.date(1970, 1, 1)
_UNIX_EPOCH_IN_EXCEL = 25569
# Other programs count days from 1970 or 1960, which Excel calls so.
_OTHER_ORIGINS = (_UNIX_EPOCH_IN_EXCEL, 21916)
_FEWEST_TO_TELL_ORIGIN = 10
_LONGEST_STEP_DAYS = 93
_SECONDS_PER_DAY = 86400

_Candidates = dict[str, tuple[int, int, int]]
"""A text's year, month and day under each order: "dmy", "mdy", "ymd", or only `_CERTAIN`.

They need not be in the calendar. A text that is no date has none.
"""
_CERTAIN = "certain"
_NO_DATE = (0, 0, 0)


class _Timestamp(NamedTuple):
    """One cell, taken apart."""

    candidates: _Candidates
    seconds: float = 0
    """The time since midnight."""
    zone_offset: int | None = None
    """The seconds by which the zone is ahead of UTC, if the cell gives one."""


class ParsedDates(NamedTuple):
    """Two arrays of `datetime64[us]`, with an entry for each text, and their zone."""

    written: np.ndarray
    """The date and the time as they are written."""
    moments: np.ndarray
    """The date and the time, in UTC. Without a zone, they are as written."""
    in_utc: bool = False
    """Whether all the texts say that they are in UTC."""


def looks_like_date(text: str, *, serial: bool) -> bool:
    """Tell whether a cell may be a date. `serial` admits counts of time, and 240131."""
    if serial and _SHORT_COMPACT.fullmatch(text):
        return True
    return bool(_parse_timestamp(text, serial).candidates)


def is_written_date(text: str) -> bool:
    """Tell whether a cell is a date that could not be a number, as 20240131 could."""
    return not _PLAIN_NUMBER.fullmatch(text) and looks_like_date(text, serial=False)


def rough_date(text: str) -> np.datetime64:
    """Return a day that a cell may mean, in any order of day and month, or NaT."""
    candidates = _parse_timestamp(text, serial=True).candidates
    days = [_in_calendar([candidates], order)[0] for order in candidates]
    return next((day for day in days if not np.isnat(day)), np.datetime64("NaT", "D"))


def is_unix_time(cells: Sequence[str]) -> bool:
    """Tell whether some cells of a column are Unix times, though its name does not say so.

    They must lie close together, and end by next year.
    """
    if not all(_SERIAL.fullmatch(cell) and float(cell.replace(",", ".")) > 1e5 for cell in cells):
        return False
    days = np.array([rough_date(cell) for cell in cells])
    if days.max() > np.datetime64("today") + np.timedelta64(366, "D"):
        return False
    # A volume of such a size would leap by years from row to row.
    steps = np.abs(np.diff(days).astype(int))
    return len(cells) > 1 and np.median(steps) <= _LONGEST_STEP_DAYS


def looks_like_time(text: str) -> bool:
    """Tell whether a cell is a time of day without a date, such as 21:30 or 9 PM."""
    return _TIME_ALONE.match(text.strip()) is not None


def parse_times(texts: list[str], row_name: Callable[[int], str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the time since midnight in each text, as it is written and in UTC.

    A column of digits alone is HH, HHMM or HHMMSS, perhaps without its leading zeros.
    """
    texts = [text.strip() or "0:00" for text in texts]
    digits = max((len(text) for text in texts if text.isdigit()), default=0)
    width = digits + digits % 2
    seconds = np.empty((2, len(texts)))
    for position, text in enumerate(texts):
        clock = (
            ":".join(re.findall("..", text.zfill(width).ljust(4, "0"))) if text.isdigit() else text
        )
        time = _TIME_ALONE.match(clock)
        if time is None:
            raise DataError(f"{row_name(position)}: {text!r} is not a time. Correct it")
        seconds[:, position] = _seconds_since_midnight(time)
        seconds[1, position] -= _zone_offset(time) or 0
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

    stamps = [_parse_timestamp(text, serial=True) for text in spelled]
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


# A whole column.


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
    if all(
        len(text) == len("20240131") and text.isdigit() and _COMPACT.fullmatch(text)
        for text in texts
    ):
        return [f"{text[:4]}-{text[4:6]}-{text[6:]}" for text in texts]
    if all(map(_SHORT_COMPACT.fullmatch, texts)) and not all(map(_COMPACT.fullmatch, texts)):
        return [f"{_full_year(text[:2])}-{text[2:4]}-{text[4:]}" for text in texts]
    if all(_COMPACT_STAMP.fullmatch(text.strip()) for text in texts):
        parts = (_COMPACT_STAMP.findall(text)[0] for text in texts)
        return [
            f"{day} {hour}:{minute or '00'}:{second or '00'}" for day, hour, minute, second in parts
        ]
    if len(texts) < _FEWEST_TO_TELL_ORIGIN or not all(re.fullmatch("[0-9]{5}", x) for x in texts):
        return texts
    # The wrong origin puts trading days on weekends.
    for origin in (0, *_OTHER_ORIGINS):
        days = (np.array(texts, int) + origin - _UNIX_EPOCH_IN_EXCEL).astype("M8[D]")
        if np.is_busday(days).all() and days.max() <= np.datetime64("today"):
            return days.astype(str).tolist()
    return texts


def _orders(candidates: Sequence[_Candidates], dayfirst: bool | None) -> list[str]:
    """Return the orders that are worth trying."""
    if dayfirst is not None:
        return ["dmy" if dayfirst else "mdy"]
    if all(_CERTAIN in found for found in candidates):
        return ["dmy"]  # any order gives the same dates
    return ["dmy", "mdy", "ymd"]


def _in_calendar(candidates: Sequence[_Candidates], order: str) -> np.ndarray:
    """Return each text's date under one order, or NaT where there is no such day."""
    parts = [found.get(_CERTAIN) or found.get(order, _NO_DATE) for found in candidates]
    year, month, day = np.array(parts).T
    months = (12 * (year - _UNIX_EPOCH.year) + month - 1).astype("M8[M]")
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


# One cell.


def _parse_timestamp(text: str, serial: bool) -> _Timestamp:
    text = text.strip()
    if len(text) > _LONGEST_TEXT:
        return _Timestamp({})
    if serial and _SERIAL.fullmatch(text):
        # Nanoseconds are cut to microseconds, which a float holds exactly.
        count = text[:-3] if text.isdigit() and len(text) > _MICROSECOND_DIGITS else text
        return _parse_serial(float(count.replace(",", ".")))
    stamp = _COMPACT_STAMP.fullmatch(text) if serial or not text.isdigit() else None
    if stamp:
        return _Timestamp(_date_candidates(stamp[1]))  # `_spelled_out` finds the time
    time = _TIME.search(text) if ":" in text or text[-1:] in "mM" else None
    if time is None:
        return _Timestamp(_date_candidates(text))
    candidates = _date_candidates(text[: time.start()])
    return _Timestamp(candidates, _seconds_since_midnight(time), _zone_offset(time))


def _parse_serial(value: float) -> _Timestamp:
    """Read a count of Excel's days, or Unix time in any unit. Its size tells which."""
    unix_seconds = value
    if value < 1e5:
        unix_seconds = (value - _UNIX_EPOCH_IN_EXCEL) * _SECONDS_PER_DAY
    while unix_seconds >= 1e10:
        unix_seconds /= 1e3
    # A fraction of a day is rounded to the second, and the last millisecond of a day stays in it.
    unix_seconds = round(unix_seconds, 0 if value < 1e5 else 6)
    days, seconds = divmod(unix_seconds, _SECONDS_PER_DAY)
    date = _UNIX_EPOCH + datetime.timedelta(days)
    return _Timestamp(
        {_CERTAIN: (date.year, date.month, date.day)}, seconds, None if value < 1e5 else 0
    )


def _seconds_since_midnight(time: re.Match[str]) -> float:
    hour = int(time["hour"])
    if time["half"]:
        hour %= 12
        if time["half"].upper() == "PM":
            hour += 12
    return hour * 3600 + int(time["minute"] or 0) * 60 + float(time["second"] or 0)


def _zone_offset(time: re.Match[str]) -> int | None:
    """Return the seconds of an offset such as -05:00. Of zones' names, only UTC's are known."""
    if not time["zone_sign"]:
        return 0 if time[0].upper().endswith(("Z", "UTC", "GMT")) else None
    seconds = int(time["zone_hours"]) * 3600 + int(time["zone_minutes"] or 0) * 60
    return -seconds if time["zone_sign"] == "-" else seconds


def _date_candidates(text: str) -> _Candidates:
    """Return the readings of a date without its time. A month alone stands for its first day."""
    if _ISO.fullmatch(text):
        year, month, day = text.split("-")
        return {_CERTAIN: (int(year), int(month), int(day))}
    compact = _COMPACT.fullmatch(text)
    if compact:
        return {_CERTAIN: (int(compact["year"]), int(compact["month"]), int(compact["day"] or 1))}

    period = _NUMBERED_PERIOD.fullmatch(text)
    if period:
        first_month = int(period["month"] or 3 * int(period["quarter"]) - 2)
        return {_CERTAIN: (int(period["year"]), first_month, 1)}
    plain = _THREE_NUMBERS.fullmatch(text)
    if plain:  # the commonest form, which needs no tokens
        return _with_three_numbers(*plain.groups())

    tokens = _TOKENS.findall(_simplify(text))
    numbers = [number for number, _, _ in tokens if number]
    words = [word for _, word, _ in tokens if word]
    has_strays = any(stray for _, _, stray in tokens)
    if has_strays or len(words) > 1 or re.search(r"\d{5}", text):
        return {}
    if words:
        return _with_month_name(words[0], numbers)
    if len(numbers) == 2 and _YEAR_AND_MONTH.fullmatch(text):
        month, year = sorted(numbers, key=len)
        return {_CERTAIN: (int(year), int(month), 1)}
    if len(numbers) == 3 and "," not in text:
        first, middle, last = numbers
        return _with_three_numbers(first, middle, last)
    return {}


def _simplify(text: str) -> str:
    """Lower the case, drop accents and a weekday, and turn the East Asian units into dashes."""
    text = unicodedata.normalize("NFKD", re.sub("[年月日년월일]", "-", text)).lower()
    return re.sub("[\u0300-\u036f]", "", _WEEKDAY.sub("", text))


def _with_month_name(name: str, numbers: list[str]) -> _Candidates:
    """Read a date such as 31 Jan 24, 2024-Jan-31 or Jan 2024."""
    month = _MONTHS.get(name[:4]) or _MONTHS.get(name[:3])
    if month is None:
        return {}
    if len(numbers) == 1 and len(numbers[0]) == 4:
        return {_CERTAIN: (int(numbers[0]), month, 1)}
    if len(numbers) != 2:
        return {}
    if len(numbers[0]) == 4:
        year, day = numbers
    else:
        day, year = numbers
    return {_CERTAIN: (_full_year(year), month, int(day))}


def _with_three_numbers(first: str, middle: str, last: str) -> _Candidates:
    """Read a date such as 2024/1/31, 31.01.2024 or 01-02-03."""
    if len(middle) > 2:
        return {}
    if len(first) == 4 and len(last) <= 2:
        return {_CERTAIN: (int(first), int(middle), int(last))}
    if len(first) > 2 or len(last) not in (2, 4):
        return {}
    candidates = {
        "dmy": (_full_year(last), int(middle), int(first)),
        "mdy": (_full_year(last), int(first), int(middle)),
    }
    if len(first) == len(last) == 2:
        candidates["ymd"] = (_full_year(first), int(middle), int(last))
    return candidates


def _full_year(text: str) -> int:
    """Return a year of four digits, or of two that end by next year. Any other length gives 0."""
    if len(text) == 4:
        return int(text)
    if len(text) != 2:
        return 0
    next_year = datetime.date.today().year % 100 + 1
    century = 2000 if int(text) <= next_year else 1900
    return century + int(text)
