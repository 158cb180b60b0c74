"""One task of a backtest: a fit, and the days until the next."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchfsv._utils import DataError, DataWarning, first_few, warn
from torchfsv.data import FEWEST_RETURNS, fittable, label
from torchfsv.engines import Method
from torchfsv.evaluation._baselines import Baseline
from torchfsv.evaluation._forecasters import (
    BaselineForecaster,
    Data,
    Forecaster,
    HorizonForecast,
    ModelForecaster,
)
from torchfsv.models import SV, FactorSV, PanicFSV
from torchfsv.posterior import minimum_variance_portfolio, target_return_portfolio

# An asset that has been missing for this long is taken to be delisted, and is not held.
_STALE_DAYS = 10
RISKS = ("value_at_risk", "expected_shortfall")


@dataclass(frozen=True)
class BacktestSettings:
    """The checked arguments of `backtest`. Days are positions in the returns."""

    model: SV | FactorSV | PanicFSV | Baseline
    method: Method
    start: int
    refit_every: int
    window: int | None
    horizons: tuple[int, ...]
    levels: tuple[float, ...]
    weights: tuple[float, ...] | None
    target_return: float | None
    long_only: bool

    @property
    def portfolios(self) -> list[str]:
        return ["portfolio", "minimum_variance"] + ["target"] * (self.target_return is not None)

    @property
    def columns(self) -> list[str]:
        risks = [f"{x}_{level:g}" for level in self.levels for x in RISKS]
        returns = [f"{name}_return" for name in self.portfolios]
        return ["log_score", "standard_error", "assets", *risks, *returns]

    def first_row(self, day: int) -> int:
        return max(day - (self.window or day), 0)


class Rows(NamedTuple):
    """By the first day of each forecast. NaN where its horizon passes the end of the data."""

    values: np.ndarray
    """(days, horizons, columns)"""
    weights: np.ndarray
    """(days, horizons, portfolios, assets)"""

    @classmethod
    def blank(cls, study: BacktestSettings, days: int, assets: int) -> "Rows":
        shape = days, len(study.horizons)
        return cls(
            np.full((*shape, len(study.columns)), np.nan),
            np.zeros((*shape, len(study.portfolios), assets)),
        )


def run_window(study: BacktestSettings, data: Data, day: int, seed: int) -> Rows:
    """Fits the rows before `day`, and forecasts from it until the next refit."""
    days = min(study.refit_every, len(data.returns) - day)
    result = Rows.blank(study, days, data.returns.shape[1])
    known = _known_assets(data, day)
    data = data._replace(returns=data.returns.loc[:, known])
    forecaster: Forecaster
    if isinstance(study.model, Baseline):
        forecaster = BaselineForecaster(study.model, study.window, data, day)
    else:
        forecaster = ModelForecaster(study.model, study.method, data, day, seed)
    y = data.returns.to_numpy()
    has_mean = getattr(study.model, "mean", None) is not None or isinstance(study.model, PanicFSV)
    average = None if has_mean else np.nanmean(y[:day], 0)

    for today, values, weights in zip(range(day, day + days), *result, strict=True):
        held = ~np.isnan(y[max(today - _STALE_DAYS, 0) : today]).all(0)
        held = held if held.any() else ~held
        fixed = (
            held / held.sum() if study.weights is None else np.array(study.weights)[known] * held
        )
        for place, horizon in enumerate(study.horizons):
            if len(future := y[today : today + horizon]) < horizon:
                break
            outlook = forecaster.outlook(horizon, fixed, study.levels)
            if average is not None:
                outlook = outlook._replace(mean=horizon * average)
            chosen = np.stack([fixed, *_optimal(study, outlook, held, horizon)])
            weights[place][:, known] = chosen
            returns = chosen @ np.nansum(future, 0) * (np.nan if np.isnan(future).all() else 1)
            values[place, 2:] = (~np.isnan(future[-1])).sum(), *np.ravel(outlook.risks), *returns
            if horizon > 1:
                values[place, :2] = forecaster.score(horizon)
        score = forecaster.advance()
        if study.horizons[0] == 1:
            values[0, :2] = score
        values[values[:, 2] == 0, :2] = np.nan
    return result


def _known_assets(data: Data, day: int) -> np.ndarray:
    past = data.returns.iloc[:day]
    known = fittable(past).to_numpy()
    if not known.any():
        raise DataError(
            f"no column has {FEWEST_RETURNS} returns in the window that ends on "
            f"{label(past.index[-1])}. Choose a later start or a longer window"
        )
    if not known.all():
        warn(
            f"these are constant or have fewer than {FEWEST_RETURNS} returns, so are left out "
            f"until a later refit: {first_few(map(label, past.columns[~known]))}",
            DataWarning,
        )
    return known


def _optimal(
    study: BacktestSettings, outlook: HorizonForecast, held: np.ndarray, horizon: int
) -> np.ndarray:
    covariance = outlook.covariance[np.ix_(held, held)]
    weights = np.zeros((len(study.portfolios) - 1, len(held)))
    weights[0, held] = minimum_variance_portfolio(covariance, study.long_only)
    if study.target_return is not None:
        target = horizon * study.target_return
        weights[1, held] = target_return_portfolio(covariance, outlook.mean[held], target)
    return weights
