"""Tests of a value at risk, from the days on which it was exceeded."""

from typing import Any

import numpy as np
import pandas as pd

from torchfsv.posterior import as_level


def coverage_tests(hits: Any, level: float) -> pd.Series:
    """Whether losses exceed a value at risk as often as they should, and independently.

    `hits` is true or 1 where they did, oldest first. The periods must not overlap, and NaN is left
    out. The result has the `periods`, the `hits`, the `hit_rate`, and three p-values of likelihood
    ratios: `kupiec_p` for the rate (Kupiec, 1995), `independence_p` against a Markov chain, and
    `christoffersen_p` for both (Christoffersen, 1998).
    """
    from scipy.special import chdtrc, xlogy

    level, values = as_level(level), np.asarray(hits, dtype=float)
    if values.ndim != 1 or not np.isin(values[~np.isnan(values)], (0, 1)).all():
        raise ValueError("hits must be one sequence of booleans, or of 0 and 1")
    x = values[~np.isnan(values)].astype(int)
    if not len(x):
        raise ValueError("hits is empty")

    def ratio(counts: np.ndarray, expected: np.ndarray) -> float:
        return max(2 * float((xlogy(counts, counts) - xlogy(counts, expected)).sum()), 0)

    rate = ratio(np.bincount(x, minlength=2), len(x) * np.array([1 - level, level]))
    moves = np.bincount(2 * x[:-1] + x[1:], minlength=4).reshape(2, 2)
    chain = ratio(moves, np.outer(moves.sum(1), moves.sum(0)) / max(moves.sum(), 1))
    return pd.Series(
        {
            "periods": len(x),
            "hits": x.sum(),
            "hit_rate": x.mean(),
            "kupiec_p": chdtrc(1, rate),
            "independence_p": chdtrc(1, chain),
            "christoffersen_p": chdtrc(2, rate + chain),
        }
    )
