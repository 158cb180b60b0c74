"""Rotations of a static factor analysis, whose likelihood leaves them open.

`scores` and `root` describe each day's factors given the returns, as `gaussian_likelihood` does.
"""

import torch
from torch import Tensor
from torch.nn.functional import conv1d

from torchfsv._utils import random_stream

_SEPARATION_ROUNDS = 20
_SMOOTHING_DAYS = 10
_BLOCK_DAYS = 25
_STARTS, _FINALISTS, _STEPS = 64, 8, 100


def separate(loadings: Tensor, scores: Tensor, root: Tensor) -> Tensor:
    """Mix the columns so that the factors' variances move independently.

    A static analysis leaves the rotation open, and gradient steps are slow to find it. This
    maximises the likelihood of the factor scores under smoothed local variances, a row of the
    unmixing matrix at a time (Ono and Miyabe, 2010).
    """
    factors = loadings.shape[1]
    lags = torch.linspace(-3, 3, 6 * _SMOOTHING_DAYS + 1, dtype=scores.dtype)
    window = (-lags.abs()).exp()[None, None]
    # The scores' own uncertainty keeps the local variances positive across missing days.
    second = scores[:, :, None] * scores[:, None] + (root.mT @ root).mean(0)
    # A few at a time, since conv1d copies its input once for each lag.
    parts = second.flatten(1).T[:, None].split(4)
    smooth = torch.cat([conv1d(x, window, padding="same")[:, 0] for x in parts])
    smooth = smooth / conv1d(torch.ones_like(smooth[:1, None]), window, padding="same")[0]
    unmix = identity = torch.eye(factors, dtype=scores.dtype)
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


def leaders_of(loadings: Tensor, variance: Tensor) -> list[int]:
    """For each factor in turn, a new asset that shows it most and the later factors least."""
    shares = loadings.square() / (variance + loadings.square().sum(1))[:, None]
    leaders: list[int] = []
    for k in range(min(shares.shape)):
        purity = shares[:, k] - shares[:, k + 1 :].sum(1)
        purity[leaders] = -torch.inf
        leaders.append(int(purity.argmax()))
    return leaders


def triangular(loadings: Tensor, leaders: list[int]) -> tuple[Tensor, Tensor]:
    """Rotate so that each leader loads on no later factor, and positively on its own."""
    rotation, triangle = torch.linalg.qr(loadings[leaders].T, mode="complete")
    rotation[:, : len(leaders)] *= torch.where(triangle.diagonal() < 0, -1, 1)
    zeros = torch.zeros_like(loadings, dtype=torch.bool)
    zeros[leaders] = torch.ones_like(zeros[leaders]).triu(1)
    return loadings @ rotation, zeros


def anchored(loadings: Tensor, anchors: list[int]) -> Tensor:
    """Makes the first factors the anchors' common parts, which may be correlated."""
    rotated, count = triangular(loadings, anchors)[0], len(anchors)
    block = rotated[anchors, :count] + 0.01 * torch.eye(count)
    rotated[:, :count] = rotated[:, :count] @ block.inverse() * block.norm(dim=1)
    return rotated


def toward_mask(loadings: Tensor, zeros: Tensor) -> Tensor:
    """Rotate to make the restricted entries small, starting with the most restricted column."""
    rest, result = loadings, torch.zeros_like(loadings)
    for k in zeros.sum(0).argsort(descending=True, stable=True):
        barred, allowed = rest[zeros[:, k]], rest[~zeros[:, k]]
        directions = torch.linalg.eigh(barred.T @ barred - 1e-3 * allowed.T @ allowed).eigenvectors
        result[:, k], rest = rest @ directions[:, 0], rest @ directions[:, 1:]
    return result * torch.where(result.masked_fill(zeros, 0).sum(0) < 0, -1, 1)


@torch.inference_mode(False)
def likeliest_unit_lower(
    loadings: Tensor, scores: Tensor, root: Tensor, sd: Tensor, centre: Tensor, precision: Tensor
) -> Tensor:
    """A lower triangular rotation, for leaders that hardly load on their factors.

    The zeros then say little, and the posterior has modes that a chain does not leave. So this
    searches the errors of the leaders' loadings, whose sds are `sd`, and the factors' chance
    correlations. It favours rotations whose ratios to the diagonal suit the prior, and whose
    factors' variances move independently (Pham and Cardoso, 2001).
    """
    (assets, count), days = loadings.shape, len(scores)
    loadings, noise, centre, precision = (x.clone() for x in (loadings, sd, centre, precision))
    second = scores[:, :, None] * scores[:, None] + root.mT @ root
    whole = torch.linalg.cholesky(second.mean(0))
    blocks = torch.stack([x.mean(0) for x in second.split(_BLOCK_DAYS)])
    blocks = torch.linalg.solve(whole, torch.linalg.solve(whole, blocks).mT).flatten(1).T
    below = torch.ones(assets, count).tril(-1)

    def rotate(x: Tensor) -> tuple[Tensor, Tensor]:
        mix = torch.eye(count) + x[:, 1] / (2 * days) ** 0.5
        turn, top = torch.linalg.qr(((loadings[:count] + noise[:count] * x[:, 0]) @ mix).mT)
        rotated = torch.cat([top.mT, loadings[count:] @ mix @ turn], 1)
        diagonal = top.diagonal(dim1=1, dim2=2)[:, None]
        spread = diagonal.square() / precision + noise.square()
        misfit = ((rotated - centre * diagonal).square() / spread + spread.log()) * below
        local = (turn.mT[..., None] * turn.mT[..., None, :]).flatten(2) @ blocks
        # A block's own variance overfits it, so this evidence counts by half.
        cost = misfit.sum((1, 2)) + local.log().sum((1, 2)) * _BLOCK_DAYS / 2
        return rotated * diagonal.detach().sign(), cost + x.square().sum((1, 2, 3))

    shape, generator = (2, _STARTS, 2, count, count), random_stream(0, "rotation")
    x = loadings.new_zeros(shape[1:])
    scatter = torch.randn(shape, generator=generator, dtype=x.dtype)
    for shake in (1.5 * scatter[0], 0.3 * scatter[1]):
        x, first, square = x + shake, 0 * x, 0 * x
        for step in range(_STEPS):
            with torch.enable_grad():
                (slope,) = torch.autograd.grad(rotate(x.requires_grad_())[1].sum(), x)
            first, square = first.lerp(slope, 0.2), square.lerp(slope.square(), 0.05)
            x = x.detach() - 0.3 * (1 - step / _STEPS) * first / (square.sqrt() + 1e-8)
        best = rotate(x)[1].argsort()[:_FINALISTS]
        x = x[best].repeat(_STARTS // _FINALISTS, 1, 1, 1)
    return rotate(x[:1])[0][0]
