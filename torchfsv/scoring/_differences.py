"""Tests of the difference between two series that may be serially correlated."""

import math
from typing import NamedTuple

import numpy as np

_FEWEST_DAYS = 10
_FEWEST_COSINES = 2
# The bandwidth, days / cosines, is this many memories or more. The variance is then about 7% low.
_MEMORIES_PER_BANDWIDTH = 2
# Series that agree to this share of their size differ by rounding alone.
_ROUNDING = 1e-9


class Difference(NamedTuple):
    """A mean difference, its standard error, and the two-sided p-value of its being 0."""

    mean: float
    standard_error: float
    p_value: float


UNTESTED = Difference(math.nan, math.nan, math.nan)


def fewest_days(horizon: int) -> int:
    """Return how many days a test needs, if each day's value spans `horizon` days."""
    return max(_FEWEST_DAYS, _FEWEST_COSINES * _MEMORIES_PER_BANDWIDTH * horizon)


def mean_difference(ours: np.ndarray, theirs: np.ndarray, horizon: int) -> Difference:
    """Test whether two series of shape (days,) have the same mean (Diebold and Mariano, 1995).

    With d = ours - theirs, the statistic is mean(d) / sqrt(long-run variance of d / days). It is
    referred to Student's t with a degree of freedom for each cosine in that variance. Equal series
    have a p-value of 1. Too few days, or a value that is not finite, give NaN throughout.
    """
    from scipy.special import stdtr as student_cdf  # scipy is slow to import

    days = len(ours)
    if days < fewest_days(horizon) or not np.isfinite([ours, theirs]).all():
        return UNTESTED
    differences = ours - theirs
    if np.abs(differences).max() <= _ROUNDING * np.abs(theirs).max():
        return Difference(mean=0.0, standard_error=0.0, p_value=1.0)

    mean = float(differences.mean())
    cosines = cosine_count(differences, horizon)
    standard_error = math.sqrt(long_run_variance(differences, cosines) / days)
    statistic = abs(mean) / standard_error if standard_error > 0 else math.inf
    return Difference(mean, standard_error, p_value=2 * float(student_cdf(cosines, -statistic)))


def variance_difference(ours: np.ndarray, theirs: np.ndarray, horizon: int) -> Difference:
    """Test whether two portfolios' returns, of shape (days,), have the same variance.

    This compares the means of their squared deviations, as Engle and Colacito (2006) do.
    """
    return mean_difference((ours - ours.mean()) ** 2, (theirs - theirs.mean()) ** 2, horizon)


def long_run_variance(series: np.ndarray, cosines: int) -> float:
    """Return the equal-weighted cosine estimate of days × the variance of the series' mean.

    It is the mean over j = 1, ..., `cosines` of the squares of
    sqrt(2 / days) sum_t series_t cos(pi j (t - 1/2) / days), for t = 1, ..., days.
    """
    from scipy.fft import dct

    projections = dct(series, type=2, norm="ortho")[1 : cosines + 1]
    return float(np.mean(projections**2))


def cosine_count(series: np.ndarray, horizon: int) -> int:
    """Return how many cosines the long-run variance takes. Fewer make a wider bandwidth.

    The rule of Lazarus, Lewis, Stock and Watson (2018) is 0.4 days^(2/3). It is lowered for a
    series with a long memory, to keep the bandwidth, days / cosines, at twice that memory.
    """
    days = len(series)
    usual = 0.4 * days ** (2 / 3)
    # Daily noise can hide a slow drift, which sums over half of the usual bandwidth bring out.
    spans = (1, math.ceil(days / usual / 2))
    memory = max(_memory(series, horizon, span) for span in spans)
    most = days / (_MEMORIES_PER_BANDWIDTH * memory)
    return max(int(min(usual, most)), _FEWEST_COSINES)


def _memory(series: np.ndarray, horizon: int, span: int) -> float:
    """Return the overlap, in days, that would bias the variance as the series' dependence does.

    The bias grows with sum_k k² autocovariance_k / sum_k autocovariance_k. That is about h² / 6
    for an overlap of h days, and 2 lag² r / (1 - r)² for an AR(1) with a coefficient of r every
    `lag` days. The two add up to that of an overlap of sqrt(h² + 12 lag² r / (1 - r)²).

    Here r is the autocorrelation of the series' sums over `span` days, at the first lag at which
    they do not overlap, or 0 if that is negative.
    """
    sums = np.convolve(series - series.mean(), np.ones(span), mode="valid")
    lag = span + horizon - 1
    products = sums[lag:] @ sums[:-lag]
    if products <= 0:
        return horizon
    correlation = products / (sums @ sums)
    return math.sqrt(horizon**2 + 12 * lag**2 * correlation / (1 - correlation) ** 2)
