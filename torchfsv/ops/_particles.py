"""The particle kernels of csrc/core/particles. They have no gradients.

Each takes `returns`, (days, series) with NaN where missing; `parameters`, whose rows are mu, phi,
sigma, nu, rho and skew; and `initial_variance`, (series), which is negative for a stationary start.
"""

import torch
from torch import Tensor

from torchfsv.ops import _particle_twins as twins
from torchfsv.ops._backend import backend, extension, has_kernel, launch
from torchfsv.ops._registry import Outputs, define, empty

MOST_PARTICLES = 2**24
THRESHOLD = 0.5


def concurrent_teams(device: torch.device) -> int:
    """How many series hold their particles in memory at one time."""
    on_vectors = device.type == "cpu" and backend() != "scalar"
    return torch.get_num_threads() if on_vectors else extension.MOST_TEAMS


def fit_proposal(returns: Tensor, parameters: Tensor, initial_variance: Tensor) -> Tensor:
    """The tilts of efficient importance sampling, (3, days, series)."""
    function = _fit if has_kernel(returns.device) else twins.fit_proposal
    return function(returns, parameters, initial_variance)[0]


def filter_series(
    returns: Tensor,
    parameters: Tensor,
    initial_variance: Tensor,
    tilts: Tensor | None,
    particles: int,
    key: int,
    traced: bool = False,
) -> Outputs:
    """`daily` and `path` of filter.hpp. Without tilts, it is the bootstrap filter."""
    function = _filter if has_kernel(returns.device) else twins.particle_filter
    tilts = returns.new_empty(0, *returns.shape) if tilts is None else tilts
    settings = particles, THRESHOLD, *divmod(key, 2**32), traced
    return function(returns, parameters, initial_variance, tilts, *settings)


def _redraw(*arguments: Tensor) -> Outputs:
    outputs = (*(x.clone(memory_format=torch.contiguous_format) for x in arguments[4:6]),)
    outputs += (outputs[0].new_zeros(outputs[0].shape),)
    input_names = "returns", "parameters", "initial_variance", "tilts"
    number_names = "particles", "threshold", "key0", "key1", "ancestor_sampling"
    launch(
        "conditional_smc",
        dict(zip(input_names, arguments[:4], strict=True)),
        dict(zip(("log_variance", "mixing", "renewals"), outputs, strict=True)),
        dict(zip(number_names, map(float, arguments[6:]), strict=True)),
    )
    return outputs


_SERIES = "Tensor returns, Tensor parameters, Tensor initial_variance"
_SETTINGS = "int particles, float threshold, int key0, int key1"

_fit = define(
    f"fit_proposal({_SERIES}) -> Tensor[] tilts",
    lambda returns, *_: [returns.new_empty(3, *returns.shape)],
    twin=twins.fit_proposal,
)

_filter = define(
    f"particle_filter({_SERIES}, Tensor tilts, {_SETTINGS}, bool traced)"
    " -> (Tensor daily, Tensor path)",
    lambda returns, *rest: (
        returns.new_empty(5, *returns.shape),
        returns.new_empty((len(returns) + 1) * rest[-1], returns.shape[1]),
    ),
    twin=twins.particle_filter,
)

# A sweep runs this kernel in place. As an operator, it can be checked alone.
define(
    f"conditional_smc({_SERIES}, Tensor tilts, Tensor log_variance, Tensor mixing, {_SETTINGS}, "
    "bool ancestor_sampling) -> (Tensor, Tensor, Tensor)",
    lambda returns, *_: empty(returns, 3),
    _redraw,
    twin=twins.conditional_smc,
)
