"""A model joined to checked returns, which every engine takes, and what every engine gives."""

import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfsv._utils import IdentificationWarning, cpu_tensor, warn
from torchfsv.data import Panel, as_panel, as_regressors, count_idle_days, from_polars
from torchfsv.models import (
    OFFSET_ROLES,
    Model,
    ProcessGroups,
    Simulation,
    Structure,
    groups_of,
    is_model,
    lags_of,
    ledermann_bound,
    structure_of,
    traits_of,
)

# Under skew or leverage, a step of VB holds arrays with many draws of each cell.
_SKEW_LEVERAGE_WEIGHT = 32


@dataclass(frozen=True)
class Problem:
    """What every engine takes. Tensors are float64, on the CPU, in the user's units."""

    model: Model
    panel: Panel
    structure: Structure
    scale: Tensor
    """(assets): each series' sd. VB and MCMC divide by it, so that units cannot matter."""
    covariates: Tensor
    """(days, covariates)"""
    observed: Tensor
    """(days, observed factors)"""
    scaling_days: int
    """The units and the default priors follow from this many first days."""

    @property
    def labels(self) -> dict[str, pd.Index]:
        """The names along each axis of the results."""
        structure = self.structure
        labels = {
            "dates": self.panel.dates,
            "assets": self.panel.assets,
            "factors": structure.factor_names,
        }
        for role in OFFSET_ROLES:
            present = role in structure.groups
            labels[role.axis] = structure.groups[role].labels if present else pd.Index([])
        covariates = structure.inputs or structure.terms.covariates
        labels["regressors"] = structure.terms.names
        labels["observed"] = pd.Index(list(structure.observed), tupleize_cols=False)
        labels["covariates"] = pd.Index(list(covariates), tupleize_cols=False)
        return labels

    @property
    def working_cells(self) -> int:
        """The cells of a Gaussian panel whose fit would free and allocate as much at each step."""
        groups = self.structure.groups
        has_draws_by_cell = groups.has("skew") or groups.has("rho")
        return self.panel.values.size * (_SKEW_LEVERAGE_WEIGHT if has_draws_by_cell else 1)

    @property
    def by_series(self) -> dict[str, Tensor]:
        """The entries of `Solution.paths` that describe the data, each (assets)."""
        idle_days = torch.tensor(count_idle_days(self.panel.given), device="cpu")
        return {"scale": self.scale, "idle_days": idle_days}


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

    `variance` is that of the residuals. posterior/_fitted_days.py reads each of the forms that the
    rest of a day's covariance may take."""
    seed: int
    """Makes forecasts repeatable."""
    converged: bool | None
    elbo: float | None
    elbo_trace: Tensor
    variational_state: VariationalState | None = None
    groups: ProcessGroups = field(init=False)
    """The model's groups of processes. They follow from the model, so no file stores them."""

    def __post_init__(self) -> None:
        groups = groups_of(self.model, self.labels["assets"], self.labels["factors"])
        object.__setattr__(self, "groups", groups)


def make_problem(
    model: object,
    returns: Any,
    covariates: Any = None,
    observed: Any = None,
    scaling_days: int | None = None,
) -> Problem:
    """Join a copy of the model to the data, with every error and warning that they deserve.

    The units and the default priors follow from the first `scaling_days`, by default all days.
    """
    if not is_model(model):
        hint = ". Add parentheses to make one" if isinstance(model, type) else ""
        raise TypeError(
            f"model must be a DynamicFSV, an SV, a FactorSV or a PanicFSV, "
            f"not {type(model).__name__}{hint}"
        )
    returns = returns_table(returns)
    panel = as_panel(returns, joint=traits_of(model).factors > 0, levels=lags_of(model.mean) > 0)
    dates = panel.dates if isinstance(returns, pd.DataFrame | pd.Series) else len(panel.dates)
    covariates = as_regressors(covariates, "covariates", dates)
    observed = as_regressors(observed, "observed factors", dates)

    scaling_days = scaling_days or len(panel.dates)
    scale = torch.tensor(np.nanstd(panel.values[:scaling_days], 0), device="cpu")
    structure = structure_of(
        model,
        panel.assets,
        scale,
        average=torch.tensor(np.nanmean(panel.values[:scaling_days], 0), device="cpu"),
        covariates=covariates.iloc[:scaling_days],
        observed=observed.iloc[:scaling_days],
    )
    _warn_of_too_many_factors(structure)
    return Problem(
        model=copy.deepcopy(model),
        panel=panel,
        structure=structure,
        scale=scale,
        covariates=cpu_tensor(covariates),
        observed=cpu_tensor(observed),
        scaling_days=scaling_days,
    )


def returns_table(returns: Any) -> Any:
    """Return a `Simulation`'s returns or a Polars frame as pandas, and anything else as it is."""
    return returns.returns if isinstance(returns, Simulation) else from_polars(returns)


def _warn_of_too_many_factors(structure: Structure) -> None:
    assets, factors = structure.zeros.shape
    bound = ledermann_bound(assets)
    latent = factors - len(structure.observed)
    if latent > bound and not isinstance(structure.specs["loadings"], Tensor):
        warn(
            f"{latent} latent factors are above the Ledermann bound, which is {bound} for "
            f"{assets} assets. Covariances can be used, but the loadings and the split "
            "into common and idiosyncratic variance rest on the priors",
            IdentificationWarning,
        )
