"""One day of each panel filter, for many parameter sets. See csrc/core/filtering.

Both filters take these arguments:

- `returns` is (components, sets): the assets' returns, NaN where missing, then 0 for each factor.
- `parameters` stacks `ProcessRows`, each (processes, sets).
- `common_volatility_assets` is how many of the first components have a common log-variance added
  to their own. If there are any, that is one more process, after the components.
- `key` seeds the noise, and has 64 bits.
"""

from typing import Any

from torch import Tensor

from torchfsv.ops import _fast_filter_twin, _joint_filter_twin
from torchfsv.ops._backend import has_kernel
from torchfsv.ops._filter_rows import FilteredRows, FilterScores
from torchfsv.ops._normal import key_words
from torchfsv.ops._registry import Outputs, define, empty


def fast_filter(
    returns: Tensor,
    parameters: Tensor,
    augmented_loadings: Tensor,
    belief: Tensor,
    common_volatility_assets: int,
    key: int,
    draws: int,
) -> Outputs:
    """Update a Gaussian belief about each log-variance with a day's returns.

    `augmented_loadings` is (components, factors, sets). `belief` stacks the means and the variances
    of the day's log-variances, each (processes, sets). `draws` is the size of the importance
    sample, a multiple of 8.

    Returns:
        The stacked `FilteredRows`, each (processes, sets), and the stacked `FilterScores`, each
        (sets). The log density lacks the terms in nu and skew alone.
    """
    function = _fast if has_kernel(returns.device) else _fast_filter_twin.fast_filter
    arrays = returns, parameters, augmented_loadings, belief
    return function(*arrays, common_volatility_assets, *key_words(key), draws)


def joint_filter(
    returns: Tensor,
    parameters: Tensor,
    augmented_loadings: Tensor,
    particles: Tensor,
    common_volatility_assets: int,
    key: int,
) -> Outputs:
    """Weigh particles of all the log-variances by a day's returns, resample them and move them on.

    `augmented_loadings` is (sets, components, factors). `particles` is (sets, processes, count),
    with equal weights, and a count that is a multiple of 16.

    Returns:
        The resampled particles; the next day's; the mean of each component, (components, sets); and
        the stacked `FilterScores`, each (sets).
    """
    function = _joint if has_kernel(returns.device) else _joint_filter_twin.joint_filter
    arrays = returns, parameters, augmented_loadings, particles
    return function(*arrays, common_volatility_assets, *key_words(key))


def _empty_scores(returns: Tensor) -> Tensor:
    return returns.new_empty(len(FilterScores._fields), returns.shape[1])


def _allocate_fast(returns: Tensor, parameters: Tensor, *_: Any) -> Outputs:
    filtered = returns.new_empty(len(FilteredRows._fields), *parameters.shape[1:])
    return filtered, _empty_scores(returns)


def _allocate_joint(
    returns: Tensor, parameters: Tensor, augmented_loadings: Tensor, particles: Tensor, *_: Any
) -> Outputs:
    return *empty(particles, 2), *empty(returns, 1), _empty_scores(returns)


_DAY = "Tensor returns, Tensor parameters, Tensor augmented_loadings"

_fast = define(
    f"fast_filter({_DAY}, Tensor belief, int common_volatility_assets, int key0, int key1, "
    "int draws) -> (Tensor filtered, Tensor scores)",
    _allocate_fast,
    twin=_fast_filter_twin.fast_filter,
)

_joint = define(
    f"joint_filter({_DAY}, Tensor particles, int common_volatility_assets, int key0, int key1)"
    " -> (Tensor last, Tensor next, Tensor values, Tensor scores)",
    _allocate_joint,
    twin=_joint_filter_twin.joint_filter,
)
