"""The correlations that the figures show, found without a whole matrix for each day or draw."""

import numpy as np

from torchfsv.plot._subsets import MOST_CLOUD_DRAWS, evenly_spaced
from torchfsv.posterior import FitResults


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
        side_by_side = columns[:, used].transpose(0, 1).flatten(1)
        systematic = side_by_side @ side_by_side.T / len(columns)
        covariance = (systematic + diagonal[used].diag()).numpy()
        correlations.append(covariance[i, j] / np.sqrt(covariance[i, i] * covariance[j, j]))
    return np.array(correlations)


def correlation_quantiles(
    results: FitResults, date: object, levels: tuple[float, ...]
) -> np.ndarray:
    """Return posterior quantiles of a day's correlations, (levels, assets, assets).

    In each draw, a correlation is the product of two assets' loadings, once those are scaled by the
    factors' sds and divided by the asset's own. That does not hold on the diagonal.
    """
    loadings, factor_variance, residual_variance = results.drawn_parts(date)
    used = evenly_spaced(len(residual_variance), MOST_CLOUD_DRAWS)
    scaled = loadings[used] * factor_variance[used, None].sqrt()
    volatility = (scaled.square().sum(2) + residual_variance[used]).sqrt()
    standardised = scaled / volatility[..., None]
    rows = [
        np.quantile(standardised @ one_asset[..., None], levels, axis=0)[..., 0]
        for one_asset in standardised.unbind(1)
    ]
    return np.stack(rows, 1)
