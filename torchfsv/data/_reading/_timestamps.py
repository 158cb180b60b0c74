"""One date or time as people write it, with every reading that it could have."""

import datetime
import re
import unicodedata
from typing import NamedTuple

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
COMPACT_STAMP = re.compile(
    r"((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)[T ]?([01]\d|2[0-3])([0-5]\d)?([0-5]\d)?Z?", re.ASCII
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.IGNORECASE)
_ISO = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
COMPACT = re.compile(
    r"(?P<year>(?:18|19|20)\d\d)(?P<month>0[1-9]|1[0-2])(?:(?P<day>[0-3]\d)(?:\.0)?)?", re.ASCII
)
_YEAR_AND_MONTH = re.compile(r"\d{4}[-/]\d\d?|\d\d?[-/]\d{4}")
_PLAIN_NUMBER = re.compile(r"[-+]?\d*[.,]?\d*")
_THREE_NUMBERS = re.compile(r"(\d{1,4})[-/.](\d{1,4})[-/.](\d{1,4})", re.ASCII)
_NUMBERED_PERIOD = re.compile(
    r"(?P<year>\d{4})[- ]?(?:M(?P<month>\d\d?)|Q(?P<quarter>[1-4]))", re.ASCII | re.IGNORECASE
)
SHORT_COMPACT = re.compile(r"\d\d(?:0[1-9]|1[0-2])[0-3]\d", re.ASCII)
# A number, a word, a run of separators, or any other character.
_TOKENS = re.compile(r"(\d{1,4})(?:st|nd|rd|th)?|([a-z]{3,10})|[-/., ]+|(.)", re.ASCII | re.DOTALL)
# Days; or Unix seconds, milliseconds, microseconds or nanoseconds since 1973.
SERIAL = re.compile(
    r"(?:\d{5}|\d{9,10}(?:\d{3}){0,3})(?:[.,]\d+)?|\d[.,]\d+[eE]\+?(?:0?9|1[258])", re.ASCII
)

_LONGEST_TEXT = 60
_MICROSECOND_DIGITS = 16
UNIX_EPOCH = datetime.date(1970, 1, 1)
UNIX_EPOCH_IN_EXCEL = 25569
_SECONDS_PER_DAY = 86400

Candidates = dict[str, tuple[int, int, int]]
"""A text's year, month and day under each order: "dmy", "mdy", "ymd", or only `CERTAIN`.

They need not be in the calendar. A text that is no date has none.
"""
CERTAIN = "certain"


class Timestamp(NamedTuple):
    """One cell, taken apart."""

    candidates: Candidates
    seconds: float = 0
    """The time since midnight."""
    zone_offset: int | None = None
    """The seconds by which the zone is ahead of UTC, if the cell gives one."""


def looks_like_date(text: str, *, serial: bool) -> bool:
    """Tell whether a cell may be a date. `serial` admits counts of time, and 240131."""
    if serial and SHORT_COMPACT.fullmatch(text):
        return True
    return bool(parse_timestamp(text, serial).candidates)


def is_written_date(text: str) -> bool:
    """Tell whether a cell is a date that could not be a number, as 20240131 could."""
    return not _PLAIN_NUMBER.fullmatch(text) and looks_like_date(text, serial=False)


def looks_like_time(text: str) -> bool:
    """Tell whether a cell is a time of day without a date, such as 21:30 or 9 PM."""
    return parse_time(text.strip()) is not None


def parse_time(text: str) -> Timestamp | None:
    """Take apart a time without a date, or return `None` if the text is no such thing."""
    time = _TIME_ALONE.match(text)
    return (
        None if time is None else Timestamp({}, _seconds_since_midnight(time), _zone_offset(time))
    )


def parse_timestamp(text: str, serial: bool) -> Timestamp:
    """Take a cell apart. `serial` admits Excel's and Unix's counts of time."""
    text = text.strip()
    if len(text) > _LONGEST_TEXT:
        return Timestamp({})
    if serial and SERIAL.fullmatch(text):
        # Nanoseconds are cut to microseconds, which a float holds exactly.
        count = text[:-3] if text.isdigit() and len(text) > _MICROSECOND_DIGITS else text
        return _parse_serial(float(count.replace(",", ".")))
    stamp = COMPACT_STAMP.fullmatch(text) if serial or not text.isdigit() else None
    if stamp:
        return Timestamp(_date_candidates(stamp[1]))  # the time needs the whole column
    time = _TIME.search(text) if ":" in text or text[-1:] in "mM" else None
    if time is None:
        return Timestamp(_date_candidates(text))
    candidates = _date_candidates(text[: time.start()])
    return Timestamp(candidates, _seconds_since_midnight(time), _zone_offset(time))


def _parse_serial(value: float) -> Timestamp:
    """Read a count of Excel's days, or Unix time in any unit. Its size tells which."""
    is_days = value < 1e5
    unix_seconds = value
    if is_days:
        unix_seconds = (value - UNIX_EPOCH_IN_EXCEL) * _SECONDS_PER_DAY
    while unix_seconds >= 1e10:
        unix_seconds /= 1e3
    # A fraction of a day is rounded to the second, and the last millisecond of a day stays in it.
    unix_seconds = round(unix_seconds, 0 if is_days else 6)
    days, seconds = divmod(unix_seconds, _SECONDS_PER_DAY)
    date = UNIX_EPOCH + datetime.timedelta(days)
    zone_offset = None if is_days else 0
    return Timestamp({CERTAIN: (date.year, date.month, date.day)}, seconds, zone_offset)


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


def _date_candidates(text: str) -> Candidates:
    """Return the readings of a date without its time. A month alone stands for its first day."""
    if _ISO.fullmatch(text):
        year, month, day = text.split("-")
        return {CERTAIN: (int(year), int(month), int(day))}
    compact = COMPACT.fullmatch(text)
    if compact:
        return {CERTAIN: (int(compact["year"]), int(compact["month"]), int(compact["day"] or 1))}

    period = _NUMBERED_PERIOD.fullmatch(text)
    if period:
        first_month = int(period["month"] or 3 * int(period["quarter"]) - 2)
        return {CERTAIN: (int(period["year"]), first_month, 1)}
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
        return {CERTAIN: (int(year), int(month), 1)}
    if len(numbers) == 3 and "," not in text:
        first, middle, last = numbers
        return _with_three_numbers(first, middle, last)
    return {}


def _simplify(text: str) -> str:
    """Lower the case, drop accents and a weekday, and turn the East Asian units into dashes."""
    text = unicodedata.normalize("NFKD", re.sub("[年月日년월일]", "-", text)).lower()
    return re.sub("[\u0300-\u036f]", "", _WEEKDAY.sub("", text))


def _with_month_name(name: str, numbers: list[str]) -> Candidates:
    """Read a date such as 31 Jan 24, 2024-Jan-31 or Jan 2024."""
    month = _MONTHS.get(name[:4]) or _MONTHS.get(name[:3])
    if month is None:
        return {}
    if len(numbers) == 1 and len(numbers[0]) == 4:
        return {CERTAIN: (int(numbers[0]), month, 1)}
    if len(numbers) != 2:
        return {}
    if len(numbers[0]) == 4:
        year, day = numbers
    else:
        day, year = numbers
    return {CERTAIN: (full_year(year), month, int(day))}


def _with_three_numbers(first: str, middle: str, last: str) -> Candidates:
    """Read a date such as 2024/1/31, 31.01.2024 or 01-02-03."""
    if len(middle) > 2:
        return {}
    if len(first) == 4 and len(last) <= 2:
        return {CERTAIN: (int(first), int(middle), int(last))}
    if len(first) > 2 or len(last) not in (2, 4):
        return {}
    candidates = {
        "dmy": (full_year(last), int(middle), int(first)),
        "mdy": (full_year(last), int(first), int(middle)),
    }
    if len(first) == len(last) == 2:
        candidates["ymd"] = (full_year(first), int(middle), int(last))
    return candidates


def full_year(text: str) -> int:
    """Return a year of four digits, or of two that end by next year. Any other length gives 0."""
    if len(text) == 4:
        return int(text)
    if len(text) != 2:
        return 0
    next_year = datetime.date.today().year % 100 + 1
    century = 2000 if int(text) <= next_year else 1900
    return century + int(text)
