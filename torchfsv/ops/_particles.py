"""The particle kernels of independent series. See csrc/core/particles. They have no gradients.

Each takes these arguments:

- `returns` is (days, series), with NaN where missing.
- `parameters` stacks `ProcessRows`, each (series).
- `initial_variance`, (series), is the variance of h on the day before the first. A negative one
  means a stationary start.
"""

from typing import Any

import torch
from torch import Tensor

from torchfsv.ops import _particle_twins as twins
from torchfsv.ops._backend import backend, extension, has_kernel, launch
from torchfsv.ops._filter_rows import DailyRows, TiltRows
from torchfsv.ops._normal import key_words
from torchfsv.ops._registry import Outputs, define, empty

MOST_PARTICLES = 2**24
"""The kernels hold a particle's index as a float, and float32 counts exactly up to here."""

RESAMPLING_THRESHOLD = 0.5
"""A filter resamples when its effective size is below this share of its particles."""


def concurrent_teams(device: torch.device) -> int:
    """Return how many series hold their particles in memory at one time."""
    on_vectors = device.type == "cpu" and backend() != "scalar"
    return torch.get_num_threads() if on_vectors else extension.MOST_TEAMS


def fit_proposal(returns: Tensor, parameters: Tensor, initial_variance: Tensor) -> Tensor:
    """Fit the proposal of efficient importance sampling (Richard and Zhang, 2007).

    Returns:
        The stacked `TiltRows`, each (days, series).
    """
    function = _fit if has_kernel(returns.device) else twins.fit_proposal
    (tilts,) = function(returns, parameters, initial_variance)
    return tilts


def filter_series(
    returns: Tensor,
    parameters: Tensor,
    initial_variance: Tensor,
    tilts: Tensor | None,
    particles: int,
    key: int,
    traced: bool = False,
) -> Outputs:
    """Run a particle filter of x = h - mu on each series, with noise from a 64-bit `key`.

    `tilts` are those of `fit_proposal`, or `None` for the bootstrap filter.

    Returns:
        The stacked `DailyRows`, each (days, series). With tilts they include the look-ahead, so
        only the effective sizes and the sum of the log densities are of use. The second result is
        the path of one particle, drawn by its weight and moved a day further, (days + 1, series).
        Unless `traced`, the path has no rows.
    """
    function = _filter if has_kernel(returns.device) else twins.particle_filter
    if tilts is None:
        tilts = returns.new_empty(0, *returns.shape)
    arrays = returns, parameters, initial_variance, tilts
    return function(*arrays, particles, RESAMPLING_THRESHOLD, *key_words(key), traced)


def _allocate_filter(returns: Tensor, *rest: Any) -> Outputs:
    *_others, traced = rest
    path_days = len(returns) + 1 if traced else 0
    daily = returns.new_empty(len(DailyRows._fields), *returns.shape)
    return daily, returns.new_empty(path_days, returns.shape[1])


def _conditional_smc_on_copies(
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
    """Return new log-variances and mixing variables, and 1 where the path has changed.

    A sweep runs this kernel in place. On copies it can be an operator, and be checked alone.
    """
    inputs = {
        "returns": returns,
        "parameters": parameters,
        "initial_variance": initial_variance,
        "tilts": tilts,
    }
    outputs = {
        "log_variance": log_variance.clone(memory_format=torch.contiguous_format),
        "mixing": mixing.clone(memory_format=torch.contiguous_format),
        "renewals": log_variance.new_zeros(log_variance.shape),
    }
    numbers = {
        "particles": particles,
        "threshold": threshold,
        "key0": key0,
        "key1": key1,
        "ancestor_sampling": ancestor_sampling,
    }
    launch("conditional_smc", inputs, outputs, numbers)
    return tuple(outputs.values())


_SERIES = "Tensor returns, Tensor parameters, Tensor initial_variance"
_SETTINGS = "int particles, float threshold, int key0, int key1"

_fit = define(
    f"fit_proposal({_SERIES}) -> Tensor[] tilts",
    lambda returns, *_: [returns.new_empty(len(TiltRows._fields), *returns.shape)],
    twin=twins.fit_proposal,
)

_filter = define(
    f"particle_filter({_SERIES}, Tensor tilts, {_SETTINGS}, bool traced)"
    " -> (Tensor daily, Tensor path)",
    _allocate_filter,
    twin=twins.particle_filter,
)

define(
    f"conditional_smc({_SERIES}, Tensor tilts, Tensor log_variance, Tensor mixing, {_SETTINGS}, "
    "bool ancestor_sampling) -> (Tensor, Tensor, Tensor)",
    lambda returns, *_: empty(returns, 3),
    _conditional_smc_on_copies,
    twin=twins.conditional_smc,
)
