"""One task of a backtest: a fit, and the days until the next."""

import numpy as np

from torchfsv._utils import DataError, DataWarning, first_few, warn
from torchfsv.data import FEWEST_RETURNS, fittable, label
from torchfsv.evaluation._dataset import Dataset
from torchfsv.evaluation._forecasters import HorizonForecast, make_forecaster
from torchfsv.models import is_model, traits_of
from torchfsv.posterior import minimum_variance_portfolio, target_return_portfolio
from torchfsv.scoring import BacktestRows, BacktestSettings

# An asset that has been missing for this long is taken to be delisted, and is not held.
_STALE_DAYS = 10


def run_window(settings: BacktestSettings, data: Dataset, day: int, seed: int) -> BacktestRows:
    """Fit the rows before `day`, and forecast from it until the next refit."""
    window = _Window(settings, data, day, seed)
    for row in range(len(window.rows.values)):
        window.run_day(row)
    return window.rows


class _Window:
    """A forecaster of the assets that can be fitted, and the rows that its forecasts fill."""

    def __init__(self, settings: BacktestSettings, data: Dataset, day: int, seed: int) -> None:
        self._settings = settings
        self._first_day = day
        days = min(settings.refit_every, len(data.returns) - day)
        self.rows = BacktestRows.blank(settings, days, assets=data.returns.shape[1])

        self._fitted = _fittable_assets(data, day)
        data = data._replace(returns=data.returns.loc[:, self._fitted])
        self._forecaster = make_forecaster(settings, data, day, seed)
        self._returns = data.returns.to_numpy()

        # Without a mean of its own, a forecast takes the window's for the target portfolio.
        has_mean = is_model(settings.model) and traits_of(settings.model).has_mean
        self._sample_mean = None if has_mean else np.nanmean(self._returns[:day], 0)

    def run_day(self, row: int) -> None:
        """Forecast every horizon that starts on this row's day, then let the forecaster see it."""
        today = self._first_day + row
        horizons = self._settings.horizons
        held = _held_assets(self._returns[:today])
        given_weights = self._given_weights(held)
        for place, horizon in enumerate(horizons):
            future = self._returns[today : today + horizon]
            if len(future) < horizon:
                break
            forecast = self._forecaster.forecast(horizon, given_weights, self._settings.levels)
            optimal_weights = self._optimal_weights(forecast, held, horizon)
            weights = np.stack([given_weights, *optimal_weights])
            self.rows.weights[row, place][:, self._fitted] = weights
            self.rows.standardised[row, place] = _standardised_returns(weights, future, forecast)
            self.rows.set_outcome(
                row,
                place,
                assets=(~np.isnan(future[-1])).sum(),
                risks=forecast.risks,
                returns=_realised_returns(weights, future),
            )
            if horizon > 1:
                self.rows.set_log_score(row, place, self._forecaster.score(horizon))
        # Seeing the day gives its one-day score for free.
        score = self._forecaster.advance()
        if 1 in horizons:
            self.rows.set_log_score(row, horizons.index(1), score)

    def _given_weights(self, held: np.ndarray) -> np.ndarray:
        """Return the user's weights, or else equal ones, with 0 for each asset not held."""
        if self._settings.weights is None:
            return held / held.sum()
        return np.array(self._settings.weights)[self._fitted] * held

    def _optimal_weights(
        self, forecast: HorizonForecast, held: np.ndarray, horizon: int
    ) -> np.ndarray:
        """Return (portfolios, assets): the minimum-variance weights, then any target's."""
        settings = self._settings
        covariance = forecast.covariance[np.ix_(held, held)]
        portfolios = [minimum_variance_portfolio(covariance, settings.long_only)]
        if settings.target_return is not None:
            mean = forecast.mean if self._sample_mean is None else horizon * self._sample_mean
            target = horizon * settings.target_return
            portfolios.append(target_return_portfolio(covariance, mean[held], target))
        weights = np.zeros((len(portfolios), len(held)))
        weights[:, held] = portfolios
        return weights


def _fittable_assets(data: Dataset, day: int) -> np.ndarray:
    """Return a mask of the assets that can be fitted on the rows before `day`. Warn of the rest."""
    past = data.returns.iloc[:day]
    usable = fittable(past).to_numpy()
    if not usable.any():
        raise DataError(
            f"no column has {FEWEST_RETURNS} returns in the window that ends on "
            f"{label(past.index[-1])}. Choose a later start or a longer window"
        )
    if not usable.all():
        warn(
            f"these are constant or have fewer than {FEWEST_RETURNS} returns, so are left out "
            f"until a later refit: {first_few(map(label, past.columns[~usable]))}",
            DataWarning,
        )
    return usable


def _held_assets(past: np.ndarray) -> np.ndarray:
    """Return a mask of the assets with a recent return, or of all assets if none has one."""
    recent = ~np.isnan(past[-_STALE_DAYS:]).all(0)
    return recent if recent.any() else np.ones_like(recent)


def _realised_returns(weights: np.ndarray, future: np.ndarray) -> np.ndarray:
    """Return each portfolio's return over the days of `future`, which is (days, assets).

    A missing return counts as 0, but the result is NaN if all are missing.
    """
    if np.isnan(future).all():
        return np.full(len(weights), np.nan)
    return weights @ np.nansum(future, 0)


def _standardised_returns(
    weights: np.ndarray, future: np.ndarray, forecast: HorizonForecast
) -> np.ndarray:
    """Return each portfolio's (w'y - w'mean) / sqrt(w' covariance w), for y summed over `future`.

    A missing return is left out of the forecast too: each mean and covariance is scaled by the
    share of days on which its assets have returns. A portfolio with no return at all gives NaN.
    """
    observed = (~np.isnan(future)).astype(float)
    mean = forecast.mean * observed.mean(0)
    covariance = forecast.covariance * (observed.T @ observed) / len(future)
    surprise = weights @ (np.nansum(future, 0) - mean)
    variance = (weights @ covariance * weights).sum(1)
    return surprise / np.sqrt(np.where(variance > 0, variance, np.nan))
