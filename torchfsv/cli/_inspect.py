"""`torchfsv inspect`"""

from argparse import Namespace

import pandas as pd

from torchfsv._utils import DataError, DataWarning, warn
from torchfsv.cli._input import returns_of
from torchfsv.cli._output import plain, show
from torchfsv.data import Reading, as_panel


def by_asset(returns: pd.DataFrame) -> pd.DataFrame:
    seen = returns.notna()
    within = seen.cummax() & seen[::-1].cummax()
    columns = {
        "first": seen.idxmax().map(plain),
        "last": seen[::-1].idxmax().map(plain),
        "returns": seen.sum(),
        "gaps": (within & ~seen).sum(),
        "zeros": (returns == 0).sum(),
        "sd": returns.std(),
        "lowest": returns.min(),
        "highest": returns.max(),
    }
    return pd.DataFrame(columns).rename_axis("asset")


def meaning(reading: Reading, scale: float) -> str:
    source = f" in the column {', '.join(map(repr, reading.fields))}" if reading.fields else ""
    kind = (
        f"Log returns of the prices{source}" if reading.values == "prices" else f"Returns{source}"
    )
    return kind + ("" if scale == 1 else f", times {scale:g}")


def screen(returns: pd.DataFrame) -> None:
    """Warns of all that `fit` would warn of or refuse."""
    try:
        as_panel(returns, joint=True)
    except DataError as error:
        warn(str(error), DataWarning)


def inspect(arguments: Namespace) -> None:
    returns = (reading := returns_of(arguments, arguments.files)).returns
    screen(returns)
    if arguments.format:
        show({"returns": returns, "assets": by_asset(returns)}, arguments.format)
        return
    first, last = map(plain, returns.index[[0, -1]])
    print(f"{meaning(reading, arguments.scale)}.")
    print(f"{len(returns):,} rows from {first} to {last}, of {returns.shape[1]:,} assets.\n")
    show({"assets": by_asset(returns), "first rows": returns.iloc[:3, :8]}, None)
