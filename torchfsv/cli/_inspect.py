"""`torchfsv inspect`: show what is read from files. Nothing here imports torch."""

from argparse import Namespace

import pandas as pd

from torchfsv._utils import DataError, DataWarning, warn
from torchfsv.cli._input import read_files
from torchfsv.cli._tables import as_text, print_tables
from torchfsv.data import Reading, as_panel

_PREVIEW_ROWS = 3
_PREVIEW_ASSETS = 8
_RETURNS_OF = {
    "prices": "Log returns of the prices",
    "levels": "Differences of the levels",
    "returns": "Returns",
}


def run(arguments: Namespace) -> None:
    """Print each asset's statistics, with all the returns as CSV or JSON, or a few as text."""
    reading = read_files(arguments, arguments.files)
    returns = reading.returns
    screen(returns)
    assets = asset_statistics(returns)
    if arguments.format:
        print_tables({"returns": returns, "assets": assets}, arguments.format)
        return
    first = as_text(returns.index[0])
    last = as_text(returns.index[-1])
    print(f"{describe_reading(reading, arguments.scale)}.")
    print(f"{len(returns):,} rows from {first} to {last}, of {returns.shape[1]:,} assets.\n")
    print_tables({"assets": assets, "first rows": returns.iloc[:_PREVIEW_ROWS, :_PREVIEW_ASSETS]})


def screen(returns: pd.DataFrame) -> None:
    """Warn of all that `fit` would warn of or refuse."""
    try:
        as_panel(returns, joint=True)
    except DataError as error:
        warn(str(error), DataWarning)


def asset_statistics(returns: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each asset: its span of dates, its gaps, and the size of its returns."""
    observed = returns.notna()
    from_first = observed.cummax()
    until_last = observed[::-1].cummax()
    within_span = from_first & until_last  # matched by date, so the reversal does not matter
    columns = {
        "first": observed.idxmax().map(as_text),
        "last": observed[::-1].idxmax().map(as_text),
        "returns": observed.sum(),
        "gaps": (within_span & ~observed).sum(),
        "zeros": (returns == 0).sum(),
        "sd": returns.std(),
        "lowest": returns.min(),
        "highest": returns.max(),
    }
    return pd.DataFrame(columns).rename_axis("asset")


def describe_reading(reading: Reading, scale: float) -> str:
    """Say what the returns are, as in "Log returns of the prices, times 100"."""
    text = _RETURNS_OF[reading.values]
    if reading.fields:
        text += f" in the column {', '.join(map(repr, reading.fields))}"
    if scale != 1:
        text += f", times {scale:g}"
    return text
