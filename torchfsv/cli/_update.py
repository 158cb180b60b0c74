"""`torchfsv update`: add the later days of files to a saved fit."""

from argparse import Namespace

import pandas as pd

import torchfsv as fsv
from torchfsv._utils import DataWarning, first_few, warn
from torchfsv.cli._cash import cash_of, remember_cash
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
from torchfsv.data import Reading, at_weekend, has_traded, label, refuse_other_unit
from torchfsv.posterior import kind_of

# A fit has no weekends if at most this share of its rows are on one, as its last may be.
_MOST_WEEKEND_ROWS = 0.05


def run(arguments: Namespace) -> None:
    """Update and save the fit, and print the new days. With none, leave its file untouched."""
    output = arguments.output or arguments.fit
    check_output(output, data_paths(arguments))
    posterior = fsv.load(arguments.fit)
    last = last_date(posterior.dates)
    cash = cash_of(posterior)
    reading = read_files(arguments, arguments.files, boundary=last)
    reading = reading._replace(returns=_usable_columns(reading.returns, posterior, arguments))
    new_returns = _returns_after(reading, last, posterior)
    new_days = len(new_returns)

    if new_days:
        check_unit(posterior, new_returns)
        if isinstance(posterior.dates, pd.DatetimeIndex):
            new_returns = new_returns.tz_localize(posterior.dates.tz)
        joining = new_returns.columns[~new_returns.columns.isin(posterior.assets)]
        _warn_of_unused_history(reading.returns.loc[:last, joining])
        regressors = read_regressors(arguments)
        posterior = posterior.update(new_returns, arguments.method, new_assets="add", **regressors)
        remember_cash(posterior, cash)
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


def _returns_after(reading: Reading, last: pd.Timestamp, posterior: fsv.Posterior) -> pd.DataFrame:
    """Return the rows after the fit's `last` day, and make sure that prices leave no move out."""
    later = reading.returns[reading.returns.index > last]
    if reading.values == "returns":
        return later
    if reading.starts.min() > last:
        raise ValueError(
            f"the {reading.values} start on {label(reading.starts.min())}, so that day's return is "
            f"unknown. Include the {reading.values} of {label(last)}, the fit's last day"
        )
    active = posterior.assets[posterior.active.to_numpy()]
    starts = reading.starts.rename(by_spelling(posterior.assets))
    _warn_of_assets(
        starts.index[starts > last].intersection(active),
        f"have no value up to {label(last)}, so lose a move unless the file starts earlier",
    )
    return _without_unfinished_weekend(later, posterior.dates)


def _without_unfinished_weekend(later: pd.DataFrame, fitted: pd.Index) -> pd.DataFrame:
    """Hold back the last rows if they are a weekend of a few assets, and the fit has no weekends.

    The next update then counts their moves with Monday's, as the fit did.
    """
    is_partial = at_weekend(later.index) & ~has_traded(later.to_numpy()).all(1)
    waiting = int(is_partial[::-1].cumprod().sum())
    if not waiting or at_weekend(fitted).mean() > _MOST_WEEKEND_ROWS:
        return later
    tell(f"The weekend of {label(later.index[-1])} waits for the next trading day")
    return later[:-waiting]


def _usable_columns(
    returns: pd.DataFrame, posterior: fsv.Posterior, arguments: Namespace
) -> pd.DataFrame:
    """Return the fit's assets under the fit's labels, and any to add. Warn of a mismatch."""
    assets = posterior.assets
    returns = returns.rename(columns=by_spelling(assets))
    is_fitted = returns.columns.isin(assets)
    if not is_fitted.any():
        raise ValueError(
            f"the fit's assets are {first_few(assets)}, and the file has none. It has "
            f"{first_few(returns.columns)}: pass the options that the fit's files were read with"
        )
    if arguments.new_assets == "ignore":
        can_add = kind_of(posterior.model).add_assets is not None
        remedy = " without --new-assets add" if can_add else ""
        unknown = returns.columns[~is_fitted].difference(cash_of(posterior), sort=False)
        _warn_of_assets(unknown, f"were not fitted, and are left out{remedy}")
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
    usual = posterior.volatility().iloc[-1].reindex(new_returns.columns)
    refuse_other_unit(new_returns, usual.to_numpy())
