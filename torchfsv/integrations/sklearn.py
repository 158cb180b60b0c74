"""A covariance estimator for scikit-learn."""

from typing import Any, Self

import numpy as np
from scipy.linalg import pinvh
from sklearn.covariance import EmpiricalCovariance
from sklearn.utils.validation import check_is_fitted

from torchfsv._utils import DataError, DataWarning, first_few, warn
from torchfsv.data import label
from torchfsv.integrations._estimator import ForecastMomentsMixin
from torchfsv.integrations._marginal_normal import RowFit, marginal_normal

__all__ = ["FactorSVCovariance"]


class FactorSVCovariance(ForecastMomentsMixin, EmpiricalCovariance):
    """Estimates the covariance of the days after the rows that it has seen.

    The rows run from oldest to newest, and NaN is missing. `covariance_` and `location_` are for
    one day, and `posterior_` is the fit. `active_` is a mask of the assets that can be held: those
    that are past their first 20 trades, and have traded in the last 10 days.

    A column that is empty or constant is left out of the model. It has zeros in `covariance_` and
    `precision_`, and no part in `score` or `mahalanobis`.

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

    def fit(self, X: Any, y: None = None) -> Self:
        """Fit the model, and set the moments to those of the days that follow.

        Any earlier fit is dropped first, so after an error the estimator is not fitted. Columns
        that are left out give a `DataWarning`.

        Args:
            X: (days, assets) returns, oldest first, with NaN where missing.
            y: is ignored.

        Returns:
            The estimator.

        Raises:
            ValueError: if `horizon` is below 1, if no column varies, or if `torchfsv.fit` would
                refuse the returns or the method.
        """
        self._forget()
        with self._undoing_on_error():
            self._start(self._checked_returns(X, reset=True, fewest_days=2))
            self._warn_of_unmodelled_columns()
            self._store_moments()
        return self

    def partial_fit(self, X: Any, y: None = None) -> Self:
        """Take in later rows by `Posterior.update`, with no refit. The first call is `fit`.

        Under a `DynamicFSV`, a column that was left out joins once it moves. After an error, the
        estimator is as it was.

        Args:
            X: (days, assets) returns of the days after those seen so far.
            y: is ignored.

        Returns:
            The estimator.

        Raises:
            ValueError: if the columns are not those of the first call.
        """
        if not hasattr(self, "posterior_"):
            return self.fit(X)
        with self._undoing_on_error():
            self._update(self._checked_returns(X, reset=False), self._universe.modelled)
            self._store_moments()
        return self

    def score(self, X_test: Any, y: None = None) -> float:
        """Compute the rows' mean log density under the normal law with the fitted moments.

        Missing cells are integrated out, and a row with no observed cell is not counted.

        Args:
            X_test: (days, assets) returns, with NaN where missing.
            y: is ignored.

        Returns:
            The log density per day.

        Raises:
            ValueError: if the columns are not those of the fit, or no row can be scored.
        """
        log_density = self._judge_rows(X_test).log_density
        if np.isnan(log_density).all():
            raise DataError("there is nothing to score: no row has a return of a fitted asset")
        return float(np.nanmean(log_density))

    def mahalanobis(self, X: Any) -> np.ndarray:
        """Compute each row's squared Mahalanobis distance, over its observed cells.

        Args:
            X: (days, assets) returns, with NaN where missing.

        Returns:
            The squared distances, (days,), with NaN for a row that has no observed cell.

        Raises:
            ValueError: if the columns are not those of the fit.
        """
        return self._judge_rows(X).squared_distance

    def get_precision(self) -> np.ndarray:
        """Return the pseudo-inverse of `covariance_`, (assets, assets), whether stored or not."""
        check_is_fitted(self)
        return self._invert_covariance() if self.precision_ is None else self.precision_

    def _judge_rows(self, X: Any) -> RowFit:
        check_is_fitted(self)
        errors = self._checked_returns(X, reset=False) - self.location_
        errors[:, ~self._universe.modelled] = np.nan
        return marginal_normal(errors, self.covariance_)

    def _store_moments(self) -> None:
        universe = self._universe
        moments = self._daily_moments()
        self.active_ = universe.warmed_up & universe.trading
        self.location_ = moments.mean
        self.covariance_ = moments.covariance
        self.precision_ = self._invert_covariance() if self.store_precision else None

    def _invert_covariance(self) -> np.ndarray:
        """Invert the modelled block alone, so that rounding cannot give the rest a precision."""
        positions = self._universe.positions
        return self._universe.by_columns(pinvh(self.covariance_[np.ix_(positions, positions)]))

    def _warn_of_unmodelled_columns(self) -> None:
        names = self._universe.names[~self._universe.modelled]
        if len(names):
            warn(
                f"these columns are empty or constant: {first_few(map(label, names))}. They are "
                "left out of the model, and have zeros in covariance_ and precision_",
                DataWarning,
            )
