"""A covariance estimator for scikit-learn."""

from typing import Any

from sklearn.covariance import EmpiricalCovariance

from torchfsv.integrations._estimator import ForecastMomentsMixin

__all__ = ["FactorSVCovariance"]


class FactorSVCovariance(ForecastMomentsMixin, EmpiricalCovariance):
    """Estimates the covariance of the days after the rows that it has seen.

    The rows run from oldest to newest, and NaN is missing. `covariance_` and `location_` are for
    one day, and `posterior_` is the fit.

    Args:
        model: as in `fit`. By default `DynamicFSV()`. If `method` is MCMC or a `VB`, it is a
            `FactorSV` with t residuals, and as many factors as the rows given to `fit` need.
        method: as in `fit`.
        horizon: the covariance is the average over this many days.
        assume_centered: whether the mean is 0. If not, and the model has no mean, it is the mean of
            the rows given to `fit`.
        store_precision: whether to keep `precision_`.
        random_state: makes the fit repeatable.
    """

    def __init__(
        self,
        model: Any = None,
        *,
        method: Any = "vb",
        horizon: int = 1,
        assume_centered: bool = False,
        store_precision: bool = True,
        random_state: Any = None,
    ) -> None:
        super().__init__(store_precision=store_precision, assume_centered=assume_centered)
        self.model = model
        self.method = method
        self.horizon = horizon
        self.random_state = random_state
