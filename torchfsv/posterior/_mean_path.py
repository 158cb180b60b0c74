"""The forecast days' returns as their mean plus a weighted sum of innovations."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfsv._utils import require_memory


class Future(NamedTuple):
    """What is known of the forecast days."""

    covariates: Tensor
    """(steps, covariates), of a regression."""
    network_mean: Tensor | None
    """(steps, assets)"""


class MeanPath:
    """Tensors are (draws, assets). Steps count from 1."""

    def __init__(self, draws: dict[str, Tensor], regressors: int, future: Future) -> None:
        mu, (x, self._known), horizon = draws["mu"], future, len(future.covariates)
        past = draws.get("lags", mu.new_zeros(*mu.shape, 0))
        shared = regressors - past.shape[2]
        self._x = torch.nn.functional.pad(x, (shared - x.shape[1], 0), value=1)
        coefficients = draws.get("coefficients", past)
        self._slopes, self.lags = coefficients.tensor_split([shared], 2)
        if self.lags.shape[2]:
            require_memory(
                32 * horizon * mu.numel(), f"An AR forecast of {horizon:,} days", "Lower horizon"
            )
            self._means = self._recur([self._level(s) for s in range(1, horizon + 1)], past)
            impulse = [1 + 0 * mu, *[0 * mu] * (horizon - 1)]
            self._responses = self._recur(impulse, 0 * past)

    def mean(self, steps: range) -> Tensor:
        """Of the sum of those steps' returns."""
        if self.lags.shape[2]:
            return self._means[steps.start - 1 : steps.stop - 1].sum(0)
        rows = slice(steps.start - 1, steps.stop - 1)
        linear = self._slopes @ self._x[rows].sum(0)
        return linear if self._known is None else linear + self._known[rows].sum(0)

    def response(self, steps: range, origin: int) -> Tensor | None:
        """The weight in that sum of the innovation of step `origin`. `None` stands for 1."""
        if not self.lags.shape[2]:
            return None
        return self._responses[max(steps.start - origin, 0) : steps.stop - origin].sum(0)

    def origins(self, steps: range) -> range:
        """The steps whose innovations enter that sum."""
        return range(1, steps.stop) if self.lags.shape[2] else steps

    def _level(self, step: int) -> Tensor:
        return self._slopes @ self._x[step - 1]

    def _recur(self, inputs: list[Tensor], past: Tensor) -> Tensor:
        """`past` holds the latest value first."""
        rows = []
        for x in inputs:
            rows.append(x + (self.lags * past).sum(2))
            past = torch.cat([rows[-1][..., None], past[..., :-1]], 2)
        return torch.stack(rows)
