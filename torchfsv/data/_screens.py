"""Finds returns that are legal but suspect. docs/input.md states the rules."""

import numpy as np
import pandas as pd

from torchfsv._utils import DataWarning, first_few, warn
from torchfsv.data._labels import cell_label, label

FEWEST_RETURNS = 20
"""A backtest's window, or the command, leaves out an asset with fewer."""

# A series looks like prices if it has this many values, and all are positive.
_FEWEST_PRICES = 20

# A split is a move of more than this many sds, and of more than this size as a decimal.
_SPLIT_SDS = 8
_SMALLEST_SPLIT = 0.25
# The move is also compared with this many days on either side.
_NEARBY_DAYS = 10
# The day's true return may shift a split's size by this many sds.
_SPLIT_NOISE_SDS = 2.5
# The sd of a centred normal, over the median of its absolute value.
SD_PER_MEDIAN_SIZE = 1.4826

# Pence among pounds move a log price by this much. It is no sign of a series' usual size.
_HUNDREDFOLD = np.log(100)
_HUNDREDFOLD_TOLERANCE = 0.1

# A value is spread if it has at least `_FEWEST_TIES` days, and either a run of `STALE_RUN` days
# or more than `_TIED_SHARE` of all days.
_FEWEST_TIES = 3
STALE_RUN = 10
_TIED_SHARE = 0.05


def fittable(table: pd.DataFrame) -> pd.Series:
    """Tell, for each column, whether it has enough returns and they vary."""
    return (table.count() >= FEWEST_RETURNS) & (table.max() > table.min())


def warn_of_prices(table: pd.DataFrame) -> None:
    """Warn of columns whose values are all positive."""
    values = table.to_numpy()
    seen = ~np.isnan(values)
    suspects = np.flatnonzero((np.fmin.reduce(values) > 0) & (seen.sum(0) >= _FEWEST_PRICES))
    if len(suspects):
        places = (
            f"column {label(table.columns[i])} from {label(table.index[seen[:, i].argmax()])} on"
            for i in suspects
        )
        warn(
            f"these look like prices, not returns, since every value is positive: "
            f"{first_few(places)}. log_returns turns prices into returns",
            DataWarning,
        )


def warn_of_splits(table: pd.DataFrame, usual: np.ndarray | None = None) -> None:
    """Warn of a lone move of the size of a split.

    `usual` gives each column's sd, (assets,), where the table is too short to estimate it.
    """
    values = table.to_numpy()
    size = np.abs(values)
    sd = np.array([robust_sd(column) for column in size.T]) if usual is None else usual
    unit = _guess_unit(np.median(sd[sd > 0]) if sd.any() else 0)
    places = []
    for row, column in np.argwhere((size > _SPLIT_SDS * sd) & (size > _SMALLEST_SPLIT * unit)):
        nearby = size[max(row - _NEARBY_DAYS, 0) : row + _NEARBY_DAYS + 1, column]
        nearby_sd = robust_sd(nearby) if (nearby > 0).sum() > 2 else sd[column]
        stands_alone = size[row, column] > _SPLIT_SDS * nearby_sd
        noise = _SPLIT_NOISE_SDS * max(nearby_sd, sd[column]) / unit
        if stands_alone and _has_size_of_split(values[row, column] / unit, noise):
            places.append(f"{cell_label(table, row, column)} ({values[row, column]:.3g})")
    if places:
        warn(
            f"a move has the size of an unadjusted split at {first_few(places)}. If it is one, or "
            "a change of unit such as pence for pounds, adjust the prices, or set the cell to NaN",
            DataWarning,
        )


def robust_sd(sizes: np.ndarray) -> float:
    """Estimate an sd from absolute returns, leaving out those that are 0 or missing.

    In a stale series, hundredfold jumps could pass for the usual moves, so they are left out too.
    The result is 0 if no move remains.
    """
    moves = sizes[sizes > 0]
    if np.count_nonzero(sizes == 0) > len(moves):
        moves = moves[~(_is_hundredfold(moves) | _is_hundredfold(moves / 100))]
    return SD_PER_MEDIAN_SIZE * float(np.median(moves)) if len(moves) else 0.0


def _is_hundredfold(sizes: np.ndarray) -> np.ndarray:
    """Tell which absolute returns, as decimals, multiply or divide a price by 100."""
    as_log = np.abs(sizes - _HUNDREDFOLD) < _HUNDREDFOLD_TOLERANCE
    as_simple = np.isclose(sizes, 0.99, rtol=1e-3) | np.isclose(sizes, 99, rtol=1e-3)
    return as_log | as_simple


def _guess_unit(typical_sd: float) -> float:
    """Return how a move of 100% is written: 1 in decimals, 100 in percent, 10,000 in basis points.

    The three lie 100 apart, so only one gives a plausible daily move.
    """
    if typical_sd < 0.1:
        return 1.0
    if typical_sd < 10:
        return 100.0
    return 10_000.0


def _has_size_of_split(move: float, noise: float) -> bool:
    """Tell whether a simple or log return, as a decimal, is within `noise` of a split's."""
    margin = min(noise, 0.1)
    # Either way round: a halving is at most -0.5, and a doubling at least log 2.
    two_for_one_or_more = not -0.5 + margin < move < np.log(2) - margin
    three_for_two = min(abs(move + 1 / 3), abs(move + np.log(1.5))) < min(noise, 0.04)
    return two_for_one_or_more or three_for_two


def spread_ties(table: pd.DataFrame) -> np.ndarray:
    """Read a much repeated value, usually 0, as a move too small for the prices to show.

    A variance that shrinks to 0 on tied days has an unbounded likelihood. So each tie moves by
    an error that rounding would hide, if the rounding step is the size of the series' smallest
    moves. The errors are pseudo-random, because a pattern would be just as perfectly predictable,
    from its own lags or from another pegged series.

    Returns:
        A copy of the values, (days, assets), with the ties moved.
    """
    values = table.to_numpy(copy=True)
    places = []
    for column, series in enumerate(values.T):
        rows = np.flatnonzero(~np.isnan(series))
        distinct, counts = np.unique(series[rows], return_counts=True)
        tie = distinct[counts.argmax()]
        count = counts.max()
        if count < _FEWEST_TIES:
            continue
        tied = series[rows] == tie
        start, stop = _longest_run(tied)
        if stop - start >= STALE_RUN:
            places.append(
                f"column {label(table.columns[column])} ({stop - start} days at {tie:g} from "
                f"{label(table.index[rows[start]])})"
            )
        elif count <= _TIED_SHARE * len(rows):
            continue
        moves = np.abs(series[rows[~tied]] - tie)
        rounding_step = np.quantile(moves, min(tied.mean(), 0.5))
        errors = np.random.default_rng(column).uniform(-0.5, 0.5, count)
        series[rows[tied]] += rounding_step * errors
    if places:
        warn(
            f"a series is pegged or stale: {first_few(places)}. These days count as very small "
            "moves. If there was no trading, set them to NaN",
            DataWarning,
        )
    return values


def _longest_run(mask: np.ndarray) -> tuple[int, int]:
    """Return the start and the stop of the first longest run of true entries."""
    runs = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    start, stop = runs[np.diff(runs).argmax()]
    return start, stop
