"""The normal density of rows with missing cells, which are integrated out."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular


class RowFit(NamedTuple):
    """How well each row fits the law of its observed cells. Both are (rows,), and NaN if none."""

    squared_distance: np.ndarray
    log_density: np.ndarray


def marginal_normal(errors: np.ndarray, covariance: np.ndarray) -> RowFit:
    """Judge `errors`, (rows, columns) with NaN where missing, by a normal law with mean 0.

    The marginal law of some cells is normal, with their block of the `covariance`. So rows that
    have the same cells share one factorisation.
    """
    squared_distance = np.full(len(errors), np.nan)
    log_density = np.full(len(errors), np.nan)
    patterns, pattern_of_row = np.unique(~np.isnan(errors), axis=0, return_inverse=True)
    for index, observed in enumerate(patterns):
        if not observed.any():
            continue
        rows = pattern_of_row.ravel() == index
        root = cholesky(covariance[np.ix_(observed, observed)], lower=True)
        whitened = solve_triangular(root, errors[np.ix_(rows, observed)].T, lower=True)
        squared_distance[rows] = np.square(whitened).sum(0)
        log_normaliser = np.log(math.sqrt(2 * math.pi) * root.diagonal()).sum()
        log_density[rows] = -squared_distance[rows] / 2 - log_normaliser
    return RowFit(squared_distance, log_density)
