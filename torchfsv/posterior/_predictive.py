"""One step of a forecast as a torch distribution."""

from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Size, Tensor
from torch.distributions import constraints

from torchfsv._utils import resolve_seed
from torchfsv.ops import use_backend

if TYPE_CHECKING:
    from torchfsv.posterior._forecast import Forecast


class Predictive(TorchDistribution):
    """See `Forecast.distribution`."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real_vector

    def __init__(self, forecast: "Forecast", step: int) -> None:
        self._forecast, self._step = forecast, step
        super().__init__(event_shape=Size([len(forecast._assets)]), validate_args=False)

    @property
    def mean(self) -> Tensor:
        return torch.tensor(self._forecast.mean().loc[self._step].to_numpy())

    @property
    def covariance_matrix(self) -> Tensor:
        return torch.tensor(self._forecast.covariance(self._step).to_numpy())

    @property
    def variance(self) -> Tensor:
        return torch.tensor(self._forecast.volatility().loc[self._step].to_numpy()).square()

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        count = Size(sample_shape).numel()
        draws = self._forecast.sample(max(count, 1), seed=resolve_seed(None))
        return draws[:count, self._step - 1].reshape(*sample_shape, *self.event_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        if value.shape[-1:] != self.event_shape or value.isinf().any():
            raise ValueError(
                f"the value must be finite or NaN, with a last axis of {self.event_shape[0]} "
                f"assets. Its shape is {tuple(value.shape)}"
            )
        rows = value.reshape(-1, *self.event_shape).to("cpu", torch.float64)
        # Only the filter's twin has a gradient.
        needed = value.requires_grad and torch.is_grad_enabled()
        with use_backend("torch") if needed else nullcontext():
            logs = [self._forecast._log_density(row, self._step).value for row in rows]
        result = torch.stack(logs) if logs else rows[:, 0]
        return result.view(value.shape[:-1]).to(value.device, torch.result_type(value, 1.0))
