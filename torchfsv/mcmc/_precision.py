"""When the chains need float64. They run in float32, which is faster, until they do."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchfsv.mcmc._rows import PriorTerm
from torchfsv.ops.internal import ProcessRows


def exceeds_float32(arrays: Mapping[str, Tensor], at_start: bool) -> bool:
    """Return whether float32 has too few digits for the sweep's arrays in their present state.

    It reads the device once.
    """
    return bool(_has_extreme_variances(arrays) | _has_extreme_parameters(arrays, at_start))


def _has_extreme_variances(arrays: Mapping[str, Tensor]) -> Tensor:
    # A series that the factors explain almost wholly has a tiny residual variance.
    is_extreme = (arrays["log_variance"].mean(0).abs() > 6).any()
    # A peg's quiet years swamp the other days in the sums of the regressions.
    has_regressors = len(arrays["effective"]) > 0
    if has_regressors:
        is_extreme |= arrays["weight"].max() > 1e5
    return is_extreme


def _has_extreme_parameters(arrays: Mapping[str, Tensor], at_start: bool) -> Tensor:
    """Return whether a parameter is held next to a limit, or may range over a vast interval."""
    value = ProcessRows(*arrays["parameters"].unbind())
    upper = arrays["priors"][:, PriorTerm.UPPER]
    is_fixed = arrays["priors"][:, PriorTerm.LOWER] == upper
    fixed = ProcessRows(*is_fixed.unbind())
    vast = ProcessRows(*((upper.nan_to_num(posinf=0) > 1e4) & ~is_fixed).unbind())

    persistence = value.phi.abs()
    near_unit_root = ((persistence - 1).abs() < 1e-4) & (persistence != 1)
    near_least_nu = value.nu < torch.where(value.skew == 0, 2.01, 4.01)
    tiny_sigma = (value.sigma > 0) & (value.sigma < 1e-4)
    if not at_start:
        tiny_sigma &= fixed.sigma
    held_at_limit = (fixed.phi & near_unit_root) | (fixed.nu & near_least_nu) | tiny_sigma
    return (held_at_limit | vast.sigma | vast.nu).any()
