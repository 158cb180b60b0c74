"""A covariance estimator for scikit-learn."""

from typing import Any

from sklearn.covariance import EmpiricalCovariance

from torchfsv.integrations._estimator import Tracking

__all__ = ["FactorSVCovariance"]


class FactorSVCovariance(Tracking, EmpiricalCovariance):
    """The covariance of the days after the rows that it has seen, which run from oldest to newest.

    `covariance_` and `location_` are for one day, and `posterior_` is the fit. NaN is missing.

    Args:
        model: as in `fit`. By default, one that suits daily returns of that many assets.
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
        self.model, self.method, self.horizon = model, method, horizon
        self.random_state = random_state
