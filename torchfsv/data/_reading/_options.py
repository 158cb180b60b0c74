"""What the user may say about the files."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from numbers import Integral, Real
from typing import Any, NamedTuple

from torchfsv._utils import as_list, flag, one_of, whole_number
from torchfsv.data._calendar import CALENDARS

VALUES = ("prices", "returns", "levels")
"""What a file may hold."""


class ReadOptions(NamedTuple):
    """The options of `read_returns`, which documents them. `None` leaves one to be detected."""

    values: str | None = None
    column: str | None = None
    assets: Sequence[str] | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    calendar: str | None = None
    date_column: str | None = None
    asset_column: Sequence[str] | None = None
    header: bool | int | Sequence[str] | None = None
    missing: Sequence[str | float] | None = None
    keeps_all_columns: bool | None = None
    """No option of the user's. Among regressors, a flag or a volume is as good a column as any."""

    @property
    def header_line(self) -> int | None:
        """The line of the names, counted from 0, if the user gave it."""
        is_line = isinstance(self.header, int) and not isinstance(self.header, bool)
        return self.header if is_line else None  # type: ignore[return-value]


def checked_options(**given: Any) -> ReadOptions:
    """Validate a user's options. Columns become text, and one item becomes a list where many go."""
    checks: dict[str, Callable[[str, Any], Any]] = {
        "values": partial(one_of, options=VALUES),
        "column": _as_column,
        "assets": lambda name, assets: list(dict.fromkeys(as_list(name, assets))),
        "dayfirst": flag,
        "decimal": partial(one_of, options=(".", ",")),
        "calendar": partial(one_of, options=CALENDARS),
        "date_column": _as_column,
        "asset_column": lambda name, columns: [_as_column(name, x) for x in as_list(name, columns)],
        "header": _as_header,
        "missing": _as_codes,
    }
    for name, check in checks.items():
        if given.get(name) is not None:
            given[name] = check(name, given[name])
    return ReadOptions(**given)


def find_column(names: Sequence[str], wanted: str) -> int | None:
    """Return the column of that name, in any case, or else the one at that position from 0."""
    for spelling in (str, str.lower):
        spelled = [spelling(name) for name in names]
        if spelling(wanted.strip()) in spelled:
            return spelled.index(spelling(wanted.strip()))
    is_position = wanted.isascii() and wanted.isdigit() and int(wanted) < len(names)
    return int(wanted) if is_position else None


def _as_column(name: str, column: object) -> str:
    if isinstance(column, str):
        return column
    if not isinstance(column, Integral):
        raise TypeError(f"{name} must be a column's name or position, not {column!r}")
    return str(whole_number(name, column, 0))


def _as_header(name: str, header: object) -> bool | int | list[str]:
    if isinstance(header, bool):
        return header
    if isinstance(header, Integral):
        return whole_number(name, header, 0)
    names = as_list(name, header)
    if isinstance(header, str) or not all(isinstance(x, str) for x in names):
        raise TypeError(f"{name} must be False, a line's number or a list of names, not {header!r}")
    return names


def _as_codes(name: str, missing: Any) -> list[str | float]:
    many = isinstance(missing, Iterable) and not isinstance(missing, str)
    codes = list(missing) if many else [missing]
    if not all(isinstance(code, str | Real) for code in codes):
        raise TypeError(f"{name} must be text or a number, or a list of those, not {missing!r}")
    return codes
