"""Tells fields from assets by how their numbers behave, whatever the language of their names.

- `_bars` finds opens, highs, lows, and closes with or without adjustment.
- A market value moves as its price does.
- A change is the difference of a price.
- A volume leaps about, and comes back.

Every table here is (rows, columns), with the oldest row first. A *move* is the mean absolute
change from one row to the next, of a log.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchfsv.data._reading._bars import find_bars, price_of_pair
from torchfsv.data._reading._moves import (
    CONVINCING_ROWS,
    FEWEST_ROWS,
    REACH,
    mean_of,
    move_of,
    wanders,
)

RECENT_ROWS = 120
"""This many rows are enough to look at."""

# A volume's log changes by at least this much on most rows, and by this many moves of a price.
_SMALLEST_LEAP = 0.1
_LEAP_MOVES = 3
_LARGE_AMOUNT = 1e5
# A market value is at least this many times its price.
_FEWEST_SHARES = 500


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
    """Find the columns that are fields.

    Less evidence is needed if the table is known to be `of_one_asset`, or has a volume. `amounts`
    says whether to look for volumes and market values.
    """
    values = values[(values > 0).any(1)]  # the other rows are blank, or hold codes for that
    if len(values) < FEWEST_ROWS:
        return Fields([], [], list(range(values.shape[1])))
    logs = np.log(np.where((values > 0) & (values < np.inf), values, np.nan))
    moves = move_of(logs)
    could_be_price = (moves > 0) & ~(values < 0).any(0)

    volumes = _volumes(values, logs, np.where(could_be_price, moves, np.nan)) if amounts else []
    is_likely = of_one_asset or bool(volumes)
    groups = [*find_bars(logs, moves, is_likely), *(_market_values(logs, moves) if amounts else ())]
    groups += _changes(values, logs, could_be_price)
    prices: list[int] = []
    explained = set(volumes)
    for price, *companions in groups:
        if price not in explained:
            prices.append(price)
        explained |= {price, *companions}

    unexplained = [j for j in np.flatnonzero(could_be_price).tolist() if j not in explained]
    lone_pair = None if prices else price_of_pair(logs, unexplained, is_likely)
    if lone_pair is not None:
        return Fields([lone_pair], sorted({*explained, *unexplained} - {lone_pair}), [])
    fields = Fields(prices, sorted(explained - set(prices)), unexplained)
    if fields.only_price is None and len(logs) < CONVINCING_ROWS:
        return fields._replace(prices=[], others=volumes)
    return fields


def _market_values(logs: np.ndarray, moves: np.ndarray) -> Iterator[list[int]]:
    """Yield the pairs of a price and a column near it that is a large multiple of that price."""
    averages = mean_of(logs)
    for distance in range(1, min(REACH, logs.shape[1])):
        sizes = averages[distance:] - averages[:-distance]
        lefts = np.flatnonzero(np.abs(sizes) > np.log(_FEWEST_SHARES))
        if not len(lefts):
            continue
        # A share class or a pegged currency may be a thousand times another, but strays more.
        tolerance = np.where(np.abs(sizes[lefts]) > np.log(_LARGE_AMOUNT), 0.3, 0.01)
        follows = move_of(logs[:, lefts + distance] - logs[:, lefts]) < tolerance * moves[lefts]
        for left in lefts[follows].tolist():
            yield [left, left + distance] if sizes[left] > 0 else [left + distance, left]


def _changes(values: np.ndarray, logs: np.ndarray, could_be_price: np.ndarray) -> list[list[int]]:
    """Return the pairs of a price and a later column that is its change, in any unit."""
    pairs = []
    for column in np.flatnonzero((values < 0).any(0)).tolist():
        first = max(column - REACH, 0)
        for price in (first + np.flatnonzero(could_be_price[first:column])).tolist():
            both = np.array([np.diff(logs[:, price]), values[1:, column]])
            both = both[:, np.isfinite(both).all(0)]
            can_tell = both.shape[1] > FEWEST_ROWS and both.std(1).all()
            if can_tell and np.corrcoef(both)[0, 1] > 0.98:
                pairs.append([price, column])
    return pairs


def _volumes(values: np.ndarray, logs: np.ndarray, moves: np.ndarray) -> list[int]:
    """Return the columns of whole or large amounts that leap about, beside one that does not.

    `moves` is NaN for a column that could be neither.
    """
    leap = max(_SMALLEST_LEAP, _LEAP_MOVES * np.fmin.reduce(moves, initial=np.inf))
    volumes = []
    for column in np.flatnonzero(2 * moves > leap).tolist():
        known = ~np.isnan(logs[:, column])
        series = logs[known, column]
        leaps = np.median(np.abs(np.diff(series))) > leap
        # A random walk's share is about 2.6 / sqrt(rows), and a volume may have a trend as well.
        comes_back = not wanders(series, min(0.7, 5 / np.sqrt(len(series))))
        is_amount = not (values[known, column] % 1).any() or series.mean() > np.log(_LARGE_AMOUNT)
        if leaps and comes_back and is_amount:
            volumes.append(column)
    return volumes
