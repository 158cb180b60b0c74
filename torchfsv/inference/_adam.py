"""The optimiser of the engines that climb a gradient."""

from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor


class Adam:
    """Calls torch's fused Adam. Its class imports the compiler stack, which outlasts a fit.

    A step never waits for the device.
    """

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.parameters = list(parameters)
        device = parameters[0].device if parameters else torch.device("cpu")
        self._counts = torch.zeros(len(parameters), dtype=torch.float32, device=device)
        self._found_inf = self._counts.new_zeros(())
        self.state = {
            "first": [torch.zeros_like(p) for p in parameters],
            "second": [torch.zeros_like(p) for p in parameters],
            "count": list(self._counts),
        }
        # A call of the kernel takes one dtype, and a network may have several.
        self._places_by_dtype: defaultdict[torch.dtype, list[int]] = defaultdict(list)
        for place, parameter in enumerate(parameters):
            self._places_by_dtype[parameter.dtype].append(place)

    def new_rate(self) -> Tensor:
        """Return room for a rate on the device, in the only dtype that CUDA's kernel takes there.

        On the CPU it holds a Python float exactly.
        """
        dtype = torch.float64 if self._counts.is_cpu else torch.float32
        return self._counts.new_zeros((), dtype=dtype)

    @torch.no_grad()
    def ascend(
        self,
        gradients: Sequence[Tensor],
        rate: float | Tensor,
        betas: tuple[float, float],
        is_kept: Tensor | None = None,
    ) -> None:
        """Move each parameter one step up its gradient.

        Args:
            gradients: one for each parameter.
            rate: a number, or the array from `new_rate`.
            betas: how slowly the first and the second moments forget.
            is_kept: a boolean on the device. If it is false, nothing changes.
        """
        if is_kept is None:
            self._counts.add_(1)
        else:
            self._counts.add_(is_kept)  # only the steps that are kept count
            torch.logical_not(is_kept, out=self._found_inf)
        beta1, beta2 = betas
        for places in self._places_by_dtype.values():
            torch._fused_adam_(
                [self.parameters[place] for place in places],
                [_laid_out_like(self.parameters[place], gradients[place]) for place in places],
                [self.state["first"][place] for place in places],
                [self.state["second"][place] for place in places],
                [],  # the largest second moments, which only AMSGrad keeps
                [self.state["count"][place] for place in places],
                lr=rate,
                beta1=beta1,
                beta2=beta2,
                weight_decay=0.0,
                eps=1e-8,
                amsgrad=False,
                maximize=True,
                found_inf=None if is_kept is None else self._found_inf,
            )


def _laid_out_like(parameter: Tensor, gradient: Tensor) -> Tensor:
    """Return the gradient with the parameter's strides: the kernel pairs entries by address."""
    if parameter.is_contiguous():
        return gradient.contiguous()
    return torch.empty_like(parameter).copy_(gradient)
