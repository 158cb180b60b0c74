"""The table in which every kernel takes the parameters of the SV processes."""

from typing import NamedTuple

from torch import Tensor

GAUSSIAN_NU = 1e16
"""The degrees of freedom that stand for normal errors."""

STATIONARY_START = -1.0
"""The initial variance that stands for a start from the stationary distribution."""


class ProcessRows(NamedTuple):
    """The rows of that table by name, as in `ProcessRows(*table)`. Its last axis is the processes.

    A process that lacks a parameter has its value from `ABSENT_VALUES` in that row. MCMC's
    checkpoints store the table, so a new row needs a new format version.
    """

    mu: Tensor
    phi: Tensor
    sigma: Tensor
    nu: Tensor
    rho: Tensor
    skew: Tensor


PROCESS_PARAMETERS = ProcessRows._fields

PROCESS_ROW = {name: row for row, name in enumerate(PROCESS_PARAMETERS)}
"""Each parameter's row, for tables that stop after the last row that a model needs."""

ABSENT_VALUES = {"nu": GAUSSIAN_NU, "rho": 0.0, "skew": 0.0}
"""The values at which the general process has normal errors, no leverage and no skew."""
