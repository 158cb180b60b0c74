"""The settings of variational Bayes."""

from dataclasses import KW_ONLY, dataclass

from torchfsv._utils import PathLike, flag, one_of, positive_number, whole_number
from torchfsv.variational._family import APPROXIMATIONS

_DEFAULT_DRAWS = 1000
_DEFAULT_REFINED_DRAWS = 500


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

    Raises:
        TypeError: if a setting has the wrong type.
        ValueError: if the family is unknown, or a number is not positive.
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
        one_of("family", self.family, tuple(APPROXIMATIONS))
        whole_number("draws", draw_count(self), 1)
        if self.steps is not None:
            whole_number("steps", self.steps, 1)
        flag("refine", self.refine)
        positive_number("network_rate", self.network_rate)
        positive_number("checkpoint_every", self.checkpoint_every)


def draw_count(settings: VB) -> int:
    """Return how many draws the posterior keeps."""
    if settings.draws is not None:
        return settings.draws
    return _DEFAULT_REFINED_DRAWS if settings.refine else _DEFAULT_DRAWS
