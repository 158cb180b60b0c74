"""Returns and regressors with the same rows, and the day that splits them into past and future."""

from contextlib import suppress
from numbers import Integral
from typing import Any, NamedTuple

import pandas as pd

from torchfsv.data import (
    FEWEST_RETURNS,
    as_dates,
    as_regressors,
    as_table,
    date_position,
    from_polars,
    label,
)
from torchfsv.models import Simulation


class Dataset(NamedTuple):
    """Tables with the same rows. The fields' names enter the checksum in a checkpoint."""

    returns: pd.DataFrame
    covariates: pd.DataFrame
    observed: pd.DataFrame
    """The observed factors. Like the covariates, they have no columns if none were given."""

    def rows(self, first: int, stop: int) -> "Dataset":
        """Return the rows from `first` up to, but without, `stop`."""
        return Dataset(*(table.iloc[first:stop] for table in self))

    def regressors(self) -> dict[str, Any]:
        """Return the covariates and the observed factors as keywords of `fit` and `update`."""
        tables = {"covariates": self.covariates, "observed_factors": self.observed}
        return {name: table if table.shape[1] else None for name, table in tables.items()}


def as_dataset(returns: Any, covariates: Any, observed_factors: Any) -> Dataset:
    """Check the user's tables, and give them all the returns' row labels."""
    returns = returns.returns if isinstance(returns, Simulation) else from_polars(returns)
    table = as_table(returns, "returns")
    rows = table.index if isinstance(returns, pd.DataFrame | pd.Series) else len(table)
    return Dataset(
        returns=table,
        covariates=as_regressors(covariates, "covariates", rows).set_axis(table.index),
        observed=as_regressors(observed_factors, "observed factors", rows).set_axis(table.index),
    )


def first_forecast_day(dates: pd.Index, start: Any) -> int:
    """Return the row that the argument `start` of `backtest` means."""
    day = _row_named(dates, start)
    if day is None:
        day = _first_row_from(dates, start)
    if day is None or not FEWEST_RETURNS <= day < len(dates):
        raise ValueError(
            f"start must be one of the returns' days, with at least {FEWEST_RETURNS} before it. "
            f"They run from {label(dates[0])} to {label(dates[-1])}, and start is {label(start)}"
        )
    return day


def _row_named(dates: pd.Index, start: Any) -> int | None:
    """Return the row that `start` gives as a label or as a position, if it is either."""
    if start is None:
        return len(dates) // 2
    integer_labels = dates.inferred_type == "integer"
    if not isinstance(start, Integral) or (integer_labels and start in dates):
        with suppress(KeyError):
            return date_position(dates, start)
        return None
    position = int(start)
    # Among integer labels, such as 20200523, a number that is not one of them may be a date.
    if integer_labels and not (isinstance(dates, pd.RangeIndex) and position < 0):
        return None
    return position + len(dates) if position < 0 else position


def _first_row_from(dates: pd.Index, start: Any) -> int | None:
    """Return the first row on or after `start`, if both it and the labels are dates."""
    parsed = as_dates(dates)
    if parsed is None:
        return None
    try:
        times = parsed.to_timestamp() if isinstance(parsed, pd.PeriodIndex) else parsed
        when = pd.Timestamp(str(start) if isinstance(start, Integral) else start)
        if not when.tz:
            times = times.tz_localize(None)
        return int(times.searchsorted(when))
    except (TypeError, ValueError):
        return None
