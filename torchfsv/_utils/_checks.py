"""Checks on arguments that every layer makes."""

import math
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from torchfsv._utils._errors import TooLargeError

# A request of up to this many bytes is granted without asking the system.
_SMALL_REQUEST = 2**24


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    """Return the argument `name` as an int, if it is from `least` to `most`, inclusive."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    number = int(value)
    if number < least or (most is not None and number > most):
        bounds = f"at least {least}" if most is None else f"between {least} and {most}"
        raise ValueError(f"{name} must be {bounds}, not {number}")
    return number


def positive_number(name: str, value: object) -> float:
    """Return the argument `name` as a float, if it is positive and finite."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def flag(name: str, value: object) -> bool:
    """Return the argument `name`, if it is a bool."""
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return value


def one_of(name: str, value: object, options: Iterable[str]) -> str:
    """Return the argument `name`, if it is one of the options."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def as_list(name: str, values: Any) -> list[Any]:
    """Return one value or many as a list, which must not be empty."""
    many = isinstance(values, Iterable) and not isinstance(values, str)
    result = list(values) if many else [values]
    if not result:
        raise ValueError(f"{name} is empty")
    return result


def first_few(items: Iterable[object], most: int = 5) -> str:
    """List the first few items and count the rest, for a message."""
    texts = [str(item) for item in items]
    listed = ", ".join(texts[:most])
    if len(texts) <= most:
        return listed
    return f"{listed} and {len(texts) - most} more"


def require_memory(size: int, what: str, remedy: str) -> None:
    """Refuse a request for more bytes than are free."""
    if size <= _SMALL_REQUEST:
        return
    free = min(_memory_limits())
    if size > free:
        raise TooLargeError(
            f"{what} would take {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is "
            f"available. {remedy}"
        )


def _memory_limits() -> Iterator[int]:
    """Yield, in bytes, the physical memory, the part that is free, and any container's limit."""
    yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, IndexError):
        after_title = Path("/proc/meminfo").read_text().split("MemAvailable:")[1]
        kibibytes = int(after_title.split()[0])
        yield kibibytes * 1024
    for container_limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            yield int(Path("/sys/fs/cgroup", container_limit).read_text())
