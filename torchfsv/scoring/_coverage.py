"""Tests of a value at risk, from the days on which it was exceeded."""

from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchfsv.risk import as_level


def coverage_tests(hits: Any, level: float) -> pd.Series:
    """Test whether losses exceed a value at risk as often as they should, and independently.

    Args:
        hits: true or 1 for each period in which they did, oldest first. The periods must not
            overlap, and NaN is left out.
        level: the tail probability of the value at risk, such as 0.01.

    Returns:
        The `periods`, the `hits`, the `hit_rate`, and three p-values of likelihood ratios:
        `kupiec_p` for the rate (Kupiec, 1995), `independence_p` against a Markov chain, and
        `christoffersen_p` for both (Christoffersen, 1998).

    Raises:
        ValueError: if `hits` is empty or holds other values, or `level` is not in (0, 0.5].
    """
    from scipy.special import chdtrc as chi_square_tail  # scipy is slow to import

    level = as_level(level)
    indicators = _as_indicators(hits)
    rate = _rate_statistic(indicators, level)
    independence = _independence_statistic(indicators)
    return pd.Series(
        {
            "periods": len(indicators),
            "hits": indicators.sum(),
            "hit_rate": indicators.mean(),
            "kupiec_p": chi_square_tail(1, rate),
            "independence_p": chi_square_tail(1, independence),
            "christoffersen_p": chi_square_tail(2, rate + independence),
        }
    )


def _as_indicators(hits: Any) -> np.ndarray:
    """Return the hits as integers, 0 or 1, without the periods that are NaN."""
    values = np.asarray(hits.tolist() if isinstance(hits, Tensor) else hits, dtype=float)
    present = values[~np.isnan(values)]
    if values.ndim != 1 or not np.isin(present, (0, 1)).all():
        raise ValueError("hits must be one sequence of booleans, or of 0 and 1")
    if not len(present):
        raise ValueError("hits is empty")
    return present.astype(int)


def _rate_statistic(hits: np.ndarray, level: float) -> float:
    """Return the likelihood ratio against a hit rate of `level`."""
    expected = len(hits) * np.array([1 - level, level])
    return _likelihood_ratio(np.bincount(hits, minlength=2), expected)


def _independence_statistic(hits: np.ndarray) -> float:
    """Return the likelihood ratio against a hit's being independent of the period before it."""
    # Row i and column j count the periods with value j that follow one with value i.
    transitions = np.bincount(2 * hits[:-1] + hits[1:], minlength=4).reshape(2, 2)
    expected = np.outer(transitions.sum(1), transitions.sum(0)) / max(transitions.sum(), 1)
    return _likelihood_ratio(transitions, expected)


def _likelihood_ratio(counts: np.ndarray, expected: np.ndarray) -> float:
    """Return G = 2 sum(counts log(counts / expected)), where a count of 0 adds nothing."""
    from scipy.special import xlogy

    return max(2 * float((xlogy(counts, counts) - xlogy(counts, expected)).sum()), 0)
