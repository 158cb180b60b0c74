"""Stage 8: one table from the parts of all files, which may hold other assets or other periods."""

import re
from collections import defaultdict
from itertools import pairwise
from pathlib import PurePosixPath

import numpy as np
import pandas as pd

from torchfsv._utils import DataError, DataWarning, first_few, warn
from torchfsv.data._labels import label
from torchfsv.data._reading._file import Part
from torchfsv.data._reading._sheet import require_cells
from torchfsv.data._table import first_cell

# What a file's name says of its period: 2024, 2024-01 or 2024Q1; or else a number at its end.
_PERIOD = re.compile(r"(?<!\d)(?:19|20)\d\d(?:[-_. ]?(?:[QH]\d|\d\d)){0,2}(?!\d)", re.IGNORECASE)
_NUMBER = re.compile(r"\d+\W*$")
_TRIMMED = "-_. ()"


def join(parts: list[Part]) -> pd.DataFrame:
    """Return the values on the union of the dates. Where files overlap, they must agree."""
    if len(parts) == 1:
        return parts[0].table
    parts = _with_periods_renamed(_with_same_midnights(parts))
    assets = pd.Index(list(dict.fromkeys(name for part in parts for name in part.table.columns)))
    dates = pd.DatetimeIndex(np.unique(np.concatenate([part.table.index for part in parts])))
    require_cells(len(dates) * len(assets), "the table of all files")

    values = np.full((len(dates), len(assets)), np.nan, order="F")
    for part in parts:
        cells = np.ix_(dates.searchsorted(part.table.index), assets.get_indexer(part.table.columns))
        earlier = values[cells]
        new = part.table.to_numpy()
        differs = (earlier != new) & ~np.isnan(earlier) & ~np.isnan(new)
        if differs.any():
            raise DataError(_conflict(parts, part, *first_cell(differs)))
        values[cells] = np.where(np.isnan(new), earlier, new)
    return pd.DataFrame(values, dates, assets, copy=False)


def _conflict(parts: list[Part], later: Part, row: int, column: int) -> str:
    """Describe a cell of the `later` part that an earlier one contradicts."""
    date = later.table.index[row]
    asset = later.table.columns[column]
    earlier = next(x for x in parts if asset in x.table and pd.notna(x.table[asset].get(date)))
    return (
        f"two files hold {asset!r} on {label(date)}, and differ: {earlier.source} has "
        f"{earlier.table.at[date, asset]:g}, and {later.source} has "
        f"{later.table.iat[row, column]:g}. Pass only one of them, or rename the asset in one"
    )


def _with_same_midnights(parts: list[Part]) -> list[Part]:
    """Give equal stamps equal days. A coin's own weeks cannot show that they are midnights."""
    midnights = np.unique(np.concatenate([part.midnights for part in parts]))

    def is_early(part: Part) -> bool:
        is_unmoved = len(part.utc_times) > 0 and len(part.midnights) == 0
        return is_unmoved and bool(np.isin(part.utc_times, midnights).all())

    return [x._replace(table=x.table.shift(freq="1D")) if is_early(x) else x for x in parts]


def _with_periods_renamed(parts: list[Part]) -> list[Part]:
    """Give one name to files such as ALD_2023 and ALD_2024, if each starts as the last one ends."""
    families = defaultdict(list)
    for position, part in enumerate(parts):
        if part.named_by_file:
            families[_without_period(part)].append(position)

    parts = list(parts)
    joined = []
    for asset, positions in families.items():
        tables = sorted((parts[i].table for i in positions), key=lambda table: table.index[0])
        is_sequence = all(_follows(later, earlier) for earlier, later in pairwise(tables))
        if is_sequence and len({table.columns[0] for table in tables}) > 1:
            joined.append(asset)
            for i in positions:
                parts[i] = parts[i]._replace(table=parts[i].table.set_axis([asset], axis=1))
    if joined:
        warn(
            "files whose names differ only in a period are read as one asset: "
            f"{first_few(map(repr, joined))}",
            DataWarning,
        )
    return parts


def _without_period(part: Part) -> str:
    """Return the asset that a file's name would give without its period, or else its directory."""
    name = part.table.columns[0]
    pattern = _PERIOD if _PERIOD.search(name) else _NUMBER
    return (
        pattern.sub("", name).strip(_TRIMMED) or PurePosixPath(part.source).parent.name or "asset"
    )


def _follows(later: pd.DataFrame, earlier: pd.DataFrame) -> bool:
    """Tell whether a table starts after another, or shares some rows with it, all the same."""
    shared = later.index.intersection(earlier.index)
    if not len(shared):
        return later.index[0] > earlier.index[-1]
    return len(shared) < len(later) and np.array_equal(later.loc[shared], earlier.loc[shared])
