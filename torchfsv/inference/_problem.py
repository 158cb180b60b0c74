"""A model joined to checked returns, which every engine takes, and what every engine gives."""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfsv._utils import IdentificationWarning, warn
from torchfsv.data import Panel, as_panel, as_regressors, from_polars
from torchfsv.models import AR, FactorSV, Model, PanicFSV, Simulation, Structure, ledermann_bound


@dataclass(frozen=True)
class Problem:
    model: Model
    panel: Panel
    structure: Structure
    scale: Tensor
    """(assets): each series' sd. Engines divide by it, so that units cannot matter."""
    covariates: Tensor
    """(days, covariates)"""
    observed: Tensor
    """(days, observed factors)"""
    scaling_days: int
    """The units and the default priors follow from this many first days."""

    @property
    def labels(self) -> dict[str, pd.Index]:
        covariates = self.structure.inputs or self.structure.terms.covariates
        return {
            "dates": self.panel.dates,
            "assets": self.panel.assets,
            "factors": self.structure.factor_names,
            "common": pd.Index(["common"] * self.structure.common),
            "regressors": self.structure.terms.names,
            "observed": pd.Index(list(self.structure.observed), tupleize_cols=False),
            "covariates": pd.Index(list(covariates), tupleize_cols=False),
        }


class VariationalState(NamedTuple):
    """What a variational fit needs to go on with more days."""

    settings: dict[str, Any]
    """Arguments of `VB`."""
    tensors: dict[str, Tensor]
    """The data, and the state of the family."""


@dataclass(frozen=True)
class Solution:
    """What every engine ends in. Tensors are float64, on the CPU, in the user's units."""

    model: Model
    method: str
    labels: dict[str, pd.Index]
    """Those of `Problem.labels`, and `kept_dates` if the draws hold more days' states."""
    draws: dict[str, Tensor]
    """name -> (chain, draw, ...)"""
    paths: dict[str, Tensor]
    """Posterior moments by day. docs/file-format.md lists them.

    `variance` is that of the residuals. The rest of a day's covariance is the mean, over the
    first axis, of `snapshot_loadings` scaled by `snapshot_variance`; or, under VB, of the draws of
    the loadings scaled by `factor_variance`."""
    seed: int
    """Makes forecasts repeatable."""
    converged: bool | None
    elbo: float | None
    elbo_trace: Tensor
    variational_state: VariationalState | None = None


def make_problem(
    model: object,
    returns: Any,
    covariates: Any = None,
    observed: Any = None,
    settled: int | None = None,
) -> Problem:
    """Raise every error and warning that the model and the data deserve."""
    if not isinstance(model, Model):
        hint = ". Add parentheses to make one" if isinstance(model, type) else ""
        raise TypeError(
            f"model must be an SV, a FactorSV or a PanicFSV, not {type(model).__name__}{hint}"
        )
    factors = model.factors if isinstance(model, FactorSV | PanicFSV) else 0
    returns = returns.returns if isinstance(returns, Simulation) else from_polars(returns)
    levels = isinstance(model.mean, AR) and model.mean.p > 0
    panel = as_panel(returns, joint=factors > 0, levels=levels)
    dates = panel.dates if isinstance(returns, pd.DataFrame | pd.Series) else len(panel.dates)
    covariates = as_regressors(covariates, "covariates", dates)
    observed = as_regressors(observed, "observed factors", dates)
    settled = settled or len(panel.dates)
    scale, average = (torch.tensor(f(panel.values[:settled], 0)) for f in (np.nanstd, np.nanmean))
    first = covariates.iloc[:settled], observed.iloc[:settled]
    structure = model._structure(panel.assets, scale, average, *first)

    bound, latent = ledermann_bound(len(panel.assets)), factors - observed.shape[1]
    if latent > bound and not isinstance(structure.specs["loadings"], Tensor):
        warn(
            f"{latent} latent factors are above the Ledermann bound, which is {bound} for "
            f"{len(panel.assets)} assets. Covariances can be used, but the loadings and the split "
            "into common and idiosyncratic variance rest on the priors",
            IdentificationWarning,
        )
    tables = (torch.tensor(table.to_numpy()) for table in (covariates, observed))
    return Problem(
        copy.deepcopy(model), panel, structure, scale, next(tables), next(tables), settled
    )
