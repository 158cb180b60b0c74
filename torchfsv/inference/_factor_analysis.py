"""A static factor analysis of standardised returns, which every engine starts from."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchfsv._utils import random_stream
from torchfsv.distributions import Prior
from torchfsv.inference import _rotation
from torchfsv.models import Structure
from torchfsv.ops import GaussianLikelihood, gaussian_likelihood

_LEAST_VARIANCE = 1e-8
_ROUNDS = 10
_SMALL_PANEL = 64
_CLEAR_LEADER = 20  # standard errors
_WILD_DAY = 5  # root mean squares


@dataclass(frozen=True)
class FactorAnalysis:
    """y_t ~ N(0, loadings loadings' + diag(variance)), in units of each series' sd."""

    loadings: Tensor
    """(assets, factors), for factors whose log-variance is 0 on average."""
    sd: Tensor
    """(assets, factors): roughly their posterior sd; 0 where they are not free."""
    variance: Tensor
    """(assets): of the residuals."""
    zeros: Tensor
    """(assets, factors): the restrictions, with `"auto"` settled."""
    leaders: tuple[int, ...] = ()
    """Under a triangular restriction, the asset that leads each factor."""


class NormalPrior(NamedTuple):
    """Independent normals on the standardised loadings, each (assets, factors)."""

    centre: Tensor
    precision: Tensor


def analyse_factors(y: Tensor, structure: Structure, scale: Tensor) -> FactorAnalysis:
    """Fit the latent factors with constant variances, under the model's restrictions.

    `y` is the centred returns over `scale`: float64, (days, assets), with NaN where missing.
    Whatever observed factors explain must be taken from it first.
    """
    latent = slice(len(structure.observed), None)
    zeros = structure.zeros[:, latent]
    # One wild day must not buy a factor of its own.
    limit = _WILD_DAY * y.square().nanmean(0).sqrt()
    y = y.clamp(-limit, limit)
    variance = y.square().nanmean(0).clamp(min=_LEAST_VARIANCE)
    if zeros.shape[1] == 0:
        return FactorAnalysis(y.new_zeros(zeros.shape), y.new_zeros(zeros.shape), variance, zeros)

    em = ExpectationMaximisation(y)
    unit = scale[:, None] / structure.factor_scale
    spec = structure.specs["loadings"]
    if isinstance(spec, Tensor):
        loadings = (structure.restricted(spec) / unit)[:, latent]
        return _with_fixed_loadings(em, loadings, variance, zeros)

    prior = NormalPrior(torch.zeros_like(unit[:, latent]), torch.zeros_like(unit[:, latent]))
    if isinstance(spec, Prior):
        mean, sd = spec.rough_moments()
        prior = NormalPrior((mean / unit)[:, latent], (unit / sd).square()[:, latent])
    loadings, variance = _unrestricted(em, variance, zeros.shape[1])
    loadings, zeros, leaders = _rotate_to_restrictions(em, loadings, variance, structure, prior)
    loadings = loadings.masked_fill(zeros, 0)
    # A prior that is not centred on 0 prefers one sign.
    agreement = (prior.precision * prior.centre * loadings).sum(0)
    loadings = loadings * torch.where(agreement < 0, -1, 1)
    proper = prior._replace(precision=prior.precision + torch.ones_like(loadings))
    for _ in range(_ROUNDS if zeros.any() else 1):
        loadings, variance = em.step(loadings, variance, ~zeros, proper)
    sd = ((em.count / variance)[:, None] + prior.precision + 1).rsqrt()
    return FactorAnalysis(loadings, sd.masked_fill(zeros, 0), variance, zeros, tuple(leaders))


class ExpectationMaximisation:
    """The steps of EM for factor analysis, with missing cells left out."""

    def __init__(self, y: Tensor) -> None:
        self.y = y
        self.filled = y.nan_to_num()
        self.seen = (~y.isnan()).to(y.dtype)
        self.count = self.seen.sum(0)
        self.sum_of_squares = self.filled.square().sum(0)

    def likelihood(self, loadings: Tensor, variance: Tensor) -> GaussianLikelihood:
        """Return the log-likelihood, with each day's Gaussian of the factors."""
        h = torch.cat([variance.log(), variance.new_zeros(loadings.shape[1])])
        return gaussian_likelihood(self.y, loadings, h.expand(len(self.y), -1))

    def scores(self, loadings: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Return each day's mean of the factors, and a root R of their covariance R'R."""
        result = self.likelihood(loadings, variance)
        return result.factor_mean, result.factor_root

    def step(
        self, loadings: Tensor, variance: Tensor, free: Tensor, prior: NormalPrior
    ) -> tuple[Tensor, Tensor]:
        """Return the loadings and the residual variances after one round."""
        return self.maximise(loadings, variance, free, prior, *self.scores(loadings, variance))

    def maximise(
        self,
        loadings: Tensor,
        variance: Tensor,
        free: Tensor,
        prior: NormalPrior,
        mean: Tensor,
        root: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Return the loadings and the residual variances, given the factors' `scores`.

        An asset's free loadings solve (sum E ff' + ridge) x = sum y E f + ridge centre, where the
        ridge is the prior's precision times the asset's residual variance.
        """
        second_moment = torch.baddbmm(mean[:, :, None] * mean[:, None], root.mT, root)
        gram = (self.seen.T @ second_moment.flatten(1)).unflatten(1, second_moment.shape[1:])
        cross = self.filled.T @ mean
        ridge = prior.precision * variance[:, None]
        system = gram * (free[:, :, None] & free[:, None]) + ridge.where(free, 1).diag_embed()
        loadings = torch.linalg.solve(system, (cross + ridge * prior.centre).where(free, loadings))

        explained = (loadings * (2 * cross - (gram @ loadings[..., None])[..., 0])).sum(1)
        # The share of an imagined day keeps a short series from being explained entirely.
        imagined = self.sum_of_squares / self.count**2
        variance = (self.sum_of_squares - explained + imagined) / self.count
        return loadings, variance.clamp(_LEAST_VARIANCE)


def _with_fixed_loadings(
    em: ExpectationMaximisation, loadings: Tensor, variance: Tensor, zeros: Tensor
) -> FactorAnalysis:
    """Estimate the residual variances alone."""
    none_free = torch.zeros_like(zeros)
    flat = NormalPrior(0 * loadings, 0 * loadings)
    for _ in range(_ROUNDS):
        _, variance = em.step(loadings, variance, none_free, flat)
    return FactorAnalysis(loadings, 0 * loadings, variance, zeros)


def fit_free_loadings(y: Tensor, factors: int, rounds: int) -> tuple[Tensor, Tensor]:
    """Return loadings in no particular rotation, and the residual variances, after rounds of EM."""
    variance = y.square().nanmean(0).clamp(min=_LEAST_VARIANCE)
    return _free_loadings(ExpectationMaximisation(y), variance, factors, rounds)


def _free_loadings(
    em: ExpectationMaximisation, total_variance: Tensor, factors: int, rounds: int
) -> tuple[Tensor, Tensor]:
    """Return free loadings under a weak prior, and the residual variances."""
    loadings = _first_guess(em.filled, factors)
    variance = (total_variance - loadings.square().sum(1)).maximum(0.05 * total_variance)
    all_free = torch.ones(loadings.shape, dtype=torch.bool, device=loadings.device)
    weak = NormalPrior(torch.zeros_like(loadings), torch.ones_like(loadings))
    for _ in range(rounds):
        loadings, variance = em.step(loadings, variance, all_free, weak)
    return loadings, variance


def _unrestricted(
    em: ExpectationMaximisation, total_variance: Tensor, factors: int
) -> tuple[Tensor, Tensor]:
    """Return free loadings, rotated to separate the factors, and the residual variances."""
    loadings, variance = _free_loadings(em, total_variance, factors, _ROUNDS)
    return _rotation.separate(loadings, *em.scores(loadings, variance)), variance


def _rotate_to_restrictions(
    em: ExpectationMaximisation,
    loadings: Tensor,
    variance: Tensor,
    structure: Structure,
    prior: NormalPrior,
) -> tuple[Tensor, Tensor, list[int]]:
    """Return the rotated loadings, where they are restricted to 0, and any leaders."""
    assets, factors = loadings.shape
    if structure.observed or structure.pattern not in ("lower", "unit-lower", "auto"):
        zeros = structure.zeros[:, len(structure.observed) :]
        if structure.anchors:
            loadings = _rotation.anchored(loadings, list(structure.anchors))
        elif zeros.any():
            loadings = _rotation.toward_mask(loadings, zeros)
        return loadings, zeros, []

    if structure.pattern == "auto":
        leaders = _rotation.leaders_of(loadings, variance)
    else:
        leaders = list(range(min(assets, factors)))
    loadings, zeros = _rotation.triangular(loadings, leaders)
    standard_error = (variance / em.count).sqrt()[:, None]
    unclear = (loadings / standard_error).diagonal().min() < _CLEAR_LEADER
    has_modes = structure.pattern == "unit-lower" and unclear and 1 < factors < assets
    if has_modes and prior.precision.all():
        scores, root = em.scores(loadings, variance)
        loadings = _rotation.likeliest_unit_lower(
            loadings, scores, root, standard_error, prior.centre, prior.precision
        )
    return loadings, zeros, leaders


def _first_guess(y: Tensor, factors: int) -> Tensor:
    """Return loadings from principal components.

    In a small panel, a component could be a single unrelated asset. So there each asset is first
    divided by the sd that the others leave unexplained.
    """
    days, assets = y.shape
    if assets > min(_SMALL_PANEL, days / 2):
        return 0.9 * principal_components(y, factors)
    covariance = y.T @ y / days
    ridge = (1e-3 * covariance.diagonal() + _LEAST_VARIANCE).diag()
    unexplained_sd = (covariance + ridge).inverse().diagonal().rsqrt()[:, None]
    whitened = principal_components(y / unexplained_sd.T, factors)
    share_above_noise = (1 - 1 / whitened.square().sum(0)).clamp(min=0.1)
    return unexplained_sd * whitened * share_above_noise.sqrt()


def principal_components(y: Tensor, factors: int) -> Tensor:
    """Return the leading eigenvectors of y'y / days, each times the root of its eigenvalue.

    They come from subspace iteration, whose cost is linear in both days and assets.
    """
    days, assets = y.shape
    generator = random_stream(0, "subspace")
    noise = torch.randn(assets, factors + 8, generator=generator, dtype=y.dtype, device="cpu")
    basis = noise
    for _ in range(6):
        basis = torch.linalg.qr(y.T @ (y @ basis)).Q
    _, singular, directions = torch.linalg.svd(y @ basis, full_matrices=False)
    leading = ((basis @ directions.T) * singular / days**0.5)[:, :factors]
    # Factors beyond the rank of the data start small.
    return torch.cat([leading, 0.05 * noise[:, leading.shape[1] : factors]], 1)
