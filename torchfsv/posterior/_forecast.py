"""The predictive distribution of the days after the sample."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
import torch
from torch import Generator, Tensor

from torchfsv._checks import require_memory, whole_number
from torchfsv._random import resolve_seed, stream
from torchfsv.distributions._process import standard_normal
from torchfsv.models._model import process_of
from torchfsv.posterior import _matrices, _risk

_SCENARIOS = 20_000
_PREFIXES = ("", "factor_")


class Forecast:
    """The returns of the next `horizon` days, in the units of the fitted returns.

    It averages over the posterior, so it carries the uncertainty of the parameters and of the
    current variances. Get one from `Posterior.forecast`. Steps count from 1.
    """

    def __init__(self, draws: dict[str, Tensor], assets: pd.Index, horizon: int, seed: int) -> None:
        self._horizon, self._assets, self._seed = horizon, assets, seed
        self._generator = stream(seed, "samples")
        self._draws = {name: x.flatten(0, 1) for name, x in draws.items()}
        mu = self._draws["mu"]
        # With these in place, a model without factors or a mean needs no code of its own.
        for name in ("mu", "phi", "sigma", "h_last"):
            self._draws.setdefault(f"factor_{name}", mu[:, :0])
        self._draws.setdefault("loadings", mu.new_zeros(*mu.shape, 0))
        self._draws.setdefault("coefficients", mu.new_zeros(*mu.shape, 1))

    def __repr__(self) -> str:
        return f"Forecast({len(self._assets)} assets, horizon={self._horizon})"

    @property
    def horizon(self) -> int:
        return self._horizon

    def mean(self) -> pd.DataFrame:
        """The expected return of each step, steps × assets."""
        return self._by_step(self._draws["coefficients"].mean(0).T.repeat(self._horizon, 1))

    def volatility(self) -> pd.DataFrame:
        """The sd of each step's return, steps × assets."""
        parts = (self._moments(range(step, step + 1)) for step in self._steps())
        variances = [columns.square().sum(2).mean(0) + own for columns, own in parts]
        return self._by_step(torch.stack(variances).sqrt())

    def covariance(self, step: int | None = 1) -> pd.DataFrame:
        """Of that step's returns, assets × assets. For `None`, of their sum over the horizon."""
        return _matrices.covariance(*self._moments(self._steps(step)), self._assets)

    def correlation(self, step: int | None = 1) -> pd.DataFrame:
        """The correlations of `covariance(step)`."""
        return _matrices.correlation(self.covariance(step))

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
        chosen = torch.randperm(len(self._draws["mu"]), generator=generator)[:count]
        source = {name: x[chosen] for name, x in self._draws.items()}
        result = source["mu"].new_empty(count, self._horizon, len(self._assets))
        for step, variances in enumerate(self._variances(source, count, generator)):
            own, factors = (v.sqrt() * standard_normal(v, generator) for v in variances)
            common = torch.einsum("rdk,dik->rdi", factors, source["loadings"])
            result[:, step] = (source["coefficients"][..., 0] + common + own).flatten(0, 1)[:count]
        return result

    def _steps(self, step: int | None = None) -> range:
        if step is None:
            return range(1, self._horizon + 1)
        step = whole_number("step", step, 1, self._horizon)
        return range(step, step + 1)

    def _by_step(self, values: Tensor) -> pd.DataFrame:
        return pd.DataFrame(values.numpy(), pd.Index(self._steps(), name="step"), self._assets)

    def _moments(self, steps: range) -> tuple[Tensor, Tensor]:
        """The covariance of the returns summed over `steps`, as `_matrices.covariance` takes it."""
        variances = []
        for prefix in _PREFIXES:
            process, h = process_of(self._draws, prefix), self._draws[prefix + "h_last"]
            variances.append(sum((process.expected_variance(h, step) for step in steps), 0 * h))
        means = len(steps) * self._draws["coefficients"]
        columns = [self._draws["loadings"] * variances[1].sqrt()[:, None], means - means.mean(0)]
        return torch.cat(columns, 2), variances[0].mean(0)

    def _variances(
        self, source: dict[str, Tensor], count: int, generator: Generator
    ) -> Iterator[list[Tensor]]:
        """Each step's variances of residuals and factors, (repeats, draws, components).

        Every draw of `source` is repeated equally often, to give at least `count` scenarios.
        """
        repeats = -(-count // len(source["mu"]))
        processes = [process_of(source, prefix) for prefix in _PREFIXES]
        states = [source[prefix + "h_last"].expand(repeats, -1, -1) for prefix in _PREFIXES]
        for _ in self._steps():
            states = [p.advance(h, generator) for p, h in zip(processes, states, strict=True)]
            yield [p.variance(h, generator) for p, h in zip(processes, states, strict=True)]

    def _portfolio(self, weights: Any) -> tuple[Tensor, Tensor]:
        """The mean and sd of the portfolio's return in each scenario.

        Given the variances that return is normal, so only they are simulated. Every call uses the
        same scenarios, so that the risks of two portfolios differ by no noise of their own.
        """
        w = _risk.as_weights(weights, self._assets)
        exposure = (w @ self._draws["loadings"]).square()
        scenarios = self._variances(self._draws, _SCENARIOS, stream(self._seed, "risk"))
        variance = w.new_zeros(())
        for own, factors in scenarios:
            variance = variance + own @ w.square() + (factors * exposure).sum(2)
        mean = self._horizon * (self._draws["coefficients"][..., 0] @ w)
        return mean.expand_as(variance), variance.sqrt()
