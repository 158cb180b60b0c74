"""The normalising constant of Student's t with variance 1."""

import math

from torch import Tensor

# From this nu on the gamma functions cancel badly, and a series in 1 / nu is exact to 1e-9.
_LARGE_NU = 50


def student_log_constant(nu: Tensor) -> Tensor:
    """Return the log density at 0 of a t with variance 1, for float64 `nu`.

    It is lgamma((nu + 1) / 2) - lgamma(nu / 2) - log(pi (nu - 2)) / 2.
    """
    return ((nu + 1) / 2).lgamma() - (nu / 2).lgamma() - (math.pi * (nu - 2)).log() / 2


def stable_student_log_constant(nu: Tensor) -> Tensor:
    """Return `student_log_constant` in a form that holds in float32, and for any large `nu`."""
    small = nu.clamp(max=_LARGE_NU)
    inverse = nu.clamp(min=_LARGE_NU).reciprocal()
    exact = ((small + 1) / 2).lgamma() - (small / 2).lgamma() - ((small - 2) / 2).log() / 2
    series = inverse * (inverse.square() / 24 - 0.25) - (-2 * inverse).log1p() / 2
    return exact.where(nu < _LARGE_NU, series) - math.log(2 * math.pi) / 2
