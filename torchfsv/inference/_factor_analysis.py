"""A static factor analysis of standardised returns, which every engine starts from."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsv._utils import random_stream
from torchfsv.distributions import Prior
from torchfsv.inference import _rotation
from torchfsv.models import Structure
from torchfsv.ops import gaussian_likelihood

_LEAST_VARIANCE = 1e-8
_ROUNDS = 10
_SMALL_PANEL = 64
_CLEAR_LEADER = 20  # standard errors


@dataclass(frozen=True)
class FactorAnalysis:
    loadings: Tensor
    """(assets, factors), for factors whose log-variance is 0 on average."""
    sd: Tensor
    """(assets, factors): roughly their posterior sd; 0 where they are not free."""
    variance: Tensor
    """(assets): of the residuals."""
    zeros: Tensor
    """(assets, factors): the restrictions, with `"auto"` settled."""
    leaders: tuple[int, ...] = ()


def analyse_factors(y: Tensor, structure: Structure, scale: Tensor) -> FactorAnalysis:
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
        return FactorAnalysis(y.new_zeros(assets, 0), y.new_zeros(assets, 0), variance, zeros)
    analysis = _Analysis(y)
    belief = structure.specs["loadings"]
    free = torch.ones_like(zeros)
    if isinstance(belief, Tensor):
        loadings = (structure.restricted(belief) / unit)[:, latent]
        for _ in range(_ROUNDS):
            variance = analysis.step(loadings, variance, ~free, 0 * loadings, 0 * loadings)[1]
        return FactorAnalysis(loadings, 0 * loadings, variance, zeros)

    centre, precision = torch.zeros_like(unit[:, latent]), torch.zeros_like(unit[:, latent])
    if isinstance(belief, Prior):
        mean, spread = belief.rough_moments()
        centre, precision = (mean / unit)[:, latent], (unit / spread).square()[:, latent]
    loadings = _first_guess(y.nan_to_num(), factors)
    variance = (variance - loadings.square().sum(1)).maximum(0.05 * variance)
    weak = torch.ones_like(loadings)
    for _ in range(_ROUNDS):
        loadings, variance = analysis.step(loadings, variance, free, 0 * weak, weak)
    loadings = _rotation.separate(loadings, *analysis.scores(loadings, variance))

    leaders = []
    if structure.pattern in ("lower", "unit-lower", "auto") and not structure.observed:
        leaders = list(range(min(assets, factors)))
        leaders = (
            _rotation.leaders_of(loadings, variance) if structure.pattern == "auto" else leaders
        )
        loadings, zeros = _rotation.triangular(loadings, leaders)
        noise = (variance / analysis.count).sqrt()[:, None]
        unclear = (loadings / noise).diagonal().min() < _CLEAR_LEADER
        if (
            structure.pattern == "unit-lower"
            and unclear
            and 1 < factors < assets
            and precision.all()
        ):
            scores = analysis.scores(loadings, variance)
            loadings = _rotation.likeliest_unit_lower(loadings, *scores, noise, centre, precision)
    elif structure.anchors:
        loadings = _rotation.anchored(loadings, list(structure.anchors))
    elif zeros.any():
        loadings = _rotation.toward_mask(loadings, zeros)
    loadings = loadings.masked_fill(zeros, 0)
    # A prior that is not centred on 0 prefers one sign.
    loadings = loadings * torch.where((precision * centre * loadings).sum(0) < 0, -1, 1)
    for _ in range(_ROUNDS if zeros.any() else 1):
        loadings, variance = analysis.step(loadings, variance, ~zeros, centre, precision + weak)
    sd = ((analysis.count / variance)[:, None] + precision + 1).rsqrt()
    return FactorAnalysis(loadings, sd.masked_fill(zeros, 0), variance, zeros, tuple(leaders))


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
    noise = torch.randn(assets, factors + 8, generator=random_stream(0, "subspace"), dtype=y.dtype)
    basis = noise
    for _ in range(6):
        basis = torch.linalg.qr(y.T @ (y @ basis)).Q
    _, singular, directions = torch.linalg.svd(y @ basis, full_matrices=False)
    leading = ((basis @ directions.T) * singular / days**0.5)[:, :factors]
    # Factors beyond the rank of the data start small.
    return torch.cat([leading, 0.05 * noise[:, leading.shape[1] : factors]], 1)
