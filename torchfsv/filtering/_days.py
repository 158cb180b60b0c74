"""The days that a user gives to `update`, checked against the fit."""

from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchfsv._utils import DataError
from torchfsv.data import (
    as_rows,
    cell_label,
    from_polars,
    later_dates,
    named_regressors,
    warn_of_prices,
    warn_of_splits,
)
from torchfsv.inference import Solution


def new_days(
    solution: Solution,
    last: pd.Index,
    usual: Tensor,
    returns: Any,
    covariates: Any,
    observed_factors: Any,
) -> tuple[pd.Index, dict[str, Tensor]]:
    """The dates after `last`, and their `returns`, `covariates` and `observed`.

    `usual` is each asset's present volatility, roughly.
    """
    labels, size = solution.labels, usual.numpy()
    table = as_rows(returns := from_polars(returns), labels["assets"], "new returns")
    table.index = later_dates(returns, table, last)
    dated = table.index if isinstance(returns, pd.DataFrame | pd.Series) else len(table)
    tables = {
        "returns": table,
        "covariates": named_regressors(covariates, labels["covariates"], "covariates", dated),
        "observed": named_regressors(
            observed_factors, labels["observed"], "observed_factors", dated
        ),
    }
    for row, column in zip(*(abs(table.to_numpy()) > 1e10 * size).nonzero(), strict=True):
        raise DataError(
            f"the new returns hold {table.iloc[row, column]:g} at {cell_label(table, row, column)}, "
            "which is not a return in the units of the fit"
        )
    if "lags" not in solution.draws:
        warn_of_prices(table)
        warn_of_splits(table, size)
    return table.index, {name: torch.tensor(x.to_numpy()) for name, x in tables.items()}
