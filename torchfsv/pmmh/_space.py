"""A model's parameters as unconstrained vectors, one for each independent block of the model."""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchfsv.distributions import Prior
from torchfsv.models import Structure

Guess = tuple[Tensor | float, Tensor | float]
"""A value, and how far the data alone would let it stray."""


class Space:
    """Points are (sets, blocks, size). An entry that only other blocks need is standard normal."""

    def __init__(self, structure: Structure, blocks: int) -> None:
        self._shapes = {name: structure.shape(name) for name in structure.specs}
        self._priors = {n: x for n, x in structure.specs.items() if isinstance(x, Prior)}
        self._blocks, self._widths = blocks, [math.prod(x) // blocks for x in self._shapes.values()]
        blank = {n: torch.full(x, torch.nan, dtype=torch.float64) for n, x in self._shapes.items()}
        self._fixed = self._joined({n: structure.with_fixed(n, x) for n, x in blank.items()})
        self._columns = self._fixed.isnan().any(0).nonzero()[:, 0]
        self._free, self.size = self._fixed.isnan()[:, self._columns], len(self._columns)
        lower, upper = (
            self._chosen({name: getattr(prior, end) for name, prior in self._priors.items()})
            for end in ("lower", "upper")
        )
        floor, ceiling = lower.isfinite(), upper.isfinite()
        self._base = lower.where(floor, upper.where(ceiling, 0))
        self._span = (upper - lower).where(floor & ceiling, 0)
        self._grow, self._bounded = floor.double() - ceiling.double(), floor | ceiling

    def values(self, x: Tensor) -> dict[str, Tensor]:
        """By name: (sets, ...)."""
        inside = self._base + self._span * x.sigmoid() + self._grow * x.clamp(max=300).exp()
        whole = self._fixed.repeat(len(x), 1, 1)
        whole[..., self._columns] = inside.where(self._bounded, x)
        parts = whole.where(self._fixed.isnan(), self._fixed).split(self._widths, 2)
        named = zip(self._shapes.items(), parts, strict=True)
        return {name: part.reshape(len(x), *shape) for (name, shape), part in named}

    def log_prior(self, x: Tensor, values: dict[str, Tensor]) -> Tensor:
        """Of each entry of `x`, up to a constant."""
        parts = (
            prior.log_prob(value.view(len(x), *prior.shape))
            if (prior := self._priors.get(name))
            else value
            for name, value in values.items()
        )
        density = torch.cat([part.reshape(len(x), self._blocks, -1) for part in parts], 2)
        slope = x * self._bounded - 2 * softplus(x) * (self._span > 0)
        return (density[..., self._columns] + slope).where(self._free, -x.square() / 2)

    def start(self, guesses: dict[str, Guess]) -> tuple[Tensor, Tensor]:
        """A mean and an sd, (blocks, size), that weigh the guesses against the priors."""
        found = {
            name: self._spread(name, guesses[name][0]).view(prior.shape).clamp(*prior.rough_range())
            for name, prior in self._priors.items()
        }
        value, sd = self._chosen(found), self._chosen({name: guesses[name][1] for name in found})
        share = ((value - self._base) / self._span).clamp(0.02, 0.98)
        distance = ((value - self._base) * self._grow).maximum(sd / 10)
        x = share.logit().where(self._span > 0, distance.log()).where(self._bounded, value)
        slope = (self._span * share * (1 - share)).where(self._span > 0, distance)
        sd = (sd / slope).clamp(max=1.5).where(self._bounded, sd)
        x, sd = x.where(self._free, 0), sd.where(self._free, 1)

        near = x + sd * x.new_tensor([-0.5, 0, 0.5])[:, None, None]
        low, middle, high = self.log_prior(near, self.values(near))
        keep = 1 / (1 + 4 * (2 * middle - low - high).nan_to_num(0, 0, 0).relu())
        return x + sd * (keep * (high - low).nan_to_num(0, 0, 0)).clamp(-3, 3), sd * keep.sqrt()

    def _spread(self, name: str, value: Tensor | float) -> Tensor:
        """In the parameter's shape. A constant mean's prior lacks its last axis."""
        x, shape = torch.as_tensor(value, dtype=torch.float64), self._shapes[name]
        return x.reshape(shape) if x.numel() == math.prod(shape) else x.expand(shape).contiguous()

    def _joined(self, values: dict[str, Tensor] | dict[str, Tensor | float]) -> Tensor:
        parts = (self._spread(name, values.get(name, torch.nan)) for name in self._shapes)
        return torch.cat([x.reshape(self._blocks, -1) for x in parts], 1)

    def _chosen(self, values: dict[str, Tensor] | dict[str, Tensor | float]) -> Tensor:
        return self._joined(values)[:, self._columns]
