"""The predictive distribution of the days after the sample."""

from typing import Any, Literal, overload

import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchfsv._utils import flag, whole_number
from torchfsv.data import as_rows
from torchfsv.filtering import Estimate
from torchfsv.posterior import _matrices, _risk
from torchfsv.posterior._matrices import DrawnParts
from torchfsv.posterior._predictor import Predictor
from torchfsv.posterior._risk import NormalMixture


class Forecast:
    """The returns of the next `horizon` days, in the units of the fitted returns.

    It averages over the posterior, so it carries the uncertainty of the parameters and of the
    current variances. Get one from `Posterior.forecast`.

    Steps count from 1. A `step` outside the horizon raises a `ValueError`, and one that is not a
    whole number a `TypeError`.
    """

    def __init__(self, predictor: Predictor, /) -> None:
        self._predictor = predictor
        self._assets = predictor.assets
        self._last_portfolio: tuple[Tensor, NormalMixture] | None = None

    def __repr__(self) -> str:
        return f"Forecast({len(self._assets)} assets, horizon={self.horizon})"

    @property
    def horizon(self) -> int:
        """How many days ahead the forecast goes."""
        return self._predictor.horizon

    def mean(self) -> pd.DataFrame:
        """Return the expected return of each step, steps × assets."""
        return self._by_step([self._predictor.mean(step) for step in self._single_steps()])

    def volatility(self) -> pd.DataFrame:
        """Return the sd of each step's return, steps × assets."""
        return self._by_step([self._predictor.volatility(step) for step in self._single_steps()])

    def covariance(self, step: int | None = 1) -> pd.DataFrame:
        """Compute the covariance of the returns, without simulation.

        Args:
            step: a step, or `None` for the sum of the returns over the horizon.

        Returns:
            The matrix, assets × assets.

        Raises:
            TooLargeError: if the matrix would not fit in memory.
        """
        parts = self._predictor.covariance_parts(self._predictor.steps(step))
        return _matrices.by_assets(_matrices.covariance(parts), self._assets)

    def correlation(self, step: int | None = 1) -> pd.DataFrame:
        """Compute the correlations of the returns.

        Args:
            step: a step, or `None` for the sum of the returns over the horizon.

        Returns:
            The correlations of `covariance(step)`, assets × assets.

        Raises:
            TooLargeError: if the matrix would not fit in memory.
        """
        return _matrices.correlation(self.covariance(step))

    def precision(self, step: int | None = 1) -> pd.DataFrame:
        """Compute the precision matrix of the returns.

        Args:
            step: a step, or `None` for the sum of the returns over the horizon.

        Returns:
            The inverse of `covariance(step)`, assets × assets.

        Raises:
            TooLargeError: if the matrix would not fit in memory.
        """
        return _matrices.inverse(self.covariance(step))

    def covariance_draws(self, step: int = 1) -> Tensor:
        """Simulate the covariance of a step's innovations. Every call gives the same draws.

        Args:
            step: which day ahead.

        Returns:
            The matrices, (draws, assets, assets). After the fit of an `SV` or a `FactorSV`, there
            is one for each posterior draw.

        Raises:
            TooLargeError: if the matrices would not fit in memory.
        """
        return _matrices.covariance_draws(self._drawn_parts(step))

    def precision_draws(self, step: int = 1) -> Tensor:
        """Simulate the precision matrix of a step's innovations, by Woodbury's identity.

        Args:
            step: which day ahead.

        Returns:
            The inverses of `covariance_draws(step)`, (draws, assets, assets).

        Raises:
            TooLargeError: if the matrices would not fit in memory.
        """
        return _matrices.precision_draws(self._drawn_parts(step))

    @overload
    def log_prob(self, observed: Any, *, standard_error: Literal[False] = False) -> Tensor: ...
    @overload
    def log_prob(self, observed: Any, *, standard_error: Literal[True]) -> Estimate: ...
    def log_prob(self, observed: Any, *, standard_error: bool = False) -> Tensor | Estimate:
        """Estimate the log density of each step's returns, given the sample but no earlier step.

        Args:
            observed: a row for each of the first steps. Named columns are matched by name. An asset
                that is absent or NaN is integrated out.
            standard_error: whether to give the Monte Carlo errors too.

        Returns:
            A value for each row. With `standard_error`, an `Estimate` of the values and the errors.

        Raises:
            DataError: if the rows are not numbers, or have a column that was not fitted.
            TypeError: if `standard_error` is not a boolean.
            ValueError: if there are more rows than steps.
        """
        table = as_rows(observed, self._assets, "observed returns")
        if len(table) > self.horizon:
            raise ValueError(f"there are {len(table)} rows, but the horizon is {self.horizon}")
        rows = torch.tensor(table.to_numpy())
        by_step = [self._predictor.log_density(y, step) for step, y in enumerate(rows, 1)]
        values = torch.stack([estimate.value for estimate in by_step])
        if not flag("standard_error", standard_error):
            return values
        return Estimate(values, torch.stack([estimate.standard_error for estimate in by_step]))

    def distribution(self, step: int = 1) -> Distribution:
        """Give one step's returns as a torch distribution, which Pyro also accepts.

        Args:
            step: which day ahead.

        Returns:
            A distribution of vectors, (assets). It samples in float64 from torch's global
            generator. Its `log_prob` is differentiable in the value, and integrates out any NaN.

        Raises:
            ValueError: if `step` is outside the horizon.
        """
        from torchfsv.posterior._predictive import Predictive  # Pyro is slow to import

        return Predictive(self._predictor, self._predictor.steps(step).start)

    def minimum_variance_weights(
        self, step: int | None = None, *, long_only: bool = False
    ) -> pd.Series:
        """Find the portfolio with the least variance under `covariance(step)`.

        Args:
            step: a step, or `None` for the sum of the returns over the horizon.
            long_only: whether to forbid negative weights.

        Returns:
            A weight for each asset. They sum to 1.

        Raises:
            TooLargeError: if the covariance matrix would not fit in memory.
        """
        weights = _risk.minimum_variance_portfolio(self.covariance(step).to_numpy(), long_only)
        return pd.Series(weights, index=self._assets, name="weight")

    def target_return_weights(
        self, target: float, step: int | None = None, *, expected: Any = None
    ) -> pd.Series:
        """Find the portfolio with the least variance among those with an expected return.

        Args:
            target: the portfolio's expected return, in the units of the returns.
            step: a step, or `None` for the sum of the returns over the horizon.
            expected: each asset's expected return over the same steps. By default it is the
                model's, which must then have a mean.

        Returns:
            A weight for each asset. They sum to 1, and may be negative.

        Raises:
            ValueError: if `target` is not a finite number, an asset has no expected return, or all
                assets have the same.
            DataError: if `expected` is not numbers, or names an asset that was not fitted.
            TooLargeError: if the covariance matrix would not fit in memory.
        """
        steps = self._predictor.steps(step)
        if expected is None:
            mean = self._predictor.mean(steps).numpy()
        else:
            mean = as_rows(expected, self._assets, "expected returns").to_numpy()[0]
        weights = _risk.target_return_portfolio(self.covariance(step).to_numpy(), mean, target)
        return pd.Series(weights, index=self._assets, name="weight")

    def value_at_risk(self, weights: Any = None, level: float = 0.01) -> float:
        """Estimate the loss over the horizon that is exceeded with probability `level`.

        The loss is minus the weighted sum of returns over assets and steps. Every call uses the
        same scenarios.

        Args:
            weights: an array in the assets' order; or a Series or dict by name, where an absent
                asset has weight 0; or `None` for equal weights that sum to 1.
            level: the probability of the tail, above 0 and at most 0.5.

        Returns:
            The loss, in the units of the returns.

        Raises:
            ValueError: if `level` is out of range, or the weights do not match the assets, are not
                finite or are all 0.
        """
        level = _risk.as_level(level)
        return -self._portfolio(weights).quantile(level)

    def expected_shortfall(self, weights: Any = None, level: float = 0.01) -> float:
        """Estimate the mean loss beyond `value_at_risk`, from the same scenarios.

        Args:
            weights: as for `value_at_risk`.
            level: the probability of the tail, above 0 and at most 0.5.

        Returns:
            The mean loss, in the units of the returns.

        Raises:
            ValueError: if `level` is out of range, or the weights do not match the assets, are not
                finite or are all 0.
        """
        level = _risk.as_level(level)
        return -self._portfolio(weights).tail_mean(level)

    def sample(self, draws: int = 1, *, seed: int | None = None) -> Tensor:
        """Simulate the returns of the whole horizon.

        Args:
            draws: how many paths.
            seed: makes the call repeatable. Without it, each call gives new paths.

        Returns:
            The returns, (draws, horizon, assets).

        Raises:
            ValueError: if `draws` is below 1.
            TooLargeError: if the result would not fit in memory.
        """
        return self._predictor.sample(whole_number("draws", draws, 1), seed)

    def _single_steps(self) -> list[range]:
        return [self._predictor.steps(step) for step in self._predictor.steps()]

    def _by_step(self, rows: list[Tensor]) -> pd.DataFrame:
        steps = pd.Index(self._predictor.steps(), name="step")
        return pd.DataFrame(torch.stack(rows).numpy(), steps, self._assets)

    def _drawn_parts(self, step: int) -> DrawnParts:
        return self._predictor.drawn_parts(self._predictor.steps(step).start)

    def _portfolio(self, weights: Any) -> NormalMixture:
        """Return the law of a portfolio's return. The last is kept, for another measure of risk."""
        checked = _risk.as_weights(weights, self._assets)
        if self._last_portfolio is not None:
            last_weights, mixture = self._last_portfolio
            if torch.equal(last_weights, checked):
                return mixture
        mixture = self._predictor.portfolio(checked)
        self._last_portfolio = (checked, mixture)
        return mixture


def assets_of(forecast: Forecast) -> pd.Index:
    """Return the names of a forecast's assets."""
    return forecast._assets
