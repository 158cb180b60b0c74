"""The forecasts of a `PanicFSV`."""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Generator, Tensor

from torchfsv.distributions import Noise, Process, standard_normal
from torchfsv.filtering import Estimate, PanicState, draw_regimes, log_mean
from torchfsv.models import PANIC, next_regime
from torchfsv.ops.internal import predict_regimes
from torchfsv.posterior._drawn_days import with_panic_loadings
from torchfsv.posterior._last_day import LastDay
from torchfsv.posterior._predictor import (
    ALL,
    ForecastSettings,
    ModelPredictor,
    VarianceSources,
    spread_places,
)
from torchfsv.risk import (
    CovarianceParts,
    DrawnParts,
    MeanFactors,
    MeanPath,
    Normal,
    NormalDay,
    Scenarios,
)

_DRAWN_MATRICES = 1024


class PanicPredictor(ModelPredictor):
    """Forecasts from the filter's cloud, whose draws of the parameters stand for the posterior."""

    def __init__(self, last_day: LastDay, settings: ForecastSettings) -> None:
        names = last_day.solution.labels["factors"]
        super().__init__(settings, names.append(names.map(PANIC.key)))
        self._state: PanicState = last_day.filter.state
        self._parameters = self._state.parameters
        self._h, self._regime_probs = self._parameters.unpack(self._state.cloud)

    @property
    def start_count(self) -> int:
        """There is a start for each particle of each draw."""
        return self._regime_probs.shape[:2].numel()

    def mean(self, steps: range) -> Tensor:
        return (len(steps) * self._parameters.mean).mean(0)

    def covariance_parts(self, steps: range) -> CovarianceParts:
        """Return the covariance of the draws' means, plus each step's expected covariance."""
        shared = self._mean_covariance(steps) + self._factor_covariances(steps).sum(0)
        # The root is of the correlations, so that assets of very different sizes keep their digits.
        specific = self._specific_variance(steps)
        sd = (shared.diagonal() + specific).sqrt()[:, None]
        eigenvalues, vectors = torch.linalg.eigh(shared / (sd * sd.T))
        return (sd * vectors * eigenvalues.clamp(min=0).sqrt())[None], specific

    def mean_factors(self, steps: range) -> MeanFactors:
        """An asset's loading on a panic factor counts by the root of its chance of a panic."""
        loadings = self._parameters.loadings.mean(0).repeat(1, 2)
        variance = sum(self._expected_variance(step).median(1).values.mean(0) for step in steps)
        by_asset = self._factor_covariances(steps).diagonal(dim1=1, dim2=2).T
        assert isinstance(variance, Tensor)
        return MeanFactors(loadings.sign() * (by_asset / variance).sqrt(), variance)

    def variance_sources(self, weights: Tensor, steps: range) -> VarianceSources:
        return VarianceSources(
            factors=self._factor_covariances(steps) @ weights @ weights,
            specific=self._specific_variance(steps) @ weights.square(),
            mean=self._mean_covariance(steps) @ weights @ weights,
        )

    def innovation_variance(self, step: int) -> Tensor:
        steps = self.steps(step)
        return self._factor_covariances(steps).sum(0).diagonal() + self._specific_variance(steps)

    def simulate(self, starts: Tensor, noise: Noise, assets: Tensor | slice = ALL) -> Scenarios:
        def normal(variance: Tensor) -> Normal:
            return Normal(torch.zeros_like(variance[None, :1]), variance[None])

        days = (
            NormalDay(
                loadings=day.loadings[:, assets],
                factors=normal(day.factor_variance),
                residuals=normal(day.residual_variance[:, assets]),
            )
            for day in self._simulate_parts(starts, noise)
        )
        mean = self._parameters.mean[:, assets][self._draws_of(starts)]
        return Scenarios((1, len(starts)), MeanPath.constant(mean, self.horizon), days)

    def _mean_covariance(self, steps: range) -> Tensor:
        means = len(steps) * self._parameters.mean
        deviations = means - means.mean(0)
        return deviations.T @ deviations / len(means)

    def _specific_variance(self, steps: range) -> Tensor:
        return len(steps) * self._parameters.residual_variance.mean(0)

    def _expected_variance(self, step: int) -> Tensor:
        return self._parameters.process.expected_variance(self._h, step)

    def _factor_covariances(self, steps: range) -> Tensor:
        """Return each factor's part of those steps' covariance, (factors, assets, assets)."""
        parameters = self._parameters
        total = self._h.new_zeros(())
        for step in steps:
            regime_probs = predict_regimes(self._regime_probs, parameters.stay[:, None, None], step)
            total = total + parameters.factor_covariances(
                self._expected_variance(step), regime_probs
            )
        return total

    def _log_density(self, y: Tensor, step: int) -> Estimate:
        return log_mean(self._state.log_density(y, step, self.settings.seed))

    def _draw_parts(self, step: int, generator: Generator) -> DrawnParts:
        starts = spread_places(self.start_count, _DRAWN_MATRICES, generator)
        return next(islice(self._simulate_parts(starts, generator), step - 1, None))

    def _risk_scenarios(self, generator: Generator) -> Iterator[Scenarios]:
        yield self._path_scenarios(self.settings.scenarios, generator)

    def _draws_of(self, starts: Tensor) -> Tensor:
        return starts // self._regime_probs.shape[1]

    def _simulate_parts(self, starts: Tensor, noise: Noise) -> Iterator[DrawnParts]:
        """Yield each step's loadings [B, D B] and variances, with the scenarios as the draws."""
        parameters = self._parameters
        draws = self._draws_of(starts)
        particles = starts % self._regime_probs.shape[1]
        by_draw = parameters.process
        process = Process(
            mu=by_draw.mu[draws, 0], phi=by_draw.phi[draws, 0], sigma=by_draw.sigma[draws, 0]
        )
        loadings = parameters.loadings[draws]
        stay = parameters.stay[draws, None]
        residual_variance = parameters.residual_variance[draws]
        regimes = self._regime_probs.shape[2]

        h = self._h[draws, particles]
        regime = draw_regimes(self._regime_probs[draws, particles], noise)[:, None]
        for _ in self.steps():
            h = process.advance(h, standard_normal(h, noise))
            regime = next_regime(regime, stay, regimes, noise)
            yield DrawnParts(
                loadings=with_panic_loadings(loadings, parameters.panicking(regime[:, 0])),
                factor_variance=h.exp(),
                residual_variance=residual_variance,
            )
