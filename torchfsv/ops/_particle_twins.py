"""The particle kernels in plain torch, with the same noise. Tensors are (series, particles)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfsv.ops._normal import normal_pair, threefry, uniform
from torchfsv.ops._process_rows import GAUSSIAN_NU
from torchfsv.ops._registry import Outputs

_IMPOSSIBLE = -1e30


def bounded(x: Tensor, limit: float = 60) -> Tensor:
    return x.nan_to_num(0).clamp(-limit, limit)


class _Tilt(NamedTuple):
    centre: Tensor
    slope: Tensor
    curvature: Tensor
    variance: Tensor

    @property
    def keep(self) -> Tensor:
        return 1 / (1 + self.curvature * self.variance)

    def at(self, x: Tensor) -> Tensor:
        return (x - self.centre) * (self.slope - self.curvature * (x - self.centre) / 2)

    def mean(self, prior_mean: Tensor) -> Tensor:
        pull = self.slope - self.curvature * (prior_mean - self.centre)
        return prior_mean + self.variance * self.keep * pull


class _Series:
    def __init__(self, returns: Tensor, parameters: Tensor, initial_variance: Tensor) -> None:
        self.mu, self.phi, sigma, nu, rho, skew = parameters[..., None]
        self.y = returns[..., None] * (-self.mu / 2).exp()
        self.seen, self.push = ~self.y.isnan(), sigma * rho
        self.heavy = nu < GAUSSIAN_NU / 10
        self.nu = nu = nu.where(self.heavy, 10)
        self.b = skew * (nu / (nu - 2)).sqrt()
        self.inverse_scale = (1 + (2 * self.b**2 / (nu - 4)).where(skew != 0, 0)).sqrt()
        start = initial_variance[:, None]
        first = (sigma**2 / (1 - self.phi**2)).where(start < 0, self.phi**2 * start + sigma**2)
        self.variances = torch.cat([first[None], sigma**2 * (1 - rho**2 * self.seen)])

    def tilt(self, tilts: Tensor, t: int) -> _Tilt:
        rows = tilts[:, t, :, None] if len(tilts) and t < len(self.y) else [0 * self.mu] * 3
        return _Tilt(rows[0], rows[1], rows[2], self.variances[t])

    def observe(self, t: int, x: Tensor, noise: Tensor, held: Tensor | None = None) -> Outputs:
        """omega, the leverage's push, and the log weight. `held` is the first particle's omega."""
        e, nu, b = self.y[t] * (-x / 2).exp(), self.nu, self.b
        q, a = e * self.inverse_scale + b, (nu + 1) / 2
        rate, d = (nu - 2 + q**2) / 2, a - 1 / 3
        root = (1 + 2 * rate * (b / a) ** 2).sqrt()
        mode, c = d * (1 + root) / (2 * rate), (9 * d * root).rsqrt()
        if held is not None:
            noise = torch.cat([(((held / mode) ** (1 / 3) - 1) / c)[:, :1], noise[:, 1:]], 1)
        omega = mode * (1 + c * noise) ** 3
        epsilon = (q * omega - b) / omega.sqrt()
        mixing = nu / 2 * (nu / 2 - 1).log() - (nu / 2).lgamma() - (nu / 2 - 1) * omega
        mixing = mixing + a * omega.log() + (3 * c / (1 + c * noise) * self.inverse_scale).log()
        heavy = mixing + (noise**2 - epsilon**2) / 2
        density = heavy.where(self.heavy, -(e**2 + math.log(2 * math.pi)) / 2) - (self.mu + x) / 2
        push = self.push * epsilon.where(self.heavy, e)
        return omega, push.where(self.seen[t], 0), density.where(self.seen[t], 0)


def fit_proposal(returns: Tensor, parameters: Tensor, initial_variance: Tensor) -> Outputs:
    s, days = _Series(returns, parameters, initial_variance), len(returns)
    tilts, nodes = returns.new_zeros(3, *returns.shape), returns.new_tensor([-1, 0, 1])
    tilts[0] = (0.5 + 0.5 * bounded(s.y, 1e8) ** 2).log().where(s.seen, 0)[..., 0]
    reach, pushes = torch.full_like(s.y, 0.5), returns.new_zeros(*returns.shape, 3)
    moving = torch.ones_like(s.heavy)
    for rounds in range(31):
        for t in reversed(range(days)):
            x, later = tilts[0, t, :, None] + reach[t] * nodes, s.tilt(tilts, t + 1)
            _, push, density = s.observe(t, x, 0 * x)
            pushes[t] = bounded(push)
            low, middle, high = (density + later.keep * later.at(s.phi * x + pushes[t])).T
            tilts[1, t] = bounded((high - low) / (2 * reach[t, :, 0]), 1e6)
            tilts[2, t] = bounded((2 * middle - low - high) / reach[t, :, 0] ** 2, 1e6).relu()
        if rounds == 30 or not moving.any():
            break
        ahead = spread = longest = 0 * s.mu
        for t in range(days):
            now, (low, middle, high) = s.tilt(tilts, t), pushes[t].split(1, 1)
            mean, slope = bounded(now.mean(ahead)), (high - low) / (2 * reach[t])
            variance = (now.keep * (now.keep * spread + now.variance)).clamp(max=100)
            gap = mean - now.centre
            ahead = s.phi * mean + (low + 4 * middle + high) / 6 + slope * gap
            spread, longest = (s.phi + slope) ** 2 * variance, longest.maximum(gap.abs())
            tilts[0, t] += (moving * gap.clamp(-2, 2))[:, 0]
            reach[t] = (3 * variance).sqrt().clamp(0.2, 2).where(moving, reach[t])
        moving &= longest > 0.2
    return (tilts,)


class _Cloud:
    def __init__(
        self, series: _Series, tilts: Tensor, particles: int, threshold: float, *key: int
    ) -> None:
        self.s, self.tilts, self.key, self.least = series, tilts, key, threshold * particles
        self.ahead = series.mu.new_zeros(len(series.mu), particles)
        self.log_weight = self.ahead - math.log(particles)

    def bits(self, slot: int) -> tuple[Tensor, Tensor]:
        tasks, index = (torch.arange(n, device=self.ahead.device) for n in self.ahead.shape)
        first, width = index.expand(self.ahead.shape), 8 * self.ahead.element_size()
        return threefry(first, 0 * first + slot, self.key[0], self.key[1] + tasks[:, None], width)

    def uniforms(self, t: int) -> list[Tensor]:
        return [uniform(bits, self.ahead.dtype) for bits in self.bits(2 * t + 1)]

    def advance(self, t: int, held: tuple[Tensor, Tensor] | None = None) -> Outputs:
        """x, omega, the log of the mean weight, and the effective size."""
        s = self.s
        now, later = s.tilt(self.tilts, t), s.tilt(self.tilts, t + 1)
        noise = normal_pair(*self.bits(2 * t), self.ahead.dtype)
        paired = normal_pair(*self.bits(2 * (t - t % 2)), self.ahead.dtype)[t % 2]
        x = now.mean(self.ahead) + (now.variance * now.keep).sqrt() * noise[0].where(
            s.heavy, paired
        )
        if held is not None:
            x[:, :1] = held[0]
        omega, push, density = s.observe(t, x, noise[1], held and held[1])
        self.ahead = bounded(s.phi * x + push)
        logs = self.log_weight + density + later.keep * later.at(self.ahead) - now.at(x)
        logs = logs.nan_to_num(_IMPOSSIBLE, _IMPOSSIBLE, _IMPOSSIBLE)
        self.log_weight, total = logs.log_softmax(1), logs.logsumexp(1, keepdim=True)
        size = (1 / (2 * self.log_weight).exp().sum(1, keepdim=True)).where(total > -1e29, 1)
        return x, omega, total, size

    def resample(self, size: Tensor, parents: Tensor) -> Tensor:
        count = parents.shape[1]
        parents = parents.where(size < self.least, torch.arange(count, device=size.device))
        self.ahead = self.ahead.gather(1, parents)
        self.log_weight = self.log_weight.masked_fill(size < self.least, -math.log(count))
        return parents


def find(log_weight: Tensor, fractions: Tensor) -> Tensor:
    cumulative = log_weight.softmax(1).cumsum(1)
    return torch.searchsorted(cumulative, fractions.clamp(max=1) * cumulative[:, -1:])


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
    s, rows, history = _Series(returns, parameters, initial_variance), [], []
    cloud, days = _Cloud(s, tilts, particles, threshold, key0, key1), len(returns)
    for t in range(len(returns)):
        x, _, total, size = cloud.advance(t)
        now, weight = s.tilt(tilts, t), cloud.log_weight.exp()
        total = total + (now.variance * now.keep * now.slope**2 + now.keep.log()) / 2
        total = total + now.keep * now.at(0 * total) * (t == 0)
        mean = (weight * x).sum(1, keepdim=True)
        moments = ((weight * value).sum(1, keepdim=True) for value in ((x - mean) ** 2, x.exp()))
        rows.append(torch.cat([total, size, mean, *moments], 1))
        places = torch.arange(particles, device=x.device) + cloud.uniforms(t)[0][:, :1]
        due = size if t + 1 < days else size + particles
        parents = cloud.resample(due, find(cloud.log_weight, places / particles))
        history += [(x, parents)] * traced
    chosen = find(cloud.log_weight, cloud.uniforms(days - 1)[0][:, :1])
    noise = normal_pair(*cloud.bits(2 * days + 1), returns.dtype)[0, :, :1]
    path = [cloud.ahead.gather(1, chosen) + s.variances[-1].sqrt() * noise]
    for x, parents in reversed(history):
        chosen = parents.gather(1, chosen)
        path.append(x.gather(1, chosen))
    return torch.stack(rows).permute(2, 0, 1), torch.cat(path[::-1], 1).T[: (days + 1) * traced]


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
    s, history = _Series(returns, parameters, initial_variance), []
    cloud, old = _Cloud(s, tilts, particles, threshold, key0, key1), log_variance[..., None] - s.mu
    for t in range(len(returns)):
        x, omega, _, size = cloud.advance(t, (old[t], mixing[t, :, None]))
        draws, for_ancestor = cloud.uniforms(t)
        parents = find(cloud.log_weight, draws)
        if t + 1 < len(returns):
            later = s.tilt(tilts, t + 1)
            distance = ((old[t + 1] - cloud.ahead) ** 2 / later.variance).where(
                later.variance > 0, 0
            )
            odds = cloud.log_weight - later.keep * later.at(cloud.ahead) - distance / 2
            parents[:, :1] = find(odds, for_ancestor[:, :1]) * ancestor_sampling
            parents = cloud.resample(size, parents)
        history.append((x, omega, parents))
    rows, chosen = [], torch.zeros_like(s.heavy, dtype=torch.long)
    for x, omega, parents in reversed(history):
        chosen = parents.gather(1, chosen)
        rows.append(torch.cat([x.gather(1, chosen) + s.mu, omega.gather(1, chosen), chosen > 0], 1))
    h, omega, renewed = torch.stack(rows[::-1]).unbind(2)
    heavy = (s.heavy & s.seen)[..., 0]
    return h.where(renewed > 0, log_variance), omega.where(heavy & (renewed > 0), mixing), renewed
