"""The information criteria of Bai and Ng (2002), from principal components."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

BAI_NG_COLUMNS = ("bai_ng_1", "bai_ng_2", "bai_ng_3")

_MOST_ROUNDS = 100
# EM stops when a round lowers the mean square by less than this share.
_TOLERANCE = 1e-5


def bai_ng(returns: np.ndarray, candidates: Sequence[int]) -> pd.DataFrame:
    """Return IC1, IC2 and IC3 for each candidate number of factors. Lower is better.

    IC(k) = log V(k) + k penalty, where V(k) is the mean square that k principal components leave
    of the standardised returns. The `returns` are (days, assets), with NaN where missing.
    """
    z = (returns - np.nanmean(returns, 0)) / np.nanstd(returns, 0)
    days, assets = z.shape
    if max(candidates) >= min(assets, days - 1):
        raise ValueError(
            f"the Bai-Ng criteria need fewer factors than assets and days, not {max(candidates)}"
        )
    log_mean_squares = np.log([_residual_mean_square(z, count) for count in candidates])
    criteria = log_mean_squares[:, None] + np.outer(candidates, _penalties(days, assets))
    return pd.DataFrame(criteria, index=candidates, columns=list(BAI_NG_COLUMNS))


def _penalties(days: int, assets: int) -> list[float]:
    """Return what one factor costs under each of the three criteria."""
    rate = (days + assets) / (days * assets)
    shorter_side = min(days, assets)
    return [
        -rate * np.log(rate),
        rate * np.log(shorter_side),
        np.log(shorter_side) / shorter_side,
    ]


def _residual_mean_square(z: np.ndarray, factors: int) -> float:
    """Return the least mean square that the factors leave, by EM if any returns are missing."""
    missing = np.isnan(z)
    rounds = _MOST_ROUNDS if missing.any() else 1
    fitted = np.zeros_like(z)
    mean_square = np.inf
    for _ in range(rounds):
        completed = np.where(missing, fitted, z)
        _, _, right_vectors = np.linalg.svd(completed, full_matrices=False)
        directions = right_vectors[:factors]
        fitted = completed @ directions.T @ directions
        previous = mean_square
        mean_square = float(np.nanmean((z - fitted) ** 2))
        if mean_square > (1 - _TOLERANCE) * previous:
            break
    return mean_square
