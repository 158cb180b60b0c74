"""Which moves a sweep makes, and how many of each."""

import math
from typing import NamedTuple

from torchfsv.mcmc._inputs import SweepInputs

_MIXTURE, _MULTI_MOVE, _PARTICLES = range(3)
_FEW_ASSETS = 30
_DAYS_PER_DEFAULT = 2000


class StateSampler(NamedTuple):
    kind: int
    particles: int = 0
    tilted: bool = False
    ancestor_sampling: bool = False
    threshold: float = 0
    """The share of effective particles below which they are resampled. Without ancestor sampling,
    each resampling ties more of the path to the old one."""


STATE_SAMPLERS = {
    "mixture": StateSampler(_MIXTURE),
    "pgas-eis": StateSampler(_PARTICLES, 16, True, True, 0.8),
    "pg-eis": StateSampler(_PARTICLES, 16, True, False, 0.3),
    "pgas-bootstrap": StateSampler(_PARTICLES, 256, False, True, 0.5),
    "multi-move": StateSampler(_MULTI_MOVE),
}


class Plan(NamedTuple):
    """In the order of csrc/bindings/sweep.hpp. The first three hold if any component has them."""

    heavy: bool
    leverage: bool
    skewed: bool
    selecting: bool
    common: bool
    marginal: bool
    kind: int
    particles: int
    tilted: bool
    ancestor_sampling: bool
    threshold: float
    joint_steps: int
    """Of phi, sigma and rho, with the paths integrated out."""
    transport_steps: int
    """Of the same, with the paths following."""
    tail_steps: int
    """Of nu and skew."""
    rounds: int
    """Passes of the moves that trade loadings against factors."""

    def opening(self, sweep: int) -> "Plan":
        """For the first sweeps. The starting paths are too smooth and hug the returns, so they
        would drive sigma, nu and skew far out. The mixture forgets them soonest. Interweaving
        waits: it could reach a path's true level only by inflating sigma."""
        tail_steps = self.tail_steps * (sweep >= 6)
        return self._replace(kind=_MIXTURE, transport_steps=0, tail_steps=tail_steps)


def plan_sweep(
    design: SweepInputs, states: str = "auto", particles: int | None = None, loadings: str = "auto"
) -> Plan:
    structure = design.structure
    present = {name.removeprefix("factor_") for name in structure.specs}
    selected = {name.removeprefix("factor_") for name in structure.inclusion}
    # Only multi-move rivals the mixture's speed: see docs/performance.md.
    sampler = STATE_SAMPLERS["mixture" if states == "auto" else states]
    if sampler.particles and not sampler.ancestor_sampling:
        # Its paths coalesce, so the early days of a long series would keep their old states.
        stretches = math.ceil(len(design.values) / _DAYS_PER_DEFAULT)
        sampler = sampler._replace(particles=sampler.particles * min(stretches, 16))
    tied = bool(structure.anchors) or design.assets <= _FEW_ASSETS
    return Plan(
        "nu" in present,
        "rho" in present,
        "skew" in present,
        bool(selected),
        structure.common,
        loadings == "marginal" or (loadings == "auto" and tied),
        *sampler._replace(particles=particles or sampler.particles),
        joint_steps=4 if "rho" in selected else 2,
        transport_steps=(4 if sampler.kind == _MIXTURE else 12) + 2 * ("rho" in selected),
        tail_steps=2 + 2 * ("skew" in present) + ("skew" in selected),
        rounds=3,
    )
