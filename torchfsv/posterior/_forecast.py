"""The predictive distribution of the days after the sample."""

import math
from collections.abc import Callable, Iterator
from itertools import islice, product
from typing import Any, Literal, overload

import pandas as pd
import torch
from torch import Generator, Tensor
from torch.distributions import Distribution

from torchfsv._utils import flag, random_stream, require_memory, resolve_seed, whole_number
from torchfsv.data import as_rows
from torchfsv.distributions import ConditionalReturn, standard_normal
from torchfsv.filtering import Estimate, FilterState, log_mean
from torchfsv.inference import cap_variance_draws
from torchfsv.models import PREFIXES, process_of
from torchfsv.posterior import _matrices, _risk
from torchfsv.posterior._mean_path import Future, MeanPath

# As `cap_variance_draws` does for expected variances, for each scenario's.
_LARGEST_SIMULATED = 1000
_REPEATS = 8


class Forecast:
    """The returns of the next `horizon` days, in the units of the fitted returns.

    It averages over the posterior, so it carries the uncertainty of the parameters and of the
    current variances. Get one from `Posterior.forecast`. Steps count from 1.
    """

    def __init__(
        self,
        draws: dict[str, Tensor],
        labels: dict[str, pd.Index],
        state: Callable[[], FilterState] | None,
        horizon: int,
        seed: int,
        future: Future,
        scenarios: int,
    ) -> None:
        """`draws` are (draws, ...). With `h_next_sd`, a draw's `h_next` is a Gaussian's mean."""
        self._horizon, self._assets, self._seed = horizon, labels["assets"], seed
        self._labels, self._state, self._future = labels, state, future
        self._generator, self._scenarios = random_stream(seed, "samples"), scenarios
        self._draws, mu = dict(draws), draws["mu"]
        # With these in place, a model without factors needs no code of its own.
        for prefix, name in product(PREFIXES, ("mu", "phi", "sigma", "h_last")):
            self._draws.setdefault(prefix + name, mu[:, :0])
        self._draws.setdefault("loadings", mu.new_zeros(*mu.shape, 0))
        self._mean = self._mean_path(self._draws)
        self._last_portfolio: tuple[Tensor, tuple[Tensor, Tensor]] | None = None

    def __repr__(self) -> str:
        return f"Forecast({len(self._assets)} assets, horizon={self._horizon})"

    @property
    def horizon(self) -> int:
        return self._horizon

    def mean(self) -> pd.DataFrame:
        """The expected return of each step, steps × assets."""
        return self._by_step(
            torch.stack([self._mean.mean(self._steps(s)).mean(0) for s in self._steps()])
        )

    def volatility(self) -> pd.DataFrame:
        """The sd of each step's return, steps × assets."""
        parts = (self._moments(self._steps(step)) for step in self._steps())
        variances = [columns.square().sum(2).mean(0) + own for columns, own in parts]
        return self._by_step(torch.stack(variances).sqrt())

    def covariance(self, step: int | None = 1) -> pd.DataFrame:
        """Of that step's returns, assets × assets. For `None`, of their sum over the horizon."""
        return _matrices.covariance(*self._moments(self._steps(step)), self._assets)

    def correlation(self, step: int | None = 1) -> pd.DataFrame:
        """The correlations of `covariance(step)`."""
        return _matrices.correlation(self.covariance(step))

    def precision(self, step: int | None = 1) -> pd.DataFrame:
        """The inverse of `covariance(step)`."""
        return _matrices.inverse(self.covariance(step))

    def covariance_draws(self, step: int = 1) -> Tensor:
        """(draws, assets, assets): for each posterior draw, one of the innovations' covariance."""
        return _matrices.covariance_draws(*self._matrix_parts(step))

    def precision_draws(self, step: int = 1) -> Tensor:
        """The inverses of `covariance_draws(step)`, by Woodbury's identity."""
        return _matrices.precision_draws(*self._matrix_parts(step))

    @overload
    def log_prob(self, observed: Any, *, standard_error: Literal[False] = False) -> Tensor: ...
    @overload
    def log_prob(self, observed: Any, *, standard_error: Literal[True]) -> Estimate: ...
    def log_prob(self, observed: Any, *, standard_error: bool = False) -> Tensor | Estimate:
        """The log density of each step's returns, given the sample but not the earlier steps.

        `observed` has a row for each of the first steps. Named columns are matched by name. An
        asset that is absent or NaN is integrated out. With `standard_error`, the result is the
        values and their Monte Carlo errors.
        """
        table = as_rows(observed, self._assets, "observed returns")
        if len(table) > self._horizon:
            raise ValueError(f"there are {len(table)} rows, but the horizon is {self._horizon}")
        results = [self._log_density(y, s) for s, y in enumerate(torch.tensor(table.to_numpy()), 1)]
        estimate = Estimate(*map(torch.stack, zip(*results, strict=True)))
        return estimate if flag("standard_error", standard_error) else estimate.value

    def distribution(self, step: int = 1) -> Distribution:
        """That step's returns, as a torch distribution that Pyro also accepts.

        It samples in float64 from torch's global generator. Its `log_prob` is differentiable in the
        value, and integrates out any NaN.
        """
        from torchfsv.posterior._predictive import Predictive  # Pyro is slow to import

        return Predictive(self, self._steps(step)[0])

    def minimum_variance_weights(
        self, step: int | None = None, *, long_only: bool = False
    ) -> pd.Series:
        """The weights that sum to 1 and have the least variance under `covariance(step)`."""
        weights = _risk.minimum_variance_portfolio(self.covariance(step).to_numpy(), long_only)
        return pd.Series(weights, index=self._assets, name="weight")

    def target_return_weights(
        self, target: float, step: int | None = None, *, expected: Any = None
    ) -> pd.Series:
        """The weights that sum to 1, have that expected return, and otherwise the least variance.

        `expected` gives each asset's expected return over the same steps. By default it is the
        model's, which must then have a mean.
        """
        mean = self._mean.mean(self._steps(step)).mean(0).numpy()
        if expected is not None:
            mean = as_rows(expected, self._assets, "expected returns").to_numpy()[0]
        weights = _risk.target_return_portfolio(self.covariance(step).to_numpy(), mean, target)
        return pd.Series(weights, index=self._assets, name="weight")

    def value_at_risk(self, weights: Any = None, level: float = 0.01) -> float:
        """The loss over the horizon that is exceeded with probability `level`.

        The loss is minus the weighted sum of returns over assets and steps. `weights` is an array
        in the assets' order; or a Series or dict by name, where an absent asset has weight 0; or
        `None` for equal weights that sum to 1.
        """
        level = _risk.as_level(level)
        return -_risk.quantile(*self._portfolio(weights), level)

    def expected_shortfall(self, weights: Any = None, level: float = 0.01) -> float:
        """The mean loss beyond `value_at_risk`."""
        level = _risk.as_level(level)
        return -_risk.tail_mean(*self._portfolio(weights), level)

    def sample(self, draws: int = 1, *, seed: int | None = None) -> Tensor:
        """Simulated returns, (draws, horizon, assets). Without a seed, each call gives new ones."""
        count = whole_number("draws", draws, 1)
        require_memory(
            8 * count * (self._horizon + 16) * len(self._assets),
            f"{count:,} draws of {self._horizon:,} days and {len(self._assets):,} assets",
            "Lower draws or horizon",
        )
        generator = (
            self._generator if seed is None else random_stream(resolve_seed(seed), "samples")
        )
        return self._sample(count, generator)

    def _sample(self, count: int, generator: Generator) -> Tensor:
        total = len(self._draws["mu"])
        chosen = torch.randperm(total, generator=generator)[:count]
        loadings, lags = self._draws["loadings"][chosen], self._mean.lags[chosen]
        result = loadings.new_empty(count, self._horizon, len(self._assets))
        past: list[Tensor] = []
        for step, (_, days) in enumerate(self._states(-(-count // total), generator, chosen), 1):
            surprise = _surprise(days, loadings, generator)
            for lag, earlier in enumerate(past):
                surprise += lags[..., lag] * earlier
            past = [surprise, *past][: lags.shape[2]]
            mean = self._mean.mean(self._steps(step))[chosen]
            result[:, step - 1] = (mean + surprise).flatten(0, 1)[:count]
        return result

    def _steps(self, step: int | None = None) -> range:
        if step is None:
            return range(1, self._horizon + 1)
        step = whole_number("step", step, 1, self._horizon)
        return range(step, step + 1)

    def _mean_path(self, draws: dict[str, Tensor]) -> MeanPath:
        return MeanPath(draws, len(self._labels["regressors"]), self._future)

    def _log_density(self, y: Tensor, step: int) -> Estimate:
        return log_mean(y.new_zeros(2) if y.isnan().all() else self._log_densities(y, step))

    def _log_densities(self, y: Tensor, step: int) -> Tensor:
        """Independent estimates."""
        assert self._state is not None
        state = self._state()
        means = enumerate(self._conditional_means(state, step))
        return torch.cat([state.log_density(y - x, step, self._seed + j) for j, x in means])

    def _conditional_means(self, state: FilterState, step: int) -> Tensor:
        """(repeats, sets, assets). Under an `AR` mean, the innovations before that step are drawn,
        independently of its log-variances."""
        steps, draws = self._steps(step), state.forecast_draws()
        means = (path := self._mean_path(draws)).mean(steps)[None]
        if step == 1 or not path.lags.shape[2]:
            return means
        other = Forecast(draws, self._labels, self._state, self._horizon, 0, self._future, 1)
        scenarios = other._states(_REPEATS, generator := random_stream(self._seed, "lags"))
        for origin, (_, days) in enumerate(islice(scenarios, step - 1), 1):
            response = path.response(steps, origin)
            assert response is not None
            means = means + response * _surprise(days, other._draws["loadings"], generator)
        return means

    def _matrix_parts(self, step: int) -> tuple[Tensor, Tensor, Tensor]:
        repeats = _REPEATS if "h_next_sd" in self._draws else 1
        states = self._states(repeats, random_stream(self._seed, "covariances"))
        own, factors = next(islice(states, self._steps(step)[0] - 1, None))[0]
        loadings = self._draws["loadings"].repeat(repeats, 1, 1)
        return loadings, factors.flatten(0, 1).exp(), own.flatten(0, 1).exp()

    def _by_step(self, values: Tensor) -> pd.DataFrame:
        return pd.DataFrame(values.numpy(), pd.Index(self._steps(), name="step"), self._assets)

    def _expected_variance(self, prefix: str, step: int) -> Tensor:
        """(draws, components)"""
        start, ahead = (
            ("h_next", step - 1) if prefix + "h_next" in self._draws else ("h_last", step)
        )
        process, sd = process_of(self._draws, prefix), self._draws.get(prefix + "h_next_sd", 0)
        variance = process.expected_variance(self._draws[prefix + start], ahead, sd)
        # A factor's variance means something only together with the size of its loadings.
        size = (
            self._draws["loadings"].square().sum(1).clamp(min=1e-300) if prefix == "factor_" else 1
        )
        return cap_variance_draws(variance, size, process.phi.abs() ** ahead * sd)

    def _moments(self, steps: range) -> tuple[Tensor, Tensor]:
        """The covariance of the returns summed over `steps`, as `_matrices.covariance` takes it."""
        loadings, means = self._draws["loadings"], self._mean.mean(steps)
        columns = [(means - means.mean(0))[..., None]]
        own, common = torch.zeros_like(means), torch.zeros_like(self._draws["factor_mu"])
        for origin in self._mean.origins(steps):
            residual, factors, shared = (self._expected_variance(x, origin) for x in PREFIXES)
            residual = residual * shared.prod(1, keepdim=True)
            if (response := self._mean.response(steps, origin)) is None:
                own, common = own + residual, common + factors
            else:
                own = own + response.square() * residual
                columns.append(response[..., None] * loadings * factors.sqrt()[:, None])
        return torch.cat([*columns, loadings * common.sqrt()[:, None]], 2), own.mean(0)

    def _states(
        self, repeats: int, generator: Generator, chosen: Tensor | slice = slice(None)
    ) -> Iterator[tuple[list[Tensor], list[ConditionalReturn]]]:
        """Each step's log-variances and days, of residuals and factors: (repeats, draws, ...)."""
        source = {name: x[chosen] for name, x in self._draws.items() if x.dim() == 2}
        processes, states = [process_of(source, prefix) for prefix in PREFIXES], []
        for prefix, process in zip(PREFIXES, processes, strict=True):
            h = source.get(prefix + "h_next", source[prefix + "h_last"]).expand(repeats, -1, -1)
            known = prefix + "h_next" in source
            if prefix + "h_next_sd" in source:
                h = h + source[prefix + "h_next_sd"] * standard_normal(h, generator)
            states.append(h if known else process.advance(h, standard_normal(h, generator)))
        for _ in self._steps():
            own, factors, common = (
                p.draw_day(h, generator) if h.numel() else ConditionalReturn(h, h, h)
                for p, h in zip(processes, states, strict=True)
            )
            if (g := states[2]).numel():
                own = own._replace(mean=own.mean * (g / 2).exp(), variance=own.variance * g.exp())
            yield [states[0] + g.sum(2, keepdim=True), states[1]], [own, factors]
            states = [own.next_h, factors.next_h, common.next_h]

    def _portfolio(self, weights: Any) -> tuple[Tensor, Tensor]:
        """The mean and sd of the portfolio's return in each scenario.

        Given the variances that return is normal, so only they are simulated. Every call uses the
        same scenarios, so that the risks of two portfolios differ by no noise of their own.
        """
        w = _risk.as_weights(weights, self._assets)
        if not (self._last_portfolio and torch.equal(self._last_portfolio[0], w)):
            self._last_portfolio = w, self._scenario_moments(w)
        return self._last_portfolio[1]

    def _scenario_moments(self, w: Tensor) -> tuple[Tensor, Tensor]:
        steps = self._steps()
        mean, variance = self._mean.mean(steps) @ w, w.new_zeros(())
        scenarios = self._states(
            -(-self._scenarios // len(mean)), random_stream(self._seed, "risk")
        )
        for step, (states, days) in enumerate(scenarios, 1):
            response = self._mean.response(steps, step)
            own = w if response is None else w * response
            exposures = own, (own[..., None] * self._draws["loadings"]).sum(1)
            for exposure, h, day in zip(exposures, states, days, strict=True):
                ceiling = h[0].median(0).values + math.log(_LARGEST_SIMULATED)
                limited = exposure * ((ceiling - h).clamp(max=0) / 2).exp()
                mean = mean + (limited * day.mean).sum(2)
                variance = variance + (limited.square() * day.variance).sum(2)
        return mean, variance.sqrt()


def assets_of(forecast: Forecast) -> pd.Index:
    """Return the names of a forecast's assets."""
    return forecast._assets


def _surprise(days: list[ConditionalReturn], loadings: Tensor, generator: Generator) -> Tensor:
    own, factors = (day.draw(generator) for day in days)
    return own + torch.einsum("rdk,dik->rdi", factors, loadings)
