"""Models and baselines behind one interface: forecast, then see the next day."""

import math
from statistics import NormalDist
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchfsv._utils import DataError, collecting_warnings, cpu_tensor, stream_key, warn
from torchfsv.data import FEWEST_RETURNS, label
from torchfsv.evaluation._dataset import Dataset
from torchfsv.fitting import fit
from torchfsv.posterior import Forecast, Posterior, results_of
from torchfsv.scoring import BacktestSettings, Baseline, LogScore, TailRisk, estimate_covariance

# Each day has its own seed, so the error of about 1% in a value at risk averages out.
_SCENARIOS = 1024
# A covariance is singular if the assets before one leave less than this share of its variance.
_LEAST_UNEXPLAINED_SHARE = 1e-12


class HorizonForecast(NamedTuple):
    """A forecast of the returns summed over a horizon."""

    mean: np.ndarray
    """(assets)"""
    covariance: np.ndarray
    """(assets, assets)"""
    risks: list[TailRisk]
    """The given portfolio's risk at each level. It is NaN if the portfolio holds nothing."""


class Forecaster(Protocol):
    """A model or a baseline that has seen the rows of its data before some day.

    Its forecasts, its scores and the weights that it takes are of the covered assets alone.
    """

    def cover(self, covered: np.ndarray) -> None:
        """Cover these assets from now on. The mask includes those covered so far."""

    def forecast(
        self, horizon: int, weights: np.ndarray, levels: tuple[float, ...]
    ) -> HorizonForecast:
        """Forecast the next `horizon` days, and the risk of a portfolio with these weights."""

    def score(self, horizon: int) -> LogScore:
        """Return the log density of the returns on the horizon's last day."""

    def advance(self) -> LogScore:
        """See the next day, and return what `score(1)` would have."""


def make_forecaster(
    settings: BacktestSettings, data: Dataset, day: int, covered: np.ndarray, seed: int
) -> Forecaster:
    """Fit the backtest's model or baseline to the `covered` assets, on the rows before `day`."""
    if isinstance(settings.model, Baseline):
        return _BaselineForecaster(settings.model, settings, data, day, covered)
    past = data.rows(0, day)
    posterior = fit(
        settings.model,  # type: ignore[arg-type]  # `fit` names the public classes, not their base
        past.returns.loc[:, covered],
        settings.method,
        seed=seed,
        progress=False,
        **past.regressors(),
    )
    return _ModelForecaster(posterior, data, day, seed, adds_assets=settings.adds_assets)


class _ModelForecaster:
    """A posterior that is filtered through each new day.

    If it adds assets, it learns of each from the first return on, before that asset is covered.
    """

    def __init__(
        self, posterior: Posterior, data: Dataset, day: int, seed: int, *, adds_assets: bool
    ) -> None:
        self._posterior = posterior
        self._data = data
        self._day = day
        self._seed = seed
        self._adds_assets = adds_assets
        self._has_warned = False
        self._known = data.returns.columns.isin(posterior.assets)
        self._covered = self._known.copy()

    def cover(self, covered: np.ndarray) -> None:
        self._covered = covered

    def forecast(
        self, horizon: int, weights: np.ndarray, levels: tuple[float, ...]
    ) -> HorizonForecast:
        assets = self._posterior.assets
        places = assets.get_indexer(self._data.returns.columns[self._covered])
        all_weights = np.zeros(len(assets))
        all_weights[places] = weights
        predictive = self._predictive(horizon)
        return HorizonForecast(
            mean=predictive.mean().to_numpy().sum(0)[places],
            covariance=predictive.covariance(None).to_numpy()[np.ix_(places, places)],
            risks=[_predictive_risk(predictive, all_weights, level) for level in levels],
        )

    def score(self, horizon: int) -> LogScore:
        returns = self._next_days(horizon).returns.loc[:, self._covered].copy()
        returns.iloc[:-1] = np.nan  # only the last day is scored
        values, errors = self._predictive(horizon).log_prob(returns, standard_error=True)
        return LogScore(float(values[-1]), float(errors[-1]))

    def advance(self) -> LogScore:
        today = self._next_days(1)
        seen = ~np.isnan(today.returns.to_numpy()[0])
        if self._adds_assets:
            self._known |= seen
        # The filter's own score is of all the returns that it takes in.
        score = self.score(1) if (seen & self._known & ~self._covered).any() else None
        self._posterior = self._posterior.update(
            today.returns if self._known.all() else today.returns.loc[:, self._known],
            new_assets="add",
            **today.regressors(),
        )
        self._day += 1
        return score or self._last_score()

    def _last_score(self) -> LogScore:
        # `log_scores` would build a table of all the days so far, on every day.
        history = results_of(self._posterior).history
        assert history is not None
        scores = history.last_scores()
        return LogScore(float(scores.log_score), float(scores.standard_error))

    def _next_days(self, count: int) -> Dataset:
        return self._data.rows(self._day, self._day + count)

    def _predictive(self, horizon: int) -> Forecast:
        """Forecast from today. Of a window's daily warnings, only the first is passed on."""
        with collecting_warnings() as notices:
            forecast = self._posterior.forecast(
                horizon,
                covariates=self._next_days(horizon).regressors()["covariates"],
                scenarios=_SCENARIOS,
                seed=stream_key(self._seed, f"forecast {self._day}"),
            )
        if notices and not self._has_warned:
            self._has_warned = True
            message, category = notices[0]
            warn(f"after {label(self._posterior.dates[-1])}, {message}", category)
        return forecast


def _predictive_risk(predictive: Forecast, weights: np.ndarray, level: float) -> TailRisk:
    if not weights.any():
        return TailRisk(math.nan, math.nan)
    return TailRisk(
        value_at_risk=predictive.value_at_risk(weights, level),
        expected_shortfall=predictive.expected_shortfall(weights, level),
    )


class _BaselineForecaster:
    """A baseline that is estimated again every day. Later days are independent and alike."""

    def __init__(
        self,
        baseline: Baseline,
        settings: BacktestSettings,
        data: Dataset,
        day: int,
        covered: np.ndarray,
    ) -> None:
        self._baseline = baseline
        self._settings = settings
        self._dates = data.returns.index
        self._all_returns = cpu_tensor(data.returns)
        self._factors = cpu_tensor(data.observed)
        self._day = day
        self._covered = np.zeros_like(covered)
        self._covariance = self._all_returns.new_empty(0, 0)
        self.cover(covered)

    def cover(self, covered: np.ndarray) -> None:
        variances = torch.full_like(self._all_returns[0], torch.nan)
        variances[self._covered] = self._covariance.diagonal()
        self._covered = covered
        self._returns = self._all_returns[:, covered]
        self._covariance = self._estimate(last_variances=variances[covered])

    def forecast(
        self, horizon: int, weights: np.ndarray, levels: tuple[float, ...]
    ) -> HorizonForecast:
        covariance = horizon * self._covariance.numpy()
        sd = math.sqrt(weights @ covariance @ weights)
        if sd == 0:
            sd = math.nan
        risks = [_normal_risk(sd, level) for level in levels]
        return HorizonForecast(mean=np.zeros(len(covariance)), covariance=covariance, risks=risks)

    def score(self, horizon: int) -> LogScore:
        y = self._returns[self._day + horizon - 1]
        seen = ~y.isnan()
        value = _normal_log_density(y[seen], self._covariance[seen][:, seen])
        return LogScore(value, standard_error=0.0)

    def advance(self) -> LogScore:
        score = self.score(1)
        self._day += 1
        self._covariance = self._estimate(last_variances=self._covariance.diagonal())
        return score

    def _estimate(self, last_variances: Tensor) -> Tensor:
        """Return the next day's covariance, (assets, assets), from the window before that day."""
        window = slice(self._settings.window_start(self._day), self._day)
        y = self._returns[window]
        # An asset that a moving window has all but lost keeps its last variance.
        covariance = last_variances.diag()
        estimable = (~y.isnan()).sum(0) >= FEWEST_RETURNS
        places = estimable.nonzero()
        if len(places):
            estimate = estimate_covariance(self._baseline, y[:, estimable], self._factors[window])
            covariance[places, places.T] = estimate
        if _is_singular(covariance):
            raise DataError(
                f"the covariance of {self._baseline!r} after {label(self._dates[self._day - 1])} "
                f"is singular: too few days count for {len(covariance):,} assets, or a column is "
                "constant or repeats others"
            )
        return covariance


def _normal_risk(sd: float, level: float) -> TailRisk:
    """Return the risk of a normal return with mean 0.

    With z the standard normal's `level` quantile, VaR = -sd z, and ES = sd density(z) / level.
    """
    normal = NormalDist()
    z = normal.inv_cdf(level)
    return TailRisk(value_at_risk=-sd * z, expected_shortfall=sd * normal.pdf(z) / level)


def _normal_log_density(y: Tensor, covariance: Tensor) -> float:
    """Return log N(y; 0, covariance), which is 0 for an empty `y`."""
    root = torch.linalg.cholesky(covariance)
    z = torch.linalg.solve_triangular(root, y[:, None], upper=False)
    log_normaliser = root.diagonal().log().sum() + len(z) * math.log(2 * math.pi) / 2
    return -float(log_normaliser + z.square().sum() / 2)


def _is_singular(covariance: Tensor) -> bool:
    root, failed = torch.linalg.cholesky_ex(covariance)
    if failed:
        return True
    unexplained = root.diagonal().square()
    return not (unexplained > _LEAST_UNEXPLAINED_SHARE * covariance.diagonal()).all()
