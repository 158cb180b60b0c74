"""Models and baselines behind one interface: forecast, then see the next day."""

import math
from statistics import NormalDist
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import torch

from torchfsv._utils import DataError, stream_key
from torchfsv.data import FEWEST_RETURNS, label
from torchfsv.engines import Method
from torchfsv.evaluation._baselines import Baseline
from torchfsv.fitting import fit
from torchfsv.models import SV, FactorSV, PanicFSV
from torchfsv.posterior import Forecast

# Each day has its own seed, so the error of about 1% in a value at risk averages out.
_SCENARIOS = 1024


class Data(NamedTuple):
    """Tables with the same rows."""

    returns: pd.DataFrame
    covariates: pd.DataFrame
    observed: pd.DataFrame

    def rows(self, first: int, stop: int) -> "Data":
        return Data(*(table.iloc[first:stop] for table in self))

    def regressors(self) -> dict[str, Any]:
        """As arguments of `fit` and `update`."""
        tables = {"covariates": self.covariates, "observed_factors": self.observed}
        return {name: x if x.shape[1] else None for name, x in tables.items()}


class HorizonForecast(NamedTuple):
    """A forecast of the returns summed over a horizon."""

    mean: np.ndarray
    covariance: np.ndarray
    risks: list[tuple[float, float]]
    """For each level, the value at risk and the expected shortfall of the given weights."""


class Forecaster(Protocol):
    """It has seen the rows of its data before some day."""

    def outlook(
        self, horizon: int, weights: np.ndarray, levels: tuple[float, ...]
    ) -> HorizonForecast: ...

    def score(self, horizon: int) -> tuple[float, float]:
        """The log density of the horizon's last day, and its Monte Carlo error."""

    def advance(self) -> tuple[float, float]:
        """Sees that day, and gives what `score(1)` would have."""


class ModelForecaster:
    def __init__(
        self, model: SV | FactorSV | PanicFSV, method: Method, data: Data, day: int, seed: int
    ) -> None:
        self._data, self._day, self._seed = data, day, seed
        past = data.rows(0, day)
        self._posterior = fit(
            model, past.returns, method, seed=seed, progress=False, **past.regressors()
        )

    def outlook(
        self, horizon: int, weights: np.ndarray, levels: tuple[float, ...]
    ) -> HorizonForecast:
        forecast, held = self._forecast(horizon), weights.any()
        risks = [
            (forecast.value_at_risk(weights, x), forecast.expected_shortfall(weights, x))
            if held
            else (math.nan, math.nan)
            for x in levels
        ]
        mean = forecast.mean().to_numpy().sum(0)
        return HorizonForecast(mean, forecast.covariance(None).to_numpy(), risks)

    def score(self, horizon: int) -> tuple[float, float]:
        rows = self._data.rows(self._day, self._day + horizon).returns.to_numpy(copy=True)
        rows[:-1] = np.nan
        value, error = self._forecast(horizon).log_prob(rows, standard_error=True)
        return float(value[-1]), float(error[-1])

    def advance(self) -> tuple[float, float]:
        today = self._data.rows(self._day, self._day + 1)
        self._posterior = self._posterior.update(today.returns, **today.regressors())
        self._day += 1
        assert self._posterior._track is not None
        scores = self._posterior._track.last_scores()
        return float(scores.log_score), float(scores.standard_error)

    def _forecast(self, horizon: int) -> Forecast:
        return self._posterior.forecast(
            horizon,
            covariates=self._data.rows(self._day, self._day + horizon).regressors()["covariates"],
            scenarios=_SCENARIOS,
            seed=stream_key(self._seed, f"forecast {self._day}"),
        )


class BaselineForecaster:
    """It estimates again on every day, and takes later days to be independent and alike."""

    def __init__(self, baseline: Baseline, window: int | None, data: Data, day: int) -> None:
        self._baseline, self._window, self._dates = baseline, window, data.returns.index
        self._y, self._factors = (torch.tensor(x.to_numpy()) for x in (data.returns, data.observed))
        self._day = day
        self._covariance = self._estimate(torch.full(2 * self._y.shape[1:], torch.nan))

    def outlook(
        self, horizon: int, weights: np.ndarray, levels: tuple[float, ...]
    ) -> HorizonForecast:
        covariance, normal = horizon * self._covariance.numpy(), NormalDist()
        sd = math.sqrt(weights @ covariance @ weights) or math.nan
        risks = [(-sd * (z := normal.inv_cdf(x)), sd * normal.pdf(z) / x) for x in levels]
        return HorizonForecast(np.zeros(len(covariance)), covariance, risks)

    def score(self, horizon: int) -> tuple[float, float]:
        y = self._y[self._day + horizon - 1]
        seen = ~y.isnan()
        lower = torch.linalg.cholesky(self._covariance[seen][:, seen])
        z = torch.linalg.solve_triangular(lower, y[seen, None], upper=False)
        spread = lower.diagonal().log().sum() + len(z) * math.log(2 * math.pi) / 2
        return -float(spread + z.square().sum() / 2), 0.0

    def advance(self) -> tuple[float, float]:
        result = self.score(1)
        self._day += 1
        self._covariance = self._estimate(self._covariance)
        return result

    def _estimate(self, before: torch.Tensor) -> torch.Tensor:
        rows = slice(max(self._day - (self._window or self._day), 0), self._day)
        # An asset that a moving window has all but lost keeps its last variance.
        known = (~self._y[rows].isnan()).sum(0) >= FEWEST_RETURNS
        matrix, places = before.double().diagonal().diag(), known.nonzero()
        if len(places):
            estimate = self._baseline._estimate(self._y[rows][:, known], self._factors[rows])
            matrix[places, places.T] = estimate
        lower, failed = torch.linalg.cholesky_ex(matrix)
        if failed or not (lower.diagonal().square() > 1e-12 * matrix.diagonal()).all():
            raise DataError(
                f"the covariance of {self._baseline!r} after {label(self._dates[self._day - 1])} "
                f"is singular: too few days count for {len(matrix):,} assets, or a column is "
                "constant or repeats others"
            )
        return matrix
