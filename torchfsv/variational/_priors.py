"""The log priors of the loadings and of the mean's coefficients."""

import math

import torch
from torch import Tensor, nn

from torchfsv.distributions import Prior
from torchfsv.models import JointNormal, ParameterSpec, Shrinkage


class WeightPrior(nn.Module):
    """Calling it sums the log prior of a batch, (draws, assets, columns) in the user's units, less
    `constant` for each draw."""

    constant: float


def weight_prior(belief: ParameterSpec, free: Tensor, square: Tensor) -> WeightPrior | None:
    """`free` entries have the prior. `square` guesses their mean squares."""
    if isinstance(belief, Tensor) or not free.any():
        return None
    if isinstance(belief, Shrinkage):
        return NormalGammaBound(belief, free, square)
    return RowPrior(belief) if isinstance(belief, JointNormal) else EntryPrior(belief, free)


class EntryPrior(WeightPrior):
    free: Tensor
    centre: Tensor
    sharpness: Tensor

    def __init__(self, prior: Prior, free: Tensor) -> None:
        super().__init__()
        if prior.lower.isfinite().any() or prior.upper.isfinite().any():
            raise ValueError(
                f"variational Bayes cannot use {prior.title}: it needs a prior on the whole real "
                "line, such as Normal or StudentT"
            )
        free = free.double().view(prior.shape)
        self.prior: Prior | None = prior
        self.constant, centre, sharpness = 0.0, 0 * free, 0 * free
        if (quadratic := prior.quadratic()) is not None:
            constant, _, centre, width = quadratic
            self.constant, self.prior, sharpness = (
                float((constant * free).sum()),
                None,
                free / width,
            )
        for name, value in {"free": free, "centre": centre, "sharpness": sharpness}.items():
            self.register_buffer(name, value.double(), persistent=False)

    def forward(self, value: Tensor) -> Tensor:
        value = value.view(-1, *self.free.shape)
        if self.prior is not None:
            return (self.prior.log_prob(value) * self.free).sum()
        standard = (value - self.centre) * self.sharpness
        return -(standard * standard).sum()


class RowPrior(WeightPrior):
    centre: Tensor
    root: Tensor

    def __init__(self, prior: JointNormal) -> None:
        super().__init__()
        root = torch.linalg.cholesky(prior.precision)
        self.constant = float((root.diagonal(0, 1, 2).log() - math.log(2 * math.pi) / 2).sum())
        self.register_buffer("centre", prior.mean.clone(), persistent=False)
        self.register_buffer("root", root, persistent=False)

    def forward(self, value: Tensor) -> Tensor:
        return ((value - self.centre)[..., None] * self.root).sum(-2).square().sum() / -2


class NormalGammaBound(WeightPrior):
    """A lower bound on the log prior, whose own density has a pole at 0.

    Each entry's variance and each group's shrinkage get a lognormal q. All expectations are exact.
    """

    free: Tensor
    inverse_unit: Tensor

    def __init__(self, prior: Shrinkage, free: Tensor, square: Tensor) -> None:
        super().__init__()
        self.a, self.c, self.d, axis = prior.a, prior.c, prior.d, int(prior.by == "row")
        variance = (square / prior.unit**2).clamp(min=1e-8)
        shape = prior.c + prior.a * free.sum(axis, keepdim=True).double()
        rate = prior.d + prior.a / 2 * (variance * free).sum(axis, keepdim=True)
        # The first row is the mean of the log, and the second the log of its sd.
        self.variance = nn.Parameter(torch.stack([variance.log(), torch.zeros_like(variance)]))
        self.shrinkage = nn.Parameter(torch.stack([(shape / rate).log(), -(1 + shape).log() / 2]))
        self.register_buffer("free", free.double(), persistent=False)
        self.register_buffer("inverse_unit", free / prior.unit, persistent=False)
        each = prior.a * math.log(prior.a / 2) - math.lgamma(prior.a) + 0.5 - prior.unit.log()
        group = prior.c * math.log(prior.d) - math.lgamma(prior.c) + (math.log(2 * math.pi) + 1) / 2
        self.constant = float(each[free].sum()) + group * rate.numel()

    def forward(self, value: Tensor) -> Tensor:
        (mean, log_sd), (level, log_spread) = self.variance, self.shrinkage
        half = (2 * log_sd).exp() / 2
        shrinkage = (level + (2 * log_spread).exp() / 2).exp()
        each = (
            (self.a - 0.5) * mean + log_sd + self.a * (level - shrinkage * (mean + half).exp() / 2)
        )
        rest = (each * self.free).sum() + (self.c * level - self.d * shrinkage + log_spread).sum()
        return (
            len(value) * rest
            - ((value * self.inverse_unit).square() * (half - mean).exp()).sum() / 2
        )
