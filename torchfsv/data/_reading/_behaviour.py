"""Tells fields from assets by how their numbers behave, whatever the language of their names.

- A high and a low are neighbouring columns, which enclose the open and the close on every row.
- An open is near the close of the row before.
- An adjusted close and a market value move as the close does.
- A volume leaps about, and comes back.

Every table here is (rows, columns), with the oldest row first.
"""

from collections.abc import Iterator
from itertools import permutations
from typing import NamedTuple

import numpy as np

_RECENT_ROWS = 120
_FEWEST_ROWS = 3
# This many rows show whether a gap wanders, as that between two assets does.
_ROWS_TO_SEE_WANDERING = 12
# An asset's fields lie within this many columns of its high and low.
_REACH = 8
# Real files have a few closes outside their day's range.
_SHARE_INSIDE = 0.9
# The most usual moves of a close from the day's low to its high, and from its open to its close.
_WIDEST_RANGE = 12
_WIDEST_BODY = 2
# A close to the left of the open must fit this many times better than the usual order.
_AGAINST_CUSTOM = 1.25
# A volume's log changes by at least this much in a usual row, and this many times a price's.
_SMALLEST_LEAP = 0.12
_LEAP_RATIO = 4
_LARGE_AMOUNT = 1e5


class Fields(NamedTuple):
    """What the behaviour of a table's columns shows. They are given by position."""

    prices: list[int]
    """The best price of each asset that is seen to have several fields."""
    others: list[int]
    """The fields that are no such price."""
    unexplained: list[int]
    """The remaining columns that could be prices."""

    @property
    def only_price(self) -> int | None:
        """The column to read, if the table is the fields of one asset."""
        if len(self.prices) == 1 and len(self.unexplained) <= len(self.others):
            return self.prices[0]
        if not self.prices and self.others and len(self.unexplained) == 1:
            return self.unexplained[0]
        return None


def find_fields(values: np.ndarray, *, of_one_asset: bool, amounts: bool = True) -> Fields:
    """Find the columns that are fields, from the latest rows of a table.

    Less evidence is needed if the table is known to be `of_one_asset`. `amounts` says whether to
    look for volumes and market values.
    """
    recent = np.nan_to_num(values[-_RECENT_ROWS:], nan=np.nan, posinf=np.nan, neginf=np.nan)
    logs = np.log(np.where(recent > 0, recent, np.nan))
    moves = _mean(np.abs(np.diff(logs, axis=0)))
    could_be_price = (moves > 0) & ~(recent < 0).any(0)
    if len(recent) < _FEWEST_ROWS:
        return Fields([], [], list(range(values.shape[1])))

    volumes = _volumes(recent, logs, could_be_price) if amounts else []
    groups = list(_bars(logs, moves))
    if amounts:
        groups += _market_values(logs, moves)
    prices: list[int] = []
    explained = set(volumes)
    for price, *companions in groups:
        if price not in explained:
            prices.append(price)
        explained |= {price, *companions}

    unexplained = [j for j in np.flatnonzero(could_be_price).tolist() if j not in explained]
    if not prices and _are_open_and_close(logs, unexplained, moves, of_one_asset):
        prices = [_close_and_open(logs, unexplained)[0]]
        explained |= set(unexplained)
        unexplained = []
    return Fields(prices, sorted(explained - set(prices)), unexplained)


def _mean(values: np.ndarray) -> np.ndarray:
    """Return the mean of each column's finite cells, or NaN if it has none."""
    seen = ~np.isnan(values)
    counts = seen.sum(0)
    return np.where(seen, values, 0).sum(0) / np.where(counts > 0, counts, np.nan)


def _spread(values: np.ndarray) -> np.ndarray:
    """Return each column's mean absolute deviation."""
    return _mean(np.abs(values - _mean(values)))


def _wanders(series: np.ndarray) -> np.ndarray:
    """Tell which columns change less from row to row than they differ overall, as prices do."""
    return _spread(np.diff(series, axis=0)) < 0.7 * _spread(series)


def _near(column: int, table: np.ndarray) -> range:
    return range(max(column - _REACH, 0), min(column + _REACH + 1, table.shape[1]))


def _bars(logs: np.ndarray, moves: np.ndarray) -> Iterator[list[int]]:
    """Yield the columns of each asset that has a high and a low, with its best price first."""
    taken: set[int] = set()
    for high, low in _highs_and_lows(logs, moves):
        near = [j for j in _near(high, logs) if j not in {high, low, *taken}]
        inside = [j for j in near if _is_inside(logs, j, high, low)]
        if taken & {high, low} or not _is_bar(logs, inside, high, low):
            continue
        close, opening = _close_and_open(logs, inside)
        adjusted = [j for j in near if j > close and j != opening and _is_adjusted(logs, j, close)]
        columns = [*adjusted[:1], close, high, low, *inside]
        taken.update(columns)
        yield columns


def _highs_and_lows(logs: np.ndarray, moves: np.ndarray) -> list[tuple[int, int]]:
    """Return the neighbouring columns of which one stays just above the other, the higher first."""
    gaps = logs[:, :-1] - logs[:, 1:]
    widths = _mean(np.abs(gaps))
    is_ordered = np.abs(_mean(gaps)) > _SHARE_INSIDE * widths
    is_narrow = widths < _WIDEST_RANGE * np.minimum(moves[:-1], moves[1:])
    lefts = np.flatnonzero(is_ordered & is_narrow).tolist()
    pairs = [(j, j + 1) if np.nansum(gaps[:, j]) > 0 else (j + 1, j) for j in lefts]
    return sorted(pairs, key=lambda pair: -widths[min(pair)])


def _is_inside(logs: np.ndarray, column: int, high: int, low: int) -> bool:
    rows = logs[:, [low, column, high]]
    rows = rows[~np.isnan(rows).any(1)]
    return len(rows) >= _FEWEST_ROWS and (np.diff(rows) >= 0).all(1).mean() >= _SHARE_INSIDE


def _is_bar(logs: np.ndarray, inside: list[int], high: int, low: int) -> bool:
    """Tell whether columns are one asset's bar, and not assets that happen to keep their order."""
    if not inside:
        return False
    gaps = np.column_stack([logs[:, [high]] - logs[:, inside], logs[:, inside] - logs[:, [low]]])
    gap_moves = _spread(np.diff(gaps, axis=0))
    price_move = _spread(np.diff(logs[:, high]))
    if len(logs) >= _ROWS_TO_SEE_WANDERING:
        wandering = _wanders(gaps) & (gap_moves > 0.1 * price_move)
        return bool(wandering.mean() < 0.5 if len(inside) > 1 else not wandering.any())
    range_move = _spread(np.diff(logs[:, high] - logs[:, low]))
    starts_apart = logs[0, high] > logs[0, low]  # unlike indices that all start at 100
    return bool(len(inside) > 1 and starts_apart and range_move < 1.5 * price_move)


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
    return _spread(logs[1:, opening] - logs[:-1, close])


def _are_open_and_close(
    logs: np.ndarray, columns: list[int], moves: np.ndarray, of_one_asset: bool
) -> bool:
    """Tell whether two columns without a high and a low are prices of one asset."""
    if len(columns) != 2:
        return False
    close, opening = _close_and_open(logs, columns)
    if not _mean(np.abs(logs[:, close] - logs[:, opening])) < _WIDEST_BODY * moves[close]:
        return False
    # No other asset's price is nearer to this one's last than its own next is.
    foretold = _overnight_move(logs, close, opening) < 0.7 * moves[close]
    return of_one_asset or bool(foretold and len(logs) >= _ROWS_TO_SEE_WANDERING)


def _is_adjusted(logs: np.ndarray, column: int, close: int) -> bool:
    """Tell whether a column is the close times a factor of about 1 or less, which seldom changes."""
    factor = logs[:, column] - logs[:, close]
    steps = np.abs(np.diff(factor))
    seldom_changes = (steps < 0.05 * _mean(np.abs(np.diff(logs[:, close])))).mean() >= 0.75
    return bool(seldom_changes and -np.log(1000) < _mean(factor) < np.log(100))


def _market_values(logs: np.ndarray, moves: np.ndarray) -> list[list[int]]:
    """Return the pairs of a price and a column near it that is a large multiple of that price."""
    pairs = []
    for distance in range(1, min(_REACH, logs.shape[1])):
        ratios = logs[:, distance:] - logs[:, :-distance]
        size = _mean(ratios)
        noise = _mean(np.abs(np.diff(ratios, axis=0)))
        # A share class or a pegged currency may be a thousand times another, but follows it less.
        tolerance = np.where(np.abs(size) > np.log(_LARGE_AMOUNT), 0.3, 0.01)
        follows = (np.abs(size) > np.log(500)) & (noise < tolerance * moves[distance:])
        for j in np.flatnonzero(follows).tolist():
            pairs.append([j, j + distance] if size[j] > 0 else [j + distance, j])
    return pairs


def _volumes(values: np.ndarray, logs: np.ndarray, could_be_price: np.ndarray) -> list[int]:
    """Return the columns of whole or large amounts that leap about, beside one that does not."""
    changes = np.abs(np.diff(logs, axis=0))
    smoothest = _mean(changes)[could_be_price].min(initial=np.inf)
    leap = max(_SMALLEST_LEAP, _LEAP_RATIO * smoothest)
    leaps = 2 * (changes > leap).sum(0) >= (~np.isnan(changes)).sum(0)
    is_amount = ~(values % 1 > 0).any(0) | (_mean(logs) > np.log(_LARGE_AMOUNT))
    return np.flatnonzero(could_be_price & leaps & is_amount & ~_wanders(logs)).tolist()
