"""Finds an asset's open, high, low and close by how they behave. Together they are a *bar*.

A high and a low enclose the open and the close, by gaps that are drawn afresh on each row, while
the gap between two assets wanders. An open is near the close of the row before.

`logs` is always the log of a table, (rows, columns), with the oldest row first.
"""

from collections.abc import Iterator
from itertools import permutations

import numpy as np

from torchfsv.data._reading._moves import (
    CONVINCING_ROWS,
    FEWEST_ROWS,
    REACH,
    WANDERING,
    mean_of,
    move_of,
    spread_of,
    wanders,
)

_FEW_ROWS = 12
# A high is within this many columns of its low.
_HIGH_TO_LOW_REACH = 3
_LARGEST_ADJUSTMENT = 500
# Real files have a few closes outside their day's range.
_SHARE_INSIDE = 0.9
# The most moves of the price from a low to its high, and from an open to its close.
_WIDEST_RANGE = 12
_WIDEST_BODY = 2
# A gap is fresh if its size is at most this many of its own moves.
_FRESH_GAP = 1.5
_FRESH_GAP_IF_LONG = 1.9
# A gap is rigid if it changes by at most this share of what the price does, in a few rows.
_RIGID_GAP = 0.3
# A close to the left of the open must fit this many times better than the usual order.
_AGAINST_CUSTOM = 1.25


def find_bars(logs: np.ndarray, moves: np.ndarray, is_likely: bool) -> Iterator[list[int]]:
    """Yield the columns of each asset that has a high and a low, with its best price first.

    `moves` is each column's `move_of`. `is_likely` says that other signs point to fields.
    """
    taken: set[int] = set()
    for high, low in _highs_and_lows(logs, moves):
        if taken & {high, low}:
            continue
        reach = range(max(high - REACH, 0), min(high + REACH + 1, logs.shape[1]))
        near = [j for j in reach if j not in taken and j not in (high, low)]
        inside = _enclosed(logs, near, high, low)
        if not inside or not _is_bar(logs, inside, high, low, is_likely):
            continue
        close, opening = _close_and_open(logs, inside)
        adjusted = [j for j in near if j > close and j != opening and _is_adjusted(logs, j, close)]
        columns = [*adjusted[:1], close, high, low, *inside]
        taken.update(columns)
        yield columns


def _highs_and_lows(logs: np.ndarray, moves: np.ndarray) -> list[tuple[int, int]]:
    """Return the nearby columns of which the first stays just above the second, widest first."""
    pairs = []
    for distance in range(1, min(_HIGH_TO_LOW_REACH + 1, logs.shape[1])):
        # A first look at the last rows spares most pairs of a wide table any closer one.
        last_gaps = np.abs(logs[-FEWEST_ROWS:, :-distance] - logs[-FEWEST_ROWS:, distance:])
        widest = _WIDEST_RANGE * np.minimum(moves[:-distance], moves[distance:])
        lefts = np.flatnonzero(~(np.fmin.reduce(last_gaps) > widest))
        gaps = logs[:, lefts] - logs[:, lefts + distance]
        widths = mean_of(np.abs(gaps))
        is_range = (widths < widest[lefts]) & (np.abs(mean_of(gaps)) > _SHARE_INSIDE * widths)
        if len(logs) >= CONVINCING_ROWS:
            is_range &= ~wanders(gaps, WANDERING / 2) | (move_of(gaps) < _RIGID_GAP * moves[lefts])
        for i in np.flatnonzero(is_range):
            pair = (int(lefts[i]), int(lefts[i]) + distance)
            high, low = pair if np.nansum(gaps[:, i]) > 0 else pair[::-1]
            pairs.append((widths[i], high, low))
    return [(high, low) for _, high, low in sorted(pairs, reverse=True)]


def _enclosed(logs: np.ndarray, columns: list[int], high: int, low: int) -> list[int]:
    """Return those of the columns that lie between a high and a low on nearly all rows."""
    margins = np.minimum(logs[:, [high]] - logs[:, columns], logs[:, columns] - logs[:, [low]])
    counts = np.count_nonzero(~np.isnan(margins), axis=0)
    is_inside = (counts >= FEWEST_ROWS) & ((margins >= 0).sum(0) >= _SHARE_INSIDE * counts)
    return [column for column, inside in zip(columns, is_inside, strict=True) if inside]


def _is_bar(logs: np.ndarray, inside: list[int], high: int, low: int, is_likely: bool) -> bool:
    """Tell whether columns are one asset's bar, and not assets that happen to keep their order."""
    gaps = np.column_stack([logs[:, [high]] - logs[:, inside], logs[:, inside] - logs[:, [low]]])
    has_open = len(inside) > 1
    is_proven = has_open and _opens_at_last_close(logs, inside)
    # Yields, futures and one asset's prices on several venues may keep close and in order too. But
    # they have the highest and the lowest apart, or are far closer than one day is to the next.
    is_wide = mean_of(logs[:, high] - logs[:, low]) > move_of(logs[:, high]) / 2
    if not is_proven and not (abs(high - low) == 1 and is_wide):
        return False

    rigidity = _RIGID_GAP if len(logs) < _FEW_ROWS else _RIGID_GAP / 3
    is_rigid = spread_of(np.diff(gaps, axis=0)) <= rigidity * spread_of(np.diff(logs[:, high]))
    if has_open and is_rigid.all():
        return True
    is_long = len(logs) >= CONVINCING_ROWS
    if wanders(gaps).mean() >= 0.5 and (is_long or not has_open):
        return False
    if is_likely or (is_proven and is_long):
        return True
    starts_apart = logs[0, high] > logs[0, low]  # unlike indices that all start at 100
    largest_gap = _FRESH_GAP_IF_LONG if is_long else _FRESH_GAP
    is_fresh = mean_of(gaps).sum() < largest_gap * move_of(gaps).sum()
    has_enough_rows = has_open or len(logs) > 2 * _FEW_ROWS
    return bool(is_fresh and has_enough_rows and (is_long or starts_apart))


def _close_and_open(logs: np.ndarray, columns: list[int]) -> tuple[int, int]:
    """Return the two columns of which the second best follows the first's previous value.

    Where the numbers hardly tell, the open is the one on the left.
    """

    def jump(pair: tuple[int, int]) -> float:
        close, opening = pair
        size = np.nan_to_num(_overnight_move(logs, close, opening), nan=np.inf)
        return float(size if opening < close else _AGAINST_CUSTOM * size)

    return min(permutations(columns, 2), key=jump, default=(columns[0], columns[0]))


def _overnight_move(logs: np.ndarray, close: int, opening: int) -> np.ndarray:
    return spread_of(logs[1:, opening] - logs[:-1, close])


def price_of_pair(logs: np.ndarray, columns: list[int], is_likely: bool) -> int | None:
    """Return the better of two columns, if they are an open and a close, or one is adjusted."""
    if len(columns) != 2:
        return None
    first, second = columns
    move = move_of(logs[:, second])
    gaps = logs[:, second] - logs[:, first]
    steps = np.abs(np.diff(gaps[~np.isnan(gaps)]))
    # An adjustment comes in a few jumps, and between them there is only rounding.
    if len(steps) >= _FEW_ROWS and 30 * np.quantile(steps, 0.9) < min(move, steps.max()):
        return second
    is_proven = len(logs) >= CONVINCING_ROWS and _opens_at_last_close(logs, columns)
    if (is_likely or is_proven) and mean_of(np.abs(gaps)) < _WIDEST_BODY * move:
        return _close_and_open(logs, columns)[0]
    return None


def _opens_at_last_close(logs: np.ndarray, columns: list[int]) -> bool:
    """Tell whether the next open is nearer to a close than the next close, as no other asset is."""
    close, opening = _close_and_open(logs, columns)
    return bool(_overnight_move(logs, close, opening) < 0.8 * spread_of(np.diff(logs[:, close])))


def _is_adjusted(logs: np.ndarray, column: int, close: int) -> bool:
    """Tell whether a column is the close times a moderate factor, which seldom changes."""
    factor = logs[:, column] - logs[:, close]
    steps = np.abs(np.diff(factor[~np.isnan(factor)]))
    is_steady = steps < 0.05 * move_of(logs[:, close])
    is_moderate = abs(mean_of(factor)) < np.log(_LARGEST_ADJUSTMENT)
    return bool(len(steps) and is_steady.mean() >= 0.75 and is_moderate)
