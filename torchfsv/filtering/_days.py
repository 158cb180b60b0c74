"""The days that a user gives to `update`, checked against the fit."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfsv._utils import DataError, DataWarning, cpu_tensor, first_few, warn
from torchfsv.data import (
    as_rows,
    cell_label,
    from_polars,
    label,
    later_dates,
    named_regressors,
    screen_later_returns,
    stale_cells,
    warn_of_spacing,
)
from torchfsv.inference import Solution
from torchfsv.models import lags_of

_LARGEST_RETURN = 1e10
"""As a multiple of the asset's volatility."""
_UNKNOWN_COLUMNS_REMEDY = "Drop them, or fit again; or for a DynamicFSV, pass new_assets='add'"


def new_days(
    solution: Solution,
    last: pd.Index,
    rough_volatility: Tensor,
    idle_days: Tensor,
    returns: Any,
    covariates: Any,
    observed_factors: Any,
) -> tuple[pd.Index, dict[str, Tensor]]:
    """Return the new dates, and their `returns`, `covariates` and `observed`, each (days, columns).

    `last` holds the one date that they must follow. Returns in the wrong unit are found by their
    size beside each asset's present `rough_volatility`, (assets). A price that is carried forward
    becomes missing, by the assets' `idle_days` so far.
    """
    labels = solution.labels
    volatility = rough_volatility.numpy()
    returns = from_polars(returns)
    table = as_rows(returns, labels["assets"], "new returns", _UNKNOWN_COLUMNS_REMEDY)
    table.index = later_dates(returns, table, last)
    table = _without_stale_prices(table, idle_days.numpy())
    # Regressors are matched to the returns by date if these have dates, and else by position.
    days = table.index if isinstance(returns, pd.DataFrame | pd.Series) else len(table)
    data = {
        "returns": cpu_tensor(table),
        "covariates": _regressors(covariates, labels["covariates"], "covariates", days),
        "observed": _regressors(observed_factors, labels["observed"], "observed_factors", days),
    }
    _refuse_huge_returns(table, volatility)
    warn_of_spacing(labels["dates"], last, table.index)
    levels = lags_of(solution.model.mean) > 0
    screen_later_returns(table, volatility, levels=levels, is_new=np.isinf(idle_days.numpy()))
    return table.index, data


def _without_stale_prices(table: pd.DataFrame, idle_days: np.ndarray) -> pd.DataFrame:
    stale = stale_cells(table.to_numpy(), idle_days)
    if not stale.any():
        return table
    names = first_few(map(label, table.columns[stale.any(0)]))
    warn(
        f"a series is pegged or stale: {names}. After 10 days with no trade, a return of 0 counts "
        "as missing",
        DataWarning,
    )
    return table.mask(stale)


def _regressors(given: Any, names: pd.Index, what: str, days: pd.Index | int) -> Tensor:
    """Return the checked values, (days, names), of the user's argument `what`."""
    if given is None and names.empty:
        # Building empty DataFrames would show in the time of a small panel's update.
        count = days if isinstance(days, int) else len(days)
        return torch.empty(count, 0, dtype=torch.float64, device="cpu")
    return cpu_tensor(named_regressors(given, names, what, days))


def _refuse_huge_returns(table: pd.DataFrame, volatility: np.ndarray) -> None:
    huge = abs(table.to_numpy()) > _LARGEST_RETURN * volatility
    if huge.any():
        row, column = np.argwhere(huge)[0]
        raise DataError(
            f"the new returns hold {table.iloc[row, column]:g} at "
            f"{cell_label(table, row, column)}, which is not a return in the units of the fit"
        )
