"""The optimiser of the engines that climb a gradient."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.optim.adam import adam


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
        """Move each parameter one step up its gradient."""
        beta1, beta2 = betas
        # While compiling, torch looks for the step counts by position, so the lists have no names.
        adam(
            self.parameters,
            [gradient.contiguous() for gradient in gradients],
            self.state["first"],
            self.state["second"],
            [],  # the largest second moments, which only AMSGrad keeps
            self.state["count"],
            fused=True,
            amsgrad=False,
            beta1=beta1,
            beta2=beta2,
            lr=rate,
            weight_decay=0.0,
            eps=1e-8,
            maximize=True,
        )
