"""Finds series that follow others by a row, as when markets close at different times."""

from statistics import NormalDist

import numpy as np
import pandas as pd

from torchfsv._utils import DataWarning, first_few, warn
from torchfsv.data._labels import label

_FEWEST_ROWS = 60
_MOST_ROWS = 1000
# Every series is compared with this many, spread over the table. So the cost is linear.
_MOST_REFERENCES = 32
# Returns are clipped at this many sds, so that one crash and its rebound decide nothing.
_CLIP_SDS = 2.5
_FALSE_ALARM_RATE = 1e-3
# A lag matters if its correlation exceeds that of the opposite lag by this much.
_SMALLEST_LEAD = 0.2


def warn_of_lags(table: pd.DataFrame) -> None:
    """Warn if one series' return clearly foretells another's on the next row, and not the reverse.

    The models take rows as uncorrelated, so they leave such a covariance out of any longer horizon.
    """
    if len(table) < _FEWEST_ROWS or table.shape[1] < 2:
        return
    scores = _clipped_scores(table.to_numpy()[-_MOST_ROWS:])
    count = scores.shape[1]
    references = np.unique(np.linspace(0, count - 1, min(count, _MOST_REFERENCES)).astype(int))
    pairs = 2 * count * len(references)
    critical = -NormalDist().inv_cdf(_FALSE_ALARM_RATE / (2 * pairs))

    # Each of these is (references, assets).
    leads, lead_statistics = _correlations(scores[:-1, references], scores[1:])
    follows, follow_statistics = _correlations(scores[1:, references], scores[:-1])
    excess = np.abs(leads) - np.abs(follows)
    reference_leads = (excess > _SMALLEST_LEAD) & (np.abs(lead_statistics) > critical)
    reference_follows = (excess < -_SMALLEST_LEAD) & (np.abs(follow_statistics) > critical)
    if not (reference_leads.any() or reference_follows.any()):
        return

    followers = np.union1d(
        np.flatnonzero(reference_leads.any(0)), references[reference_follows.any(1)]
    )
    leaders = np.union1d(
        references[reference_leads.any(1)], np.flatnonzero(reference_follows.any(0))
    )
    largest = np.abs(np.concatenate([leads[reference_leads], follows[reference_follows]])).max()
    warn(
        f"some series follow others by a day, as when markets close at different times: "
        f"{first_few(map(label, table.columns[followers]))} after "
        f"{first_few(map(label, table.columns[leaders]))}, with a correlation of up to "
        f"{largest:.2f}. A model misses that, so the risk of holding both over several days is "
        "too low. For such horizons fit weekly returns, from calendar='weekly'",
        DataWarning,
    )


def _clipped_scores(values: np.ndarray) -> np.ndarray:
    """Return standardised and clipped returns, with 0 where they are missing.

    Each series' own persistence is taken out, since it would make chance correlations larger.
    """
    seen = ~np.isnan(values)
    counts = np.maximum(seen.sum(0), 1)
    centred = np.where(seen, values - np.nansum(values, 0) / counts, 0)
    sd = np.sqrt((centred**2).sum(0) / counts)
    scores = np.clip(centred / np.where(sd > 0, sd, 1), -_CLIP_SDS, _CLIP_SDS)
    persistence = (scores[1:] * scores[:-1]).sum(0) / np.maximum((scores**2).sum(0), 1)
    return (scores[1:] - np.maximum(persistence, 0) * scores[:-1]) * seen[1:]


def _correlations(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the correlation of each left column with each right one, and its t statistic.

    The statistic is sum(x y) / sqrt(sum(x² y²)), which holds under changing volatility. Each sum
    covers the rows on which both series have a return.
    """
    tiny = np.finfo(float).tiny
    left_squares = (left**2).T
    right_squares = right**2
    products = left.T @ right
    variances = (left_squares @ (right != 0)) * ((left != 0).T @ right_squares)
    correlations = products / np.sqrt(variances + tiny)
    return correlations, products / np.sqrt(left_squares @ right_squares + tiny)
