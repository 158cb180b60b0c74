"""A model joined to checked returns: the input of every engine."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfsv._warnings import IdentificationWarning, warn
from torchfsv.data._panel import Panel, as_panel
from torchfsv.models._factor_sv import FactorSV, ledermann_bound
from torchfsv.models._model import Model, Simulation, Structure


@dataclass(frozen=True)
class Problem:
    model: Model
    panel: Panel
    structure: Structure
    scale: Tensor
    """(assets): each series' sd. Engines divide by it, so that units cannot matter."""


@dataclass(frozen=True)
class Solution:
    """What every engine ends in. Tensors are float64, on the CPU, in the user's units."""

    model: Model
    dates: pd.Index
    assets: pd.Index
    draws: dict[str, Tensor]
    """name -> (chain, draw, ...)"""
    paths: dict[str, Tensor]
    """Posterior moments by day: `h_mean`, `h_sd` and `variance`, each (days, assets). A factor
    model has the same with the prefix `factor_`, and `factor_mean`, each (days, factors).

    `variance` is the mean of exp(h). `factor_variance` weights each draw by the squared length of
    its column of loadings, because a draw with larger loadings has a smaller h."""
    seed: int
    """Makes forecasts repeatable."""
    elbo: float | None
    elbo_trace: Tensor
    converged: bool | None


def pose(model: object, returns: Any) -> Problem:
    """Raise every error and warning that the model and the returns deserve."""
    if not isinstance(model, Model):
        hint = ". Add parentheses to make one" if isinstance(model, type) else ""
        raise TypeError(f"model must be an SV or a FactorSV, not {type(model).__name__}{hint}")
    factors = model.factors if isinstance(model, FactorSV) else 0
    returns = returns.returns if isinstance(returns, Simulation) else returns
    panel = as_panel(returns, joint=factors > 0)
    scale, average = torch.tensor(panel.scale), torch.tensor(np.nanmean(panel.values, axis=0))
    structure = model._structure(panel.assets, scale, average)
    bound = ledermann_bound(len(panel.assets))
    if factors > bound and not isinstance(structure.beliefs["loadings"], Tensor):
        warn(
            f"factors={factors} is above the Ledermann bound, which is {bound} for "
            f"{len(panel.assets)} assets. Covariances can be used, but the loadings and the split "
            "into common and idiosyncratic variance rest on the priors",
            IdentificationWarning,
        )
    return Problem(copy.deepcopy(model), panel, structure, scale)
