"""The settings of variational Bayes."""

from dataclasses import KW_ONLY, dataclass

from torchfsv._utils import PathLike, flag, one_of, positive_number, whole_number
from torchfsv.variational._structured import KINDS


@dataclass(frozen=True)
class VB:
    """Variational Bayes, for `fit(method=...)`.

    Args:
        family: `"sites"`, for `GaussianSites`; or `"q1"`, `"q2"`, `"q3"` or `"mean-field"`, for
            `StructuredFamily`.
        steps: how many gradient steps. `None` runs to convergence.
        draws: how many draws the `Posterior` keeps. By default 1,000, or 500 with `refine`.
        refine: whether the draws come from short MCMC chains that start at the approximation. That
            removes most of its error, for two to three times the time.
        network_rate: the first learning rate of a network that is the mean.
        checkpoint: a file that the run is saved to, and resumed from if it exists.
        checkpoint_every: seconds from one save to the next.
    """

    family: str = "sites"
    steps: int | None = None
    _: KW_ONLY
    draws: int | None = None
    refine: bool = False
    network_rate: float = 0.01
    checkpoint: PathLike | None = None
    checkpoint_every: float = 60.0

    def __post_init__(self) -> None:
        one_of("family", self.family, ("sites", *KINDS))
        whole_number("draws", self._count, 1)
        if self.steps is not None:
            whole_number("steps", self.steps, 1)
        flag("refine", self.refine)
        positive_number("network_rate", self.network_rate)
        positive_number("checkpoint_every", self.checkpoint_every)

    @property
    def _count(self) -> int:
        return (500 if self.refine else 1000) if self.draws is None else self.draws
