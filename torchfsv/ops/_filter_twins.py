"""The panel filters in plain torch, with the same noise."""

import math

import torch
from torch import Tensor

from torchfsv.ops._factors import spread
from torchfsv.ops._normal import normal_pair, threefry, uniform
from torchfsv.ops._particle_twins import bounded, find
from torchfsv.ops._process_rows import GAUSSIAN_NU
from torchfsv.ops._registry import Outputs

_NODES, _REACH = 14, 4.2
_LOG_TWO_PI = math.log(2 * math.pi)


def _condition(design: Tensor, y: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """As `_factors.condition`, with a design for each leading index."""
    scaled = design.mT * weight[..., None, :]
    identity = torch.eye(design.shape[-1], dtype=y.dtype, device=y.device)
    root = torch.linalg.solve_triangular(
        torch.linalg.cholesky(scaled @ design), identity, upper=False
    )
    return (root.mT @ (root @ (scaled @ y[..., None])))[..., 0], root


class _Components:
    """Tensors are (sets, components, 1), and the last axis takes the nodes."""

    def __init__(self, parameters: Tensor, mean: Tensor, variance: Tensor) -> None:
        _, self.phi, sigma, self.nu, rho, self.skew = parameters[..., None]
        self.mean, self.v, self.push = mean[..., None], variance[..., None], sigma * rho

    def mode(self, s: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:
        v, k0, a = self.v, s * (-self.mean).exp() / 2, (nu + 1) / 2
        size = (v * k0 * (v / 2).exp()).clamp(max=1e30).log1p()
        gap = (size * (1 - size.log1p() / (2 + size)) - v / 2).minimum(v * (a - 0.5))
        for _ in range(2):
            plain = (k0 * (-gap).exp()).clamp(max=1e15)
            k = plain * (a / (a - 1.5 + plain))
            curvature = k * (1 - k / a)
            gap = gap + (v * (k - 0.5) - gap) / (1 + v * curvature)
        return gap, curvature

    def place(self, least: Tensor, most: Tensor) -> None:
        low, curvature = self.mode(least**2, self.nu)
        high = self.mode(most**2, self.nu + 4 * self.skew.abs() * most * (-self.mean / 2).exp())[0]
        inverse = self.v.rsqrt().where(self.v > 0, 0)
        lowest = low * inverse - _REACH * (1 + self.v * curvature).rsqrt()
        self.spacing = (high * inverse + _REACH - lowest) / (_NODES - 1)
        self.u = lowest + self.spacing * torch.arange(_NODES, device=low.device)

    def integrate(self, z: Tensor) -> Outputs:
        """The log density; and by node the weights, k, and the mean and sd of the next x."""
        x, heavy = self.mean + self.v.sqrt() * self.u, self.nu < GAUSSIAN_NU / 10
        e, nu = z * (-x / 2).exp(), self.nu.where(heavy, 10)
        b, a = self.skew * (nu / (nu - 2)).sqrt(), (nu + 1) / 2
        q = e * (1 + (2 * b**2 / (nu - 4)).where(b != 0, 0)).sqrt() + b
        rate = (nu - 2 + q**2) / 2
        root = (1 + 2 * rate * (b / a) ** 2).sqrt()
        tilt = q * b + a * (((1 + root) / 2).log() - root + 1) - root.log() / 2
        tilt = tilt + (5 / root**3 - 3 / root - 2) / (24 * a)
        density = (tilt - a * (q**2 / (nu - 2)).log1p()).where(heavy, -(e**2) / 2)
        c, mode = ((9 * a - 3) * root).rsqrt(), (a - 1 / 3) * (1 + root) / (2 * rate)
        low, high = ((q * w - b) / w.sqrt() for w in (mode * (1 - c) ** 3, mode * (1 + c) ** 3))
        ahead = self.phi * (x - self.mean) + self.push * ((low + high) / 2).where(heavy, e)
        logs = density - (self.u**2 + x + _LOG_TWO_PI) / 2 + self.spacing.log()
        k = e**2 / 2 * ((nu + 1) / (nu - 2 + e**2)).where(heavy, 1)
        width = self.push * (high - low) / 2 * heavy
        return (
            logs.logsumexp(-1),
            logs.softmax(-1),
            k.clamp(max=1e4),
            bounded(ahead),
            bounded(width),
        )


def _proposal(
    c: _Components, y: Tensor, seen: Tensor, design: Tensor, shared: Tensor, prior: Tensor
) -> Outputs:
    """The factors' centre and root, and g's centre and sd. It also places the nodes."""
    g, g_sd = prior[0], prior[1].sqrt()
    weight = (-c.mean[..., 0] - shared * g).exp()
    for turn in range(5):
        centre, root = _condition(design, y, weight * seen)
        z = (y - (design @ centre[..., None])[..., 0])[..., None]
        variance, unit = spread(design, root[:, None]).mT, (-shared * g / 2).exp()[..., None]
        s = z**2 + variance + 1e-24
        if turn == 3:
            margin, stretch = 3 * variance.sqrt(), (shared * g_sd).exp()[..., None]
            c.place((z.abs() - margin).relu() * unit / stretch, (z.abs() + margin) * unit * stretch)
        if turn < 3:
            gap, curvature = c.mode(s * unit**2, c.nu)
            e = s * unit**2 * (-c.mean - gap).exp()
            k, bend = e / 2 * ((c.nu + 1) / (c.nu - 2 + e)), curvature / (1 + c.v * curvature)
        else:
            _, w, nodes, _, _ = c.integrate(s.sqrt() * unit)
            k = (w * nodes).sum(-1, keepdim=True)
            doubt = (w * nodes**2).sum(-1, keepdim=True) * (1 + 2 / (c.nu + 1)) - k**2
            bend = (k - doubt).maximum(0.1 * k.clamp(max=1))
        weight = (2 * k / s * ((1 - 2 * doubt / k).clamp(min=0.2) if turn == 4 else 1))[..., 0]
        slope, bend = ((x[..., 0] * shared * seen).sum(1, keepdim=True) for x in (k - 0.5, bend))
        keep = 1 / (1 + prior[1] * bend)
        g = g + bounded((prior[1] * slope - g + prior[0]) * keep, 2)
        g_sd = prior[1].sqrt() * keep.sqrt()  # the root of their product has no gradient at 0
    return centre, _condition(design, y, weight * seen)[1], g, g_sd


def fast_filter(
    returns: Tensor,
    parameters: Tensor,
    design: Tensor,
    belief: Tensor,
    sharing: int,
    key0: int,
    key1: int,
    draws: int,
) -> Outputs:
    (count, factors, sets), device = design.shape, design.device
    parameters, belief, design = parameters.mT, belief.mT, design.permute(2, 0, 1)
    y, seen = returns.T.nan_to_num(), ~returns.T.isnan()
    shared = (torch.arange(count, device=device) < sharing).to(y.dtype)
    c = _Components(parameters[..., :count], belief[0, :, :count], belief[1, :, :count])
    prior = belief[..., count:].sum(2, keepdim=True)
    centre, root, g, g_sd = _proposal(c, y, seen, design, shared, prior)

    size = factors + (sharing > 0)
    pairs, words, wide = (draws + 1) // 2, (size + 1) // 2, 3 ** (max(size, 1) ** -0.5)
    lanes, places = torch.meshgrid(
        *(torch.arange(n, device=device) for n in (sets, pairs * words)), indexing="ij"
    )
    noise = normal_pair(*threefry(lanes, places, key0, key1, 8 * y.element_size()), y.dtype)
    noise = noise.view(2, sets, pairs, words).permute(2, 1, 3, 0).flatten(2)[..., :size].clone()
    noise[3::4] *= wide
    noise = torch.stack([noise, -noise], 1).flatten(0, 1)[:draws]
    half = noise.square().sum(2) / 2
    log_proposal = (math.log(0.75) - half).logaddexp(math.log(0.25 / wide**size) - half / wide**2)

    f, last = centre + (noise[..., None, :factors] @ root)[..., 0, :], noise[..., factors:]
    level = g + g_sd * last.sum(2, keepdim=True)
    z = y - (design @ f[..., None])[..., 0]
    density, w, _, ahead, width = c.integrate((z * (-shared * level / 2).exp())[..., None])
    moments = [(w * x).sum(-1) for x in (c.u, c.u**2, ahead, ahead**2 + width**2)]
    unseen = 0, 1, 0, (c.phi**2 * c.v)[..., 0], 0
    found = torch.stack(
        [x.where(seen, other) for x, other in zip([*moments, z], unseen, strict=True)]
    )
    logs = (density - shared * level / 2).where(seen, 0).sum(2) - log_proposal
    if sharing:
        u = ((level - prior[0]) / prior[1].sqrt()).where(prior[1] > 0, last)
        ahead = parameters[1, :, count:] * prior[1].sqrt() * u
        found = torch.cat([found, torch.stack([u, u**2, ahead, ahead**2, 0 * u])], 3)
        logs = logs + ((g_sd / prior[1].sqrt()).log().where(prior[1] > 0, 0) - u**2 / 2)[..., 0]

    share, (mu, phi, sigma, _, rho, _), (mean, variance) = logs.softmax(0), parameters, belief
    u, u_squared, ahead, ahead_squared, value = (share[..., None] * found).sum(1)
    rho = rho * torch.nn.functional.pad(seen, (0, int(sharing > 0)))
    filtered = [mu + bounded(mean - mu + variance.sqrt() * u), variance * (u_squared - u**2).relu()]
    filtered.append(mu + bounded(phi * (mean - mu) + ahead))
    filtered += [(ahead_squared - ahead**2).relu() + sigma**2 * (1 - rho**2), value]
    volume = (root.diagonal(dim1=1, dim2=2).log() + _LOG_TWO_PI / 2).sum(1) - math.log(draws)
    return torch.stack(filtered).mT, torch.stack(
        [logs.logsumexp(0) + volume, 1 / (share**2).sum(0)]
    )


def joint_filter(
    returns: Tensor,
    parameters: Tensor,
    design: Tensor,
    particles: Tensor,
    sharing: int,
    key0: int,
    key1: int,
) -> Outputs:
    """Tensors are (sets, particles, processes)."""
    (_, count, factors), h = design.shape, particles.mT
    axes = (torch.arange(n, device=h.device) for n in (*h.shape[:2], 2 * count + factors + 2))
    task, index, slot = torch.meshgrid(*axes, indexing="ij")
    words = threefry(index, slot, key0, key1 + task, 8 * h.element_size())
    u, for_f, for_h = normal_pair(*words, h.dtype)[0].tensor_split([count, count + factors], 2)
    mu, phi, sigma, nu, rho, skew = parameters.mT[:, :, None]
    y, seen, nu, skew = (
        returns.T[:, None],
        ~returns.T[:, None].isnan(),
        nu[..., :count],
        skew[..., :count],
    )

    heavy = nu < GAUSSIAN_NU / 10
    nu, x = nu.where(heavy, 10), h[..., :count].clone()
    x[..., :sharing] += h[..., count:].sum(2, keepdim=True)
    a, b = nu / 2, skew * (nu / (nu - 2)).sqrt()
    cube_root = 1 + u * (9 * a - 3).rsqrt()
    gamma = (a - 1 / 3) * cube_root.clamp(min=0.001) ** 3
    exact = (a - 1) * gamma.log() - gamma - a.lgamma() + ((a - 1 / 3).sqrt() * cube_root**2).log()
    exact = (exact + (u**2 + _LOG_TWO_PI) / 2).where(cube_root > 0.001, -1e30)
    omega = (gamma / (a - 1)).where(heavy, 1)
    weight = omega * (1 + (2 * b**2 / (nu - 4)).where(b != 0, 0)) * (-x).exp()
    shift = b * (1 - omega) / (omega * weight).sqrt()
    target, rows = (y - shift).where(seen, 0), design[:, None]
    centre, root = _condition(rows, target, weight * seen)
    error = target - (rows @ centre[..., None])[..., 0]
    terms = exact * heavy + (weight.log() - weight * error**2 - _LOG_TWO_PI) / 2
    logs = terms.where(seen, 0).sum(2) + (
        root.diagonal(dim1=2, dim2=3).log() + _LOG_TWO_PI / 2
    ).sum(2)

    error = error - (rows @ (for_f[..., None, :] @ root).mT)[..., 0]
    share, extra = logs.softmax(1), (0, h.shape[2] - count)
    values = (share[..., None] * (error + shift).where(seen, 0)).sum(1)
    places = (index[..., 0] + uniform(words[0][:, :1, -1], h.dtype)) / h.shape[1]
    parents = find(logs, places)[..., None]
    last, rho = h.take_along_dim(parents, 1), rho * torch.nn.functional.pad(seen, extra)
    epsilon = torch.nn.functional.pad(error * weight.sqrt(), extra).take_along_dim(parents, 1)
    eta = rho * epsilon + (1 - rho**2).sqrt() * for_h[..., : h.shape[2]]
    scores = torch.stack([logs.logsumexp(1) - math.log(h.shape[1]), 1 / (share**2).sum(1)])
    return last.mT, (mu + bounded(phi * (last - mu) + sigma * eta)).mT, values.T, scores
