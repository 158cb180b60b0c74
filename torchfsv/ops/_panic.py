"""The panic model's particle filter (Brown, 2022). See csrc/core/particles/panic.hpp.

A particle is the log-variances of the factors and of the panic factors, and the probability of each
regime given them. The estimate of the likelihood is unbiased.
"""

from typing import Any, NamedTuple

from torch import Tensor

from torchfsv.ops import _panic_twin
from torchfsv.ops._backend import has_kernel
from torchfsv.ops._filter_rows import FilterScores
from torchfsv.ops._normal import key_words
from torchfsv.ops._particles import RESAMPLING_THRESHOLD
from torchfsv.ops._registry import Outputs, define


class PanicRun(NamedTuple):
    """The result of `panic_filter`."""

    daily: Tensor
    """The stacked `FilterScores`, each (days, sets)."""
    cloud: Tensor
    """(sets, 2 factors + regimes, particles): the last day's particles, with equal weights."""
    path: Tensor
    """(days, sets, 2 factors): the log-variances of one particle, drawn by its weight."""
    regime: Tensor
    """(sets): a draw of that particle's last regime."""


def panic_filter(
    returns: Tensor,
    members: Tensor,
    rows: Tensor,
    process: Tensor,
    stay: Tensor,
    cloud: Tensor | int,
    key: int,
) -> PanicRun:
    """Filter the returns under each of many sets of parameters.

    Args:
        returns: (days, assets), with NaN where missing.
        members: (regimes, largest): each regime's assets, padded with the number of assets.
        rows: (sets, assets, 2 + factors): each asset's mean, residual precision and loadings.
        process: (sets, 3, 2 factors): mu, phi and sigma of the factors, then of the panic factors.
        stay: (sets): the probability that a regime lasts another day.
        cloud: The particles of the day before, or their number for a stationary start.
        key: The 64-bit seed of the noise.
    """
    if isinstance(cloud, int):
        # The operator takes a cloud of no sets for a stationary start.
        cloud = returns.new_empty(0, process.shape[2] + len(members), cloud)
    function = _operator if has_kernel(returns.device) else _panic_twin.panic_filter
    arrays = returns, members, rows, process, stay, cloud
    return PanicRun(*function(*arrays, RESAMPLING_THRESHOLD, *key_words(key)))


def _allocate(
    returns: Tensor,
    members: Tensor,
    rows: Tensor,
    process: Tensor,
    stay: Tensor,
    cloud: Tensor,
    *_: Any,
) -> Outputs:
    """Allocate the fields of a `PanicRun`."""
    days = len(returns)
    sets, _parameters, processes = process.shape
    return (
        returns.new_empty(len(FilterScores._fields), days, sets),
        returns.new_empty(sets, *cloud.shape[1:]),
        returns.new_empty(days, sets, processes),
        returns.new_empty(stay.shape),
    )


_operator = define(
    "panic_filter(Tensor returns, Tensor members, Tensor rows, Tensor process, Tensor stay, "
    "Tensor cloud, float threshold, int key0, int key1)"
    " -> (Tensor daily, Tensor last, Tensor path, Tensor regime)",
    _allocate,
    twin=_panic_twin.panic_filter,
)
