"""The chains of PMMH: one iteration, and what warm-up tunes."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchfsv._utils import random_stream, stream_key
from torchfsv.distributions import standard_uniform
from torchfsv.pmmh._settings import PMMH
from torchfsv.pmmh._space import Space
from torchfsv.pmmh._target import Target

# The proposal.
_TARGET_ACCEPTANCE = 0.15
_STEP_DAMPING = 20
"""An iteration changes the log step size by the error in the acceptance rate over this."""
_EXTRA_DEGREES_OF_FREEDOM = 4
"""The t has this many more degrees of freedom than dimensions."""
_REFIT_EVERY = 50
_GUESS_WEIGHT = 3
"""How many draws the first guess of the variances counts for."""

# The number of particles.
_FIRST_PARTICLES = 64
_FEWEST_PARTICLES = 16
_MOST_PARTICLES = 4096
_PARTICLE_MULTIPLE = 16
_LARGEST_PARTICLE_CHANGE = 4
"""As a factor, in one round of a review."""
_REVIEW_ROUNDS = 3
_REPLICATES = 32
"""About how many estimates, over all chains, their variance is measured from."""
_FEWEST_REPLICATES_PER_CHAIN = 4

_HUGE = 1e300
"""Stands for infinity, so that differences are never NaN."""


@dataclass
class ChainState:
    """Everything that the next iteration depends on. The chains share the proposal."""

    point: Tensor
    """(chains, blocks, size), in the `Space`."""
    log_posterior: Tensor
    """(chains, blocks): the estimate with which the point was accepted."""
    trajectory: Tensor
    """(chains, blocks, trajectory size): from the filter behind that estimate."""
    accepted: Tensor
    """(chains, blocks): how many proposals have been accepted."""
    warmup_points: Tensor
    """(warmup, chains, blocks, size)"""
    centre: Tensor
    """(blocks, size): the location of the proposal's t."""
    scale_tril: Tensor
    """(blocks, size, size): the Cholesky factor of that t's scale matrix."""
    step_size: Tensor
    """(blocks), at most 1."""
    particles: Tensor
    """(): how many each filter has."""
    likelihood_variance: Tensor
    """(): the variance of the log-likelihood's estimate in the worst block, at the last review."""


class Chains:
    """All the chains of a run, which advance together.

    A proposal is a step of an autoregression that leaves a multivariate t unchanged (Grumitt,
    Karamanis and Seljak, 2024), and warm-up fits that t to the chains. A short step is a random
    walk, and one of length 1 is an independent draw.
    """

    def __init__(self, target: Target, space: Space, settings: PMMH, seed: int) -> None:
        self._target = target
        self._space = space
        self._settings = settings
        self._seed = seed
        self._nu = space.size + _EXTRA_DEGREES_OF_FREEDOM
        self._shortest_step = 1 / math.sqrt(max(space.size, 1))

        centre, self._guessed_sd = space.start(target.guesses())
        shape = (settings.chains, target.blocks, space.size)
        self.state = ChainState(
            point=centre + self._guessed_sd * _normal(shape, random_stream(seed, "start")),
            # The first iteration estimates these two.
            log_posterior=centre.new_empty(0),
            trajectory=centre.new_empty(0),
            accepted=centre.new_zeros(settings.chains, target.blocks),
            warmup_points=centre.new_zeros(settings.warmup, *shape),
            centre=centre,
            scale_tril=self._guessed_sd.diag_embed(),
            step_size=centre.new_full((target.blocks,), min(1, 2 * self._shortest_step)),
            particles=torch.tensor(settings.particles or _FIRST_PARTICLES, device="cpu"),
            likelihood_variance=centre.new_zeros(()),
        )

    @property
    def particles(self) -> int:
        return int(self.state.particles)

    def advance(self, iteration: int) -> None:
        """Run one iteration. Its noise depends only on the seed and on its number, from 0."""
        warmup = self._settings.warmup
        generator = random_stream(self._seed, f"iteration {iteration}")
        if iteration in (0, warmup // 8, warmup // 4, warmup // 2, warmup):
            self._review_particles(iteration, generator)
        log_ratio = self._metropolis_step(generator)
        if iteration < warmup:
            self._adapt_proposal(iteration, log_ratio)

    def _metropolis_step(self, generator: Generator) -> Tensor:
        """Accept or reject a proposal. Return the log acceptance ratio, (chains, blocks)."""
        state = self.state
        point, log_correction = self._propose(generator)
        log_posterior, trajectory = self._estimate(point, generator)
        log_ratio = (log_posterior - state.log_posterior + log_correction).nan_to_num(-math.inf)
        uniform = standard_uniform(log_ratio.shape, generator, log_ratio.dtype)
        accepted = uniform.log() < log_ratio
        state.log_posterior = log_posterior.where(accepted, state.log_posterior)
        state.point = point.where(accepted[..., None], state.point)
        state.trajectory = trajectory.where(accepted[..., None], state.trajectory)
        state.accepted += accepted
        return log_ratio

    def _propose(self, generator: Generator) -> tuple[Tensor, Tensor]:
        """Draw a proposal. Return it, and its part of the log acceptance ratio.

        In the coordinates z that make the t standard, with d dimensions and the step size s,

            z' = sqrt(1 - s²) z + s sqrt((nu + |z|²) / (2 g)) epsilon,    g ~ Gamma((nu + d) / 2).

        The step is reversible under the t, so its part of the ratio is t(z) / t(z').
        """
        state = self.state
        step = state.step_size
        centred = (state.point - state.centre)[..., None]
        old = torch.linalg.solve_triangular(state.scale_tril, centred, upper=False).squeeze(-1)
        power = (self._nu + self._space.size) / 2
        old_distance = self._nu + old.square().sum(2)
        gamma = torch._standard_gamma(0 * old_distance + power, generator)
        noise_sd = step * (old_distance / (2 * gamma)).sqrt()
        noise = noise_sd[..., None] * _normal(old.shape, generator)
        new = (1 - step**2).sqrt()[:, None] * old + noise
        new_distance = self._nu + new.square().sum(2)
        point = state.centre + (state.scale_tril @ new[..., None]).squeeze(-1)
        return point, power * (new_distance / old_distance).log()

    def _estimate(self, point: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """Return the log posterior, (chains, blocks), with the mean likelihood of several filters.

        Also return the trajectory of one of them, which is drawn by its likelihood.
        """
        filters = self._settings.filters
        values = self._space.values(point)
        log_prior = self._space.log_prior(point, values).sum(2)
        if filters > 1:
            values = {name: x.repeat_interleave(filters, 0) for name, x in values.items()}
        seed = torch.randint(2**62, (), generator=generator, device=generator.device)
        key = stream_key(int(seed), "filters")
        log_likelihoods, trajectories = self._target.estimate(values, self.particles, key)
        log_likelihoods = _impossible_unless_finite(log_likelihoods).unflatten(0, (-1, filters))
        trajectories = trajectories.unflatten(0, (-1, filters))

        gumbel = -torch.empty_like(log_likelihoods).exponential_(generator=generator).log()
        chosen = (log_likelihoods + gumbel).argmax(1, keepdim=True)
        trajectory = trajectories.take_along_dim(chosen[..., None], 1).squeeze(1)
        log_posterior = log_prior + log_likelihoods.logsumexp(1) - math.log(filters)
        return _impossible_unless_finite(log_posterior), trajectory

    def _adapt_proposal(self, iteration: int, log_ratio: Tensor) -> None:
        """Move the step size towards the target acceptance rate, and refit the t now and then."""
        state = self.state
        state.warmup_points[iteration] = state.point
        acceptance = log_ratio.clamp(max=0).exp().mean(0)
        gain = (acceptance - _TARGET_ACCEPTANCE) / _STEP_DAMPING
        # A sticky chain is no reason for tiny steps (Sherlock and others, 2015).
        state.step_size = (state.step_size * gain.exp()).clamp(self._shortest_step, 1)
        if (iteration + 1) % _REFIT_EVERY == 0:
            self._refit_proposal(state.warmup_points[iteration // 3 : iteration + 1])

    def _refit_proposal(self, history: Tensor) -> None:
        """Fit the t to earlier points, (iterations, chains, blocks, size).

        Each accepted move counts for part of a draw. The sample's variances are shrunk towards the
        first guess, and its covariance matrix towards those variances.
        """
        state = self.state
        size = self._space.size
        points = history.flatten(0, 1).transpose(0, 1)
        centre = points.mean(1)
        centred = points - centre[:, None]
        sample = centred.mT @ centred / points.shape[1]

        moves = (history[1:] != history[:-1]).any(3).sum((0, 1))
        weight = (moves * state.step_size**2 / 4)[:, None]
        variances = weight * sample.diagonal(dim1=1, dim2=2) + _GUESS_WEIGHT * self._guessed_sd**2
        variances = variances / (weight + _GUESS_WEIGHT)
        weight = weight[..., None]
        covariance = (weight * sample + size * variances.diag_embed()) / (weight + size)
        state.centre = centre
        state.scale_tril = torch.linalg.cholesky(covariance)

    def _review_particles(self, iteration: int, generator: Generator) -> None:
        """Measure the estimates' variance. During warm-up, also tune the particles to it."""
        state = self.state
        in_warmup = iteration < self._settings.warmup or iteration == 0
        if in_warmup and self._settings.particles is None:
            self._tune_particles(generator)
        else:
            self._measure_variance(generator)
        if in_warmup:
            state.log_posterior, state.trajectory = self._estimate(state.point, generator)

    def _tune_particles(self, generator: Generator) -> None:
        """Choose the particles for a variance near 1, which is best (Doucet and others, 2015).

        The variance is about inversely proportional to their number.
        """
        for _ in range(_REVIEW_ROUNDS):
            self._measure_variance(generator)
            before = self.particles
            variance = self.state.likelihood_variance
            change = float(variance.clamp(1 / _LARGEST_PARTICLE_CHANGE, _LARGEST_PARTICLE_CHANGE))
            wanted = _PARTICLE_MULTIPLE * math.ceil(before * change / _PARTICLE_MULTIPLE)
            self.state.particles.fill_(min(max(wanted, _FEWEST_PARTICLES), _MOST_PARTICLES))
            if before / 2 < self.particles < 2 * before:
                return

    def _measure_variance(self, generator: Generator) -> None:
        """Set `likelihood_variance`, from repeated estimates at the present points."""
        state = self.state
        replicates = max(_FEWEST_REPLICATES_PER_CHAIN, _REPLICATES // self._settings.chains)
        estimates = []
        for _ in range(replicates):
            log_posterior, _trajectory = self._estimate(state.point, generator)
            estimates.append(log_posterior)
        by_block = torch.stack(estimates).var(0).nanmean(0)
        state.likelihood_variance = by_block.nan_to_num(_HUGE).max()


def _impossible_unless_finite(log_density: Tensor) -> Tensor:
    return log_density.nan_to_num(nan=-_HUGE, posinf=-_HUGE, neginf=-_HUGE)


def _normal(shape: tuple[int, ...], generator: Generator) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64, device=generator.device)
