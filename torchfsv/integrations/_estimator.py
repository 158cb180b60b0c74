"""What the estimators for scikit-learn and skfolio share."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data

from torchfsv._utils import IdentificationWarning, ignoring_warnings, whole_number
from torchfsv.dynamic import Sequential
from torchfsv.fitting import fit
from torchfsv.inference import default_factors
from torchfsv.models import DynamicFSV, default_model, is_model, traits_of
from torchfsv.posterior import Forecast, Posterior

_SEED_BOUND = 2**31


class ForecastMomentsMixin:
    """Keeps `posterior_` up to date, and takes an estimator's moments from its forecast."""

    model: Any
    method: Any
    horizon: int
    assume_centered: bool
    random_state: Any
    posterior_: Posterior
    _centre: np.ndarray
    """(assets): what is taken from every row before the model sees it."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Any, y: None = None) -> Self:
        """Fit the model, and set the moments to those of the days that follow.

        Args:
            X: (days, assets) returns, oldest first, with NaN where missing.
            y: is ignored.

        Returns:
            The estimator.

        Raises:
            ValueError: if `horizon` is below 1, or if `torchfsv.fit` would refuse the returns or
                the method.
        """
        return self._learn(X, afresh=True)

    def partial_fit(self, X: Any, y: None = None) -> Self:
        """Take in later rows by `Posterior.update`, with no refit. The first call is `fit`.

        Args:
            X: (days, assets) returns of the days after those seen so far.
            y: is ignored.

        Returns:
            The estimator.

        Raises:
            ValueError: if the columns are not those of the first call.
        """
        return self._learn(X, afresh=not hasattr(self, "posterior_"))

    def _learn(self, X: Any, *, afresh: bool) -> Self:
        """Fit the rows `afresh`, or else update with them. Then set the moments."""
        horizon = whole_number("horizon", self.horizon, 1)
        returns = validate_data(
            self,
            X,
            reset=afresh,
            dtype=float,
            ensure_all_finite="allow-nan",
            ensure_min_samples=2 if afresh else 1,
        )
        if afresh:
            self._fit_posterior(returns)
        else:
            self.posterior_ = self.posterior_.update(returns - self._centre)

        forecast = self.posterior_.forecast(horizon)
        daily_mean = self._centre + forecast.mean().to_numpy().mean(0)
        daily_covariance = forecast.covariance(None).to_numpy() / horizon
        self._store_moments(forecast, daily_mean, daily_covariance)
        return self

    def _fit_posterior(self, returns: np.ndarray) -> None:
        """Choose the centre, and fit the model to the returns less that centre."""
        assets = returns.shape[1]
        has_mean = is_model(self.model) and traits_of(self.model).has_mean
        if self.assume_centered or has_mean:
            self._centre = np.zeros(assets)
        else:
            self._centre = pd.DataFrame(returns).mean().to_numpy()
        names = getattr(self, "feature_names_in_", None)
        centred = pd.DataFrame(returns - self._centre, columns=names)
        seed = int(check_random_state(self.random_state).randint(_SEED_BOUND))
        model = self.model
        if model is None and (
            self.method in ("vb", "sequential") or isinstance(self.method, Sequential)
        ):
            model = DynamicFSV()
        if model is not None:
            self.posterior_ = fit(model, centred, self.method, seed=seed, progress=False)
            return
        model = default_model(assets, default_factors(centred))
        with ignoring_warnings(IdentificationWarning):  # the covariance needs those factors
            self.posterior_ = fit(model, centred, self.method, seed=seed, progress=False)

    def _store_moments(self, forecast: Forecast, mean: np.ndarray, covariance: np.ndarray) -> None:
        """Set the fitted attributes from a day's mean and covariance, which are new arrays.

        This serves the covariance estimators of both libraries, which have `_set_covariance`.
        """
        self.location_ = mean
        self._set_covariance(covariance)  # type: ignore[attr-defined]
