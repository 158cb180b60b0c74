"""The log priors of the loadings and of the mean's coefficients."""

import math

import torch
from torch import Tensor, nn

from torchfsv.distributions import Prior
from torchfsv.models import JointNormal, ParameterSpec, ScaledColumns, Shrinkage
from torchfsv.variational._gaussians import UNIT_ENTROPY


class WeightPrior(nn.Module):
    """Calling it sums the log prior of a batch, less `constant` for each draw.

    The batch is (draws, assets, columns), in the user's units.
    """

    constant: float


def weight_prior(spec: ParameterSpec, free: Tensor, mean_square: Tensor) -> WeightPrior | None:
    """Return the prior of the `free` entries, if any. `mean_square` guesses their size."""
    if isinstance(spec, Tensor) or not free.any():
        return None
    if isinstance(spec, Shrinkage):
        return NormalGammaBound(spec, free, mean_square)
    if isinstance(spec, ScaledColumns):
        return ColumnPrior(spec, free)
    if isinstance(spec, JointNormal):
        return RowPrior(spec)
    return EntryPrior(spec, free)


class EntryPrior(WeightPrior):
    """An independent prior for each entry.

    If it `is_quadratic`, an entry's log density is -((value - centre) sharpness)² plus a constant.
    """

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
        self._prior = prior
        free = free.double().view(prior.shape)
        self.register_buffer("free", free, persistent=False)
        self.constant = 0.0
        quadratic = prior.quadratic()
        self.is_quadratic = quadratic is not None
        if quadratic is not None:
            self.constant = float((quadratic.constant * free).sum())
            self.register_buffer("centre", quadratic.centre.double(), persistent=False)
            self.register_buffer("sharpness", (free / quadratic.width).double(), persistent=False)

    def forward(self, value: Tensor) -> Tensor:
        value = value.view(-1, *self.free.shape)
        if not self.is_quadratic:
            return (self._prior.log_prob(value) * self.free).sum()
        standard = (value - self.centre) * self.sharpness
        return -(standard * standard).sum()


class RowPrior(WeightPrior):
    """A joint normal prior for each asset's row, with mean `centre` and precision root root'."""

    centre: Tensor
    root: Tensor

    def __init__(self, prior: JointNormal) -> None:
        super().__init__()
        root = torch.linalg.cholesky(prior.precision)
        self.constant = float((root.diagonal(0, 1, 2).log() - math.log(2 * math.pi) / 2).sum())
        self.register_buffer("centre", prior.mean.clone(), persistent=False)
        self.register_buffer("root", root, persistent=False)

    def forward(self, value: Tensor) -> Tensor:
        standard = ((value - self.centre)[..., None] * self.root).sum(-2)
        return standard.square().sum() / -2


class ColumnPrior(WeightPrior):
    """The exact log density of `ScaledColumns`, whose scales are integrated out."""

    inverse_unit: Tensor
    entries: Tensor

    def __init__(self, prior: ScaledColumns, free: Tensor) -> None:
        super().__init__()
        self.spec = prior
        self.constant = prior.log_constant(free)
        self.register_buffer("inverse_unit", free / prior.unit, persistent=False)
        self.register_buffer("entries", free.double().sum(0), persistent=False)

    def forward(self, value: Tensor) -> Tensor:
        squares = (value * self.inverse_unit).square().sum(1)
        return self.spec.log_kernel(squares, self.entries).sum()


class NormalGammaBound(WeightPrior):
    """A lower bound on the log density of a `Shrinkage` prior, which itself has a pole at 0.

    Each entry's variance v and each row's or column's shrinkage g get a lognormal q, and

        log p(value) >= E_q[log p(value | v) + log p(v | g) + log p(g) - log q(v) - log q(g)]

    All expectations are exact. The parameters `variance` and `shrinkage` each stack the mean of the
    log, and the log of its sd.
    """

    free: Tensor
    inverse_unit: Tensor

    def __init__(self, prior: Shrinkage, free: Tensor, mean_square: Tensor) -> None:
        super().__init__()
        self.a = prior.a
        self.c = prior.c
        self.d = prior.d
        self.register_buffer("free", free.double(), persistent=False)
        self.register_buffer("inverse_unit", free / prior.unit, persistent=False)

        # g starts near its gamma conditional, given the guess of v.
        shared_axis = 1 if prior.by == "row" else 0
        variance = (mean_square / prior.unit**2).clamp(min=1e-8)
        shape = prior.c + prior.a * free.sum(shared_axis, keepdim=True).double()
        rate = prior.d + prior.a / 2 * (variance * free).sum(shared_axis, keepdim=True)
        self.variance = nn.Parameter(torch.stack([variance.log(), torch.zeros_like(variance)]))
        self.shrinkage = nn.Parameter(torch.stack([(shape / rate).log(), -(1 + shape).log() / 2]))

        of_entry = prior.a * math.log(prior.a / 2) - math.lgamma(prior.a) + 0.5 - prior.unit.log()
        of_shrinkage = prior.c * math.log(prior.d) - math.lgamma(prior.c) + UNIT_ENTROPY
        self.constant = float(of_entry[free].sum()) + of_shrinkage * rate.numel()

    def forward(self, value: Tensor) -> Tensor:
        log_v, log_v_sd = self.variance
        log_g, log_g_sd = self.shrinkage
        # E v = exp(log_v + v_spread), and E 1 / v = exp(v_spread - log_v).
        v_spread = (2 * log_v_sd).exp() / 2
        expected_g = (log_g + (2 * log_g_sd).exp() / 2).exp()
        of_v = (self.a - 0.5) * log_v + log_v_sd
        of_v_and_g = self.a * (log_g - expected_g * (log_v + v_spread).exp() / 2)
        of_entries = ((of_v + of_v_and_g) * self.free).sum()
        of_g = (self.c * log_g - self.d * expected_g + log_g_sd).sum()
        of_hierarchy = len(value) * (of_entries + of_g)
        squares = (value * self.inverse_unit).square() * (v_spread - log_v).exp()
        return of_hierarchy - squares.sum() / 2
