"""The settings of a run."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from torchfsv._utils import PathLike, checked_jobs, flag, one_of, positive_number, whole_number
from torchfsv.mcmc._plan import STATE_SAMPLERS
from torchfsv.ops.internal import MOST_PARTICLES


@dataclass(frozen=True)
class MCMC:
    """The settings of exact MCMC, for `fit(method=...)`.

    Args:
        draws: how many draws each chain keeps.
        warmup: how many sweeps come first, to tune the sampler and to forget its start.
        chains: by default 4, or up to 32 if there are so few series that they cost nothing more.
        thin: sweeps from one kept draw to the next.
        states: how the log-variances are drawn: `"auto"`, `"mixture"`, `"pgas-eis"`, `"pg-eis"`,
            `"pgas-bootstrap"` or `"multi-move"`. All are exact. docs/mcmc.md compares them.
        particles: for the three particle samplers. By default 16, or 256 for the bootstrap.
            `"pg-eis"` takes 16 for each 2,000 days.
        loadings: `"conditional"` draws them given the factors. `"marginal"` also draws them with
            the factors integrated out. `"auto"` does that where a loading is fixed at 1, or there
            are at most 30 assets.
        start: a `Posterior` of the same assets, or a dict of values named as in `Posterior.draws`,
            with `h` and `factor_h` for whole paths. By default, a static factor analysis.
        keep: the days whose states join the draws: `"last"`, `"all"` or a list of dates.
        matrices: whether `Posterior.moments` also covers covariances and correlations. That takes
            memory for days × assets² numbers.
        align: whether to give every draw's factors the same order and signs, where the model
            leaves those open.
        checkpoint: a file that the run is saved to, and resumed from if it exists.
        checkpoint_every: seconds from one save to the next.
        n_jobs: how many of joblib's workers share the chains, or -1 for all. By default it follows
            `joblib.parallel_config`, and without that the chains share torch's threads. A GPU runs
            all the chains itself.

    Raises:
        TypeError: if a count is not a whole number, or `matrices` or `align` is not a boolean.
        ValueError: if a number is out of range, a name is not among the choices, or `particles` is
            given for `states` that use none.
    """

    draws: int = 2000
    warmup: int = 500
    chains: int | None = None
    thin: int = 1
    states: str = "auto"
    particles: int | None = None
    _: KW_ONLY
    loadings: str = "auto"
    start: Any = None
    keep: str | Sequence[Any] = "last"
    matrices: bool = False
    align: bool = True
    checkpoint: PathLike | None = None
    checkpoint_every: float = 60.0
    n_jobs: int | None = None

    def __post_init__(self) -> None:
        """Check the settings. `start` and the dates in `keep` wait for the data."""
        self._check_count("draws", least=1)
        self._check_count("warmup", least=0)
        self._check_count("thin", least=1)
        if self.chains is not None:
            self._check_count("chains", least=1)
        one_of("states", self.states, ("auto", *STATE_SAMPLERS))
        one_of("loadings", self.loadings, ("auto", "conditional", "marginal"))
        if self.particles is not None:
            self._check_particles()
        if isinstance(self.keep, str) and self.keep not in ("last", "all"):
            raise ValueError(f"keep must be 'last', 'all' or a list of dates, not {self.keep!r}")
        checked_jobs(self.n_jobs)
        flag("matrices", self.matrices)
        flag("align", self.align)
        positive_number("checkpoint_every", self.checkpoint_every)

    def _check_count(self, name: str, least: int) -> None:
        """Check a field, and store it as a plain `int`."""
        object.__setattr__(self, name, whole_number(name, getattr(self, name), least))

    def _check_particles(self) -> None:
        if self.states == "auto" or not STATE_SAMPLERS[self.states].particles:
            raise ValueError(
                f"states={self.states!r} uses no particles: choose one such as 'pgas-eis'"
            )
        particles = whole_number("particles", self.particles, 2, MOST_PARTICLES)
        object.__setattr__(self, "particles", particles)
