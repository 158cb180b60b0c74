"""Whether the chains of a PMMH run can be trusted."""

import pandas as pd
import torch
from torch import Tensor

from torchfsv._utils import DegeneracyWarning, MixingWarning, warn
from torchfsv.data import label
from torchfsv.inference import Problem, check_chains
from torchfsv.models import VARIABLES
from torchfsv.pmmh._chains import ChainState

_LARGEST_LIKELIHOOD_VARIANCE = 4
_LOWEST_LOG_POSTERIOR = -1e29
"""Anything lower stands for a density of 0."""


def require_finite_density(state: ChainState) -> None:
    """Raise a `FloatingPointError` if a chain has found no point that is possible."""
    if state.log_posterior.min() < _LOWEST_LOG_POSTERIOR:
        raise FloatingPointError(
            "a chain found no parameters with a finite density. The usual cause is a prior or a "
            "fixed parameter that is far from the units of the returns"
        )


def check_convergence(problem: Problem, draws: dict[str, Tensor], state: ChainState) -> bool:
    """Return whether the estimates are precise enough and the chains mix. Warn if not."""
    variance = float(state.likelihood_variance)
    noisy = variance > _LARGEST_LIKELIHOOD_VARIANCE
    if noisy:
        warn(
            f"with {int(state.particles):,} particles, the log-likelihood's estimate has a "
            f"variance of {variance:.3g}, so the chains stick. Raise particles or filters",
            DegeneracyWarning,
        )
    if not _check_mixing(problem, draws):
        return False
    if not state.accepted.all():
        warn("a chain never moved. Raise warmup or particles", MixingWarning)
        return False
    return not noisy


def _check_mixing(problem: Problem, draws: dict[str, Tensor]) -> bool:
    """Return whether every parameter that is not fixed mixes well. Warn if not."""
    labels = problem.labels
    columns = []
    names = []
    for name, spec in problem.structure.specs.items():
        if isinstance(spec, Tensor):
            continue
        entries = draws[name].reshape(*draws[name].shape[:2], -1)
        columns.append(entries)
        # An entry of a matrix is named by its row alone.
        axes = VARIABLES[name].axes
        rows = labels[axes[0]] if axes else pd.Index(["all"])
        names += [f"{name} of {label(row)}" for row in rows.repeat(entries.shape[2] // len(rows))]
    return not columns or check_chains(torch.cat(columns, 2), names)
