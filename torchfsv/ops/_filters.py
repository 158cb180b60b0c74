"""One day of each panel filter, for many parameter sets. See csrc/core/filtering.

`returns` is (components, sets), with NaN where missing. `parameters` is (6, processes, sets). The
first `sharing` components have a common log-variance, which is then the last process.
"""

from torch import Tensor

from torchfsv.ops import _filter_twins as twins
from torchfsv.ops._backend import has_kernel
from torchfsv.ops._registry import Outputs, define, empty


def fast_filter(
    returns: Tensor,
    parameters: Tensor,
    design: Tensor,
    belief: Tensor,
    sharing: int,
    key: int,
    draws: int,
) -> Outputs:
    """`filtered` and `scores` of fast.hpp. `design` is (components, factors, sets)."""
    function = _fast if has_kernel(returns.device) else twins.fast_filter
    return function(returns, parameters, design, belief, sharing, *divmod(key, 2**32), draws)


def joint_filter(
    returns: Tensor, parameters: Tensor, design: Tensor, particles: Tensor, sharing: int, key: int
) -> Outputs:
    """The outputs of joint.hpp. `design` is (sets, components, factors)."""
    function = _joint if has_kernel(returns.device) else twins.joint_filter
    return function(returns, parameters, design, particles, sharing, *divmod(key, 2**32))


_DAY = "Tensor returns, Tensor parameters, Tensor augmented_loadings"

_fast = define(
    f"fast_filter({_DAY}, Tensor belief, int common_volatility_assets, int key0, int key1, "
    "int draws) -> (Tensor filtered, Tensor scores)",
    lambda y, parameters, *_: (y.new_empty(5, *parameters.shape[1:]), y.new_empty(2, y.shape[1])),
    twin=twins.fast_filter,
)

_joint = define(
    f"joint_filter({_DAY}, Tensor particles, int common_volatility_assets, int key0, int key1)"
    " -> (Tensor last, Tensor next, Tensor values, Tensor scores)",
    lambda y, parameters, design, cloud, *_: (
        *empty(cloud, 2),
        *empty(y, 1),
        y.new_empty(2, y.shape[1]),
    ),
    twin=twins.joint_filter,
)
