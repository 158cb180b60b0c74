"""Portfolios of least variance, from a dense covariance matrix or from a `LowRank` one."""

import math
from collections.abc import Callable
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from torchfsv.risk._low_rank import LowRank

Covariance = np.ndarray | LowRank

# Up to this many assets, a dense matrix is the quicker.
_MOST_DENSE_ASSETS = 200
_PRECONDITIONER_RANK = 64
_TOLERANCE = 1e-11
_MOST_ITERATIONS = 1000
# After this many exchanges of all wrong assets with no progress, one is exchanged at a time.
_PATIENCE = 5


def as_target(target: object) -> float:
    """Check a portfolio's target return."""
    if isinstance(target, bool) or not isinstance(target, Real) or not math.isfinite(target):
        raise ValueError(f"the target return must be a number, not {target!r}")
    return float(target)


def minimum_variance_portfolio(covariance: Covariance, long_only: bool) -> np.ndarray:
    """Return the weights w, (assets), that minimise w' S w and sum to 1.

    Without `long_only`, w is proportional to S^-1 1. With it, minimising w' S w - 2 w' 1 over
    w >= 0 gives the same direction as fixing the sum.
    """
    covariance = _dense_if_small(covariance)
    if not long_only:
        weights = _solver(covariance)(np.ones(len(_variances(covariance))))
    elif isinstance(covariance, LowRank):
        weights = _long_only_by_pivoting(covariance)
    else:
        weights = _long_only_dense(covariance)
    return weights / weights.sum()


def target_return_portfolio(covariance: Covariance, mean: np.ndarray, target: float) -> np.ndarray:
    """Return the weights w, (assets), that minimise w' S w, sum to 1, and have w' mean = target.

    With A = [1, mean], they are S^-1 A (A' S^-1 A)^-1 (1, target)'.
    """
    target = as_target(target)
    if not np.isfinite(mean).all():
        raise ValueError("every asset needs an expected return")
    if np.ptp(mean) <= 1e-12 * np.sqrt(_variances(covariance) + mean**2).max():
        raise ValueError(
            "every portfolio has the same expected return, as with a model without a mean, or "
            "with demeaned returns. Give the model a mean, or target_return_weights its expected="
        )
    solve = _solver(_dense_if_small(covariance))
    constraints = np.stack([np.ones_like(mean), mean])
    directions = np.stack([solve(row) for row in constraints], 1)
    return directions @ np.linalg.solve(constraints @ directions, [1, target])


def _dense_if_small(covariance: Covariance) -> Covariance:
    if not isinstance(covariance, LowRank) or len(covariance.diagonal) > _MOST_DENSE_ASSETS:
        return covariance
    return (covariance.columns @ covariance.columns.T + covariance.diagonal.diag()).numpy()


def _variances(covariance: Covariance) -> np.ndarray:
    if isinstance(covariance, LowRank):
        return covariance.variances().numpy()
    return np.diag(covariance)


def _solver(covariance: Covariance) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function that multiplies a vector by the inverse of the covariance."""
    if isinstance(covariance, LowRank):
        near = covariance.truncated(_PRECONDITIONER_RANK)
        return lambda vector: _solve(covariance, near, torch.tensor(vector, device="cpu")).numpy()
    # With the correlations, assets of very different sizes keep their digits.
    sd = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(sd, sd)
    return lambda vector: np.linalg.solve(correlation, vector / sd) / sd


def _solve(covariance: LowRank, near: LowRank, vector: Tensor) -> Tensor:
    """Return S^-1 vector, by conjugate gradients with the preconditioner `near`.

    With X and D from `near`, Woodbury's identity gives its inverse:

        (X X' + D)^-1 = D^-1 - D^-1 X (I + X' D^-1 X)^-1 X' D^-1.
    """
    weighted = near.columns / near.diagonal[:, None]
    core = near.columns.T @ weighted
    core.diagonal().add_(1)
    lower = torch.linalg.cholesky(core)

    def precondition(x: Tensor) -> Tensor:
        return (
            x / near.diagonal
            - weighted @ torch.cholesky_solve((x @ weighted)[:, None], lower)[:, 0]
        )

    solution = torch.zeros_like(vector)
    residual = vector
    direction = precondition(residual)
    error = residual @ direction
    enough = _TOLERANCE**2 * error
    for _ in range(_MOST_ITERATIONS):
        if error <= enough:
            return solution
        image = covariance.times(direction)
        step = error / (direction @ image)
        solution = solution + step * direction
        residual = residual - step * image
        preconditioned = precondition(residual)
        next_error = residual @ preconditioned
        direction = preconditioned + next_error / error * direction
        error = next_error
    raise FloatingPointError("the covariance is too near to singular for a portfolio's weights")


def _long_only_dense(covariance: np.ndarray) -> np.ndarray:
    """Solve for x = sd w, as non-negative least squares with the correlations' Cholesky factor."""
    from scipy.optimize import nnls  # SciPy is slow to import

    sd = np.sqrt(np.diag(covariance))
    lower = np.linalg.cholesky(covariance / np.outer(sd, sd))
    scaled, _ = nnls(lower.T, np.linalg.solve(lower, sd.min() / sd), maxiter=100 * len(sd))
    return scaled / sd


def _long_only_by_pivoting(covariance: LowRank) -> np.ndarray:
    """Find the held assets by block principal pivoting (Júdice and Pires, 1994).

    At the optimum, the held assets have S w = 1 and w >= 0, and the others have S w >= 1. Each
    round solves for the held ones, and moves each asset that breaks its rule to the other set.
    """
    near = covariance.truncated(_PRECONDITIONER_RANK)
    ones = torch.ones_like(covariance.diagonal)
    held = ones.bool()
    fewest_wrong = math.inf
    patience = _PATIENCE
    for _ in range(100 * len(ones)):
        weights = torch.zeros_like(ones)
        weights[held] = _solve(covariance.of_assets(held), near.of_assets(held), ones[held])
        is_wrong = torch.where(held, weights < 0, covariance.times(weights) < 1 - 1e-8)
        wrong = is_wrong.nonzero()[:, 0]
        if not len(wrong):
            return weights.numpy()
        patience = _PATIENCE if len(wrong) < fewest_wrong else patience - 1
        fewest_wrong = min(fewest_wrong, len(wrong))
        held[wrong if patience > 0 else wrong[-1:]] ^= True
    raise FloatingPointError("the covariance is too near to singular for long-only weights")
