"""The variational distributions of the loadings and of the means."""

import torch
from torch import Tensor, nn

from torchfsv.distributions._prior import Prior
from torchfsv.models._beliefs import Belief
from torchfsv.models._static import StaticFit
from torchfsv.models._structure import Structure
from torchfsv.variational._gaussians import LowRankGaussian


class Weights(nn.Module):
    """An array in standardised units, with a prior in the user's units."""

    unit: Tensor
    free: Tensor
    centre: Tensor
    sharpness: Tensor

    def __init__(self, belief: Belief, q: LowRankGaussian, unit: Tensor, free: Tensor) -> None:
        """The user's values are the standardised ones times `unit`. `free` ones have a prior."""
        super().__init__()
        self.q, self.prior = q, belief if isinstance(belief, Prior) else None
        self.constant = q.constant + float((unit.abs().log() * free).sum())
        centre = sharpness = torch.zeros_like(unit)
        if self.prior is not None:
            if self.prior.lower.isfinite().any() or self.prior.upper.isfinite().any():
                raise ValueError(
                    f"variational Bayes cannot use {self.prior.title}: it needs a prior on the "
                    "whole real line, such as Normal or StudentT"
                )
            if (quadratic := self.prior.quadratic()) is not None:
                constant, _, centre, width = quadratic
                self.constant += float((constant * free).sum())
                self.prior, sharpness = None, free / width
        parts = {"unit": unit, "free": free, "centre": centre, "sharpness": sharpness}
        for name, value in parts.items():
            self.register_buffer(name, value.double(), persistent=False)

    def _log_density(self, value: Tensor) -> Tensor:
        """The log prior of a batch of the user's values, summed, less `self.constant` for each."""
        if self.prior is not None:
            return (self.prior.log_prob(value) * self.free).sum()
        standard = (value - self.centre) * self.sharpness
        return -(standard * standard).sum()


class AnchoredLoadings(Weights):
    """Loadings whose scale is moved into the level of the factors' log-variances.

    The likelihood cannot tell larger loadings from a smaller factor, and a q that holds the two
    independent cannot follow that ridge. So one entry of each column, its anchor, stays at its
    starting value, and the model's column is the drawn one times exp(level / 2), where the level
    is the mean of the factor's log-variance. With a unit diagonal, the model has that form already.
    """

    power: Tensor
    exponent: Tensor

    def __init__(
        self, structure: Structure, static: StaticFit, scale: Tensor, count: Tensor
    ) -> None:
        start, sd = static.loadings.clone(), static.sd.clone()
        free, columns = sd > 0, torch.arange(start.shape[1])
        diagonal = structure.pattern == "unit-lower"
        rows = columns if diagonal else (start.abs() / sd).where(free, -1).argmax(0)
        anchors = start[rows, columns]
        anchors = anchors.abs().maximum(sd[rows, columns]).copysign(anchors)
        start[rows, columns], sd[rows, columns] = anchors, 0
        divisor = scale[columns] * anchors if diagonal else torch.ones_like(anchors)
        q = LowRankGaussian(
            start, sd, start / (2 * count.max().sqrt()), (static.variance / count).sqrt()
        )
        super().__init__(
            structure.beliefs["loadings"], q, scale[:, None] / divisor, free & ~structure.ones
        )
        self.divisor = divisor
        self.levels = free.any(0) & (not diagonal)
        """The factors whose level belongs to the loadings."""
        # The Jacobian, from the level and the other entries to the model's column.
        self.constant += float((anchors[self.levels].abs() / 2).log().sum())
        self.register_buffer("exponent", self.levels.double() / 2, persistent=False)
        self.register_buffer("power", self.exponent * free.sum(0), persistent=False)

    def level_precision(self) -> Tensor:
        """How tightly a normal prior on the loadings holds each level."""
        return (self.q.start * self.unit * self.sharpness).square().sum(0) * self.exponent

    def value(self, draw: Tensor, level: Tensor) -> Tensor:
        """The model's loadings."""
        return draw * self.unit * (self.exponent * level).exp().unsqueeze(-2)

    def log_prior(self, draw: Tensor, level: Tensor) -> Tensor:
        return self._log_density(self.value(draw, level)) + (self.power * level).sum()


def starting_mean(belief: Belief, y: Tensor, scale: Tensor) -> Tensor:
    """Each standardised series' average, shrunk by the prior, (assets)."""
    if isinstance(belief, Tensor):
        return belief / scale
    assert isinstance(belief, Prior)
    centre, sd = belief.rough_moments()
    precision = (scale / sd).square()
    return (y.nansum(0) + precision * centre / scale) / ((~y.isnan()).sum(0) + precision)


class Means(Weights):
    """The constant means, as one column."""

    def __init__(
        self, belief: Belief, start: Tensor, static: StaticFit, scale: Tensor, count: Tensor
    ) -> None:
        sd = torch.zeros_like(start)
        if isinstance(belief, Prior):
            sd = (count / static.variance + (scale / belief.rough_moments()[1]).square()).rsqrt()
        q = LowRankGaussian(
            start[:, None],
            sd[:, None],
            static.loadings / count.max().sqrt(),
            (static.variance / count).sqrt(),
        )
        super().__init__(belief, q, scale, sd > 0)

    def log_prior(self, draw: Tensor) -> Tensor:
        return self._log_density(draw * self.unit)
