"""The panic model's filter, and its twin. csrc/core/particles/panic.hpp describes the arrays."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchfsv.ops._backend import has_kernel
from torchfsv.ops._normal import normal_pair, threefry, uniform
from torchfsv.ops._particle_twins import bounded, find
from torchfsv.ops._particles import THRESHOLD
from torchfsv.ops._registry import Outputs, define


class PanicRun(NamedTuple):
    daily: Tensor
    cloud: Tensor
    path: Tensor
    regime: Tensor


def panic_filter(
    returns: Tensor,
    members: Tensor,
    rows: Tensor,
    process: Tensor,
    stay: Tensor,
    cloud: Tensor | int,
    key: int,
) -> PanicRun:
    """`cloud` is that of the day before, or the number of particles for a stationary start."""
    if isinstance(cloud, int):
        cloud = returns.new_empty(0, process.shape[2] + len(members), cloud)
    function = _operator if has_kernel(returns.device) else _twin
    settings = THRESHOLD, *divmod(key, 2**32)
    return PanicRun(*function(returns, members, rows, process, stay, cloud, *settings))


def condition_factors(y: Tensor, selectors: Tensor, rows: Tensor, h: Tensor) -> Outputs:
    """The log density of a day's returns, and the mean of the factors and of the panic factors.

    `y` and `selectors` are (..., assets), `rows` is (..., assets, 2 + factors), and `h` is (...,
    2 factors). The leading axes broadcast.
    """
    seen, loadings = ~y.isnan(), rows[..., 2:]
    error, weight = y.where(seen, 0) - rows[..., 0], rows[..., 1] * seen
    design = torch.cat(torch.broadcast_tensors(loadings, loadings * selectors[..., None]), -1)
    scaled = design.mT * weight[..., None, :]
    lower = torch.linalg.cholesky_ex(scaled @ design + (-h).exp().diag_embed()).L
    shift = scaled @ error[..., None]
    mean = torch.cholesky_solve(shift, lower)
    own = ((rows[..., 1] / (2 * math.pi)).log() * seen - weight * error.square()).sum(-1)
    density = own + (shift * mean).sum((-2, -1)) - h.sum(-1)
    return density / 2 - lower.diagonal(0, -2, -1).log().sum(-1), mean[..., 0]


def selectors_of(members: Tensor, assets: int) -> Tensor:
    """(regimes, assets): 1 where an asset is in that regime's panic."""
    return one_hot(members.long(), assets + 1)[..., :assets].sum(1).to(members)


def predict_regimes(odds: Tensor, stay: Tensor, steps: int = 1) -> Tensor:
    """Probabilities of the regimes, on the last axis, that many days later."""
    count = odds.shape[-1]
    return 1 / count + ((stay * count - 1) / (count - 1)) ** steps * (odds - 1 / count)


def _twin(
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
    """Tensors are (sets, particles, ...)."""
    (mu, phi, sigma), (days, assets) = process[:, :, None].unbind(1), returns.shape
    sets, count, factors, regimes = len(rows), cloud.shape[2], mu.shape[2] // 2, len(members)
    task, index, slot = torch.meshgrid(
        *(torch.arange(n, device=stay.device) for n in (sets, max(count, 2), factors + 1)),
        indexing="ij",
    )
    h, odds = mu.expand(-1, count, -1), stay.new_full((sets, count, regimes), 1 / regimes)
    if len(cloud):
        h, odds = cloud.mT.tensor_split([2 * factors], 2)
    selectors, logs = selectors_of(members, assets), stay.new_full((sets, count), -math.log(count))
    daily, history, identity = [], [], index[:, :count, 0]
    for t, y in enumerate(returns):
        bits = threefry(index, slot + t * (factors + 1), key0, key1 + task, 8 * y.element_size())
        noise = torch.cat([*normal_pair(*bits, y.dtype)[:, :, :count, :factors]], 2)
        spread = sigma if t or len(cloud) else sigma * (1 - phi**2).rsqrt()
        h = mu + bounded(phi * (h - mu) + spread * noise)
        density = condition_factors(y, selectors, rows[:, None, None], h[:, :, None])[0]
        joint = predict_regimes(odds, stay[:, None, None]).log() + density
        logs, odds = logs + joint.logsumexp(2), joint.softmax(2)
        total, logs = logs.logsumexp(1), logs.log_softmax(1)
        daily.append(torch.stack([total, size := 1 / (2 * logs).exp().sum(1)]))

        first, second = (uniform(x[..., -1], y.dtype) for x in bits)
        due = (size[:, None] < threshold * count) | (t + 1 == days)
        parents = find(logs.detach(), (identity + first[:, :1]) / count).where(due, identity)
        history.append((h, parents))
        h, odds = (x.take_along_dim(parents[..., None], 1) for x in (h, odds))
        logs = logs.masked_fill(due, -math.log(count))

    chosen, path = (first[:, 1:2] * count).long().clamp(max=count - 1), []
    below = odds.take_along_dim(chosen[..., None], 1)[:, 0, :-1].cumsum(1) < second[:, 1:2]
    for values, parents in reversed(history):
        chosen = parents.gather(1, chosen)
        path.append(values.take_along_dim(chosen[..., None], 1)[:, 0])
    last = torch.cat([h, odds], 2).mT
    return torch.stack(daily, 1), last, torch.stack(path[::-1]), below.sum(1).to(stay)


def _allocate(returns: Tensor, *rest: Any) -> Outputs:
    process, stay, cloud = rest[2:5]
    days, (sets, _, width) = len(returns), process.shape
    shapes = (2, days, sets), (sets, *cloud.shape[1:]), (days, sets, width), stay.shape
    return tuple(returns.new_empty(shape) for shape in shapes)


_operator = define(
    "panic_filter(Tensor returns, Tensor members, Tensor rows, Tensor process, Tensor stay, "
    "Tensor cloud, float threshold, int key0, int key1)"
    " -> (Tensor daily, Tensor last, Tensor path, Tensor regime)",
    _allocate,
    twin=_twin,
)
