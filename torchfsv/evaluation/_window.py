"""One task of a backtest: a fit, and the days until the next."""

import numpy as np
import pandas as pd

from torchfsv._utils import DataError, DataWarning, first_few, warn
from torchfsv.data import FEWEST_RETURNS, count_idle_days, fittable, is_active, label, stale_cells
from torchfsv.evaluation._dataset import Dataset
from torchfsv.evaluation._forecasters import HorizonForecast, make_forecaster
from torchfsv.models import is_model, traits_of
from torchfsv.risk import minimum_variance_portfolio, target_return_portfolio
from torchfsv.scoring import BacktestRows, BacktestSettings


def run_window(settings: BacktestSettings, data: Dataset, day: int, seed: int) -> BacktestRows:
    """Fit the rows before `day`, and forecast from it until the next refit."""
    window = _Window(settings, data, day, seed)
    for row in range(len(window.rows.values)):
        window.run_day(row)
    return window.rows


class _Window:
    """A forecaster, and the rows that it fills. It covers the assets that have enough returns."""

    def __init__(self, settings: BacktestSettings, data: Dataset, day: int, seed: int) -> None:
        self._settings = settings
        self._first_day = day
        days = min(settings.refit_every, len(data.returns) - day)
        self.rows = BacktestRows.blank(settings, days, assets=data.returns.shape[1])

        data = data._replace(returns=data.returns.mask(stale_cells(data.returns.to_numpy())))
        self._returns = data.returns.to_numpy()
        self._idle_days = count_idle_days(self._returns[:day])
        self._covered = _fittable_assets(data, day, warns=not settings.adds_assets)
        self._forecaster = make_forecaster(settings, data, day, self._covered, seed)

        # Without a mean of its own, a forecast takes the window's for the target portfolio.
        self._has_mean = is_model(settings.model) and traits_of(settings.model).has_mean
        self._sample_mean = np.zeros(len(self._covered))
        self._sample_mean[self._covered] = np.nanmean(self._returns[:day, self._covered], 0)

    def run_day(self, row: int) -> None:
        """Forecast every horizon that starts on this row's day, then let the forecaster see it."""
        today = self._first_day + row
        horizons = self._settings.horizons
        if self._settings.adds_assets and not self._covered.all():
            self._cover_listings(today)
        held = is_active(self._idle_days[self._covered])
        given_weights = self._given_weights(held)
        for place, horizon in enumerate(horizons):
            future = self._returns[today : today + horizon, self._covered]
            if len(future) < horizon:
                break
            forecast = self._forecaster.forecast(horizon, given_weights, self._settings.levels)
            optimal_weights = self._optimal_weights(forecast, held, horizon)
            weights = np.stack([given_weights, *optimal_weights])
            self.rows.weights[row, place][:, self._covered] = weights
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
        self._idle_days = count_idle_days(self._returns[today : today + 1], self._idle_days)
        if 1 in horizons:
            self.rows.set_log_score(row, horizons.index(1), score)

    def _cover_listings(self, today: int) -> None:
        """Cover each asset that has come to have enough returns, in the window before `today`."""
        candidates = np.flatnonzero(~self._covered & ~np.isnan(self._returns[today - 1]))
        if not len(candidates):
            return
        past = pd.DataFrame(self._returns[self._settings.window_start(today) : today, candidates])
        is_ready = fittable(past).to_numpy()
        if is_ready.any():
            self._covered = self._covered.copy()
            self._covered[candidates[is_ready]] = True
            self._sample_mean[candidates[is_ready]] = past.mean()[is_ready]
            self._forecaster.cover(self._covered)

    def _given_weights(self, held: np.ndarray) -> np.ndarray:
        """Return the user's weights, or else equal ones, with 0 for each asset not held."""
        if self._settings.weights is None:
            return held / held.sum()
        return np.array(self._settings.weights)[self._covered] * held

    def _optimal_weights(
        self, forecast: HorizonForecast, held: np.ndarray, horizon: int
    ) -> np.ndarray:
        """Return (portfolios, assets): the minimum-variance weights, then any target's."""
        settings = self._settings
        covariance = forecast.covariance[np.ix_(held, held)]
        portfolios = [minimum_variance_portfolio(covariance, settings.long_only)]
        if settings.target_return is not None:
            mean = forecast.mean if self._has_mean else horizon * self._sample_mean[self._covered]
            target = horizon * settings.target_return
            portfolios.append(target_return_portfolio(covariance, mean[held], target))
        weights = np.zeros((len(portfolios), len(held)))
        weights[:, held] = portfolios
        return weights


def _fittable_assets(data: Dataset, day: int, *, warns: bool) -> np.ndarray:
    """Return a mask of the assets that can be fitted on the rows before `day`."""
    past = data.returns.iloc[:day]
    usable = fittable(past).to_numpy(copy=True)
    if not usable.any():
        raise DataError(
            f"no column has {FEWEST_RETURNS} returns in the window that ends on "
            f"{label(past.index[-1])}. Choose a later start or a longer window"
        )
    if warns and not usable.all():
        warn(
            f"these are constant or have fewer than {FEWEST_RETURNS} returns, so are left out "
            f"until a later refit: {first_few(map(label, past.columns[~usable]))}",
            DataWarning,
        )
    return usable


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
