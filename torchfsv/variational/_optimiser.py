"""One step of training."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchfsv.inference import Adam
from torchfsv.ops.internal import has_kernel, undispatched
from torchfsv.variational._approximation import NETWORK_KEY
from torchfsv.variational._family import Family, approximation_of
from torchfsv.variational._manual_gradient import Gradient, ManualGradient, has_manual_gradient
from torchfsv.variational._schedule import Rates
from torchfsv.variational._sites import SitesApproximation

NETWORK_BETAS = (0.9, 0.999)

_MOST_FAILED_DRAWS = 20
# The largest parameter of a structured family, with entries for every day of every path.
_PATH_WEIGHTS = "_process.weights"
# The title under which the norm of each module's gradient is logged.
_NORM_TITLES = {
    NETWORK_KEY: "network",
    "_means": "means",
    "_priors": "priors",
    "_process": "process",
    "_columns": "loadings",
    "_blocks": "loadings",
}


class Optimisers(NamedTuple):
    """Checkpoints number the optimisers in this order."""

    own: Adam
    network: Adam


class Stepper:
    """Takes gradient steps on a family's ELBO. A change of the family's dtype needs a new one.

    A network has a learning rate of its own, which follows the family's.
    """

    def __init__(self, family: Family, network_rate: float) -> None:
        self.family = family
        self._approximation = approximation_of(family)
        self._network_rate = network_rate

        own: dict[str, Tensor] = {}
        of_network: dict[str, Tensor] = {}
        for name, parameter in family.named_parameters():
            if parameter.requires_grad and parameter.numel():
                owner = of_network if name.startswith(NETWORK_KEY) else own
                owner[name] = parameter
        self._names = [*own, *of_network]
        self._parameters = [*own.values(), *of_network.values()]
        self.optimisers = Optimisers(Adam(list(own.values())), Adam(list(of_network.values())))

        self._manual_gradient = None
        if has_manual_gradient(self._approximation):
            self._manual_gradient = ManualGradient(self._approximation, self._parameters)

    def step(self, rates: Rates) -> tuple[float, Sequence[Tensor]]:
        """Take a step, and return the ELBO and its gradient from before it."""
        if isinstance(self._approximation, SitesApproximation):
            self._approximation.rate = rates.sites
        elbo, _, gradients = self._gradient()
        own, network = self.optimisers
        own_count = len(own.parameters)
        own.ascend(gradients[:own_count], rates.adam, rates.betas)
        if network.parameters:
            network.ascend(gradients[own_count:], self._network_rate * rates.share, NETWORK_BETAS)
        return elbo, gradients

    def norms(self, gradients: Sequence[Tensor]) -> dict[str, float]:
        """Return the gradient's norm in each part of the family and in all, as scalars to log."""
        squares: defaultdict[str, float] = defaultdict(float)
        for name, gradient in zip(self._names, gradients, strict=True):
            module, _, _ = name.partition(".")
            square = float(gradient.square().sum())
            squares[_NORM_TITLES[module]] += square
            squares["all"] += square
        return {f"gradient_norm/{title}": square**0.5 for title, square in squares.items()}

    @undispatched()
    def _gradient(self) -> Gradient:
        """Return a finite gradient. A draw that overflows is discarded, sites and all."""
        approximation = self._approximation
        buffers_before = dict(approximation.buffers)
        # The twins may have been chosen since the start.
        manual = self._manual_gradient if has_kernel(approximation.device) else None
        largest_norm = torch.finfo(approximation.dtype).max ** 0.5
        for _ in range(_MOST_FAILED_DRAWS):
            gradient = self._by_autograd() if manual is None else manual()
            if math.isfinite(gradient.elbo) and gradient.norm < largest_norm:
                return gradient
            approximation.buffers.update(buffers_before)
        raise FloatingPointError(
            "the ELBO is not finite. The usual cause is a prior or a fixed parameter that is far "
            "from the units of the returns"
        )

    def _by_autograd(self) -> Gradient:
        estimate = self.family(self._approximation.draws_per_step)
        gradients = torch.autograd.grad(estimate, self._parameters, materialize_grads=True)
        # Whatever overflows in a path's weights also reaches its parameters, which are few.
        named = zip(self._names, gradients, strict=True)
        checked = [vector_norm(gradient) for name, gradient in named if name != _PATH_WEIGHTS]
        elbo, *norms = torch.stack([estimate.detach(), *checked]).tolist()
        return Gradient(elbo, sum(norms), gradients)
