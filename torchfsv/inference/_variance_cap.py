"""The limit that keeps one wild draw from deciding an expected variance."""

from torch import Tensor
from torch.special import ndtr

LARGEST_VARIANCE = 50
"""The limit, as a multiple of the median draw's variance."""


def cap_variance_draws(
    variance: Tensor, size: Tensor | float = 1, sd: Tensor | None = None
) -> Tensor:
    """Limit the draws, on the first axis, so that none times `size` is over 50 times the median.

    When the data say little about sigma, the mean of exp(h) is infinite, and one draw would decide
    its estimate. The limit does not bind on an ordinary posterior. With `sd`, each entry is the
    mean of a lognormal whose log has that sd, and the limit applies to the lognormal's values.
    """
    if not variance.numel():
        return variance
    middle = variance if sd is None else variance * (-sd.square() / 2).exp()
    limit = LARGEST_VARIANCE * (middle * size).median(0).values / size
    if sd is None:
        return variance.minimum(limit)
    # This is E min(X, limit) for a lognormal X with mean `variance`.
    z = (limit / variance).log() / sd.clamp(min=1e-30)
    return variance * ndtr(z - sd / 2) + limit * ndtr(-z - sd / 2)
