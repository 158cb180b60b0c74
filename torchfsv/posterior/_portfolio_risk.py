"""The risk of one portfolio under a forecast, and where it comes from."""

from functools import cached_property

import pandas as pd
import torch
from torch import Tensor

from torchfsv._utils import ForecastWarning, positive_number, warn
from torchfsv.posterior._predictor import Predictor
from torchfsv.risk import (
    CompoundedTail,
    NormalMixture,
    Slopes,
    compounded_tail,
    matrices,
    portfolio_gradient,
    portfolio_moments,
)

MEASURES = ("volatility", "value_at_risk", "expected_shortfall")

_LARGEST_DECIMAL_SD = 0.1
"""Returns whose median sd in a step is above this are unlikely to be decimals."""
_LARGEST_DRAW_SHARE = 0.05
_NEGLIGIBLE_SHARE = 1e-12


class PortfolioRisk:
    """The portfolio with those `weights`, (assets). Its return is their sum with the returns'."""

    def __init__(self, predictor: Predictor, weights: Tensor) -> None:
        self.weights = weights
        self._predictor = predictor
        self._tails: dict[tuple[float, float], CompoundedTail] = {}

    @cached_property
    def law(self) -> NormalMixture:
        """The law of the return over the horizon, with a component for each scenario."""
        batches = [portfolio_moments(x, self.weights) for x in self._predictor.risk_scenarios()]
        mean, variance = map(torch.cat, zip(*batches, strict=True))
        return NormalMixture(mean, variance.sqrt())

    def contributions(self, measure: str, level: float) -> Tensor:
        """Return each weight times the derivative of one of the `MEASURES` in it, (assets)."""
        if measure == "value_at_risk":
            gradient = -self._gradient(self.law.quantile_slopes(level))
        elif measure == "expected_shortfall":
            gradient = -self._gradient(self.law.tail_mean_slopes(level))
        else:
            parts = self._predictor.covariance_parts(self._predictor.steps())
            covariances = matrices.covariance_with(parts, self.weights)
            gradient = _over(covariances, (covariances @ self.weights).sqrt())
        return self.weights * gradient + 0.0  # a weight of 0 would give -0

    def attribution(self, steps: range) -> pd.DataFrame:
        """Return the table of `Forecast.attribution`."""
        predictor = self._predictor
        sources = predictor.variance_sources(self.weights, steps)
        names = [*predictor.factor_names, "specific"]
        variance = torch.cat([sources.factors, sources.specific[None]])
        if sources.mean.abs() > _NEGLIGIBLE_SHARE * variance.sum():
            names.append("mean")
            variance = torch.cat([variance, sources.mean[None]])
        exposure = torch.full_like(variance, torch.nan)
        exposure[: len(sources.factors)] = self.weights @ predictor.mean_factors(steps).loadings
        columns = {
            "exposure": exposure,
            "variance": variance,
            "volatility": _over(variance, variance.sum().sqrt()),
            "share": _over(variance, variance.sum()),
        }
        index = pd.Index(names, name="source", tupleize_cols=False)
        return pd.DataFrame({name: x.numpy() for name, x in columns.items()}, index)

    def compounded_value_at_risk(self, level: float, scale: float | None) -> float:
        """Return the value at risk of the portfolio if it is bought and held."""
        return -self._compounded_tail(level, scale).quantile

    def compounded_shortfall(self, level: float, scale: float | None) -> float:
        """Return the mean loss beyond `compounded_value_at_risk`."""
        tail = self._compounded_tail(level, scale)
        if (self.weights < 0).any() and not tail.largest_share < _LARGEST_DRAW_SHARE:
            warn(
                "one scenario decides much of the compounded expected shortfall, since a short "
                "position's loss has no bound. Use the value at risk, or a shorter horizon",
                ForecastWarning,
            )
        return -tail.mean

    def _compounded_tail(self, level: float, scale: float | None) -> CompoundedTail:
        predictor = self._predictor
        scale = self._default_scale() if scale is None else positive_number("scale", scale)
        if (level, scale) not in self._tails:
            self._tails[level, scale] = compounded_tail(
                predictor.risk_scenarios(),
                self.weights,
                self.law,
                level=level,
                scale=scale,
                generator=predictor.stream("compounding"),
            )
        return self._tails[level, scale]

    def _default_scale(self) -> float:
        sds = self._predictor.unconditional.innovation_variance(1).sqrt()
        sd = float(sds.median().maximum(sds[self.weights != 0].median()))
        if sd > _LARGEST_DECIMAL_SD:
            warn(
                f"compounding reads the returns as decimals, so their median sd of {sd:.3g} means "
                f"{sd:.0%} a step. If they are in percent, pass scale=100; if not, scale=1",
                ForecastWarning,
            )
        return 1.0

    def _gradient(self, slopes: Slopes) -> Tensor:
        """Go through the scenarios of `law` again, and sum their gradients in the weights."""
        gradient = torch.zeros_like(self.weights)
        first = 0
        for scenarios in self._predictor.risk_scenarios():
            repeats, draws = scenarios.shape
            batch = slice(first, first + repeats * draws)
            of_batch = Slopes(slopes.mean[batch], slopes.variance[batch])
            gradient += portfolio_gradient(scenarios, self.weights, of_batch)
            first = batch.stop
        return gradient


def _over(parts: Tensor, total: Tensor) -> Tensor:
    """Divide by a total, which is 0 only if every return that the portfolio holds is given."""
    return parts / total if total > 0 else torch.zeros_like(parts)
