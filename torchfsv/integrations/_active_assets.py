"""skfolio's convention for a universe that changes: `active_mask` in, and NaN out."""

from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from torchfsv._utils import DataError
from torchfsv.data import fittable
from torchfsv.integrations._estimator import ForecastMomentsMixin
from torchfsv.integrations._universe import varies
from torchfsv.posterior import Forecast


class ActiveAssetsMixin(ForecastMomentsMixin):
    """Gives skfolio's estimators `fit` and `partial_fit`, with NaN for what cannot be held."""

    # With metadata routing on, the mask arrives without a call of `set_fit_request`.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"active_mask": True}
    __metadata_request__partial_fit: ClassVar[dict[str, bool]] = {"active_mask": True}

    active_: np.ndarray
    """(assets,): a mask of the assets that can be held."""
    _early_returns: np.ndarray
    """(days, assets): the rows that `partial_fit` has kept, while they are too few to fit."""

    def fit(self, X: Any, y: None = None, *, active_mask: Any = None) -> Self:
        """Fit the model, and set the moments to those of the days that follow.

        Any earlier fit is dropped first, so after an error the estimator is not fitted.

        Args:
            X: (days, assets) returns, oldest first, with NaN where missing.
            y: is ignored.
            active_mask: (days, assets) booleans, matched to `X` by position: whether each asset is
                in the universe. A return outside it is ignored, and a NaN inside it is a holiday.
                Without a mask, an asset is inactive after 10 days of returns that are NaN or 0.

        Returns:
            The estimator.

        Raises:
            ValueError: if `horizon` is below 1, the mask does not have the shape of `X`, no column
                varies, or `torchfsv.fit` would refuse the returns or the method.
        """
        self._forget()
        with self._undoing_on_error():
            returns = self._checked_returns(X, reset=True, fewest_days=2)
            returns, members = _apply_mask(returns, active_mask)
            self._start(returns)
            self._publish(members)
        return self

    def partial_fit(self, X: Any, y: None = None, *, active_mask: Any = None) -> Self:
        """Take in later rows by `Posterior.update`, with no refit.

        The first call is `fit`. If it has nothing to fit, as with one row, every moment is NaN
        until some asset has 20 returns. After an error, the estimator is as it was.

        Args:
            X: (days, assets) returns of the days after those seen so far.
            y: is ignored.
            active_mask: (days, assets) booleans for those days, as in `fit`.

        Returns:
            The estimator.

        Raises:
            ValueError: if the columns are not those of the first call, or the mask does not have
                the shape of `X`.
        """
        with self._undoing_on_error():
            returns = self._checked_returns(X, reset=not hasattr(self, "active_"))
            returns, members = _apply_mask(returns, active_mask)
            if hasattr(self, "posterior_"):
                self._update(returns, self._universe.warmed_up)
            else:
                self._start_or_wait(returns)
            self._publish(members)
        return self

    def _start_or_wait(self, returns: np.ndarray) -> None:
        """Fit the rows so far if they allow it, or else keep them for the next call."""
        if hasattr(self, "_early_returns"):
            returns = np.concatenate([self._early_returns, returns])
            del self._early_returns
            can_fit = (fittable(pd.DataFrame(returns)) & varies(returns)).any()
        else:
            can_fit = varies(returns).any()
        if can_fit:
            self._start(returns)
        else:
            self._early_returns = returns.copy()

    def _publish(self, members: np.ndarray | None) -> None:
        """Set the fitted attributes. `members`, (assets,), is the last row of any mask."""
        if not hasattr(self, "posterior_"):
            assets = self._early_returns.shape[1]
            self.active_ = np.zeros(assets, dtype=bool)
            self._store_moments(np.full(assets, np.nan), np.full((assets, assets), np.nan), None)
            return
        universe = self._universe
        self.active_ = universe.warmed_up & (universe.trading if members is None else members)
        moments = self._daily_moments()
        mean = np.where(self.active_, moments.mean, np.nan)
        covariance = np.where(np.outer(self.active_, self.active_), moments.covariance, np.nan)
        self._store_moments(mean, covariance, moments.forecast)

    def _store_moments(
        self, mean: np.ndarray, covariance: np.ndarray, forecast: Forecast | None
    ) -> None:
        """Keep a day's moments where skfolio reads them. Before the fit there is no forecast."""
        raise NotImplementedError


def _apply_mask(returns: np.ndarray, active_mask: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the returns with NaN outside the universe, and its last day's members if known."""
    if active_mask is None:
        return returns, None
    mask = np.asarray(active_mask)
    if mask.shape != returns.shape:
        raise DataError(f"active_mask has the shape {mask.shape}, but X has {returns.shape}")
    if pd.isna(mask).any():
        raise DataError("active_mask has missing cells. Each must be True or False")
    mask = mask.astype(bool)
    # A copy keeps the layout, and with it the last bits of the sums, of a call without a mask.
    masked = np.copy(returns)
    masked[~mask] = np.nan
    return masked, mask[-1]
