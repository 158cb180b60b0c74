"""Covariance and prior estimators for skfolio.

They model the returns as they are given. So simple returns give moments and scenarios of simple
returns, and nothing is converted.
"""

import math
from typing import Any

import numpy as np
from skfolio.moments import BaseCovariance
from skfolio.prior import BasePrior, ReturnDistribution

from torchfsv._utils import whole_number
from torchfsv.integrations._estimator import ForecastMomentsMixin
from torchfsv.posterior import Forecast

__all__ = ["FactorSVCovariance", "FactorSVPrior"]


class FactorSVCovariance(ForecastMomentsMixin, BaseCovariance):
    """Estimates the covariance of the coming days, as skfolio's `covariance_estimator=`.

    It works as `torchfsv.integrations.sklearn.FactorSVCovariance` does. Changing `covariance_` in
    place has no effect on later updates.

    Args:
        model: as in `fit`. By default `DynamicFSV()`. If `method` is MCMC or a `VB`, it is a
            `FactorSV` with t residuals, and as many factors as the rows given to `fit` need.
        method: as in `fit`.
        horizon: the covariance is the average over this many days.
        assume_centered: whether the mean is 0. If not, and the model has no mean, it is the mean of
            the rows given to `fit`.
        random_state: makes the fit repeatable.
    """

    def __init__(
        self,
        model: Any = None,
        *,
        method: Any = "vb",
        horizon: int = 1,
        assume_centered: bool = False,
        random_state: Any = None,
    ) -> None:
        super().__init__(assume_centered=assume_centered, nearest=False)
        self.model = model
        self.method = method
        self.horizon = horizon
        self.random_state = random_state


class FactorSVPrior(ForecastMomentsMixin, BasePrior):
    """Gives skfolio's `prior_estimator=` the forecast's mean, covariance and scenarios of a day.

    Measures such as CVaR then use the forecast, and not history.

    Args:
        model, method, horizon, assume_centered, random_state: as in `FactorSVCovariance`.
        scenarios: how many days' returns to draw. They are spread over the days of the horizon.
    """

    def __init__(
        self,
        model: Any = None,
        *,
        method: Any = "vb",
        horizon: int = 1,
        assume_centered: bool = False,
        scenarios: int = 2000,
        random_state: Any = None,
    ) -> None:
        self.model = model
        self.method = method
        self.horizon = horizon
        self.assume_centered = assume_centered
        self.scenarios = scenarios
        self.random_state = random_state

    def _store_moments(self, forecast: Forecast, mean: np.ndarray, covariance: np.ndarray) -> None:
        count = whole_number("scenarios", self.scenarios, 1)
        paths = forecast.sample(math.ceil(count / forecast.horizon))  # (paths, horizon, assets)
        scenarios = paths.flatten(0, 1)[:count].numpy() + self._centre
        self.return_distribution_ = ReturnDistribution(
            mu=mean, covariance=covariance, returns=scenarios
        )
