"""The kernels of `_particles` in plain torch, with the same noise. See csrc/core/particles.

A particle is x = h - mu and the mixing variable omega. A day's tensors are (series, particles), or
(series, 1) where the particles share them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfsv.ops._filter_rows import DailyRows, TiltRows
from torchfsv.ops._normal import normal_pair, threefry, uniform, word_width
from torchfsv.ops._process_rows import ProcessRows
from torchfsv.ops._registry import Outputs
from torchfsv.ops._twin_math import (
    IMPOSSIBLE,
    LOG_TWO_PI,
    bounded,
    find_particles,
    has_heavy_tails,
    inverse_square_scale,
    skew_t_b,
    usable_nu,
)

# A proposal's fit ends after this many rounds, or when every day's nodes are this near their place.
_MOST_ROUNDS = 30
_TOLERANCE = 0.2

# The rows of `tilts`, for writing to them in place.
_CENTRE, _SLOPE, _CURVATURE = range(len(TiltRows._fields))


class _Tilt(NamedTuple):
    """A day's proposal: the transition, a normal of this `variance`, times a tilt of `TiltRows`.

    The integral of that product, chi, is a function of the transition's mean.
    """

    centre: Tensor
    slope: Tensor
    curvature: Tensor
    variance: Tensor

    @property
    def keep(self) -> Tensor:
        """The share of the transition's variance that the proposal keeps."""
        return 1 / (1 + self.curvature * self.variance)

    def log_at(self, x: Tensor) -> Tensor:
        """Return the log of the tilt at x."""
        return (x - self.centre) * (self.slope - self.curvature * (x - self.centre) / 2)

    def mean(self, prior_mean: Tensor) -> Tensor:
        """Return the proposal's mean, given the transition's."""
        slope = self.slope - self.curvature * (prior_mean - self.centre)
        return prior_mean + self.variance * self.keep * slope

    def log_integral(self, prior_mean: Tensor) -> Tensor:
        """Return the part of log chi that depends on the transition's mean."""
        return self.keep * self.log_at(prior_mean)

    def log_constant(self) -> Tensor:
        """Return the rest of log chi."""
        return (self.variance * self.keep * self.slope**2 + self.keep.log()) / 2


class _Observation(NamedTuple):
    """What a day's return does to each particle. The last two are 0 if it is missing."""

    omega: Tensor
    push: Tensor
    """sigma rho epsilon, which leverage adds to the mean of the next day's x."""
    log_weight: Tensor


class _Series:
    """The returns and the parameters of every series."""

    def __init__(self, returns: Tensor, parameters: Tensor, initial_variance: Tensor) -> None:
        process = ProcessRows(*parameters[..., None])
        self.days = len(returns)
        self.mu = process.mu
        self.phi = process.phi
        self.y = returns[..., None] * (-process.mu / 2).exp()
        self.seen = ~self.y.isnan()
        self.sigma_rho = process.sigma * process.rho
        self.heavy = has_heavy_tails(process.nu)
        self.nu = usable_nu(process.nu)
        self.b = skew_t_b(self.nu, process.skew)
        self.inverse_scale = inverse_square_scale(self.nu, self.b).sqrt()
        self.variances = _transition_variances(process, initial_variance[:, None], self.seen)

    def tilt(self, tilts: Tensor, t: int) -> _Tilt:
        """Return day t's proposal. It is the transition without tilts, and after the last day."""
        if len(tilts) == 0 or t == self.days:
            zero = torch.zeros_like(self.mu)
            return _Tilt(zero, zero, zero, self.variances[t])
        centre, slope, curvature = tilts[:, t, :, None]
        return _Tilt(centre, slope, curvature, self.variances[t])

    def observe(
        self, t: int, x: Tensor, noise: Tensor, reference_omega: Tensor | None = None
    ) -> _Observation:
        """Map standard normal `noise` to omega, given x and day t's return, and weigh both.

        The map and its symbols are those of csrc/core/model/skew_t.hpp. The first particle takes
        `reference_omega`, if there is one.
        """
        nu = self.nu
        b = self.b
        e = self.y[t] * (-x / 2).exp()
        q = e * self.inverse_scale + b
        a = (nu + 1) / 2
        r = (nu - 2 + q**2) / 2
        d = a - 1 / 3
        root = (1 + 2 * r * (b / a) ** 2).sqrt()
        mode = d * (1 + root) / (2 * r)
        c = (9 * d * root).rsqrt()
        if reference_omega is not None:
            reference_noise = ((reference_omega / mode) ** (1 / 3) - 1) / c
            noise = torch.cat([reference_noise[:, :1], noise[:, 1:]], 1)
        omega = mode * (1 + c * noise) ** 3
        epsilon = (q * omega - b) / omega.sqrt()

        # The weight of a heavy tail is p(omega) p(e | omega) over the density of omega's proposal.
        log_gamma = nu / 2 * (nu / 2 - 1).log() - (nu / 2).lgamma() - (nu / 2 - 1) * omega
        log_gamma = log_gamma + a * omega.log()
        log_jacobian = (3 * c / (1 + c * noise) * self.inverse_scale).log()
        if_heavy = log_gamma + log_jacobian + (noise**2 - epsilon**2) / 2
        if_normal = -(e**2 + LOG_TWO_PI) / 2
        log_weight = if_heavy.where(self.heavy, if_normal) - (self.mu + x) / 2
        push = self.sigma_rho * epsilon.where(self.heavy, e)
        return _Observation(omega, push.where(self.seen[t], 0), log_weight.where(self.seen[t], 0))


def _transition_variances(process: ProcessRows, initial_variance: Tensor, seen: Tensor) -> Tensor:
    """Return the variance of each day's x given the day before, (days + 1, series, 1)."""
    sigma = process.sigma
    stationary = sigma**2 / (1 - process.phi**2)
    first = stationary.where(initial_variance < 0, process.phi**2 * initial_variance + sigma**2)
    # A return that was seen has explained the share rho² of the next shock.
    return torch.cat([first[None], sigma**2 * (1 - process.rho**2 * seen)])


class _ProposalFit:
    """Fits the tilts at three Gauss-Hermite nodes a day. See csrc/core/particles/proposal.hpp."""

    def __init__(self, series: _Series) -> None:
        self.series = series
        y = series.y
        self.nodes = y.new_tensor([-1, 0, 1])
        self.tilts = y.new_zeros(len(TiltRows._fields), *y.shape[:-1])
        self.tilts[_CENTRE] = (0.5 + 0.5 * bounded(y, 1e8) ** 2).log().where(series.seen, 0)[..., 0]
        # A day's nodes lie at its centre, and this far to either side.
        self.reach = torch.full_like(y, 0.5)
        self.pushes = y.new_zeros(*y.shape[:-1], len(self.nodes))

    def fit_backward(self) -> None:
        """Fit each day's tilt to its log density plus the next day's log chi, at the nodes."""
        series = self.series
        for t in reversed(range(series.days)):
            x = self.tilts[_CENTRE, t, :, None] + self.reach[t] * self.nodes
            later = series.tilt(self.tilts, t + 1)
            observed = series.observe(t, x, torch.zeros_like(x))
            self.pushes[t] = bounded(observed.push)
            target = observed.log_weight + later.log_integral(series.phi * x + self.pushes[t])
            low, middle, high = target.T
            reach = self.reach[t, :, 0]
            self.tilts[_SLOPE, t] = bounded((high - low) / (2 * reach), 1e6)
            self.tilts[_CURVATURE, t] = bounded((2 * middle - low - high) / reach**2, 1e6).relu()

    def move_nodes(self, moving: Tensor) -> Tensor:
        """Move the nodes of the `moving` series toward the proposal's marginals.

        Returns:
            The longest way that any day of each series had to go, (series, 1).
        """
        series = self.series
        # `ahead` is the mean of the next day's transition. These are its moments over the paths.
        ahead = ahead_variance = longest = torch.zeros_like(series.mu)
        for t in range(series.days):
            now = series.tilt(self.tilts, t)
            mean = bounded(now.mean(ahead))
            variance = (now.keep * (now.keep * ahead_variance + now.variance)).clamp(max=100)
            gap = mean - now.centre
            # The leverage's push is taken to be a line in x.
            low, middle, high = self.pushes[t].split(1, 1)
            push_slope = (high - low) / (2 * self.reach[t])
            ahead = series.phi * mean + (low + 4 * middle + high) / 6 + push_slope * gap
            ahead_variance = (series.phi + push_slope) ** 2 * variance
            longest = longest.maximum(gap.abs())
            self.tilts[_CENTRE, t] += (moving * gap.clamp(-2, 2))[:, 0]
            self.reach[t] = (3 * variance).sqrt().clamp(0.2, 2).where(moving, self.reach[t])
        return longest


def fit_proposal(returns: Tensor, parameters: Tensor, initial_variance: Tensor) -> Outputs:
    """Fit the tilts and move their nodes in turn. A series that has settled stays as it is."""
    series = _Series(returns, parameters, initial_variance)
    fit = _ProposalFit(series)
    moving = torch.ones_like(series.heavy)
    fit.fit_backward()
    for _round in range(_MOST_ROUNDS):
        if not moving.any():
            break
        moving &= fit.move_nodes(moving) > _TOLERANCE
        fit.fit_backward()
    return (fit.tilts,)


class _State(NamedTuple):
    """The particles on one day."""

    x: Tensor
    omega: Tensor


class _Cloud:
    """Every series' particles, moved a day at a time. See csrc/core/particles/cloud.hpp.

    The weights include the next day's chi, so the cloud targets the filter times that look-ahead.
    """

    def __init__(
        self, series: _Series, tilts: Tensor, particles: int, threshold: float, key0: int, key1: int
    ) -> None:
        self.series = series
        self.tilts = tilts
        self.particles = particles
        self.least_size = threshold * particles
        self.key0 = key0
        self.key1 = key1
        self.indices = torch.arange(particles, device=series.mu.device)
        # The mean of each particle's transition to the next day.
        self.ahead = series.mu.new_zeros(len(series.mu), particles)
        self.log_weight = self.ahead - math.log(particles)

    def _words(self, slot: int) -> tuple[Tensor, Tensor]:
        """Return two random words for each particle. Day t has the slots 2 t and 2 t + 1."""
        task = torch.arange(len(self.ahead), device=self.ahead.device)[:, None]
        particle = self.indices.expand(self.ahead.shape)
        slots = torch.full_like(particle, slot)
        return threefry(particle, slots, self.key0, self.key1 + task, word_width(self.ahead.dtype))

    def normals(self, slot: int) -> Tensor:
        """Return a slot's standard normals, (2, series, particles)."""
        return normal_pair(*self._words(slot), self.ahead.dtype)

    def uniforms(self, t: int) -> tuple[Tensor, Tensor]:
        """Return day t's uniforms for resampling, and those for ancestor sampling."""
        first, second = self._words(2 * t + 1)
        return uniform(first, self.ahead.dtype), uniform(second, self.ahead.dtype)

    def advance(self, t: int, reference: _State | None = None) -> tuple[_State, Tensor, Tensor]:
        """Draw and weigh day t's particles. The first takes the `reference`, if there is one.

        Returns:
            The particles, the log of their mean weight, and their effective size.
        """
        series = self.series
        now = series.tilt(self.tilts, t)
        later = series.tilt(self.tilts, t + 1)
        for_x, for_omega = self.normals(2 * t)
        # Without a mixing variable, one pair of normals serves two days.
        for_x = for_x.where(series.heavy, self.normals(2 * (t - t % 2))[t % 2])
        x = now.mean(self.ahead) + (now.variance * now.keep).sqrt() * for_x
        if reference is None:
            observed = series.observe(t, x, for_omega)
        else:
            x[:, :1] = reference.x
            observed = series.observe(t, x, for_omega, reference.omega)
        self.ahead = bounded(series.phi * x + observed.push)

        log_weight = self.log_weight + observed.log_weight
        log_weight = log_weight + later.log_integral(self.ahead) - now.log_at(x)
        log_weight = log_weight.nan_to_num(IMPOSSIBLE, IMPOSSIBLE, IMPOSSIBLE)
        self.log_weight = log_weight.log_softmax(1)
        log_mean_weight = log_weight.logsumexp(1, keepdim=True)
        size = 1 / (2 * self.log_weight).exp().sum(1, keepdim=True)
        is_possible = log_mean_weight > -1e29
        return _State(x, observed.omega), log_mean_weight, size.where(is_possible, 1)

    def resample(self, size: Tensor, parents: Tensor) -> Tensor:
        """Take these parents in the series whose effective size is low. Return those taken."""
        is_due = size < self.least_size
        parents = parents.where(is_due, self.indices)
        self.ahead = self.ahead.gather(1, parents)
        self.log_weight = self.log_weight.masked_fill(is_due, -math.log(self.particles))
        return parents

    def draw_ancestor(self, t: int, next_x: Tensor, uniforms: Tensor) -> Tensor:
        """Draw a parent among day t's particles for the reference's `next_x`, (series, 1)."""
        later = self.series.tilt(self.tilts, t + 1)
        distance = ((next_x - self.ahead) ** 2 / later.variance).where(later.variance > 0, 0)
        log_odds = self.log_weight - later.log_integral(self.ahead) - distance / 2
        return find_particles(log_odds, uniforms)


def particle_filter(
    returns: Tensor,
    parameters: Tensor,
    initial_variance: Tensor,
    tilts: Tensor,
    particles: int,
    threshold: float,
    key0: int,
    key1: int,
    traced: bool,
) -> Outputs:
    """Filter with systematic resampling. `_particles.filter_series` describes the results."""
    series = _Series(returns, parameters, initial_variance)
    cloud = _Cloud(series, tilts, particles, threshold, key0, key1)
    daily = []
    history = []
    for t in range(series.days):
        state, log_density, size = cloud.advance(t)
        now = series.tilt(tilts, t)
        log_density = log_density + now.log_constant()
        if t == 0:
            # No earlier day has weighed the first day's chi.
            log_density = log_density + now.log_integral(torch.zeros_like(log_density))
        moments = _weighted_moments(state.x, cloud.log_weight.exp())
        daily.append(torch.cat(DailyRows(log_density, size, *moments), 1))

        parents = cloud.indices.expand_as(state.x)
        if t + 1 < series.days:
            for_resampling, _ = cloud.uniforms(t)
            places = (cloud.indices + for_resampling[:, :1]) / particles
            parents = cloud.resample(size, find_particles(cloud.log_weight, places))
        if traced:
            history.append((state.x, parents))
    path = _draw_path(cloud, history) if traced else returns.new_empty(0, returns.shape[1])
    return torch.stack(daily).permute(2, 0, 1), path


def _weighted_moments(x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the mean of x, its variance and the mean of exp(x), each (series, 1)."""
    mean = (weight * x).sum(1, keepdim=True)
    variance = (weight * (x - mean) ** 2).sum(1, keepdim=True)
    return mean, variance, (weight * x.exp()).sum(1, keepdim=True)


def _draw_path(cloud: _Cloud, history: list[tuple[Tensor, Tensor]]) -> Tensor:
    """Draw a particle by its weight. Return x on its path and a day more, (days + 1, series)."""
    days = cloud.series.days
    for_resampling, _ = cloud.uniforms(days - 1)
    chosen = find_particles(cloud.log_weight, for_resampling[:, :1])
    noise = cloud.normals(2 * days + 1)[0, :, :1]
    path = [cloud.ahead.gather(1, chosen) + cloud.series.variances[-1].sqrt() * noise]
    for x, parents in reversed(history):
        chosen = parents.gather(1, chosen)
        path.append(x.gather(1, chosen))
    return torch.cat(path[::-1], 1).T


def conditional_smc(
    returns: Tensor,
    parameters: Tensor,
    initial_variance: Tensor,
    tilts: Tensor,
    log_variance: Tensor,
    mixing: Tensor,
    particles: int,
    threshold: float,
    key0: int,
    key1: int,
    ancestor_sampling: bool,
) -> Outputs:
    """Redraw the log-variances and the mixing variables, with the first particle on the old path.

    Resampling is multinomial. See csrc/core/particles/conditional.hpp.

    Returns:
        The new log-variances and mixing variables, and 1 where the path has changed. Each is (days,
        series).
    """
    series = _Series(returns, parameters, initial_variance)
    cloud = _Cloud(series, tilts, particles, threshold, key0, key1)
    old_x = log_variance[..., None] - series.mu
    history = []
    for t in range(series.days):
        state, _, size = cloud.advance(t, _State(old_x[t], mixing[t, :, None]))
        for_resampling, for_ancestor = cloud.uniforms(t)
        # The first of the last day's parents is the particle whose path is drawn.
        parents = find_particles(cloud.log_weight, for_resampling)
        if t + 1 < series.days:
            if ancestor_sampling:
                parents[:, :1] = cloud.draw_ancestor(t, old_x[t + 1], for_ancestor[:, :1])
            else:
                parents[:, :1] = 0
            parents = cloud.resample(size, parents)
        history.append((state, parents))

    days = []
    chosen = torch.zeros_like(series.heavy, dtype=torch.long)
    for state, parents in reversed(history):
        chosen = parents.gather(1, chosen)
        days.append((state.x.gather(1, chosen) + series.mu, state.omega.gather(1, chosen), chosen))
    h, omega, particle = (torch.stack(column[::-1])[..., 0] for column in zip(*days, strict=True))
    is_new = particle > 0
    has_mixing = (series.heavy & series.seen)[..., 0]
    return h.where(is_new, log_variance), omega.where(has_mixing & is_new, mixing), is_new.to(h)
