"""The forecast of a panic model."""

from collections.abc import Iterator
from itertools import islice

import pandas as pd
import torch
from torch import Generator, Tensor

from torchfsv._utils import random_stream
from torchfsv.distributions import Process, standard_normal
from torchfsv.filtering import PanicState, dense_parts, draw_regimes
from torchfsv.models import next_regime
from torchfsv.ops.internal import predict_regimes
from torchfsv.posterior._forecast import Forecast
from torchfsv.posterior._mean_path import Future

_MATRICES = 1024
Parts = tuple[Tensor, Tensor, Tensor]
"""By scenario: the loadings [B, D B], their factors' variances, and the residuals'."""


class PanicForecast(Forecast):
    """It starts from the filter's cloud, whose sets stand for the posterior."""

    def __init__(
        self,
        state: PanicState,
        labels: dict[str, pd.Index],
        horizon: int,
        seed: int,
        future: Future,
        scenarios: int,
    ) -> None:
        self._now, self._sets = state, state.sets
        self._h, self._odds = state.sets.unpack(state.cloud)
        draws = state.sets.draws | {"coefficients": state.sets.mean[..., None]}
        labels = labels | {"regressors": pd.Index(["constant"])}
        super().__init__(draws, labels, None, horizon, seed, future, scenarios)

    def _moments(self, steps: range) -> tuple[Tensor, Tensor]:
        sets = self._sets
        spread = len(steps) * (sets.mean - sets.mean.mean(0))
        total = spread.T @ spread / sets.count
        for step in steps:
            odds = predict_regimes(self._odds, sets.stay[:, None, None], step)
            total = total + sets.covariance(sets.process.expected_variance(self._h, step), odds)
        return dense_parts(total)

    def _log_densities(self, y: Tensor, step: int) -> Tensor:
        return self._now.log_density(y, step, self._seed)

    def _matrix_parts(self, step: int) -> Parts:
        days = self._simulate(_MATRICES, random_stream(self._seed, "covariances"))[1]
        return next(islice(days, self._steps(step)[0] - 1, None))

    def _sample(self, count: int, generator: Generator) -> Tensor:
        (mean, days), rows = self._simulate(count, generator), []
        for loadings, factors, own in days:
            f, u = (x.sqrt() * standard_normal(x, generator) for x in (factors, own))
            rows.append(mean + (loadings @ f[..., None])[..., 0] + u)
        return torch.stack(rows, 1)

    def _scenario_moments(self, w: Tensor) -> tuple[Tensor, Tensor]:
        mean, days = self._simulate(self._scenarios, random_stream(self._seed, "risk"))
        parts = (((w @ x).square() * factors).sum(1) + own @ w.square() for x, factors, own in days)
        return self._horizon * (mean @ w), sum(parts, w.new_zeros(())).sqrt()

    def _simulate(self, count: int, generator: Generator) -> tuple[Tensor, Iterator[Parts]]:
        """Each scenario's daily mean, and its days. They take the particles in random turn."""
        sets, (_, particles, regimes) = self._sets, self._odds.shape
        order = torch.randperm(sets.count * particles, generator=generator)
        places = order[torch.arange(count) % len(order)]
        chosen, particle = places // particles, places % particles

        def days() -> Iterator[Parts]:
            mu, phi, sigma = sets.table[chosen].unbind(1)
            process, loadings = Process(mu, phi, sigma), sets.loadings[chosen]
            h, regime = (
                self._h[chosen, particle],
                draw_regimes(self._odds, generator)[chosen, particle],
            )
            for _ in self._steps():
                h = process.advance(h, standard_normal(h, generator))
                regime = next_regime(regime, sets.stay[chosen], regimes, generator)
                both = torch.cat([loadings, sets.struck(regime)[..., None] * loadings], 2)
                yield both, h.exp(), sets.variance[chosen]

        return sets.mean[chosen], days()
