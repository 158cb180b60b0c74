"""One step of a forecast as a torch distribution."""

from contextlib import nullcontext
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Size, Tensor
from torch.distributions import constraints

from torchfsv._utils import resolve_seed
from torchfsv.ops import use_backend
from torchfsv.posterior._predictor import Predictor
from torchfsv.risk import matrices


class Predictive(TorchDistribution):
    """The distribution of one step's returns, which `Forecast.distribution` gives."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real_vector

    def __init__(self, predictor: Predictor, step: int) -> None:
        self._predictor = predictor
        self._step = step
        self._steps = predictor.steps(step)
        super().__init__(event_shape=Size([len(predictor.assets)]), validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self._predictor.mean(self._steps)

    @property
    def covariance_matrix(self) -> Tensor:
        return matrices.covariance(self._predictor.covariance_parts(self._steps))

    @property
    def variance(self) -> Tensor:
        return self._predictor.volatility(self._steps).square()

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        """Draw returns, (*sample_shape, assets), with a seed from torch's global generator."""
        count = Size(sample_shape).numel()
        draws = self._predictor.sample(max(count, 1), seed=resolve_seed(None))
        return draws[:count, self._step - 1].reshape(*sample_shape, *self.event_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log density, (...), of returns, (..., assets), with NaN integrated out."""
        if value.shape[-1:] != self.event_shape or value.isinf().any():
            raise ValueError(
                f"the value must be finite or NaN, with a last axis of {self.event_shape[0]} "
                f"assets. Its shape is {tuple(value.shape)}"
            )
        rows = value.reshape(-1, *self.event_shape).to("cpu", torch.float64)
        # Only the filter's twin has a gradient.
        needs_gradient = value.requires_grad and torch.is_grad_enabled()
        with use_backend("torch") if needs_gradient else nullcontext():
            logs = [self._predictor.log_density(row, self._step).value for row in rows]
        result = torch.stack(logs) if logs else rows[:, 0]
        return result.view(value.shape[:-1]).to(value.device, torch.result_type(value, 1.0))
