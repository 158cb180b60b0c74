"""A static factor analysis of standardised returns, which every engine starts from."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import conv1d

from torchfsv._random import stream
from torchfsv.distributions._prior import Prior
from torchfsv.models._structure import Structure
from torchfsv.ops import gaussian_likelihood

_LEAST_VARIANCE = 1e-8
_ROUNDS = 10
_SMOOTHING_DAYS = 10
_SMALL_PANEL = 64


@dataclass(frozen=True)
class StaticFit:
    loadings: Tensor
    """(assets, factors), for factors whose log-variance is 0 on average."""
    sd: Tensor
    """(assets, factors): roughly their posterior sd; 0 where they are not free."""
    variance: Tensor
    """(assets): of the residuals."""
    zeros: Tensor
    """(assets, factors): the restrictions, with `"auto"` settled."""
    leaders: tuple[int, ...] = ()


def static_fit(y: Tensor, structure: Structure, scale: Tensor) -> StaticFit:
    """`y` is the centred returns over `scale`: float64, (days, assets), NaN where missing.

    It covers the latent factors. Whatever observed ones explain must be taken from `y` first.
    """
    latent = slice(len(structure.observed), None)
    zeros, unit = structure.zeros[:, latent], scale[:, None] / structure.factor_scale
    assets, factors = zeros.shape
    # One wild day must not buy a factor of its own.
    limit = 5 * y.square().nanmean(0).sqrt()
    y = y.clamp(-limit, limit)
    variance = y.square().nanmean(0).clamp(min=_LEAST_VARIANCE)
    if factors == 0:
        return StaticFit(y.new_zeros(assets, 0), y.new_zeros(assets, 0), variance, zeros)
    analysis = _Analysis(y)
    belief = structure.beliefs["loadings"]
    free = torch.ones_like(zeros)
    if isinstance(belief, Tensor):
        loadings = (structure.restricted(belief) / unit)[:, latent]
        for _ in range(_ROUNDS):
            variance = analysis.step(loadings, variance, ~free, 0 * loadings, 0 * loadings)[1]
        return StaticFit(loadings, 0 * loadings, variance, zeros)

    centre, precision = torch.zeros_like(unit[:, latent]), torch.zeros_like(unit[:, latent])
    if isinstance(belief, Prior):
        mean, spread = belief.rough_moments()
        centre, precision = (mean / unit)[:, latent], (unit / spread).square()[:, latent]
    loadings = _first_guess(y.nan_to_num(), factors)
    variance = (variance - loadings.square().sum(1)).maximum(0.05 * variance)
    weak = torch.ones_like(loadings)
    for _ in range(_ROUNDS):
        loadings, variance = analysis.step(loadings, variance, free, 0 * weak, weak)
    loadings = _separate(analysis, loadings, variance)

    leaders = []
    if structure.pattern in ("lower", "unit-lower", "auto") and not structure.observed:
        leaders = list(range(min(assets, factors)))
        leaders = _leaders(loadings, variance) if structure.pattern == "auto" else leaders
        loadings, zeros = _triangular(loadings, leaders)
    elif structure.anchors:
        loadings = _anchored(loadings, list(structure.anchors))
    elif zeros.any():
        loadings = _toward_mask(loadings, zeros)
    loadings = loadings.masked_fill(zeros, 0)
    # A prior that is not centred on 0 prefers one sign.
    loadings = loadings * torch.where((precision * centre * loadings).sum(0) < 0, -1, 1)
    for _ in range(_ROUNDS if zeros.any() else 1):
        loadings, variance = analysis.step(loadings, variance, ~zeros, centre, precision + weak)
    sd = ((analysis.count / variance)[:, None] + precision + 1).rsqrt()
    return StaticFit(loadings, sd.masked_fill(zeros, 0), variance, zeros, tuple(leaders))


class _Analysis:
    """Expectation-maximisation, with missing cells left out."""

    def __init__(self, y: Tensor) -> None:
        self.y, self.filled, self.seen = y, y.nan_to_num(), (~y.isnan()).double()
        self.count, self.square = self.seen.sum(0), self.filled.square().sum(0)

    def scores(self, loadings: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        h = torch.cat([variance.log(), variance.new_zeros(loadings.shape[1])])
        result = gaussian_likelihood(self.y, loadings, h.expand(len(self.y), -1))
        return result.factor_mean, result.factor_root

    def step(
        self, loadings: Tensor, variance: Tensor, free: Tensor, centre: Tensor, precision: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Update the free loadings, under a normal prior, and the residual variances."""
        mean, root = self.scores(loadings, variance)
        second = torch.baddbmm(mean[:, :, None] * mean[:, None], root.mT, root)
        gram = (self.seen.T @ second.flatten(1)).unflatten(1, second.shape[1:])
        cross, ridge = self.filled.T @ mean, precision * variance[:, None]
        system = gram * (free[:, :, None] & free[:, None]) + ridge.where(free, 1).diag_embed()
        loadings = torch.linalg.solve(system, (cross + ridge * centre).where(free, loadings))
        explained = (loadings * (2 * cross - (gram @ loadings[..., None])[..., 0])).sum(1)
        # The share of an imagined day keeps a short series from being explained entirely.
        imagined = self.square / self.count**2
        return loadings, ((self.square - explained + imagined) / self.count).clamp(_LEAST_VARIANCE)


def _first_guess(y: Tensor, factors: int) -> Tensor:
    """Principal components. In a small panel, one of those could be a single unrelated asset.

    So there each asset is first divided by the sd that the others leave unexplained.
    """
    days, assets = y.shape
    if assets > min(_SMALL_PANEL, days / 2):
        return 0.9 * _principal_components(y, factors)
    covariance = y.T @ y / days
    ridge = (1e-3 * covariance.diagonal() + _LEAST_VARIANCE).diag()
    own = (covariance + ridge).inverse().diagonal().rsqrt()[:, None]
    whitened = _principal_components(y / own.T, factors)
    return own * whitened * (1 - 1 / whitened.square().sum(0)).clamp(min=0.1).sqrt()


def _principal_components(y: Tensor, factors: int) -> Tensor:
    """By subspace iteration, whose cost is linear in both days and assets."""
    days, assets = y.shape
    noise = torch.randn(assets, factors + 8, generator=stream(0, "subspace"), dtype=y.dtype)
    basis = noise
    for _ in range(6):
        basis = torch.linalg.qr(y.T @ (y @ basis)).Q
    _, singular, directions = torch.linalg.svd(y @ basis, full_matrices=False)
    leading = ((basis @ directions.T) * singular / days**0.5)[:, :factors]
    # Factors beyond the rank of the data start small.
    return torch.cat([leading, 0.05 * noise[:, leading.shape[1] : factors]], 1)


def _separate(analysis: _Analysis, loadings: Tensor, variance: Tensor) -> Tensor:
    """Mix the columns so that the factors' variances move independently.

    A static analysis leaves the rotation open, and gradient steps are slow to find it. This
    maximises the likelihood of the factor scores under smoothed local variances, a row of the
    unmixing matrix at a time (Ono and Miyabe, 2010).
    """
    factors = loadings.shape[1]
    scores, root = analysis.scores(loadings, variance)
    lags = torch.linspace(-3, 3, 6 * _SMOOTHING_DAYS + 1, dtype=scores.dtype)
    window = (-lags.abs()).exp()[None, None]
    # The scores' own uncertainty keeps the local variances positive across missing days.
    second = scores[:, :, None] * scores[:, None] + (root.mT @ root).mean(0)
    smooth = conv1d(second.flatten(1).T[:, None], window, padding="same")[:, 0]
    smooth = smooth / conv1d(torch.ones_like(smooth[:1, None]), window, padding="same")[0]
    unmix = identity = torch.eye(factors, dtype=scores.dtype)
    for _ in range(2 * _ROUNDS):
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


def _leaders(loadings: Tensor, variance: Tensor) -> list[int]:
    """For each factor in turn, a new asset that shows it most and the later factors least."""
    shares = loadings.square() / (variance + loadings.square().sum(1))[:, None]
    leaders: list[int] = []
    for k in range(min(shares.shape)):
        purity = shares[:, k] - shares[:, k + 1 :].sum(1)
        purity[leaders] = -torch.inf
        leaders.append(int(purity.argmax()))
    return leaders


def _triangular(loadings: Tensor, leaders: list[int]) -> tuple[Tensor, Tensor]:
    """Rotate so that each leader loads on no later factor, and positively on its own."""
    rotation, triangle = torch.linalg.qr(loadings[leaders].T, mode="complete")
    rotation[:, : len(leaders)] *= torch.where(triangle.diagonal() < 0, -1, 1)
    zeros = torch.zeros_like(loadings, dtype=torch.bool)
    zeros[leaders] = torch.ones_like(zeros[leaders]).triu(1)
    return loadings @ rotation, zeros


def _anchored(loadings: Tensor, anchors: list[int]) -> Tensor:
    """Makes the first factors the anchors' common parts, which may be correlated."""
    rotated, count = _triangular(loadings, anchors)[0], len(anchors)
    block = rotated[anchors, :count] + 0.01 * torch.eye(count)
    rotated[:, :count] = rotated[:, :count] @ block.inverse() * block.norm(dim=1)
    return rotated


def _toward_mask(loadings: Tensor, zeros: Tensor) -> Tensor:
    """Rotate to make the restricted entries small, starting with the most restricted column."""
    rest, result = loadings, torch.zeros_like(loadings)
    for k in zeros.sum(0).argsort(descending=True, stable=True):
        barred, allowed = rest[zeros[:, k]], rest[~zeros[:, k]]
        directions = torch.linalg.eigh(barred.T @ barred - 1e-3 * allowed.T @ allowed).eigenvectors
        result[:, k], rest = rest @ directions[:, 0], rest @ directions[:, 1:]
    return result * torch.where(result.masked_fill(zeros, 0).sum(0) < 0, -1, 1)
