"""Draws of the scenarios in which some returns y come about, however rare that is.

Few of a model's scenarios explain a crash, so weighting them by its density would leave only noise.
Sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006) gets there in stages. Each takes a step
along a `Bridge` of milder events, resamples the scenarios, and moves them by Metropolis steps.

A scenario is one of the model's starting draws, and a row of standard normals z. A move proposes
sqrt(1 - s²) z + s noise (Cotter, Roberts, Stuart and White, 2013), or another start. Both keep the
prior, so only the event's density decides.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfsv.distributions import standard_normal, standard_uniform, uniform_integers

ISLANDS = 4
"""The particles are resampled within this many equal groups. Were they one, all could come to share
an ancestor, and their error would not show."""

_EFFECTIVE_SHARE = 0.5
_MOVES_PER_STAGE = 5
_LAST_MOVES = 12
_MOST_STAGES = 60
_LEAST_STEP = 0.01
_NEW_START_SHARE = 0.3
_BEST_ACCEPTANCE = 0.3
_BISECTIONS = 12
_BLUR = 0.25
"""The blur's sd as a share of the event's size. With more, a heavy tail splits the scenarios into
those that explain the event and those that leave it to the blur."""
_END = 2.0


class Particles(NamedTuple):
    """Scenarios with equal weights."""

    starts: Tensor
    """(particles): each one's place among the model's starting draws."""
    normals: Tensor
    """(particles, size)"""

    def take(self, chosen: Tensor | slice) -> "Particles":
        """Return some of them."""
        return Particles(self.starts[chosen], self.normals[chosen])


class GivenLaw(NamedTuple):
    """The normal law of the given returns, in each particle."""

    mean: Tensor
    """(particles, given)"""
    covariance: Tensor
    """(particles, given, given)"""
    log_weight: Tensor
    """(particles): what turns the law of the normals into the model's."""


class Bridge:
    """Events that lead from the forecast's `mean` and `covariance` of some returns to their `y`.

    Each is a point that is seen through a normal blur. As the time goes from 0 to 1, the point goes
    from the mean to y. From 1 to 2, the blur shrinks to nothing. Powers of the density would not
    do: they favour the causes that a scenario leaves normal over those that it draws.
    """

    def __init__(self, mean: Tensor, covariance: Tensor, y: Tensor) -> None:
        self._mean = mean
        self._covariance = covariance
        self._gap = y - mean
        self._size = float(self._gap @ torch.linalg.solve(covariance, self._gap)) ** 0.5

    def log_density(self, law: GivenLaw, time: float) -> Tensor:
        """Return each particle's log density of the event at that time, less a constant."""
        progress = min(time, 1)
        # The blur's covariance is a multiple of the forecast's. It starts so wide that the first
        # event says little, and otherwise follows the event's size in sds, out and back.
        at_start = (1 - progress) * len(self._gap)
        blur = at_start + (_BLUR * self._size * min(time, _END - time)) ** 2
        lower, failures = torch.linalg.cholesky_ex(law.covariance + blur * self._covariance)
        surprise = self._mean + progress * self._gap - law.mean
        z = torch.linalg.solve_triangular(lower, surprise[..., None], upper=False)
        log_sd = lower.diagonal(dim1=1, dim2=2).log().sum(1)
        value = law.log_weight - log_sd - z.square().sum((1, 2)) / 2
        return value.where(value.isfinite() & (failures == 0), -1e300)


class Tempered(NamedTuple):
    """The result of `temper`."""

    particles: Particles
    ancestors: Tensor
    """(particles): each one's place among the first particles."""
    has_stalled: bool
    """Whether the stages ran out, or the moves shrank to almost nothing."""

    def standard_error(self, values: Tensor) -> Tensor:
        """Estimate the Monte Carlo error of the mean of `values`, (particles, variables).

        The descendants of one ancestor are dependent, so they count as one cluster (Chan and Lai,
        2013). It cannot see a cause of the event that no particle found.
        """
        deviations = (values - values.mean(0)) / len(values)
        by_ancestor = torch.zeros_like(values).index_add_(0, self.ancestors, deviations)
        return torch.linalg.vector_norm(by_ancestor, dim=0)


def temper(
    simulate: Callable[[Particles], GivenLaw],
    bridge: Bridge,
    first: Particles,
    *,
    start_count: int,
    generator: Generator,
) -> Tempered:
    """Take the `first` particles, which are draws from the model, to the end of the bridge."""
    sampler = _Sampler(simulate, bridge, first, start_count, generator)
    stages = 0
    while sampler.time < _END:
        stages += 1
        sampler.advance(sampler.next_time() if stages < _MOST_STAGES else _END)
        for _ in range(_MOVES_PER_STAGE if sampler.time < _END else _LAST_MOVES):
            sampler.move()
    has_stalled = stages == _MOST_STAGES or sampler.step < _LEAST_STEP
    return Tempered(sampler.particles, sampler.ancestors, has_stalled)


class _Sampler:
    """Particles that follow the model, given the bridge's event at some `time`."""

    def __init__(
        self,
        simulate: Callable[[Particles], GivenLaw],
        bridge: Bridge,
        first: Particles,
        start_count: int,
        generator: Generator,
    ) -> None:
        self._simulate = simulate
        self._bridge = bridge
        self._start_count = start_count
        self._generator = generator
        self.time = 0.0
        self.step = 0.8
        self.particles = first
        self.ancestors = torch.arange(len(first.starts), device=first.starts.device)
        self._law = simulate(first)
        self._log_density = torch.zeros_like(self._law.log_weight)

    def next_time(self) -> float:
        """Return about the latest time at which half of the particles would be effective."""

        def is_reachable(time: float) -> bool:
            effective = ISLANDS**2 / self._weights(time).square().sum()
            return bool(effective >= _EFFECTIVE_SHARE * len(self._log_density))

        if is_reachable(_END):
            return _END
        earlier = self.time
        later = _END
        for _ in range(_BISECTIONS):
            middle = (earlier + later) / 2
            if is_reachable(middle):
                earlier = middle
            else:
                later = middle
        return (earlier + later) / 2

    def advance(self, time: float) -> None:
        """Go on to a later time, by systematic resampling."""
        cumulative = self._weights(time).cumsum(1)
        size = cumulative.shape[1]
        points = (torch.arange(size, device="cpu") + self._uniform(ISLANDS)[:, None]) / size
        within = torch.searchsorted(cumulative, points).clamp(max=size - 1)
        chosen = (within + size * torch.arange(ISLANDS, device="cpu")[:, None]).flatten()
        self.time = time
        self.particles = self.particles.take(chosen)
        self.ancestors = self.ancestors[chosen]
        self._law = GivenLaw(*(x[chosen] for x in self._law))
        self._log_density = self._bridge.log_density(self._law, time)

    def move(self) -> None:
        """Give each particle one Metropolis step, and adapt the size of the next."""
        starts, normals = self.particles
        count = len(starts)
        jumps = self._uniform(count) < (_NEW_START_SHARE if self._start_count > 1 else 0)
        other_starts = uniform_integers(0, self._start_count, (count,), self._generator)
        step = self.step * (~jumps).double()[:, None]
        noise = standard_normal(normals, self._generator).mul_(step)
        proposal = Particles(
            starts=other_starts.where(jumps, starts),
            normals=noise.addcmul_((1 - step.square()).sqrt(), normals),
        )
        law = self._simulate(proposal)
        log_density = self._bridge.log_density(law, self.time)
        accepted = self._uniform(count).log() < log_density - self._log_density
        present = (*self.particles, *self._law, self._log_density)
        for old, new in zip(present, (*proposal, *law, log_density), strict=True):
            old[accepted] = new[accepted]

        acceptance = float(accepted[~jumps].double().mean())
        self.step = min(1, self.step * math.exp(2 * (acceptance - _BEST_ACCEPTANCE)))

    def _weights(self, time: float) -> Tensor:
        """Return the weights that lead to that time, (islands, particles). Each row sums to 1."""
        gain = self._bridge.log_density(self._law, time) - self._log_density
        return gain.view(ISLANDS, -1).softmax(1)

    def _uniform(self, count: int) -> Tensor:
        return standard_uniform((count,), self._generator, torch.float64)
