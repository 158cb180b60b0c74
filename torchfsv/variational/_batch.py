"""The records that hold a batch of draws from a variational family."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfsv.ops import GaussianLikelihood, PathDraw
from torchfsv.variational._skew_leverage_likelihood import SkewLeverageLikelihood
from torchfsv.variational._student_likelihood import StudentLikelihood

Likelihood = GaussianLikelihood | StudentLikelihood | SkewLeverageLikelihood

AR1_PARAMETERS = ("mu", "phi", "sigma")
"""The first rows of the processes' table, which every model has."""


class ProcessValues(NamedTuple):
    """The rows of the processes' table by name, as in `ProcessValues(*table)`.

    Unlike the table of `ProcessRows`, a family's stops after the last row that its model needs.
    """

    mu: Tensor
    phi: Tensor
    sigma: Tensor
    nu: Tensor | None = None
    rho: Tensor | None = None
    skew: Tensor | None = None


class ParameterBatch(NamedTuple):
    """A batch of draws of everything but the paths."""

    unconstrained: Tensor
    """(draws, parameters, processes): the x of `Coordinates`."""
    value: Tensor
    """The processes' table at `unconstrained`, in the user's units."""
    loadings: Tensor
    """(draws, assets, latent factors), standardised: see `LoadingsMap`."""
    coefficients: Tensor | None
    """(draws, assets, known regressors), standardised: see `Coefficients`."""
    terms: list[Tensor]
    """Sums over the batch, for the ELBO: the log prior of x, and the Gaussians' log volumes."""


class PathBatch(NamedTuple):
    """The paths of a batch of draws, (draws, days, ...), and the likelihood given them."""

    path: PathDraw
    shock: Tensor | None
    """With leverage, each day's shock to the next log-variance."""
    errors: Tensor
    """The returns less their means, then the observed factors. The draws may share it."""
    likelihood: Likelihood


class Batch(NamedTuple):
    """A few draws of everything, and their estimate of the ELBO."""

    elbo: Tensor
    parameters: ParameterBatch
    paths: PathBatch

    @property
    def size(self) -> int:
        return len(self.parameters.value)


def stack_draws(draws: Sequence[Any]) -> Any:
    """Make a batch of single draws, which are tensors, `None`, or tuples of those."""
    first = draws[0]
    if first is None:
        return None
    if isinstance(first, Tensor):
        return torch.stack(list(draws)) if len(draws) > 1 else first[None]
    entries = [stack_draws(entry) for entry in zip(*draws, strict=True)]
    return tuple(entries) if type(first) is tuple else type(first)(*entries)
