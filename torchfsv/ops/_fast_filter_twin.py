"""The fast filter in plain torch, with its kernel's noise. See csrc/core/filtering/fast.hpp.

Given the day's factors f and common log-variance g, the components are independent. So only (f, g)
is importance-sampled, and each component's own log-variance x is integrated out on a grid. Matching
moments then gives the new Gaussian beliefs. Unlike the kernel's arrays, tensors here have the
parameter sets before the components.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfsv.ops._factors import component_variances, condition_by_set, log_normaliser
from torchfsv.ops._filter_rows import FilteredRows, FilterScores
from torchfsv.ops._normal import normal_pair, threefry, word_width
from torchfsv.ops._process_rows import PROCESS_ROW, ProcessRows
from torchfsv.ops._registry import Outputs
from torchfsv.ops._twin_math import (
    LOG_TWO_PI,
    bounded,
    has_heavy_tails,
    inverse_square_scale,
    skew_t_b,
    usable_nu,
)

# The rows of a belief.
_MEAN = 0
_VARIANCE = 1

# A grid has this many nodes, and reaches this many sds beyond the modes that it covers.
_NODES = 14
_REACH = 4.2

# The proposal is reweighted first at the modes of the log-variances, and then on their grids.
_ROUGH_ROUNDS = 3
_FINE_ROUNDS = 2


class _Day(NamedTuple):
    """The day's returns, and how the components depend on f and g."""

    y: Tensor
    """(sets, components): 0 where missing."""
    seen: Tensor
    augmented_loadings: Tensor
    """(sets, components, factors)"""
    g_loading: Tensor
    """(components): 1 where g adds to the component's log-variance, and otherwise 0."""

    def components(self, factors: Tensor) -> Tensor:
        """Return z = y - A f, (..., sets, components), for factors (..., sets, factors)."""
        return self.y - (self.augmented_loadings @ factors[..., None])[..., 0]

    def condition(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        """Return the factors' mean and root, if the components have the precisions `weight`."""
        return condition_by_set(self.augmented_loadings, self.y, weight * self.seen)


class _Proposal(NamedTuple):
    """The Gaussian from which (f, g) is drawn."""

    factor_mean: Tensor
    factor_root: Tensor
    """(sets, factors, factors): the R whose R'R is the factors' covariance."""
    g_mean: Tensor
    g_sd: Tensor


class _Integral(NamedTuple):
    """A component's density, and what holds at each node of its grid."""

    log_density: Tensor
    """(..., sets, components): it lacks the terms in nu and skew alone."""
    weight: Tensor
    """The node's share of the density."""
    k: Tensor
    """Half the square of the error's Gaussian part. The log density's slope in x is k - 1/2."""
    ahead: Tensor
    """The mean of phi (x - mean) + sigma rho epsilon, which the next day's x inherits."""
    ahead_sd: Tensor


class _Moments(NamedTuple):
    """Expectations for each process, with u = (x - mean) / sd and `ahead` as in `_Integral`."""

    u: Tensor
    u_squared: Tensor
    ahead: Tensor
    ahead_squared: Tensor
    value: Tensor


class _Components:
    """The components, each with a belief x ~ N(mean, variance) and a grid over x.

    Tensors are (sets, components, 1), and the last axis takes the nodes. See
    csrc/core/filtering/component.hpp.
    """

    def __init__(self, parameters: Tensor, mean: Tensor, variance: Tensor) -> None:
        process = ProcessRows(*parameters[..., None])
        self.phi = process.phi
        self.nu = process.nu
        self.skew = process.skew
        self.sigma_rho = process.sigma * process.rho
        self.mean = mean[..., None]
        self.variance = variance[..., None]

    def mode(self, square: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mode of x - mean given z² = `square`, and the likelihood's curvature there."""
        v = self.variance
        k_at_mean = square * (-self.mean).exp() / 2
        a = (nu + 1) / 2
        # With normal tails the mode is a Lambert W (Winitzki, 2003). A t's slope is bounded.
        size = (v * k_at_mean * (v / 2).exp()).clamp(max=1e30).log1p()
        lambert = size * (1 - size.log1p() / (2 + size))
        gap = (lambert - v / 2).minimum(v * (a - 0.5))
        for _newton_step in range(2):
            normal_k = (k_at_mean * (-gap).exp()).clamp(max=1e15)
            k = normal_k * (a / (a - 1.5 + normal_k))
            curvature = k * (1 - k / a)
            gap = gap + (v * (k - 0.5) - gap) / (1 + v * curvature)
        return gap, curvature

    def place_nodes(self, least: Tensor, most: Tensor) -> None:
        """Spread the nodes over the posteriors of x, for every |z| from `least` to `most`."""
        low_mode, curvature = self.mode(least**2, self.nu)
        # On its light side, a skew t pulls harder than a t.
        stiffer_nu = self.nu + 4 * self.skew.abs() * most * (-self.mean / 2).exp()
        high_mode, _ = self.mode(most**2, stiffer_nu)
        inverse_sd = self.variance.rsqrt().where(self.variance > 0, 0)
        lowest = low_mode * inverse_sd - _REACH * (1 + self.variance * curvature).rsqrt()
        self.spacing = (high_mode * inverse_sd + _REACH - lowest) / (_NODES - 1)
        self.u = lowest + self.spacing * torch.arange(_NODES, device=lowest.device)

    def integrate(self, z: Tensor) -> _Integral:
        """Integrate x out of the density of z, on the nodes of `place_nodes`."""
        x = self.mean + self.variance.sqrt() * self.u
        e = z * (-x / 2).exp()
        heavy = has_heavy_tails(self.nu)
        nu = usable_nu(self.nu)
        skew_t = _SkewTError(e, nu, self.skew)
        log_kernel = skew_t.log_kernel().where(heavy, -(e**2) / 2)
        low, high = skew_t.epsilon_range()
        persisting = self.phi * (x - self.mean)
        ahead = persisting + self.sigma_rho * ((low + high) / 2).where(heavy, e)
        log_weight = log_kernel - (self.u**2 + x + LOG_TWO_PI) / 2 + self.spacing.log()
        k = e**2 / 2 * ((nu + 1) / (nu - 2 + e**2)).where(heavy, 1)
        ahead_sd = self.sigma_rho * (high - low) / 2 * heavy
        return _Integral(
            log_density=log_weight.logsumexp(-1),
            weight=log_weight.softmax(-1),
            k=k.clamp(max=1e4),
            ahead=bounded(ahead),
            ahead_sd=bounded(ahead_sd),
        )

    def slopes_at_mode(self, square: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
        """Return k and the curvature in g, at the mode of x given z² = `square` `unit`²."""
        gap, curvature = self.mode(square * unit**2, self.nu)
        e_squared = square * unit**2 * (-self.mean - gap).exp()
        k = e_squared / 2 * ((self.nu + 1) / (self.nu - 2 + e_squared))
        return k, curvature / (1 + self.variance * curvature)

    def slopes_on_grid(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the mean of k, the curvature in g and the variance of k, over x and omega."""
        nodes = self.integrate(z)
        k = (nodes.weight * nodes.k).sum(-1, keepdim=True)
        k_squared = (nodes.weight * nodes.k**2).sum(-1, keepdim=True)
        k_variance = k_squared * (1 + 2 / (self.nu + 1)) - k**2
        curvature = (k - k_variance).maximum(0.1 * k.clamp(max=1))
        return k, curvature, k_variance


class _SkewTError:
    """What follows from a standardised error e, in the symbols of csrc/core/model/skew_t.hpp."""

    def __init__(self, e: Tensor, nu: Tensor, skew: Tensor) -> None:
        self.nu = nu
        self.b = skew_t_b(nu, skew)
        self.a = (nu + 1) / 2
        self.q = e * inverse_square_scale(nu, self.b).sqrt() + self.b
        self.r = (nu - 2 + self.q**2) / 2
        self.root = (1 + 2 * self.r * (self.b / self.a) ** 2).sqrt()

    def log_kernel(self) -> Tensor:
        """Return log p(e), less the terms in nu and skew alone.

        The Bessel function is Debye's expansion to first order, which is good to about 1e-3.
        """
        a = self.a
        root = self.root
        skewing = self.q * self.b + a * (((1 + root) / 2).log() - root + 1) - root.log() / 2
        skewing = skewing + (5 / root**3 - 3 / root - 2) / (24 * a)
        return skewing - a * (self.q**2 / (self.nu - 2)).log1p()

    def epsilon_range(self) -> tuple[Tensor, Tensor]:
        """Return epsilon = (q omega - b) / sqrt(omega), one sd below and above omega's mode."""
        c = ((9 * self.a - 3) * self.root).rsqrt()
        mode = (self.a - 1 / 3) * (1 + self.root) / (2 * self.r)
        omegas = mode * (1 - c) ** 3, mode * (1 + c) ** 3
        low, high = ((self.q * omega - self.b) / omega.sqrt() for omega in omegas)
        return low, high


def fast_filter(
    returns: Tensor,
    parameters: Tensor,
    augmented_loadings: Tensor,
    belief: Tensor,
    common_volatility_assets: int,
    key0: int,
    key1: int,
    draws: int,
) -> Outputs:
    """Filter one day. The arguments and results are those of `_filters.fast_filter`."""
    count, factors, sets = augmented_loadings.shape
    has_g = common_volatility_assets > 0
    parameters = parameters.mT
    belief = belief.mT
    takes_g = torch.arange(count, device=returns.device) < common_volatility_assets
    day = _Day(
        y=returns.T.nan_to_num(),
        seen=~returns.T.isnan(),
        augmented_loadings=augmented_loadings.permute(2, 0, 1),
        g_loading=takes_g.to(returns.dtype),
    )
    components = _Components(
        parameters[..., :count], belief[_MEAN, :, :count], belief[_VARIANCE, :, :count]
    )
    # Without a common log-variance the sum is empty, which fixes g at 0.
    g_prior = belief[..., count:].sum(2, keepdim=True)
    proposal = _fit_proposal(components, day, g_prior)

    dimensions = factors + 1 if has_g else factors
    noise, log_proposal = _mirrored_noise(day.y, (draws, sets, dimensions), key0, key1)
    f = proposal.factor_mean + (noise[..., None, :factors] @ proposal.factor_root)[..., 0, :]
    g_noise = noise[..., factors:]
    g = proposal.g_mean + proposal.g_sd * g_noise.sum(2, keepdim=True)

    moments, log_likelihood = _weigh_components(components, day, f, g)
    log_weight = log_likelihood - log_proposal
    if has_g:
        g_phi = parameters[PROCESS_ROW["phi"], :, count:]
        g_moments, g_log_ratio = _weigh_g(g, g_noise, proposal.g_sd, g_prior, g_phi)
        moments = torch.cat([moments, g_moments], 3)
        log_weight = log_weight + g_log_ratio

    share = log_weight.softmax(0)
    mean_moments = _Moments(*(share[..., None] * moments).sum(1))
    filtered = _match_moments(ProcessRows(*parameters), belief, mean_moments, day.seen)
    constant = log_normaliser(proposal.factor_root) - math.log(draws)
    scores = FilterScores(log_weight.logsumexp(0) + constant, 1 / (share**2).sum(0))
    return torch.stack(filtered).mT, torch.stack(scores)


def _fit_proposal(components: _Components, day: _Day, g_prior: Tensor) -> _Proposal:
    """Fit a Gaussian to the conditional of (f, g) by iterated reweighting, and place the grids."""
    g = g_prior[_MEAN]
    g_sd = g_prior[_VARIANCE].sqrt()
    weight = (-components.mean[..., 0] - day.g_loading * g).exp()
    rounds = _ROUGH_ROUNDS + _FINE_ROUNDS
    for turn in range(rounds):
        factor_mean, factor_root = day.condition(weight)
        z = day.components(factor_mean)[..., None]
        z_variance = component_variances(day.augmented_loadings, factor_root[:, None]).mT
        unit = (-day.g_loading * g / 2).exp()[..., None]
        square = z**2 + z_variance + 1e-24
        if turn == _ROUGH_ROUNDS:
            margin = 3 * z_variance.sqrt()
            stretch = (day.g_loading * g_sd).exp()[..., None]
            least = (z.abs() - margin).relu() * unit / stretch
            most = (z.abs() + margin) * unit * stretch
            components.place_nodes(least, most)
        if turn < _ROUGH_ROUNDS:
            k, curvature = components.slopes_at_mode(square, unit)
        else:
            k, curvature, k_variance = components.slopes_on_grid(square.sqrt() * unit)
        weight = 2 * k / square
        if turn == rounds - 1:
            # The last weights are the curvature in z, which doubt about the variance lessens.
            weight = weight * (1 - 2 * k_variance / k).clamp(min=0.2)
        weight = weight[..., 0]
        g, g_sd = _newton_step_of_g(day, g, g_prior, k - 0.5, curvature)
    _, factor_root = day.condition(weight)
    return _Proposal(factor_mean, factor_root, g, g_sd)


def _newton_step_of_g(
    day: _Day, g: Tensor, g_prior: Tensor, slope: Tensor, curvature: Tensor
) -> tuple[Tensor, Tensor]:
    """Move g toward its mode, given each component's slope and curvature. Also return its sd."""
    slope = (slope[..., 0] * day.g_loading * day.seen).sum(1, keepdim=True)
    curvature = (curvature[..., 0] * day.g_loading * day.seen).sum(1, keepdim=True)
    keep = 1 / (1 + g_prior[_VARIANCE] * curvature)
    step = (g_prior[_VARIANCE] * slope - g + g_prior[_MEAN]) * keep
    # The root of the product would have no gradient at a variance of 0.
    return g + bounded(step, 2), g_prior[_VARIANCE].sqrt() * keep.sqrt()


def _mirrored_noise(
    like: Tensor, shape: tuple[int, int, int], key0: int, key1: int
) -> tuple[Tensor, Tensor]:
    """Draw mirrored pairs of normal vectors, of which every fourth pair is wider.

    `shape` is (draws, sets, dimensions). The second result, (draws, sets), is the log density of
    the mixture of both widths, without the terms in 2 pi.
    """
    draws, sets, dimensions = shape
    pairs = (draws + 1) // 2
    counters_per_pair = (dimensions + 1) // 2
    stream, counter = torch.meshgrid(
        torch.arange(sets, device=like.device),
        torch.arange(pairs * counters_per_pair, device=like.device),
        indexing="ij",
    )
    words = threefry(stream, counter, key0, key1, word_width(like.dtype))
    noise = normal_pair(*words, like.dtype).view(2, sets, pairs, counters_per_pair)
    noise = noise.permute(2, 1, 3, 0).flatten(2)[..., :dimensions].clone()

    # In many dimensions a small widening already moves all of the mass.
    widening = 3 ** (max(dimensions, 1) ** -0.5)
    noise[3::4] *= widening
    noise = torch.stack([noise, -noise], 1).flatten(0, 1)[:draws]
    half_square = noise.square().sum(2) / 2
    narrow = math.log(0.75) - half_square
    wide = math.log(0.25 / widening**dimensions) - half_square / widening**2
    return noise, narrow.logaddexp(wide)


def _weigh_components(
    components: _Components, day: _Day, f: Tensor, g: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the components' stacked `_Moments`, and their log density, at each draw of (f, g).

    The results are (moments, draws, sets, components) and (draws, sets).
    """
    z = day.components(f)
    nodes = components.integrate((z * (-day.g_loading * g / 2).exp())[..., None])
    u = components.u
    by_node = u, u**2, nodes.ahead, nodes.ahead**2 + nodes.ahead_sd**2
    mean_u, u_squared, ahead, ahead_squared = ((nodes.weight * x).sum(-1) for x in by_node)
    # A component that is missing keeps the moments of its belief.
    prior_ahead_squared = (components.phi**2 * components.variance)[..., 0]
    moments = _Moments(
        u=mean_u.where(day.seen, 0),
        u_squared=u_squared.where(day.seen, 1),
        ahead=ahead.where(day.seen, 0),
        ahead_squared=ahead_squared.where(day.seen, prior_ahead_squared),
        value=z.where(day.seen, 0),
    )
    log_density = (nodes.log_density - day.g_loading * g / 2).where(day.seen, 0)
    return torch.stack(moments), log_density.sum(2)


def _weigh_g(
    g: Tensor, noise: Tensor, proposal_sd: Tensor, prior: Tensor, phi: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the stacked `_Moments` of each draw of g, and g's part of the draw's log weight."""
    is_uncertain = prior[_VARIANCE] > 0
    u = ((g - prior[_MEAN]) / prior[_VARIANCE].sqrt()).where(is_uncertain, noise)
    ahead = phi * prior[_VARIANCE].sqrt() * u
    moments = torch.stack(_Moments(u, u**2, ahead, ahead**2, torch.zeros_like(u)))
    log_sd_ratio = (proposal_sd / prior[_VARIANCE].sqrt()).log().where(is_uncertain, 0)
    return moments, (log_sd_ratio - u**2 / 2)[..., 0]


def _match_moments(
    process: ProcessRows, belief: Tensor, moments: _Moments, seen: Tensor
) -> FilteredRows:
    """Return the Gaussians of this day's and the next day's log-variances, (sets, processes)."""
    mean, variance = belief
    mu = process.mu
    # Leverage acts through a return, which neither g nor a missing component has.
    rho = process.rho * pad(seen, (0, mean.shape[1] - seen.shape[1]))
    last_mean = mu + bounded(mean - mu + variance.sqrt() * moments.u)
    last_variance = variance * (moments.u_squared - moments.u**2).relu()
    next_mean = mu + bounded(process.phi * (mean - mu) + moments.ahead)
    ahead_variance = (moments.ahead_squared - moments.ahead**2).relu()
    next_variance = ahead_variance + process.sigma**2 * (1 - rho**2)
    return FilteredRows(last_mean, last_variance, next_mean, next_variance, moments.value)
