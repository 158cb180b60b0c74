"""What the estimators for scikit-learn and skfolio share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data

from torchfsv._utils import (
    DataError,
    DataWarning,
    IdentificationWarning,
    first_few,
    ignoring_warnings,
    warn,
    whole_number,
)
from torchfsv.data import label
from torchfsv.dynamic import Sequential
from torchfsv.fitting import fit
from torchfsv.inference import default_factors
from torchfsv.integrations._universe import UniverseFit, varies
from torchfsv.models import DynamicFSV, default_model, is_model, traits_of
from torchfsv.posterior import Forecast, Posterior

_SEED_BOUND = 2**31
_PRIVATE_STATE = ("_universe", "_warned", "_early_returns")


class DailyMoments(NamedTuple):
    """The moments of the horizon's average day. A column outside the model has a variance of 0."""

    forecast: Forecast
    mean: np.ndarray
    """(columns,)."""
    covariance: np.ndarray
    """(columns, columns)."""


class ForecastMomentsMixin:
    """Keeps `posterior_` up to date, and takes an estimator's moments from its forecast.

    Fitted state is replaced and never changed in place, so a shallow copy can undo a call.
    """

    model: Any
    method: Any
    horizon: int
    assume_centered: bool
    random_state: Any
    posterior_: Posterior
    _universe: UniverseFit
    _warned: np.ndarray
    """(columns,): a mask of the assets of which the user has been told that they need a new fit."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.input_tags.allow_nan = True
        return tags

    def _forget(self) -> None:
        """Drop all that was fitted. The parameters and the requests for metadata stay."""
        for name in list(vars(self)):
            is_fitted_attribute = name.endswith("_") and not name.startswith("_")
            if is_fitted_attribute or name in _PRIVATE_STATE:
                delattr(self, name)

    @contextmanager
    def _undoing_on_error(self) -> Iterator[None]:
        """Put every attribute back if the block raises, or is interrupted."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            vars(self).clear()
            vars(self).update(before)
            raise

    def _checked_returns(self, X: Any, *, reset: bool, fewest_days: int = 1) -> np.ndarray:
        """Return `X` as (days, columns) floats. Record its columns if `reset`, or check them."""
        return validate_data(
            self,
            X,
            reset=reset,
            dtype=float,
            ensure_all_finite="allow-nan",
            ensure_min_samples=fewest_days,
        )

    def _start(self, returns: np.ndarray) -> None:
        """Fit the model to `returns`, (days, columns)."""
        whole_number("horizon", self.horizon, 1)  # before the fit, which may be long
        if not varies(returns).any():
            raise DataError("every column is empty or constant, so there is no volatility to fit")
        table = pd.DataFrame(returns, columns=getattr(self, "feature_names_in_", None))
        has_mean = is_model(self.model) and traits_of(self.model).has_mean
        centred = self.assume_centered or has_mean
        self._universe = UniverseFit.start(table, self._fit_posterior, centred=centred)
        self._warned = np.zeros(returns.shape[1], dtype=bool)
        self.posterior_ = self._universe.posterior

    def _update(self, returns: np.ndarray, estimated: np.ndarray) -> None:
        """Take in later `returns`, (days, columns), and warn of assets that need a new fit.

        `estimated` is a mask of the columns for which the estimator has a usable forecast.
        """
        universe = self._universe.update(returns)
        if not universe.takes_listings:
            stranded = universe.moves(returns).any(0) & ~estimated & ~self._warned
            if stranded.any():
                warn(
                    f"{first_few(map(label, universe.names[stranded]))} had too few returns in the "
                    f"fit, and a {type(universe.posterior.model).__name__} takes in no asset "
                    "later. Call fit again, or use a DynamicFSV, which takes them in as they come",
                    DataWarning,
                )
            self._warned = self._warned | stranded
        self._universe = universe
        self.posterior_ = universe.posterior

    def _daily_moments(self) -> DailyMoments:
        """Forecast the horizon. The arrays are new, so a caller may change them."""
        horizon = whole_number("horizon", self.horizon, 1)
        forecast = self._universe.posterior.forecast(horizon)
        mean = self._universe.uncentre(forecast.mean().to_numpy().mean(0))
        covariance = self._universe.by_columns(forecast.covariance(None).to_numpy() / horizon)
        return DailyMoments(forecast, mean, covariance)

    def _fit_posterior(self, centred: pd.DataFrame) -> Posterior:
        """Fit the model, or the default one for the method, to the returns less their centre."""
        seed = int(check_random_state(self.random_state).randint(_SEED_BOUND))
        model = self.model
        if model is None and (
            self.method in ("vb", "sequential") or isinstance(self.method, Sequential)
        ):
            model = DynamicFSV()
        if model is not None:
            return fit(model, centred, self.method, seed=seed, progress=False)
        model = default_model(centred.shape[1], default_factors(centred))
        with ignoring_warnings(IdentificationWarning):  # the covariance needs those factors
            return fit(model, centred, self.method, seed=seed, progress=False)
