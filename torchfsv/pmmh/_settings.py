"""The settings of PMMH."""

from dataclasses import KW_ONLY, dataclass

from torchfsv._utils import PathLike, positive_number, whole_number
from torchfsv.ops.internal import MOST_PARTICLES

_LEAST_COUNTS = {"draws": 1, "warmup": 0, "filters": 1, "chains": 1, "thin": 1}


@dataclass(frozen=True)
class PMMH:
    """Particle marginal Metropolis-Hastings, for `fit(method=...)` with a `PanicFSV` or an `SV`.

    It is exact for any number of particles.

    Args:
        draws: how many draws each chain keeps.
        warmup: how many iterations come first. The proposals adapt during these alone.
        particles: how many each filter has. By default, warm-up chooses enough that the
            log-likelihood's estimate has a variance near 1.
        filters: how many independent filters are averaged for each estimate.
        chains: how many chains run.
        thin: iterations from one kept draw to the next.
        checkpoint: a file that the run is saved to, and resumed from if it exists.
        checkpoint_every: seconds from one save to the next.

    Raises:
        TypeError: if a count is not a whole number.
        ValueError: if a count, or `checkpoint_every`, is out of range.
    """

    draws: int = 5000
    warmup: int = 2500
    particles: int | None = None
    filters: int = 1
    _: KW_ONLY
    chains: int = 4
    thin: int = 1
    checkpoint: PathLike | None = None
    checkpoint_every: float = 60.0

    def __post_init__(self) -> None:
        for name, least in _LEAST_COUNTS.items():
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least))
        if self.particles is not None:
            particles = whole_number("particles", self.particles, 1, MOST_PARTICLES)
            object.__setattr__(self, "particles", particles)
        positive_number("checkpoint_every", self.checkpoint_every)
