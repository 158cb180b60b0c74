"""Which moves a sweep makes, and how many of each."""

import math
from typing import NamedTuple

from torchfsv.mcmc._inputs import SweepInputs
from torchfsv.mcmc._rows import States
from torchfsv.mcmc._support import TAIL_KERNELS
from torchfsv.models import VARIABLES

_FEW_ASSETS = 30
_SWEEPS_WITHOUT_TAIL_STEPS = 6
# Without ancestor sampling, each stretch of this many days gets the default number of particles.
_DAYS_PER_STRETCH = 2000
_MOST_STRETCHES = 16


class StateSampler(NamedTuple):
    """A way to draw the log-variances. All but `kind` are settings of conditional SMC."""

    kind: States
    particles: int = 0
    tilted: bool = False
    """Whether the proposal is fitted to the data, by efficient importance sampling."""
    ancestor_sampling: bool = False
    threshold: float = 0
    """The share of effective particles below which they are resampled. Without ancestor sampling,
    each resampling ties more of the path to the old one."""


STATE_SAMPLERS = {
    "mixture": StateSampler(States.MIXTURE),
    "pgas-eis": StateSampler(
        States.PARTICLES, particles=16, tilted=True, ancestor_sampling=True, threshold=0.8
    ),
    "pg-eis": StateSampler(States.PARTICLES, particles=16, tilted=True, threshold=0.3),
    "pgas-bootstrap": StateSampler(
        States.PARTICLES, particles=256, ancestor_sampling=True, threshold=0.5
    ),
    "multi-move": StateSampler(States.MULTI_MOVE),
}
"""By the value of `MCMC(states=...)`."""


class Plan(NamedTuple):
    """The moves of a sweep. Each field is the number of that name in csrc/bindings/sweep.hpp."""

    # Each of these four holds if it does for any component.
    heavy_tails: bool
    leverage: bool
    skewed: bool
    selecting: bool
    marginal: bool
    """Whether the loadings also move with the factors integrated out."""
    # These five are a `StateSampler`.
    state_sampler: States
    particles: int
    tilted: bool
    ancestor_sampling: bool
    threshold: float
    joint_steps: int
    """Steps of phi, sigma and rho, with the paths integrated out."""
    transport_steps: int
    """Steps of the same parameters, with the paths following."""
    tail_steps: int
    """Steps of nu and skew."""
    rounds: int
    """Passes of the moves that trade loadings against factors."""

    def opening(self, sweep: int) -> "Plan":
        """Return the plan for one of the first sweeps.

        The starting paths are too smooth and hug the returns, so they would drive sigma, nu and
        skew far out. The mixture forgets them soonest. Interweaving waits: it could reach a path's
        true level only by inflating sigma.
        """
        tail_steps = 0 if sweep < _SWEEPS_WITHOUT_TAIL_STEPS else self.tail_steps
        return self._replace(state_sampler=States.MIXTURE, transport_steps=0, tail_steps=tail_steps)


def plan_sweep(
    inputs: SweepInputs, states: str = "auto", particles: int | None = None, loadings: str = "auto"
) -> Plan:
    """Choose the moves for a model. The other arguments are those of `MCMC`."""
    tails = [TAIL_KERNELS[group.law] for group in inputs.groups]
    selected = {VARIABLES[name].quantity for name in inputs.structure.inclusion}
    sampler = _state_sampler(states, inputs.days)

    joint_steps = 2
    transport_steps = 4 if sampler.kind == States.MIXTURE else 12
    tail_steps = max(kernel.steps for kernel in tails)
    # A walk spends some of its steps on jumps to and from a spike.
    if "rho" in selected:
        joint_steps += 2
        transport_steps += 2
    if "skew" in selected:
        tail_steps += 1

    return Plan(
        heavy_tails=any(kernel.heavy_tails for kernel in tails),
        leverage=inputs.groups.has("rho"),
        skewed=any(kernel.skewed for kernel in tails),
        selecting=bool(selected),
        marginal=_draws_marginal_loadings(loadings, inputs),
        state_sampler=sampler.kind,
        particles=particles or sampler.particles,
        tilted=sampler.tilted,
        ancestor_sampling=sampler.ancestor_sampling,
        threshold=sampler.threshold,
        joint_steps=joint_steps,
        transport_steps=transport_steps,
        tail_steps=tail_steps,
        rounds=3,
    )


def _state_sampler(states: str, days: int) -> StateSampler:
    # Only multi-move rivals the mixture's speed: see docs/performance.md.
    sampler = STATE_SAMPLERS["mixture" if states == "auto" else states]
    if sampler.particles and not sampler.ancestor_sampling:
        # Its paths coalesce, so the early days of a long series would keep their old states.
        stretches = min(math.ceil(days / _DAYS_PER_STRETCH), _MOST_STRETCHES)
        return sampler._replace(particles=sampler.particles * stretches)
    return sampler


def _draws_marginal_loadings(loadings: str, inputs: SweepInputs) -> bool:
    if loadings == "auto":
        return bool(inputs.structure.anchors) or inputs.assets <= _FEW_ASSETS
    return loadings == "marginal"
