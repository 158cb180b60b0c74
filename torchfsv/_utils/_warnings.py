"""The package's warning categories, and the one way to issue a warning."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE_PREFIX = f"{Path(__file__).parents[1]}{os.sep}"


class FSVWarning(UserWarning):
    """The base of every warning that torchfsv gives."""


class DataWarning(FSVWarning):
    """The returns look wrong: prices, an unadjusted split, or a stale series."""


class IdentificationWarning(FSVWarning):
    """The data cannot identify the model as specified."""


class ConvergenceWarning(FSVWarning):
    """A fit ended before it converged."""


class MixingWarning(ConvergenceWarning):
    """The chains disagree, or gave too few effective draws."""


class DegeneracyWarning(ConvergenceWarning):
    """Nearly all of the weight fell on a few particles or draws."""


class MisfitWarning(FSVWarning):
    """The fit leaves something in the returns unexplained, such as correlated residuals."""


class ForecastWarning(FSVWarning):
    """A forecast's variance may lie outside the range that the data support."""


class FallbackWarning(FSVWarning):
    """A slower implementation is standing in for a compiled kernel."""


WARNING_CATEGORIES = {
    name: category
    for name, category in list(globals().items())
    if isinstance(category, type) and issubclass(category, FSVWarning)
}
"""Every category above, by the name under which a checkpoint stores it."""

Notice = tuple[str, type[FSVWarning]]
"""The message and the category of a warning that was held back."""
_collected: ContextVar[list[Notice] | None] = ContextVar("collected", default=None)
_ignored: ContextVar[tuple[type[FSVWarning], ...]] = ContextVar("ignored", default=())


@contextmanager
def collecting_warnings() -> Iterator[list[Notice]]:
    """Hold back this thread's warnings. `warnings.catch_warnings` would take every thread's."""
    notices: list[Notice] = []
    token = _collected.set(notices)
    try:
        yield notices
    finally:
        _collected.reset(token)


@contextmanager
def ignoring_warnings(category: type[FSVWarning]) -> Iterator[None]:
    """Drop this thread's warnings of one category, and let the others pass at once."""
    token = _ignored.set((*_ignored.get(), category))
    try:
        yield
    finally:
        _ignored.reset(token)


def warn(message: str, category: type[FSVWarning]) -> None:
    """Warn at the nearest line outside this package."""
    if issubclass(category, _ignored.get()):
        return
    notices = _collected.get()
    if notices is not None:
        notices.append((message, category))
        return
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE_PREFIX):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
