"""The rough estimates from which every variational family starts."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchfsv.inference import FactorAnalysis, Problem, StandardisedRegression, analyse_factors
from torchfsv.models import network_of, predict


class Start(NamedTuple):
    """Least squares for the mean, and a factor analysis of its residuals. All is standardised."""

    regression: StandardisedRegression
    y: Tensor
    """(days, assets + observed factors): the returns to model, then the observed factors."""
    lags: Tensor
    """(lags, days + 1, assets), newest first."""
    coefficients: Tensor
    """(assets, regressors)"""
    residuals: Tensor
    """(days, assets)"""
    products: Tensor
    """(assets, regressors, regressors): the sums of products of each asset's regressors."""
    factor_analysis: FactorAnalysis
    day_counts: Tensor
    """(assets): how many of the problem's scaling days have a return, or at least 1."""

    @property
    def data_sd(self) -> Tensor:
        """(assets): the sd that the data alone leave to the weight of a regressor of size 1."""
        return (self.factor_analysis.variance / self.day_counts).sqrt()


def find_start(problem: Problem, factor_analysis: FactorAnalysis | None = None) -> Start:
    """Return the rough estimates for a problem.

    A family that continues another passes that one's `factor_analysis`, since it sets the units of
    the family's parameters.
    """
    regression = StandardisedRegression(problem)
    coefficients, residuals, products = regression.least_squares()
    returns, lags = regression.without_gaps(coefficients)
    network = network_of(problem.model.mean)
    if network is not None:
        residuals = _less_network(network, problem, residuals)
    if factor_analysis is None:
        factor_analysis = analyse_factors(residuals, problem.structure, problem.scale)
    seen = ~returns[: problem.scaling_days].isnan()
    return Start(
        regression=regression,
        y=torch.cat([returns, regression.regressors[:, : regression.observed]], 1),
        lags=lags,
        coefficients=coefficients,
        residuals=residuals,
        products=products,
        factor_analysis=factor_analysis,
        day_counts=seen.double().sum(0).clamp(min=1),
    )


@torch.no_grad()
def _less_network(network: nn.Module, problem: Problem, y: Tensor) -> Tensor:
    """Subtract the network's prediction from each series whose squared error that lowers.

    An untrained network only adds noise, so it is then ignored.
    """
    rest = y - predict(network, problem.covariates, y.shape[1]) / problem.scale
    return rest.where(rest.square().nansum(0) < y.square().nansum(0), y)
