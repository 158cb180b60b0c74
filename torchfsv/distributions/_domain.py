"""The values that a parameter may take."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Domain:
    """An interval, and how a user's prior or value is read on it."""

    lower: float = -math.inf
    upper: float = math.inf
    includes_lower: bool = False
    """Whether a fixed value may equal `lower`."""
    rescales_beta: bool = False
    """Whether a `Beta` prior is on (x + 1) / 2."""
    squared: bool = False
    """Whether the user gives the parameter's square, as `sigma2` does for `sigma`."""
    reason: str = ""
    """A sentence that explains the bounds, for the error about a value outside them."""


REAL = Domain()
