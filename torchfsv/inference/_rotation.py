"""Rotations of a static factor analysis, whose likelihood leaves them open.

`scores` and `root` describe each day's factors given the returns, as `gaussian_likelihood` does.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import conv1d

from torchfsv._utils import random_stream

_SEPARATION_ROUNDS = 20
_SMOOTHING_DAYS = 10
_BLOCK_DAYS = 25
_STARTS = 64
_FINALISTS = 8
_STEPS = 100


def separate(loadings: Tensor, scores: Tensor, root: Tensor) -> Tensor:
    """Mix the columns so that the factors' variances move independently.

    A static analysis leaves the rotation open, and gradient steps are slow to find it. This
    maximises the likelihood of the factor scores under smoothed local variances, a row of the
    unmixing matrix at a time (Ono and Miyabe, 2010).
    """
    factors = loadings.shape[1]
    # The scores' own uncertainty keeps the local variances positive across missing days.
    second = scores[:, :, None] * scores[:, None] + (root.mT @ root).mean(0)
    smooth = _smoothed(second.flatten(1).T)
    unmix = identity = torch.eye(factors, dtype=scores.dtype, device=scores.device)
    for _ in range(_SEPARATION_ROUNDS):
        local = (unmix[:, :, None] * unmix[:, None]).flatten(1) @ smooth
        weighted = (local.reciprocal() @ second.flatten(1) / len(scores)).view(-1, factors, factors)
        unmix = unmix.clone()
        for k in range(factors):
            row = torch.linalg.solve(unmix @ weighted[k], identity[k])
            unmix[k] = row / (row @ weighted[k] @ row).sqrt()
    unmix = unmix / ((unmix @ second.mean(0)) * unmix).sum(1, keepdim=True).sqrt()
    loadings = loadings @ unmix.inverse()
    loadings = loadings[:, loadings.square().sum(0).argsort(descending=True)]
    return loadings * torch.where(loadings.sum(0) < 0, -1, 1)


def _smoothed(series: Tensor) -> Tensor:
    """Return two-sided exponential averages along the days of (series, days)."""
    lags = torch.linspace(-3, 3, 6 * _SMOOTHING_DAYS + 1, dtype=series.dtype, device=series.device)
    window = (-lags.abs()).exp()[None, None]
    # A few at a time, since conv1d copies its input once for each lag.
    sums = torch.cat([conv1d(x, window, padding="same")[:, 0] for x in series[:, None].split(4)])
    return sums / conv1d(torch.ones_like(sums[:1, None]), window, padding="same")[0]


def leaders_of(loadings: Tensor, variance: Tensor) -> list[int]:
    """Pick for each factor in turn a new asset that shows it most, and the later factors least."""
    shares = loadings.square() / (variance + loadings.square().sum(1))[:, None]
    leaders: list[int] = []
    for k in range(min(shares.shape)):
        purity = shares[:, k] - shares[:, k + 1 :].sum(1)
        purity[leaders] = -torch.inf
        leaders.append(int(purity.argmax()))
    return leaders


def triangular(loadings: Tensor, leaders: list[int]) -> tuple[Tensor, Tensor]:
    """Rotate so that each leader loads on no later factor, and positively on its own.

    Return the loadings, and a mask of the entries that this makes 0.
    """
    rotation, triangle = torch.linalg.qr(loadings[leaders].T, mode="complete")
    rotation[:, : len(leaders)] *= torch.where(triangle.diagonal() < 0, -1, 1)
    zeros = torch.zeros_like(loadings, dtype=torch.bool)
    zeros[leaders] = torch.ones_like(zeros[leaders]).triu(1)
    return loadings @ rotation, zeros


def anchored(loadings: Tensor, anchors: list[int]) -> Tensor:
    """Rotate to make the first factors the anchors' common parts, which may be correlated."""
    rotated, _ = triangular(loadings, anchors)
    count = len(anchors)
    block = rotated[anchors, :count] + 0.01 * torch.eye(count, device=rotated.device)
    rotated[:, :count] = rotated[:, :count] @ block.inverse() * block.norm(dim=1)
    return rotated


def toward_mask(loadings: Tensor, zeros: Tensor) -> Tensor:
    """Rotate to make the restricted entries small, starting with the most restricted column."""
    rest = loadings
    result = torch.zeros_like(loadings)
    for k in zeros.sum(0).argsort(descending=True, stable=True):
        barred = rest[zeros[:, k]]
        allowed = rest[~zeros[:, k]]
        directions = torch.linalg.eigh(barred.T @ barred - 1e-3 * allowed.T @ allowed).eigenvectors
        result[:, k] = rest @ directions[:, 0]
        rest = rest @ directions[:, 1:]
    return result * torch.where(result.masked_fill(zeros, 0).sum(0) < 0, -1, 1)


@torch.inference_mode(False)
def likeliest_unit_lower(
    loadings: Tensor, scores: Tensor, root: Tensor, sd: Tensor, centre: Tensor, precision: Tensor
) -> Tensor:
    """Find a lower triangular rotation, for leaders that hardly load on their factors.

    The zeros then say little, and the posterior has modes that a chain does not leave. So this
    searches the errors of the leaders' loadings, whose sds are `sd`, and the factors' chance
    correlations. It favours rotations whose ratios to the diagonal suit the prior, and whose
    factors' variances move independently (Pham and Cardoso, 2001).
    """
    assets, factors = loadings.shape
    days = len(scores)
    # Autograd cannot save tensors that were made in inference mode.
    loadings, sd, centre, precision = (x.clone() for x in (loadings, sd, centre, precision))
    blocks = _block_covariances(scores, root)
    below = torch.ones(assets, factors, device="cpu").tril(-1)

    def rotate(errors: Tensor) -> tuple[Tensor, Tensor]:
        """Return the loadings and the cost of each candidate's standardised errors."""
        leader_error = errors[:, 0]
        correlation_error = errors[:, 1]
        mix = torch.eye(factors, device="cpu") + correlation_error / (2 * days) ** 0.5
        leaders = (loadings[:factors] + sd[:factors] * leader_error) @ mix
        turn, top = torch.linalg.qr(leaders.mT)
        rotated = torch.cat([top.mT, loadings[factors:] @ mix @ turn], 1)
        diagonal = top.diagonal(dim1=1, dim2=2)[:, None]
        spread = diagonal.square() / precision + sd.square()
        misfit = ((rotated - centre * diagonal).square() / spread + spread.log()) * below
        local = (turn.mT[..., None] * turn.mT[..., None, :]).flatten(2) @ blocks
        # A block's own variance overfits it, so this evidence counts by half.
        cost = misfit.sum((1, 2)) + local.log().sum((1, 2)) * _BLOCK_DAYS / 2
        return rotated * diagonal.detach().sign(), cost + errors.square().sum((1, 2, 3))

    def cost_of(errors: Tensor) -> Tensor:
        _, cost = rotate(errors)
        return cost

    # A wide search is followed by a narrow one around its best ends.
    errors = loadings.new_zeros(_STARTS, 2, factors, factors)
    generator = random_stream(0, "rotation")
    wide, narrow = errors.new_empty(2, *errors.shape).normal_(generator=generator)
    for scatter in (1.5 * wide, 0.3 * narrow):
        errors = _descend(cost_of, errors + scatter)
        best = cost_of(errors).argsort()[:_FINALISTS]
        errors = errors[best].repeat(_STARTS // _FINALISTS, 1, 1, 1)
    rotated, _ = rotate(errors[:1])
    return rotated[0]


def _block_covariances(scores: Tensor, root: Tensor) -> Tensor:
    """Return (factors², blocks): the factors' second moments, whitened over the whole sample."""
    second = scores[:, :, None] * scores[:, None] + root.mT @ root
    whole = torch.linalg.cholesky(second.mean(0))
    blocks = torch.stack([x.mean(0) for x in second.split(_BLOCK_DAYS)])
    return torch.linalg.solve(whole, torch.linalg.solve(whole, blocks).mT).flatten(1).T


def _descend(cost_of: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Lower the cost of each candidate in x by Adam's steps, at a rate that falls to 0."""
    mean_slope = torch.zeros_like(x)
    mean_square = torch.zeros_like(x)
    for step in range(_STEPS):
        with torch.enable_grad():
            (slope,) = torch.autograd.grad(cost_of(x.requires_grad_()).sum(), x)
        mean_slope = mean_slope.lerp(slope, 0.2)
        mean_square = mean_square.lerp(slope.square(), 0.05)
        rate = 0.3 * (1 - step / _STEPS)
        x = x.detach() - rate * mean_slope / (mean_square.sqrt() + 1e-8)
    return x
