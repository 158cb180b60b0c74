"""Covariance and prior estimators for skfolio.

They model the returns as they are given. So simple returns give moments and scenarios of simple
returns, and nothing is converted.
"""

from typing import Any

import numpy as np
from skfolio.moments import BaseCovariance
from skfolio.prior import BasePrior, ReturnDistribution

from torchfsv._utils import whole_number
from torchfsv.integrations._estimator import Tracking
from torchfsv.posterior import Forecast

__all__ = ["FactorSVCovariance", "FactorSVPrior"]


class FactorSVCovariance(Tracking, BaseCovariance):
    """As `torchfsv.integrations.sklearn.FactorSVCovariance`, for `covariance_estimator=`.

    Changing `covariance_` in place has no effect on later updates.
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
        self.model, self.method, self.horizon = model, method, horizon
        self.random_state = random_state


class FactorSVPrior(Tracking, BasePrior):
    """For `prior_estimator=`: the forecast's mean and covariance, and `scenarios` of a day.

    Measures such as CVaR then use the forecast, and not history. The scenarios are spread over
    the days of the horizon. The other arguments are those of `FactorSVCovariance`.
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
        self.model, self.method, self.horizon = model, method, horizon
        self.assume_centered, self.scenarios = assume_centered, scenarios
        self.random_state = random_state

    def _keep(self, forecast: Forecast, mean: np.ndarray, covariance: np.ndarray) -> None:
        count = whole_number("scenarios", self.scenarios, 1)
        days = forecast.sample(-(-count // forecast.horizon)).flatten(0, 1)[:count].numpy()
        self.return_distribution_ = ReturnDistribution(mean, covariance, days + self._centre)
