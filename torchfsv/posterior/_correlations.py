"""Correlations that are found without a whole matrix for each day or draw."""

import numpy as np

from torchfsv.posterior._results import FitResults
from torchfsv.risk import DrawnParts, matrices


def pair_correlations(
    results: FitResults, days: np.ndarray, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """Return entries of `Posterior.correlation`, (days, pairs).

    `first` and `second`, both (pairs), hold the positions of each pair's two assets.
    """
    used, among_used = np.unique([first, second], return_inverse=True)
    i, j = among_used.reshape(2, -1)
    correlations = []
    for day in days:
        columns, diagonal = results.covariance_parts(int(day))
        systematic = matrices.systematic_covariance(columns[:, used])
        covariance = (systematic + diagonal[used].diag()).numpy()
        correlations.append(covariance[i, j] / np.sqrt(covariance[i, i] * covariance[j, j]))
    return np.array(correlations)


def correlation_quantiles(
    parts: DrawnParts, draws: np.ndarray, levels: tuple[float, ...]
) -> np.ndarray:
    """Return quantiles of the correlations, (levels, assets, assets), over the chosen draws.

    In each draw, a correlation is the product of two assets' loadings, once those are scaled by the
    factors' sds and divided by the asset's own. That does not hold on the diagonal.
    """
    scaled = parts.loadings[draws] * parts.factor_variance[draws, None].sqrt()
    volatility = (scaled.square().sum(2) + parts.residual_variance[draws]).sqrt()
    standardised = scaled / volatility[..., None]
    rows = [
        np.quantile(standardised @ one_asset[..., None], levels, axis=0)[..., 0]
        for one_asset in standardised.unbind(1)
    ]
    return np.stack(rows, 1)
