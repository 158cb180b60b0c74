"""The predictive distribution of the days after the sample."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

import pandas as pd
import torch
from torch import Generator, Tensor

from torchfsv._checks import require_memory, whole_number
from torchfsv._random import resolve_seed, stream
from torchfsv.distributions._process import Day, standard_normal
from torchfsv.models._problem import Solution
from torchfsv.models._structure import PREFIXES, process_of
from torchfsv.posterior import _matrices, _risk
from torchfsv.posterior._mean_path import MeanPath

_SCENARIOS = 20_000

# When the data say little about sigma, the mean of exp(h) is infinite, and one draw would decide
# its estimate. So a draw's expected variance, and a scenario's variance, count for at most this
# many times the median draw's. Neither limit binds on an ordinary posterior.
_LARGEST_EXPECTED, _LARGEST_SIMULATED = 50, 1000


class Forecast:
    """The returns of the next `horizon` days, in the units of the fitted returns.

    It averages over the posterior, so it carries the uncertainty of the parameters and of the
    current variances. Get one from `Posterior.forecast`. Steps count from 1.
    """

    def __init__(self, solution: Solution, horizon: int, seed: int, covariates: Any) -> None:
        self._horizon, self._assets, self._seed = horizon, solution.labels["assets"], seed
        self._generator = stream(seed, "samples")
        paths = ("h", "factor_h", "factors")
        self._draws = {
            name: x.flatten(0, 1) for name, x in solution.draws.items() if name not in paths
        }
        mu = self._draws["mu"]
        # With these in place, a model without factors needs no code of its own.
        for name in ("mu", "phi", "sigma", "h_last"):
            self._draws.setdefault(f"factor_{name}", mu[:, :0])
        self._draws.setdefault("loadings", mu.new_zeros(*mu.shape, 0))
        labels = solution.labels
        self._mean = MeanPath(
            self._draws, labels["regressors"], labels["covariates"], horizon, covariates
        )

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

    def covariance_draws(self, step: int = 1) -> Tensor:
        """(draws, assets, assets): for each posterior draw, one of the innovations' covariance."""
        states = self._states(1, stream(self._seed, "covariances"))
        own, factors = next(islice(states, self._steps(step)[0] - 1, None))[0]
        return _matrices.covariance_draws(self._draws["loadings"], factors[0].exp(), own[0].exp())

    def minimum_variance_weights(
        self, step: int | None = None, *, long_only: bool = False
    ) -> pd.Series:
        """The weights that sum to 1 and have the least variance under `covariance(step)`."""
        weights = _risk.minimum_variance(self.covariance(step).to_numpy(), long_only)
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
        generator = self._generator if seed is None else stream(resolve_seed(seed), "samples")
        total = len(self._draws["mu"])
        chosen = torch.randperm(total, generator=generator)[:count]
        loadings, lags = self._draws["loadings"][chosen], self._mean.lags[chosen]
        result = loadings.new_empty(count, self._horizon, len(self._assets))
        past: list[Tensor] = []
        for step, (_, days) in enumerate(self._states(-(-count // total), generator, chosen), 1):
            own, factors = (day.draw(generator) for day in days)
            surprise = own + torch.einsum("rdk,dik->rdi", factors, loadings)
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

    def _by_step(self, values: Tensor) -> pd.DataFrame:
        return pd.DataFrame(values.numpy(), pd.Index(self._steps(), name="step"), self._assets)

    def _expected_variance(self, prefix: str, step: int) -> Tensor:
        """(draws, components)"""
        start, ahead = (
            ("h_next", step - 1) if prefix + "h_next" in self._draws else ("h_last", step)
        )
        variance = process_of(self._draws, prefix).expected_variance(
            self._draws[prefix + start], ahead
        )
        # A factor's variance means something only together with the size of its loadings.
        size = self._draws["loadings"].square().sum(1).clamp(min=1e-300) if prefix else 1
        return variance.minimum(_LARGEST_EXPECTED * (variance * size).median(0).values / size)

    def _moments(self, steps: range) -> tuple[Tensor, Tensor]:
        """The covariance of the returns summed over `steps`, as `_matrices.covariance` takes it."""
        loadings, means = self._draws["loadings"], self._mean.mean(steps)
        columns = [(means - means.mean(0))[..., None]]
        own, common = torch.zeros_like(means), torch.zeros_like(self._draws["factor_mu"])
        for origin in self._mean.origins(steps):
            residual, factors = (self._expected_variance(prefix, origin) for prefix in PREFIXES)
            if (response := self._mean.response(steps, origin)) is None:
                own, common = own + residual, common + factors
            else:
                own = own + response.square() * residual
                columns.append(response[..., None] * loadings * factors.sqrt()[:, None])
        return torch.cat([*columns, loadings * common.sqrt()[:, None]], 2), own.mean(0)

    def _states(
        self, repeats: int, generator: Generator, chosen: Tensor | slice = slice(None)
    ) -> Iterator[tuple[list[Tensor], list[Day]]]:
        """Each step's log-variances and days, of residuals and factors: (repeats, draws, ...)."""
        source = {name: x[chosen] for name, x in self._draws.items() if x.dim() == 2}
        processes, states = [process_of(source, prefix) for prefix in PREFIXES], []
        for prefix, process in zip(PREFIXES, processes, strict=True):
            h = source.get(prefix + "h_next", source[prefix + "h_last"]).expand(repeats, -1, -1)
            known = prefix + "h_next" in source
            states.append(h if known else process.advance(h, standard_normal(h, generator)))
        for _ in self._steps():
            days = [p.day(h, generator) for p, h in zip(processes, states, strict=True)]
            yield states, days
            states = [day.next_h for day in days]

    def _portfolio(self, weights: Any) -> tuple[Tensor, Tensor]:
        """The mean and sd of the portfolio's return in each scenario.

        Given the variances that return is normal, so only they are simulated. Every call uses the
        same scenarios, so that the risks of two portfolios differ by no noise of their own.
        """
        w, steps = _risk.as_weights(weights, self._assets), self._steps()
        mean, variance = self._mean.mean(steps) @ w, w.new_zeros(())
        scenarios = self._states(-(-_SCENARIOS // len(mean)), stream(self._seed, "risk"))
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
