"""What the estimators for scikit-learn and skfolio share."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data

from torchfsv._utils import whole_number
from torchfsv.fitting import fit
from torchfsv.models import PanicFSV, default_model
from torchfsv.posterior import Forecast, Posterior


class Tracking:
    """A mixin that keeps `posterior_`, and from it the moments of the coming days."""

    model: Any
    method: Any
    horizon: int
    assume_centered: bool
    random_state: Any
    posterior_: Posterior

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Any, y: None = None) -> Self:
        return self._take(X, True)

    def partial_fit(self, X: Any, y: None = None) -> Self:
        """Takes later rows by `Posterior.update`. The first call is `fit`."""
        return self._take(X, not hasattr(self, "posterior_"))

    def _keep(self, forecast: Forecast, mean: np.ndarray, covariance: np.ndarray) -> None:
        """The arrays are a day's, and new. Both libraries' covariances have `_set_covariance`."""
        self.location_ = mean
        self._set_covariance(covariance)  # type: ignore[attr-defined]

    def _take(self, X: Any, first: bool) -> Self:
        horizon = whole_number("horizon", self.horizon, 1)
        checks = {"dtype": float, "ensure_all_finite": "allow-nan", "ensure_min_samples": 1 + first}
        values = validate_data(self, X, reset=first, **checks)
        if first:
            model = default_model(values.shape[1]) if self.model is None else self.model
            own_mean = getattr(model, "mean", None) is not None or isinstance(model, PanicFSV)
            centred = self.assume_centered or own_mean
            self._centre = (
                np.zeros(values.shape[1]) if centred else pd.DataFrame(values).mean().to_numpy()
            )
            table = pd.DataFrame(
                values - self._centre, columns=getattr(self, "feature_names_in_", None)
            )
            seed = int(check_random_state(self.random_state).randint(2**31))
            self.posterior_ = fit(model, table, self.method, seed=seed, progress=False)
        else:
            self.posterior_ = self.posterior_.update(values - self._centre)
        forecast = self.posterior_.forecast(horizon)
        mean = self._centre + forecast.mean().to_numpy().mean(0)
        self._keep(forecast, mean, forecast.covariance(None).to_numpy() / horizon)
        return self
