"""The information criteria of Bai and Ng (2002), from principal components."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

_MOST_ROUNDS = 100


def bai_ng(values: np.ndarray, candidates: Sequence[int]) -> pd.DataFrame:
    """Their IC1, IC2 and IC3 of the standardised columns. Lower is better."""
    z = (values - np.nanmean(values, 0)) / np.nanstd(values, 0)
    (days, assets), least = z.shape, min(z.shape)
    if max(candidates) >= min(assets, days - 1):
        raise ValueError(
            f"the Bai-Ng criteria need fewer factors than assets and days, not {max(candidates)}"
        )
    share = (days + assets) / (days * assets)
    penalties = [-share * np.log(share), share * np.log(least), np.log(least) / least]
    misfit = np.log([_unexplained(z, count) for count in candidates])
    columns = [f"bai_ng_{j}" for j in (1, 2, 3)]
    return pd.DataFrame(misfit[:, None] + np.outer(candidates, penalties), candidates, columns)


def _unexplained(z: np.ndarray, count: int) -> float:
    """The least mean square over the observed cells, by EM if any are missing."""
    missing, fitted, error = np.isnan(z), np.zeros_like(z), np.inf
    for _ in range(_MOST_ROUNDS if missing.any() else 1):
        whole = np.where(missing, fitted, z)
        directions = np.linalg.svd(whole, full_matrices=False)[2][:count]
        fitted = whole @ directions.T @ directions
        error, before = float(np.nanmean((z - fitted) ** 2)), error
        if error > (1 - 1e-5) * before:
            break
    return error
