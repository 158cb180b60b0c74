"""The panic model's filter in plain torch, with its kernel's noise.

Tensors are (sets, particles, ...). See csrc/core/particles/panic.hpp.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfsv.ops._filter_rows import FilterScores
from torchfsv.ops._normal import normal_pair, threefry, uniform, word_width
from torchfsv.ops._regimes import condition_factors, predict_regimes, selectors_of
from torchfsv.ops._registry import Outputs
from torchfsv.ops._twin_math import bounded, find_particles


class _Noise(NamedTuple):
    """A day's noise. The uniforms are (sets, 1), and only the last day uses the last two."""

    shocks: Tensor
    """(sets, particles, 2 factors): standard normals for the log-variances."""
    for_resampling: Tensor
    for_particle: Tensor
    for_regime: Tensor


def panic_filter(
    returns: Tensor,
    members: Tensor,
    rows: Tensor,
    process: Tensor,
    stay: Tensor,
    cloud: Tensor,
    threshold: float,
    key0: int,
    key1: int,
) -> Outputs:
    """Filter every day. `_panic.panic_filter` describes the arguments and the results."""
    mu, phi, sigma = process[:, :, None].unbind(1)
    days, assets = returns.shape
    sets = len(rows)
    count = cloud.shape[2]
    selectors = selectors_of(members, assets)
    starts_stationary = len(cloud) == 0
    if starts_stationary:
        h = mu.expand(-1, count, -1)
        regime_probs = stay.new_full((sets, count, len(members)), 1 / len(members))
    else:
        h, regime_probs = cloud.mT.tensor_split([mu.shape[2]], 2)
    log_weight = stay.new_full((sets, count), -math.log(count))
    themselves = torch.arange(count, device=stay.device).expand(sets, count)

    daily = []
    history = []
    for t, y in enumerate(returns):
        noise = _draw_noise(h, t, key0, key1)
        sd = sigma * (1 - phi**2).rsqrt() if starts_stationary and t == 0 else sigma
        h = mu + bounded(phi * (h - mu) + sd * noise.shocks)

        # Weigh each particle, with the regime summed out.
        by_regime, _ = condition_factors(y, selectors, rows[:, None, None], h[:, :, None])
        joint = predict_regimes(regime_probs, stay[:, None, None]).log() + by_regime
        log_weight = log_weight + joint.logsumexp(2)
        regime_probs = joint.softmax(2)
        log_density = log_weight.logsumexp(1)
        log_weight = log_weight.log_softmax(1)
        effective_size = 1 / (2 * log_weight).exp().sum(1)
        daily.append(torch.stack(FilterScores(log_density, effective_size)))

        # Resample systematically. The last day always does, so that the cloud has equal weights.
        is_due = (effective_size[:, None] < threshold * count) | (t + 1 == days)
        places = (themselves + noise.for_resampling) / count
        parents = find_particles(log_weight.detach(), places).where(is_due, themselves)
        history.append((h, parents))
        h = h.take_along_dim(parents[..., None], 1)
        regime_probs = regime_probs.take_along_dim(parents[..., None], 1)
        log_weight = log_weight.masked_fill(is_due, -math.log(count))

    chosen = (noise.for_particle * count).long().clamp(max=count - 1)
    chosen_probs = regime_probs.take_along_dim(chosen[..., None], 1)[:, 0]
    regime = (chosen_probs[:, :-1].cumsum(1) < noise.for_regime).count_nonzero(1)
    path = _trace_back(history, chosen)
    last = torch.cat([h, regime_probs], 2).mT
    return torch.stack(daily, 1), last, path, regime.to(stay)


def _draw_noise(h: Tensor, day: int, key0: int, key1: int) -> _Noise:
    """Draw a day's noise, from the kernel's counters: a slot for each factor, and one more.

    The uniforms come from that last slot of the first two particles.
    """
    sets, count, processes = h.shape
    factors = processes // 2
    slots = factors + 1
    task, particle, slot = torch.meshgrid(
        *(torch.arange(size, device=h.device) for size in (sets, max(count, 2), slots)),
        indexing="ij",
    )
    words = threefry(particle, slot + day * slots, key0, key1 + task, word_width(h.dtype))
    for_factors, for_panic_factors = normal_pair(*words, h.dtype)[:, :, :count, :factors]
    first, second = (uniform(word[..., -1], h.dtype) for word in words)
    return _Noise(
        shocks=torch.cat([for_factors, for_panic_factors], 2),
        for_resampling=first[:, :1],
        for_particle=first[:, 1:2],
        for_regime=second[:, 1:2],
    )


def _trace_back(history: list[tuple[Tensor, Tensor]], chosen: Tensor) -> Tensor:
    """Return the log-variances of the chosen particles' ancestors, (days, sets, 2 factors)."""
    path = []
    for h, parents in reversed(history):
        chosen = parents.gather(1, chosen)
        path.append(h.take_along_dim(chosen[..., None], 1)[:, 0])
    return torch.stack(path[::-1])
