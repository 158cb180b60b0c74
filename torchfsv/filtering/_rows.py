"""Names for the rows of the packed tensors that the filters' kernels and the stored fits use.

`View(*packed)` names the rows of a tensor without copying them, and `torch.stack(view)` packs them.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfsv.filtering._estimate import log_mean


class GaussianBelief(NamedTuple):
    """An independent Gaussian for each log-variance. The rows are (processes, draws)."""

    mean: Tensor
    variance: Tensor


class Clouds(NamedTuple):
    """The exact filter's particles, with equal weights: each is (draws, processes, particles)."""

    last: Tensor
    """The log-variances of the last day that was filtered."""
    next: Tensor
    """The log-variances of the day after it."""


class FastFiltered(NamedTuple):
    """The fast kernel's `FilteredRows`, with each belief left packed. Build it with `split`."""

    last: Tensor
    """A packed `GaussianBelief` about the day that was filtered."""
    next: Tensor
    """A packed `GaussianBelief` about the day after it."""
    component_means: Tensor
    """(components, draws): the means of the residuals and of the factors."""

    @classmethod
    def split(cls, filtered: Tensor, components: int) -> "FastFiltered":
        """Name the parts of the kernel's output, (5, processes, draws)."""
        return cls(last=filtered[:2], next=filtered[2:4], component_means=filtered[4, :components])


class DayScores(NamedTuple):
    """A day's row `scores` in a `FilterHistory`. These are the columns of `log_scores`."""

    log_score: Tensor
    standard_error: Tensor
    effective_draws: Tensor


def pack_day_scores(log_density: Tensor, effective_draws: Tensor) -> Tensor:
    """Return a day's packed `DayScores`, from the figures of each draw's filter, (draws)."""
    estimate = log_mean(log_density)
    scores = DayScores(
        log_score=estimate.value,
        standard_error=estimate.standard_error,
        effective_draws=effective_draws.mean(),
    )
    return torch.stack(scores)
