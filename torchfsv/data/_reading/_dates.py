"""Dates as people write them."""

import datetime
import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from torchfsv._utils import DataError

# English, German, French, Spanish and Italian, by the first letters.
_MONTH_NAMES = (
    "jan ene gen|feb fev|mar mrz|apr avr abr|may mai mag|jun juin giu|jul juil lug|aug aou ago|"
    "sep set|oct okt ott|nov|dec dez dic"
)
_MONTHS = {x: i for i, names in enumerate(_MONTH_NAMES.split("|"), 1) for x in names.split()}
_TIME = re.compile(
    r",?(?:T|\s+)(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([AP]M)?\s*(?:([-+]\d\d):?(\d\d)?|[A-Z]{1,4})?$",
    re.IGNORECASE | re.ASCII,
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.IGNORECASE)
_ISO = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
_COMPACT = re.compile(r"((?:18|19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)?", re.ASCII)
_TOKENS = re.compile(r"(\d{1,4})(?:st|nd|rd|th)?|([a-z]{3,10})|[-/., ]+|(.)", re.ASCII | re.DOTALL)
_SERIAL = re.compile(r"\d{5}(?:[.,]\d+)?|\d{9,10}|\d{12,13}", re.ASCII)
Readings = dict[str, tuple[int, int, int]]
"""Year, month and day, by the order of the parts; or under "" if that is certain."""


def _year(text: str) -> int:
    if len(text) != 2:
        return int(text) if len(text) == 4 else 0
    return int(text) + (2000 if int(text) <= datetime.date.today().year % 100 + 1 else 1900)


def _readings(text: str) -> Readings:
    """Of a date without its time. They need not be in the calendar."""
    if _ISO.fullmatch(text):
        return {"": (int(text[:4]), int(text[5:7]), int(text[8:]))}
    if compact := _COMPACT.fullmatch(text):
        return {"": (int(compact[1]), int(compact[2]), int(compact[3] or 1))}
    plain = unicodedata.normalize("NFKD", re.sub("[年月日]", "-", text)).lower()
    tokens = _TOKENS.findall(re.sub("[\u0300-\u036f]", "", _WEEKDAY.sub("", plain)))
    digits, words, others = (
        [x for x in column if x] for column in zip(*tokens, ("",) * 3, strict=True)
    )
    if others or len(words) > 1 or re.search(r"\d{5}", text):
        return {}
    if words:
        month = _MONTHS.get(words[0][:4]) or _MONTHS.get(words[0][:3])
        if month is None or len(digits) not in (1, 2) or (len(digits) == 1 and len(digits[0]) < 4):
            return {}
        year, day = (digits[-1], digits[0]) if len(digits[0]) < 4 else (*digits, "1")[:2]
        return {"": (_year(year), month, int(day))}
    if len(digits) == 2 and re.fullmatch(r"\d{4}[-/]\d\d?|\d\d?[-/]\d{4}", text):
        month_text, year = sorted(digits, key=len)
        return {"": (int(year), int(month_text), 1)}
    if len(digits) != 3 or len(digits[1]) > 2 or "," in text:
        return {}
    a, b, c = digits
    if len(a) == 4:
        return {"": (int(a), int(b), int(c))} if len(c) < 3 else {}
    if len(a) > 2 or len(c) not in (2, 4):
        return {}
    found = {"dmy": (_year(c), int(b), int(a)), "mdy": (_year(c), int(a), int(b))}
    return found | ({"ymd": (_year(a), int(b), int(c))} if len(a) == len(c) == 2 else {})


def _split(text: str, serial: bool) -> tuple[Readings, float, float]:
    """Also the seconds since midnight, and the zone's offset in seconds."""
    text = text.strip()
    if len(text) > 60:
        return {}, 0, 0
    if serial and _SERIAL.fullmatch(text):
        value = float(text.replace(",", "."))
        # Days since Excel's origin, or Unix seconds or milliseconds.
        seconds = (value - 25569) * 86400 if value < 1e5 else value if value < 1e10 else value / 1e3
        day = datetime.date(1970, 1, 1) + datetime.timedelta(round(seconds) // 86400)
        return {"": (day.year, day.month, day.day)}, round(seconds) % 86400, 0
    if ":" not in text or not (time := _TIME.search(text)):
        return _readings(text), 0, 0
    hour, minute, second, half, zone, zone_minutes = time.groups()
    hours = int(hour) % 12 + 12 * (half.upper() == "PM") if half else int(hour)
    offset = (abs(int(zone)) * 60 + int(zone_minutes or 0)) * int(zone[0] + "60") if zone else 0
    return (
        _readings(text[: time.start()]),
        hours * 3600 + int(minute) * 60 + float(second or 0),
        offset,
    )


def looks_like_date(text: str, serial: bool = False) -> bool:
    """`serial` also takes the numbers that spreadsheets and Unix count time in."""
    return bool(_split(text, serial)[0])


def parse_dates(
    unique: list[str], dayfirst: bool | None, place: Callable[[int], str]
) -> tuple[np.ndarray, np.ndarray]:
    """Each text's date as written, and its moment in UTC. `place` says where one stands."""
    if all(map(_ISO.fullmatch, unique)):
        with suppress(ValueError):
            plain = np.array(unique, "M8[D]").astype("M8[us]")
            if np.datetime64("1700") <= plain.min() and plain.max() < np.datetime64("2201"):
                return plain, plain
    found, seconds, offsets = zip(*(_split(text, True) for text in unique), strict=True)
    orders = ["dmy", "mdy", "ymd"] if dayfirst is None else ["dmy" if dayfirst else "mdy"]
    orders = orders[:1] if all("" in x for x in found) else orders
    days = {order: _in_calendar(found, order) for order in orders}
    valid = {order: x for order, x in days.items() if not np.isnat(x).any()}
    if not valid:
        wrong = int(np.isnat(min(days.values(), key=lambda x: np.isnat(x).sum())).argmax())
        order = "" if dayfirst is None else f" with dayfirst={dayfirst}"
        raise DataError(f"{place(wrong)}: {unique[wrong]!r} is not a date like the others{order}")
    chosen = _settled(valid, unique).astype("M8[us]")
    moments = chosen + (1e6 * (np.array(seconds) - offsets)).astype("m8[us]")
    return chosen, moments


def _in_calendar(found: tuple[Readings, ...], order: str) -> np.ndarray:
    year, month, day = np.array([x.get("") or x.get(order, (0, 0, 0)) for x in found]).T
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1)
    valid = (days.astype("M8[M]") == months) & (month >= 1) & (month <= 12)
    return np.where(valid & (year >= 1700) & (year <= 2200), days, np.datetime64("NaT"))


def _settled(valid: dict[str, np.ndarray], texts: list[str]) -> np.ndarray:
    # 24-01-31 is year first if that puts neighbouring rows closer than any other order does.
    steps = {order: np.abs(np.diff(x).astype(int)).sum() for order, x in valid.items()}
    if "ymd" in valid and all(steps["ymd"] < x for order, x in steps.items() if order != "ymd"):
        return valid["ymd"]
    first, *rest = (x for order, x in valid.items() if order != "ymd")
    if rest and (differs := first != rest[0]).any():
        example = texts[differs.argmax()]
        if not re.match(r"\s*\d+\.\d+\.\d", example):  # dots go with the day first
            raise DataError(
                f"no date tells the day from the month: {example!r} is {first[differs][0]} with "
                f"dayfirst=True, and {rest[0][differs][0]} with dayfirst=False. Pass one"
            )
    return first
