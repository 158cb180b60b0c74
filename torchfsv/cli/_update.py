"""`torchfsv update`: add the later days of files to a saved fit."""

from argparse import Namespace

import numpy as np
import pandas as pd

import torchfsv as fsv
from torchfsv._utils import DataWarning, first_few, warn
from torchfsv.cli._fit import save_fit
from torchfsv.cli._input import (
    by_spelling,
    check_output,
    data_paths,
    last_date,
    read_files,
    read_regressors,
)
from torchfsv.cli._output import tell
from torchfsv.cli._tables import print_tables
from torchfsv.data import Reading, label
from torchfsv.posterior import kind_of

_MEDIAN_ABSOLUTE_NORMAL = 0.67
_FEWEST_TO_JUDGE_UNIT = 5
# Returns that are this many times too large, or too small, are taken to be in another unit.
_WRONG_UNIT_RATIO = 20


def run(arguments: Namespace) -> None:
    """Update and save the fit, and print the new days. With none, leave its file untouched."""
    output = arguments.output or arguments.fit
    check_output(output, data_paths(arguments))
    posterior = fsv.load(arguments.fit)
    reading = read_files(arguments, arguments.files)
    last = last_date(posterior.dates)
    reading = reading._replace(returns=_usable_columns(reading.returns, posterior, arguments))
    new_returns = _returns_after(reading, last)
    new_days = len(new_returns)

    if new_days:
        check_unit(posterior, new_returns)
        if isinstance(posterior.dates, pd.DatetimeIndex):
            new_returns = new_returns.tz_localize(posterior.dates.tz)
        joining = new_returns.columns[~new_returns.columns.isin(posterior.assets)]
        _warn_of_unused_history(reading.returns[:-new_days][joining])
        regressors = read_regressors(arguments)
        posterior = posterior.update(new_returns, arguments.method, new_assets="add", **regressors)
        if len(joining):
            tell(f"Added {first_few(map(label, joining))}")
    else:
        tell(f"No row is later than {label(last)}")

    if new_days or arguments.output:
        save_fit(posterior, output)
    if new_days or arguments.format:
        tables = {
            "scores": posterior.log_scores().tail(new_days),
            "volatility": posterior.volatility().tail(new_days),
        }
        default_table = "volatility" if arguments.method == "vb" else "scores"
        print_tables(tables, arguments.format, only=arguments.table or default_table)


def _returns_after(reading: Reading, last: pd.Timestamp) -> pd.DataFrame:
    """Return the rows after the fit's `last` day, and refuse prices that leave a return out."""
    if reading.values == "prices" and reading.first > last:
        raise ValueError(
            f"the prices start on {label(reading.first)}, so that day's return is unknown. Include "
            f"the prices of {label(last)}, the fit's last day"
        )
    return reading.returns[reading.returns.index > last]


def _usable_columns(
    returns: pd.DataFrame, posterior: fsv.Posterior, arguments: Namespace
) -> pd.DataFrame:
    """Return the fit's assets under the fit's labels, and any to add. Warn of a mismatch."""
    assets = posterior.assets
    returns = returns.rename(columns=by_spelling(assets))
    is_fitted = returns.columns.isin(assets)
    if not is_fitted.any():
        raise ValueError(f"the fit's assets are {first_few(assets)}, and the file has none")
    if arguments.new_assets == "ignore":
        can_add = kind_of(posterior.model).add_assets is not None
        remedy = " without --new-assets add" if can_add else ""
        _warn_of_assets(returns.columns[~is_fitted], f"were not fitted, and are left out{remedy}")
        returns = returns.loc[:, is_fitted]
    # An asset that is known to be gone needs no warning at every update.
    absent = assets[posterior.active.to_numpy()].difference(returns.columns)
    _warn_of_assets(absent, "are not in the file, and count as missing")
    return returns


def _warn_of_unused_history(earlier: pd.DataFrame) -> None:
    with_history = earlier.columns[earlier.notna().any()]
    _warn_of_assets(
        with_history, "join with the new days alone, and only a new fit would use their past"
    )


def _warn_of_assets(assets: pd.Index, problem: str) -> None:
    if len(assets):
        warn(f"these {problem}: {first_few(map(label, assets))}", DataWarning)


def check_unit(posterior: fsv.Posterior, new_returns: pd.DataFrame) -> None:
    """Refuse percent for decimals, or the reverse, which would spoil the fit that is replaced."""
    sizes = (new_returns / posterior.volatility().iloc[-1]).abs().to_numpy()
    sizes = sizes[sizes > 0]
    if len(sizes) < _FEWEST_TO_JUDGE_UNIT:
        return
    ratio = np.median(sizes) / _MEDIAN_ABSOLUTE_NORMAL
    if not 1 / _WRONG_UNIT_RATIO < ratio < _WRONG_UNIT_RATIO:
        raise ValueError(
            f"the new returns are {ratio:.2g} times the fit's usual size, so seem to be in another "
            "unit. Pass the --scale that the fit had"
        )
