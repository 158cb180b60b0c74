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
from torchfsv.variational._manual_gradient import Gradient, has_manual_gradient
from torchfsv.variational._manual_step import ManualStep
from torchfsv.variational._overflow import OverflowGuard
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


class Estimate(NamedTuple):
    """The ELBO and its gradient from before a step, on the device."""

    elbo: Tensor
    """It is NaN if the draw was discarded."""
    gradients: Sequence[Tensor]
    """The next step may overwrite them."""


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

        approximation = self._approximation
        self.guard = OverflowGuard(approximation.dtype, approximation.device)
        self.manual_step = None
        if has_manual_gradient(approximation) and has_kernel(approximation.device):
            self.manual_step = ManualStep(approximation, self.optimisers.own, self.guard)

    @undispatched()
    def step(self, rates: Rates) -> Estimate:
        """Launch a step, without waiting for the device. `guard` may discard its draw."""
        approximation = self._approximation
        if isinstance(approximation, SitesApproximation):
            approximation.rate = rates.sites
        # The twins may have been chosen since the start.
        if self.manual_step is not None and has_kernel(approximation.device):
            self.manual_step.prepare(rates.adam)
            gradient = self.manual_step.advance(rates.betas)
        else:
            gradient = self._step_by_autograd(rates)
        return Estimate(self.guard.reported(gradient.elbo), gradient.by_parameter)

    def checked_step(self, rates: Rates) -> Estimate:
        """Take a step and wait for it. A draw that overflows gives way to another."""
        for _ in range(_MOST_FAILED_DRAWS):
            estimate = self.step(rates)
            if math.isfinite(estimate.elbo):
                return estimate
            self.guard.reset()
        raise FloatingPointError(
            "the ELBO is not finite. The usual cause is a prior or a fixed parameter that is far "
            "from the units of the returns"
        )

    def norms(self, squares: Sequence[float]) -> dict[str, float]:
        """Return the gradient's norm in each part of the family and in all, as scalars to log.

        `squares` holds the sum of the squares of each parameter's gradient.
        """
        totals: defaultdict[str, float] = defaultdict(float)
        for name, square in zip(self._names, squares, strict=True):
            module, _, _ = name.partition(".")
            totals[_NORM_TITLES[module]] += square
            totals["all"] += square
        return {f"gradient_norm/{title}": total**0.5 for title, total in totals.items()}

    def _step_by_autograd(self, rates: Rates) -> Gradient:
        approximation = self._approximation
        batch = approximation.draw(approximation.next_call(), approximation.draws_per_step)
        gradients = torch.autograd.grad(batch.elbo, self._parameters, materialize_grads=True)
        # Whatever overflows in a path's weights also reaches its parameters, which are few.
        named = zip(self._names, gradients, strict=True)
        norms = [vector_norm(gradient) for name, gradient in named if name != _PATH_WEIGHTS]
        gradient = Gradient(batch.elbo.detach(), torch.stack(norms).sum(), gradients)

        self.guard.judge(gradient.elbo, gradient.norm)
        is_kept = self.guard.is_kept
        approximation.learn(batch, is_kept)
        own, network = self.optimisers
        own_count = len(own.parameters)
        own.ascend(gradients[:own_count], rates.adam, rates.betas, is_kept)
        if network.parameters:
            network_rate = self._network_rate * rates.share
            network.ascend(gradients[own_count:], network_rate, NETWORK_BETAS, is_kept)
        return gradient
