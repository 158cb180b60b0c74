"""A forecast, given some assets' returns over its horizon.

The scenarios of the variances are drawn given those returns, by `temper`, from the model of those
assets alone. In each, the factors and those assets' residuals are then drawn given the returns too.
The other assets follow from the factors, from any common volatility, and from noise of their own.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import pandas as pd
import torch
from torch import Generator, Tensor

from torchfsv._utils import ForecastWarning, first_few, require_memory, warn
from torchfsv.data import label
from torchfsv.distributions import standard_normal
from torchfsv.filtering import Estimate
from torchfsv.posterior._predictor import (
    LARGEST_SIMULATED,
    ModelPredictor,
    Predictor,
    VarianceSources,
    spread_places,
)
from torchfsv.risk import (
    ISLANDS,
    Bridge,
    CovarianceParts,
    DrawnDay,
    DrawnParts,
    GivenLaw,
    GivenSum,
    MeanFactors,
    Normal,
    NormalDay,
    OtherAssets,
    Particles,
    ReplayedNoise,
    Scenarios,
    ShapeRecorder,
    Tempered,
    matrices,
    temper,
)

_MOST_REPEATS = 8
"""A particle stands for up to this many scenarios, which differ in the draws of their factors."""
_QUICK_ENTRIES = 2**21
"""While all the noise is smaller than this, there are more particles and fewer repeats."""
_MOST_ENTRIES = 2**25
_FEWEST_PARTICLES = 500
_CELLS_PER_BATCH = 2**22
_COVARIANCE_DRAWS = 1000
_KNOWN_SD = 1e-9
"""A given asset keeps this share of its sd in the scenarios, so that a portfolio has a density."""
_LARGEST_SURPRISE = 8
"""In sds. Beyond it, one source explains the whole move, and the sampler can miss which."""
_LARGEST_ERROR = 0.1
"""The Monte Carlo error of a factor's mean, over that factor's sd."""


class ConditionalPredictor(Predictor):
    """The forecast of `model`, given the returns in `given`, (assets), that are not NaN."""

    def __init__(self, model: ModelPredictor, given: Tensor) -> None:
        super().__init__(model.settings, model.factor_names)
        self._model = model
        self._given = given
        self._places = (~given.isnan()).nonzero()[:, 0]
        self._y = given[self._places]
        # A trial run of one scenario shows how much noise the model takes, and in what shapes.
        recorder = ShapeRecorder()
        first_start = torch.zeros(1, dtype=torch.long, device="cpu")
        GivenSum(model.simulate(first_start, recorder, self._places))
        self._shapes = recorder.shapes

        columns, diagonal = model.covariance_parts(self.steps())
        covariance = matrices.covariance((columns[:, self._places], diagonal[self._places]))
        mean = model.mean(self.steps())[self._places]
        count, self._repeats = self._counts(recorder.size)
        generator = self.stream("tempering")
        first = Particles(
            starts=spread_places(model.start_count, count, generator),
            normals=standard_normal(given.new_empty(count, recorder.size), generator),
        )
        bridge = Bridge(mean, covariance, self._y)
        tempered = temper(
            self._given_law, bridge, first, start_count=model.start_count, generator=generator
        )
        self._particles = tempered.particles
        self._drawn_days = self._given_sum(self._particles).draw(self._y, self._repeats, generator)

        names = self.assets[self._places.numpy()]
        surprise = _describe_surprise(names, self._y - mean, covariance)
        fault = surprise or self._describe_noise(tempered)
        if fault is not None:
            warn(f"the scenario is too extreme: {fault}", ForecastWarning)

    @property
    def given(self) -> Tensor:
        return self._given

    @property
    def unconditional(self) -> ModelPredictor:
        return self._model

    def mean(self, steps: range) -> Tensor:
        mean = self._by_step.mean[steps.start - 1 : steps.stop - 1].sum(0)
        return self._given.where(self._is_known(steps), mean)

    def volatility(self, steps: range) -> Tensor:
        if len(steps) > 1:
            return super().volatility(steps)
        return self._by_step.variance[steps.start - 1].sqrt().masked_fill(self._is_known(steps), 0)

    def covariance_parts(self, steps: range) -> CovarianceParts:
        """Return the covariance of the scenarios' means, plus the mean of their variances."""
        means = []
        variances = []
        for scenarios in self.risk_scenarios():
            mean = scenarios.path.mean(steps)
            variance = mean.new_zeros(())
            for day, response in scenarios.summed_days(steps):
                mean = mean + response * day.mean()
                variance = variance + response.square() * day.residuals.variance[0]
            means.append(mean.flatten(0, 1))
            variances.append(variance)
        deviations = torch.cat(means)
        deviations -= deviations.mean(0)
        deviations[:, self._is_known(steps)] = 0
        return deviations[..., None], torch.cat(variances).mean(0).index_fill(0, self._places, 0)

    def mean_factors(self, steps: range) -> MeanFactors:
        return self._model.mean_factors(steps)

    def variance_sources(self, weights: Tensor, steps: range) -> VarianceSources:
        """The sources are now correlated, so each gets its covariance with their sum."""
        weights = weights.masked_fill(self._is_known(steps), 0)
        free_weights = weights.index_fill(0, self._places, 0)
        rows = []
        own_variances = []
        for scenarios in self.risk_scenarios():
            factors = residuals = own_variance = weights.new_zeros(())
            for day, response in scenarios.summed_days(steps):
                exposure = response * weights
                factors = factors + day.factors.mean * day.to_factors(exposure)
                residuals = residuals + (day.residuals.mean * exposure).sum(2, keepdim=True)
                own_variance = own_variance + day.moments(response * free_weights).variance[0]
            mean = (scenarios.path.mean(steps) @ weights)[:, None].expand_as(residuals)
            rows.append(torch.cat([factors, residuals, mean], 2).flatten(0, 1))
            own_variances.append(own_variance)
        sources = torch.cat(rows)
        sources = sources - sources.mean(0)
        shares = sources.sum(1) @ sources / len(sources)
        specific = shares[-2] + torch.cat(own_variances).mean()
        return VarianceSources(shares[:-2], specific, shares[-1])

    def _log_density(self, y: Tensor, step: int) -> Estimate:
        """Return log p(y, given) - log p(given). What `y` says of the given assets is not read."""
        if self.horizon > 1:
            raise ValueError(
                "a conditional forecast has a density only at the horizon 1. Use sample for the "
                "paths of a longer one"
            )
        joint = self._model.log_density(y.where(self._given.isnan(), self._given), step)
        marginal = self._model.log_density(self._given, step)
        error = joint.standard_error.hypot(marginal.standard_error)
        return Estimate(joint.value - marginal.value, error)

    def _draw_parts(self, step: int, generator: Generator) -> DrawnParts:
        """Return the innovations' mean squares in the scenarios, before the factors are drawn."""
        particles = self._some_particles(_COVARIANCE_DRAWS, generator)
        day = next(islice(self._all_assets(particles, generator).days, step - 1, None))
        factors, residuals = (x.variance[0] + x.mean[0].square() for x in day[1:])
        return DrawnParts(day.loadings.expand(len(factors), -1, -1), factors, residuals)

    def _path_scenarios(self, count: int, generator: Generator) -> Scenarios:
        particles = self._some_particles(count, generator)
        drawn = self._given_sum(particles).draw(self._y, 1, generator)
        return self._completed(particles, drawn, generator)

    def _risk_scenarios(self, generator: Generator) -> Iterator[Scenarios]:
        width = len(self.assets) * max(self._repeats, len(self.factor_names))
        size = max(1, _CELLS_PER_BATCH // width)
        for first in range(0, len(self._particles.starts), size):
            batch = slice(first, first + size)
            drawn = [DrawnDay(*(x[:, batch] for x in day)) for day in self._drawn_days]
            scenarios = self._completed(self._particles.take(batch), drawn, generator)
            yield scenarios._replace(days=map(_with_limited_residuals, scenarios.days))

    @cached_property
    def _by_step(self) -> Normal:
        """Each step's mean and variance, (steps, assets), from one pass through the scenarios."""
        # The sums are of the returns less the unconditional mean, which keeps a variance's digits.
        centre = torch.stack([self._model.mean(self.steps(step)) for step in self.steps()])
        total = torch.zeros_like(centre)
        squares = torch.zeros_like(centre)
        for scenarios in self.risk_scenarios():
            path = scenarios.path
            days: dict[int, Normal] = {}
            for step, day in zip(self.steps(), scenarios.days, strict=True):
                steps = self.steps(step)
                days[step] = Normal(day.mean(), day.residuals.variance)
                days = {origin: days[origin] for origin in path.origins(steps)}
                mean = path.mean(steps) - centre[step - 1]
                variance = centre.new_zeros(())
                for origin, innovation in days.items():
                    response = path.response(steps, origin)
                    mean = mean + response * innovation.mean
                    variance = variance + response.square() * innovation.variance
                total[step - 1] += mean.sum((0, 1))
                squares[step - 1] += (mean.square() + variance).sum((0, 1))
        count = self._repeats * len(self._particles.starts)
        shift = total / count
        return Normal(centre + shift, (squares / count - shift.square()).clamp(min=0))

    def _some_particles(self, count: int, generator: Generator) -> Particles:
        return self._particles.take(spread_places(len(self._particles.starts), count, generator))

    def _is_known(self, steps: range) -> Tensor:
        """Return a mask of the assets whose sum over those steps is given."""
        return ~self._given.isnan() & (len(steps) == self.horizon)

    def _given_sum(self, particles: Particles) -> GivenSum:
        noise = ReplayedNoise(particles.normals, self._shapes)
        return GivenSum(self._model.simulate(particles.starts, noise, self._places))

    def _given_law(self, particles: Particles) -> GivenLaw:
        noise = ReplayedNoise(particles.normals, self._shapes)
        total = GivenSum(self._model.simulate(particles.starts, noise, self._places))
        return GivenLaw(total.mean, total.covariance, noise.log_weight)

    def _all_assets(self, particles: Particles, generator: Generator) -> Scenarios:
        noise = ReplayedNoise(particles.normals, self._shapes, OtherAssets(self._places, generator))
        return self._model.simulate(particles.starts, noise)

    def _completed(
        self, particles: Particles, drawn: list[DrawnDay], generator: Generator
    ) -> Scenarios:
        """Return the particles' scenarios of all assets, in which what was `drawn` is known."""
        scenarios = self._all_assets(particles, generator)
        shape = (len(drawn[0].factors), len(particles.starts))

        def known(values: DrawnDay, day: NormalDay) -> NormalDay:
            mean = day.residuals.mean.expand(*shape, -1).clone()
            mean[..., self._places] = values.residuals
            variance = day.residuals.variance.expand(1, shape[1], -1).clone()
            variance[..., self._places] *= _KNOWN_SD**2
            factors = Normal(values.factors, torch.zeros_like(values.factors[:1]))
            return NormalDay(day.loadings, factors, Normal(mean, variance))

        return Scenarios(shape, scenarios.path, map(known, drawn, scenarios.days))

    def _counts(self, noise_size: int) -> tuple[int, int]:
        """Return how many particles and repeats. A long horizon or a wide panel has fewer."""
        scenarios = self.settings.scenarios
        is_quick = scenarios // 2 * noise_size <= _QUICK_ENTRIES
        repeats = 2 if is_quick else _MOST_REPEATS
        # A particle holds its noise, each day's draws and loadings, and the sums' covariance.
        given = len(self._places)
        factors = len(self.factor_names)
        by_day = repeats * (factors + given) + factors * given
        while_sampling = noise_size + self.horizon * by_day + given**2
        # A covariance of all assets keeps each repeat's mean returns.
        entries = max(while_sampling, repeats * len(self.assets))
        count = max(_FEWEST_PARTICLES, min(scenarios // repeats, _MOST_ENTRIES // entries))
        require_memory(
            32 * count * entries,
            f"A forecast of {self.horizon:,} days given {given:,} assets",
            "Shorten the horizon, or give fewer assets",
        )
        return count - count % ISLANDS, repeats

    def _describe_noise(self, tempered: Tempered) -> str | None:
        """Say so if the particles are too few to settle how much each factor moves."""
        sums = torch.stack([day.factors for day in self._drawn_days]).sum(0)
        error = tempered.standard_error(sums.mean(0))
        sd = (sums - sums.mean((0, 1))).square().mean((0, 1)).sqrt()
        if not tempered.has_stalled and (error <= _LARGEST_ERROR * sd).all():
            return None
        return (
            "it has rival causes that the simulation cannot weigh well, so the result is noisy. "
            "Give the returns of more assets to settle the cause, or raise the forecast's scenarios"
        )


def _with_limited_residuals(day: NormalDay) -> NormalDay:
    """Keep a wild draw of an asset with few returns from deciding its risk."""
    mean, variance = day.residuals
    limit = LARGEST_SIMULATED * variance.median(1, keepdim=True).values
    return day._replace(residuals=Normal(mean, variance.minimum(limit)))


def _describe_surprise(names: pd.Index, gap: Tensor, covariance: Tensor) -> str | None:
    """Say which given returns the model all but rules out, if any.

    `gap` is those returns less their forecast means, and `covariance` is their forecast's.
    """
    precision = torch.linalg.inv(covariance)
    alone = gap.abs() / covariance.diagonal().sqrt()
    beside_others = (precision @ gap).abs() / precision.diagonal().sqrt()
    surprise = alone.maximum(beside_others)
    extreme = names[(surprise > _LARGEST_SURPRISE).numpy()]
    if extreme.empty:
        return None
    others = ", alone or beside the other given returns" if len(gap) > 1 else ""
    return (
        f"the return of {first_few(map(label, extreme))} is up to {surprise.max():.3g} sds from "
        f"its forecast{others}. The result rests on the form of the model's tails, and not on "
        "data. Check that the returns are in the units of the fit. Then give those of more assets, "
        "or lengthen the horizon"
    )
