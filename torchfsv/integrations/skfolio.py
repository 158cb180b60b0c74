"""Covariance and prior estimators for skfolio.

They model the returns as they are given. So simple returns give moments and scenarios of simple
returns, and nothing is converted. An asset that cannot be held has NaN in them, to which skfolio's
optimisers give a weight of 0.
"""

import math
from typing import Any

import numpy as np
from skfolio.moments import BaseCovariance
from skfolio.prior import BasePrior, ReturnDistribution

from torchfsv._utils import whole_number
from torchfsv.integrations._active_assets import ActiveAssetsMixin
from torchfsv.posterior import Forecast

__all__ = ["FactorSVCovariance", "FactorSVPrior"]


class FactorSVCovariance(ActiveAssetsMixin, BaseCovariance):
    """Estimates the covariance of the coming days, as skfolio's `covariance_estimator=`.

    `covariance_` and `location_` are for one day, and `posterior_` is the fit. They are NaN for an
    asset that is inactive, not yet listed or warming up, and `active_` is a mask of the others.
    Changing `covariance_` in place has no effect on later updates.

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

    def _store_moments(
        self, mean: np.ndarray, covariance: np.ndarray, forecast: Forecast | None
    ) -> None:
        self.location_ = mean
        self._set_covariance(covariance)


class FactorSVPrior(ActiveAssetsMixin, BasePrior):
    """Gives skfolio's `prior_estimator=` the forecast's mean, covariance and scenarios of a day.

    Measures such as CVaR then use the forecast, and not history. The mean, the covariance and the
    scenarios are NaN for an asset that is inactive, not yet listed or warming up.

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

    def _store_moments(
        self, mean: np.ndarray, covariance: np.ndarray, forecast: Forecast | None
    ) -> None:
        count = whole_number("scenarios", self.scenarios, 1)
        scenarios = np.full((count, len(mean)), np.nan)
        if forecast is not None:
            paths = forecast.sample(math.ceil(count / forecast.horizon))  # (paths, horizon, assets)
            days = self._universe.uncentre(paths.flatten(0, 1)[:count].numpy())
            scenarios[:, self.active_] = days[:, self.active_]
        self.return_distribution_ = ReturnDistribution(
            mu=mean, covariance=covariance, returns=scenarios
        )
