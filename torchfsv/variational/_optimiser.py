"""One step of training."""

import math
from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.optim.adam import adam

from torchfsv.ops.internal import has_kernel, undispatched
from torchfsv.variational._family import Family
from torchfsv.variational._manual_gradient import DRAWS, ManualGradient, is_plain
from torchfsv.variational._schedule import Rates
from torchfsv.variational._sites import GaussianSites

_MOST_FAILED_DRAWS = 20


class Adam:
    """torch's Adam, as a function. Its class imports the compiler stack, which outlasts a fit."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.parameters = list(parameters)
        self.state = {
            "first": [torch.zeros_like(p) for p in parameters],
            "second": [torch.zeros_like(p) for p in parameters],
            "count": [torch.zeros((), dtype=torch.float32, device=p.device) for p in parameters],
        }

    @torch.no_grad()
    def ascend(self, gradients: Sequence[Tensor], rate: float, betas: tuple[float, float]) -> None:
        adam(
            self.parameters,
            [g.contiguous() for g in gradients],
            self.state["first"],
            self.state["second"],
            [],
            self.state["count"],
            fused=True,
            amsgrad=False,
            beta1=betas[0],
            beta2=betas[1],
            lr=rate,
            weight_decay=0.0,
            eps=1e-8,
            maximize=True,
        )


class Stepper:
    """A network has a learning rate of its own, which follows the family's."""

    def __init__(self, family: Family, network_rate: float) -> None:
        self.family, self._network_rate = family, network_rate
        named = [
            (name, p) for name, p in family.named_parameters() if p.requires_grad and p.numel()
        ]
        named.sort(key=lambda pair: pair[0].startswith("_network"))
        self._names, self.parameters = [name for name, _ in named], [p for _, p in named]
        own = sum(not name.startswith("_network") for name in self._names)
        self.optimisers = Adam(self.parameters[:own]), Adam(self.parameters[own:])
        self._draws, self._plain = 1, None
        if isinstance(family, GaussianSites):
            self._draws = DRAWS
            self._plain = ManualGradient(family, self.parameters) if is_plain(family) else None

    def step(self, rates: Rates) -> tuple[float, Sequence[Tensor]]:
        """The ELBO and its gradient before the step."""
        if isinstance(self.family, GaussianSites):
            self.family.rate = rates.sites
        elbo, gradients = self._gradient()
        own, network = self.optimisers
        own.ascend(gradients[: len(own.parameters)], rates.adam, rates.betas)
        if network.parameters:
            rest = gradients[len(own.parameters) :]
            network.ascend(rest, self._network_rate * rates.share, (0.9, 0.999))
        return elbo, gradients

    def norms(self, gradients: Sequence[Tensor]) -> dict[str, float]:
        squares: defaultdict[str, float] = defaultdict(float)
        for name, gradient in zip(self._names, gradients, strict=True):
            owner = name.lstrip("_").partition(".")[0]
            for block in ("loadings" if owner in ("columns", "blocks") else owner, "all"):
                squares[block] += float(gradient.square().sum())
        return {f"gradient_norm/{block}": square**0.5 for block, square in squares.items()}

    @undispatched()
    def _gradient(self) -> tuple[float, Sequence[Tensor]]:
        """A draw that overflows is discarded, sites and all."""
        before = dict(self.family._buffers)
        # The twins may have been chosen since the start.
        plain = self._plain if has_kernel(self.family.y.device) else None
        for _ in range(_MOST_FAILED_DRAWS):
            elbo, size, gradients = (plain or self._by_autograd)()
            if math.isfinite(elbo) and size < torch.finfo(self.family.y.dtype).max ** 0.5:
                return elbo, gradients
            for name, x in before.items():
                setattr(self.family, name, x)
        raise FloatingPointError(
            "the ELBO is not finite. The usual cause is a prior or a fixed parameter that is far "
            "from the units of the returns"
        )

    def _by_autograd(self) -> tuple[float, float, Sequence[Tensor]]:
        estimate = self.family(self._draws)
        gradients = torch.autograd.grad(estimate, self.parameters, materialize_grads=True)
        # Whatever overflows in a path's weights also reaches its parameters, which are few.
        named = zip(self._names, gradients, strict=True)
        norms = (vector_norm(g) for name, g in named if name != "_process.weights")
        elbo, *sizes = torch.stack([estimate.detach(), *norms]).tolist()
        return elbo, sum(sizes), gradients
