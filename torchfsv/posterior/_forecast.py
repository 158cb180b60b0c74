"""The predictive distribution of the days after the sample."""

from typing import Any, Literal, overload

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchfsv._utils import ForecastWarning, cpu_tensor, first_few, flag, one_of, warn, whole_number
from torchfsv.data import as_rows, label
from torchfsv.filtering import Estimate
from torchfsv.posterior._conditional_predictor import ConditionalPredictor
from torchfsv.posterior._portfolio_risk import MEASURES, PortfolioRisk
from torchfsv.posterior._predictor import Predictor
from torchfsv.risk import (
    DrawnParts,
    FactorForm,
    LowRank,
    as_given_returns,
    as_level,
    as_weights,
    factor_form,
    matrices,
    minimum_variance_portfolio,
    target_return_portfolio,
)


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
        self._last_portfolio: PortfolioRisk | None = None

    def __repr__(self) -> str:
        given = self._assets[~self._predictor.given.isnan().numpy()]
        condition = f", given {first_few(given)}" if len(given) else ""
        return f"Forecast({len(self._assets)} assets, horizon={self.horizon}{condition})"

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
        return matrices.by_assets(matrices.covariance(parts), self._assets)

    def correlation(self, step: int | None = 1) -> pd.DataFrame:
        """Compute the correlations of the returns.

        Args:
            step: a step, or `None` for the sum of the returns over the horizon.

        Returns:
            The correlations of `covariance(step)`, assets × assets.

        Raises:
            TooLargeError: if the matrix would not fit in memory.
        """
        return matrices.correlation(self.covariance(step))

    def precision(self, step: int | None = 1) -> pd.DataFrame:
        """Compute the precision matrix of the returns.

        Args:
            step: a step, or `None` for the sum of the returns over the horizon.

        Returns:
            The inverse of `covariance(step)`, assets × assets.

        Raises:
            TooLargeError: if the matrix would not fit in memory.
        """
        return matrices.inverse(self.covariance(step))

    def factor_form(self, step: int | None = None) -> FactorForm:
        """Give the covariance as B F B' + diag(d), with no matrix of assets × assets.

        The variances are always those of `covariance(step)`, and for a `DynamicFSV` all else is
        too. The other models average over draws of the loadings, which no B of this width can
        match, so theirs is the nearest such form. docs/risk.md gives its error.

        Args:
            step: a step, or `None` for the sum of the returns over the horizon.

        Returns:
            The `exposures` B, the `factor_covariance` F and the `specific_variance` d.
        """
        predictor = self._predictor
        covariance = self._low_rank(step)
        factors = predictor.mean_factors(predictor.steps(step))
        return factor_form(covariance, factors, self._assets, predictor.factor_names)

    def conditional(self, returns: Any) -> "Forecast":
        """Give the forecast in a scenario, such as a fall of one market.

        The scenario moves the other assets' means, and a large one raises their volatilities too.
        One that the model all but rules out gives a `ForecastWarning`.

        Args:
            returns: a dict or a Series of some assets' returns, summed over the horizon, in the
                units of the fit.

        Returns:
            The forecast given those returns, and any that this one is given. It is simulated, so
            its means and covariances have Monte Carlo error.

        Raises:
            TypeError: if `returns` has no names.
            ValueError: if a name is unknown, repeated or already given, or a return is not finite.
            TooLargeError: if the scenarios would not fit in memory.
        """
        new = as_given_returns(returns, self._assets)
        old = self._predictor.given
        repeated = self._assets[(new.isfinite() & old.isfinite()).numpy()]
        if len(repeated):
            raise ValueError(f"this forecast is already given the return of {first_few(repeated)}")
        _warn_of_idle(self, new.isfinite(), "the scenario names")
        given = new.where(old.isnan(), old)
        return Forecast(ConditionalPredictor(self._predictor.unconditional, given))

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
        return matrices.covariance_draws(self._drawn_parts(step))

    def precision_draws(self, step: int = 1) -> Tensor:
        """Simulate the precision matrix of a step's innovations, by Woodbury's identity.

        Args:
            step: which day ahead.

        Returns:
            The inverses of `covariance_draws(step)`, (draws, assets, assets).

        Raises:
            TooLargeError: if the matrices would not fit in memory.
        """
        return matrices.precision_draws(self._drawn_parts(step))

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
        rows = cpu_tensor(table)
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
            A weight for each asset. They sum to 1. An asset that is not active has 0, as has one
            whose return is given.
        """
        held = self._choosable()
        covariance = self._low_rank(step).of_assets(held)
        return self._spread(minimum_variance_portfolio(covariance, long_only), held)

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
            A weight for each asset. They sum to 1, and may be negative. The same assets have 0 as
            in `minimum_variance_weights`.

        Raises:
            ValueError: if `target` is not a finite number, an asset has no expected return, or all
                assets have the same.
            DataError: if `expected` is not numbers, or names an asset that was not fitted.
        """
        steps = self._predictor.steps(step)
        if expected is None:
            mean = self._predictor.mean(steps).numpy()
        else:
            mean = as_rows(expected, self._assets, "expected returns").to_numpy()[0]
        held = self._choosable()
        covariance = self._low_rank(step).of_assets(held)
        return self._spread(target_return_portfolio(covariance, mean[held.numpy()], target), held)

    def value_at_risk(
        self,
        weights: Any = None,
        level: float = 0.01,
        *,
        compounded: bool = False,
        scale: float | None = None,
    ) -> float:
        """Estimate the loss over the horizon that is exceeded with probability `level`.

        The loss is minus the weighted sum of returns over assets and steps. Every call uses the
        same scenarios. A weight on an asset that is not active gives a `ForecastWarning`.

        Args:
            weights: an array in the assets' order; or a Series or dict by name, where an absent
                asset has weight 0; or `None` for equal weights on the active assets.
            level: the probability of the tail, above 0 and at most 0.5.
            compounded: whether the portfolio is bought and held. The returns must then be log
                returns. With x for their sums, the loss is minus the weighted sum of exp(x) - 1.
            scale: with `compounded`, what turns a decimal into the units of the returns: 100 for
                percent. By default 1, with a warning if the returns look too large for that.

        Returns:
            The loss, in the units of the returns.

        Raises:
            ValueError: if `level` is out of range, or the weights do not match the assets, are not
                finite or are all 0, or `scale` is given without `compounded`.
        """
        level = as_level(level)
        portfolio = self._portfolio(weights)
        if _is_compounded(compounded, scale):
            return portfolio.compounded_value_at_risk(level, scale)
        return -portfolio.law.quantile(level)

    def expected_shortfall(
        self,
        weights: Any = None,
        level: float = 0.01,
        *,
        compounded: bool = False,
        scale: float | None = None,
    ) -> float:
        """Estimate the mean loss beyond `value_at_risk`, from the same scenarios.

        Args:
            weights, level, compounded, scale: as for `value_at_risk`.

        Returns:
            The mean loss, in the units of the returns.

        Raises:
            ValueError: as for `value_at_risk`.
        """
        level = as_level(level)
        portfolio = self._portfolio(weights)
        if _is_compounded(compounded, scale):
            return portfolio.compounded_shortfall(level, scale)
        return -portfolio.law.tail_mean(level)

    def contributions(
        self, weights: Any = None, measure: str = "volatility", level: float = 0.01
    ) -> pd.Series:
        """Split a portfolio's risk over the horizon among its assets.

        An asset's part is its weight times the risk's derivative in that weight (Euler's rule). A
        hedge has a negative part.

        Args:
            weights: as for `value_at_risk`.
            measure: `"volatility"`, `"value_at_risk"` or `"expected_shortfall"`.
            level: the probability of the tail, for the last two.

        Returns:
            Each asset's part, in the units of the returns. They sum to the portfolio's risk.

        Raises:
            ValueError: if the measure is unknown, or as for `value_at_risk`.
        """
        one_of("measure", measure, MEASURES)
        parts = self._portfolio(weights).contributions(measure, as_level(level))
        return pd.Series(parts.numpy(), index=self._assets, name=measure)

    def attribution(self, weights: Any = None, step: int | None = None) -> pd.DataFrame:
        """Split a portfolio's variance among the factors and the assets' specific risk.

        The split among the factors depends on their rotation, which a model may leave open. Their
        total and the specific part do not.

        Args:
            weights: as for `value_at_risk`.
            step: a step, or `None` for the sum of the returns over the horizon.

        Returns:
            A row for each factor, and the row `"specific"`. If the model has a mean, the row
            `"mean"` is the part due to not knowing it. The columns are the portfolio's `exposure`
            to a factor, and each row's part of the `variance`, of the `volatility` and of 1, which
            is its `share`.

        Raises:
            ValueError: as for `value_at_risk`.
        """
        return self._portfolio(weights).attribution(self._predictor.steps(step))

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

    def _low_rank(self, step: int | None) -> LowRank:
        return LowRank.of_parts(self._predictor.covariance_parts(self._predictor.steps(step)))

    def _choosable(self) -> Tensor:
        """Return a mask of the assets that an optimised portfolio may hold."""
        held = self._predictor.settings.active & self._predictor.given.isnan()
        if not held.any():
            raise ValueError("the return of every active asset is given, so none is left to choose")
        return held

    def _spread(self, weights: np.ndarray, held: Tensor) -> pd.Series:
        """Return the weights of the `held` assets, with 0 for the others."""
        series = pd.Series(0.0, index=self._assets, name="weight")
        series[held.numpy()] = weights
        return series

    def _portfolio(self, weights: Any) -> PortfolioRisk:
        """Return a portfolio's risk. The last is kept, since another measure often follows."""
        checked = weights_of_portfolio(self, weights)
        last = self._last_portfolio
        if last is None or not torch.equal(last.weights, checked):
            last = self._last_portfolio = PortfolioRisk(self._predictor, checked)
        return last


def _is_compounded(compounded: bool, scale: float | None) -> bool:
    if not flag("compounded", compounded) and scale is not None:
        raise ValueError("only compounded=True uses a scale")
    return compounded


def weights_of_portfolio(forecast: Forecast, weights: Any) -> Tensor:
    """Check a user's weights, and return one for each asset. `None` means equal ones if active."""
    active = forecast._predictor.settings.active
    if weights is None:
        return active.double() / active.sum()
    checked = as_weights(weights, forecast._assets)
    _warn_of_idle(forecast, checked != 0, "the weights hold")
    return checked


def _warn_of_idle(forecast: Forecast, used: Tensor, opening: str) -> None:
    """Warn if an asset in the mask `used` is not active."""
    idle = forecast._assets[(used & ~forecast._predictor.settings.active).numpy()]
    if len(idle):
        warn(
            f"{opening} {first_few(map(label, idle))}, with no trade of late, as after a halt or a "
            "delisting. That risk rests on older days, and allows for no jump when trading resumes",
            ForecastWarning,
        )


def horizon_table(forecast: Forecast) -> pd.DataFrame:
    """Return the `mean` and the `volatility` of each asset's summed return over the horizon."""
    predictor = forecast._predictor
    steps = predictor.steps()
    columns = {"mean": predictor.mean(steps), "volatility": predictor.volatility(steps)}
    return pd.DataFrame({name: x.numpy() for name, x in columns.items()}, forecast._assets)


def assets_of(forecast: Forecast) -> pd.Index:
    """Return the names of a forecast's assets."""
    return forecast._assets
