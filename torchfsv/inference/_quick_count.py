"""A quick choice of the number of factors, from a static factor analysis that grows by one."""

import math
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchfsv._utils import random_stream
from torchfsv.data import fittable
from torchfsv.inference._factor_analysis import (
    ExpectationMaximisation,
    NormalPrior,
    principal_components,
)

# Evening out the returns.
_ABSURD_MOVE = 30  # median moves
_WILD_MOVE = 5  # sds
_ROUNDING_ERROR = 1e-8  # of the variance
_IMAGINED_ASSETS = 2
_CALMEST_DAY = 0.3  # of the usual scale
_LARGE_PANEL = 50  # assets
_SIZE_PER_COMPONENT = 10  # assets, and days

# Fitting them.
_LEAST_VARIANCE = 1e-3  # of the asset's own
_MOST_ASSETS_FOR_PAIRS = 500
_MOST_ROUNDS = 15
_TOLERANCE = 0.03  # of a factor's penalty

# Each factor slows a fit, so those beyond the first dozen must gain more.
_CHEAP_FACTORS = 12
_SURCHARGE = 3


class _StaticFit(NamedTuple):
    """y_t ~ N(0, loadings loadings' + diag(variance)), and what it says of the days."""

    loadings: Tensor
    """(assets, factors)"""
    variance: Tensor
    """(assets): of the residuals."""
    log_likelihood: float
    factor_mean: Tensor
    """(days, factors)"""
    factor_root: Tensor
    """(days, factors, factors): R, where R'R is the factors' covariance given the day's returns."""


def count_factors(
    returns: pd.DataFrame,
    most: int,
    regressors: pd.DataFrame | None = None,
    surcharge: float = _SURCHARGE,
) -> int:
    """Return how many latent factors the returns need, from 0 to `most`.

    Factors are added to a maximum-likelihood factor analysis while each raises the log-likelihood
    by more than its `_penalty`. The result does not depend on any asset's units. Time and memory
    are linear in the days and in the assets.

    Args:
        returns: (days, assets), with NaN where missing. Columns that cannot be fitted are ignored.
        most: the cap. The time grows with the cube of the count.
        regressors: (days, regressors) for the same rows, such as observed factors. What they
            explain needs no latent factor.
        surcharge: how many times the usual gain each factor beyond the first dozen must bring.
    """
    y = _tamed(returns)
    if y.numel() and regressors is not None and regressors.shape[1]:
        y = _unexplained(y, _tamed(regressors).nan_to_num())
    assets = y.shape[1]
    most = min(most, assets - 1)
    if most < 1:
        return 0

    y = _standardised(y / _day_scale(y, most))
    y = _standardised(y.clamp(-_WILD_MOVE, _WILD_MOVE))

    em = ExpectationMaximisation(y)
    fit = _evaluated(em, y.new_zeros(assets, 0), em.sum_of_squares / em.count)
    for factors in range(most):
        penalty = _penalty(assets, factors) * (1 if factors < _CHEAP_FACTORS else surcharge)
        larger = _maximised(em, _with_new_factor(em, fit), _TOLERANCE * penalty)
        if larger.log_likelihood - fit.log_likelihood < penalty:
            return factors
        fit = larger
    return most


def _penalty(assets: int, factors: int) -> float:
    """Return what one more factor must add to the log-likelihood: n - K + 2 n^(1/3).

    The first part is Akaike's count of the new parameters. It is also about what the best factor
    gains from pure noise, and that gain's Tracy-Widom spread is of the order of n^(1/3).
    """
    return assets - factors + 2 * math.cbrt(assets)


def _tamed(table: pd.DataFrame) -> Tensor:
    """Return the columns that can be fitted as float32, standardised, with absurd moves clipped.

    The measure is the median size of a column's moves that are not 0, so that a peg has one too.
    """
    values = torch.from_numpy(table.loc[:, fittable(table)].to_numpy(float).copy())
    if values.numel() == 0:
        return values.float()
    moves = values - values.nanmedian(0).values
    moves /= moves.abs().masked_fill(moves == 0, math.nan).nanmedian(0).values
    return _standardised(moves.clamp(-_ABSURD_MOVE, _ABSURD_MOVE).float())


def _standardised(y: Tensor) -> Tensor:
    """Return each column with mean 0 and variance 1."""
    centred = y - y.nanmean(0)
    return centred / centred.square().nanmean(0).sqrt()


def _day_scale(y: Tensor, most: int) -> Tensor:
    """Return (days, 1): the volatility that the assets' own moves share, which is about 1.

    Stormy days would otherwise pass for factors. Dividing whole days leaves the loadings as they
    are. In a large panel, the leading principal components are kept out of the measure. In a small
    one, that would inflate them into factors.
    """
    scale = _root_mean_square(y)
    if y.shape[1] < _LARGE_PANEL:
        return scale
    components = min(most, min(y.shape) // _SIZE_PER_COMPONENT)
    level = y / scale
    filled = level.nan_to_num()
    basis = torch.linalg.qr(principal_components(filled.T, components)).Q  # (days, components)
    residuals = level - basis @ (basis.T @ filled)
    # A day that the components lean on keeps less of its own moves.
    kept = (1 - basis.square().sum(1, keepdim=True)).clamp(min=0.1)
    own_moves = residuals * (scale / kept.sqrt())
    typical_variance = own_moves.square().nanmean().clamp(min=_LEAST_VARIANCE)
    return _root_mean_square(own_moves / typical_variance.sqrt())


def _root_mean_square(y: Tensor) -> Tensor:
    """Return (days, 1): that of each day's cells, and of a few imagined ones of size 1."""
    squares = y.square().nansum(1, keepdim=True) + _IMAGINED_ASSETS
    cells = (~y.isnan()).sum(1, keepdim=True) + _IMAGINED_ASSETS
    return (squares / cells).sqrt().clamp(min=_CALMEST_DAY)


def _unexplained(y: Tensor, x: Tensor) -> Tensor:
    """Return what least squares on a constant and `x` leaves of each column, standardised.

    Each column is fitted on its own days. One that `x` explains entirely is left out.
    """
    x = torch.cat([x, x.new_ones(len(x), 1)], 1).double()
    products = x[:, :, None] * x[:, None]
    gram = ((~y.isnan()).double().T @ products.flatten(1)).unflatten(1, products.shape[1:])
    cross = y.nan_to_num().double().T @ x
    coefficients = (torch.linalg.pinv(gram, hermitian=True) @ cross[..., None])[..., 0]
    residuals = y - (x @ coefficients.T).to(y.dtype)
    is_left = residuals.square().nanmean(0) > _ROUNDING_ERROR
    return _standardised(residuals[:, is_left])


def _evaluated(em: ExpectationMaximisation, loadings: Tensor, variance: Tensor) -> _StaticFit:
    """Return the fit that has these parameters, with a floor under the variances."""
    variance = variance.clamp(min=_LEAST_VARIANCE)
    result = em.likelihood(loadings, variance)
    total = float(result.daily.double().sum())
    return _StaticFit(loadings, variance, total, result.factor_mean, result.factor_root)


def _maximised(em: ExpectationMaximisation, fit: _StaticFit, tolerance: float) -> _StaticFit:
    """Run EM until a round adds less than `tolerance` to the log-likelihood."""
    free = torch.ones_like(fit.loadings, dtype=torch.bool)
    weak = NormalPrior(torch.zeros_like(fit.loadings), torch.ones_like(fit.loadings))
    for _ in range(_MOST_ROUNDS):
        scores = (fit.factor_mean, fit.factor_root)
        loadings, variance = em.maximise(fit.loadings, fit.variance, free, weak, *scores)
        # Parameter expansion: the loadings take over the factors' covariance, which saves rounds.
        rows = torch.cat([fit.factor_mean, fit.factor_root.flatten(0, 1)]).double()
        covariance = rows.T @ rows / len(em.y)
        loadings = loadings @ torch.linalg.cholesky(covariance).to(loadings.dtype)
        before = fit.log_likelihood
        fit = _evaluated(em, loadings, variance)
        if fit.log_likelihood - before < tolerance:
            break
    return fit


def _with_new_factor(em: ExpectationMaximisation, fit: _StaticFit) -> _StaticFit:
    """Return the likelier of two starts for one more factor: a broad one, and a pair's."""
    residuals = _drawn_residuals(em, fit)
    columns = [_broad_loadings(residuals)]
    if len(fit.variance) <= _MOST_ASSETS_FOR_PAIRS:
        columns.append(_pair_loadings(residuals))
    starts = []
    for column in columns:
        loadings = torch.column_stack([fit.loadings, column * fit.variance.sqrt()])
        starts.append(_evaluated(em, loadings, fit.variance * (1 - column.square())))
    return max(starts, key=lambda start: start.log_likelihood)


def _drawn_residuals(em: ExpectationMaximisation, fit: _StaticFit) -> Tensor:
    """Return (days, assets): residuals in columns of length 1, with 0 where missing.

    The factors are drawn, since their mean would leave the residuals negatively correlated.
    """
    shape = fit.factor_mean.shape
    noise = torch.randn(shape, generator=random_stream(0, "count"), dtype=em.y.dtype, device="cpu")
    factors = fit.factor_mean + (noise[:, :, None] * fit.factor_root).sum(1)
    residuals = (em.filled - factors @ fit.loadings.T) * em.seen
    return torch.nn.functional.normalize(residuals, dim=0)


def _broad_loadings(residuals: Tensor) -> Tensor:
    """Return (assets): loadings on the residuals' first principal component, in their sds.

    With its eigenvalue e and its vector v, they are v sqrt((e - 1) / (1 - sum v⁴)). That is the
    multiple of v that best fits the correlations off the diagonal.
    """
    component = principal_components(residuals, 1)[:, 0] * math.sqrt(len(residuals))
    eigenvalue = component.square().sum().clamp(min=1)
    off_diagonal = 1 - component.pow(4).sum() / eigenvalue**2
    share = (1 - 1 / eigenvalue) / off_diagonal.clamp(min=0.01)
    return component * share.clamp(0.01, 1).sqrt()


def _pair_loadings(residuals: Tensor) -> Tensor:
    """Return (assets): loadings that give the two closest residuals their correlation.

    Among many assets, such a pair's eigenvalue is lost in the noise, yet its likelihood is not.
    """
    correlations = (residuals.T @ residuals).fill_diagonal_(0)
    first, second = divmod(int(correlations.abs().argmax()), len(correlations))
    correlation = correlations[first, second]
    loadings = residuals.new_zeros(len(correlations))
    loadings[first] = correlation.abs().sqrt()
    loadings[second] = correlation.sign() * loadings[first]
    return loadings
