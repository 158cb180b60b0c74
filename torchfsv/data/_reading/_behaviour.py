"""Tells fields from assets by how their numbers behave, whatever the language of their names.

- A high and a low enclose the open and the close, by gaps that are drawn afresh on each row. The
  gap between two assets wanders.
- An open is near the close of the row before.
- An adjusted close and a market value move as the close does.
- A change is the difference of a price.
- A volume leaps about, and comes back.

Every table here is (rows, columns), with the oldest row first. A *move* is the mean absolute
change from one row to the next, of a log.
"""

from collections.abc import Iterator
from itertools import permutations
from typing import NamedTuple

import numpy as np

RECENT_ROWS = 120
"""This many rows are enough to look at."""
_FEWEST_ROWS = 3
_FEW_ROWS = 12
# Over fewer rows than this, a few assets often look like fields by chance.
_CONVINCING_ROWS = 50
# An asset's fields lie within this many columns of each other, and its high and low within fewer.
_REACH = 8
_HIGH_TO_LOW_REACH = 3

# Real files have a few closes outside their day's range.
_SHARE_INSIDE = 0.9
# The most moves of the price from a low to its high, and from an open to its close.
_WIDEST_RANGE = 12
_WIDEST_BODY = 2
# A series wanders if its changes spread less than this share of what its values do.
_WANDERING = 0.85
# A gap is fresh if its size is at most this many of its own moves.
_FRESH_GAP = 1.5
# A gap is rigid if it changes by at most this share of what the price does, in a few rows.
_RIGID_GAP = 0.3
# A close to the left of the open must fit this many times better than the usual order.
_AGAINST_CUSTOM = 1.25

# A volume's log changes by at least this much on most rows, and by this many moves of a price.
_SMALLEST_LEAP = 0.1
_LEAP_MOVES = 3
_LARGE_AMOUNT = 1e5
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
    if len(values) < _FEWEST_ROWS:
        return Fields([], [], list(range(values.shape[1])))
    logs = np.log(np.where((values > 0) & (values < np.inf), values, np.nan))
    moves = _move(logs)
    could_be_price = (moves > 0) & ~(values < 0).any(0)

    volumes = _volumes(values, logs, np.where(could_be_price, moves, np.nan)) if amounts else []
    is_likely = of_one_asset or bool(volumes)
    groups = [*_bars(logs, moves, is_likely), *(_market_values(logs, moves) if amounts else ())]
    groups += _changes(values, logs, could_be_price)
    prices: list[int] = []
    explained = set(volumes)
    for price, *companions in groups:
        if price not in explained:
            prices.append(price)
        explained |= {price, *companions}

    unexplained = [j for j in np.flatnonzero(could_be_price).tolist() if j not in explained]
    lone_pair = None if prices else _price_of_pair(logs, unexplained, is_likely)
    if lone_pair is not None:
        return Fields([lone_pair], sorted({*explained, *unexplained} - {lone_pair}), [])
    fields = Fields(prices, sorted(explained - set(prices)), unexplained)
    if fields.only_price is None and len(logs) < _CONVINCING_ROWS:
        return fields._replace(prices=[], others=volumes)
    return fields


# Statistics of each column, over the cells that are not missing.


def _mean(values: np.ndarray) -> np.ndarray:
    seen = ~np.isnan(values)
    if len(values) and seen.all():
        return values.sum(0) / len(values)
    counts = seen.sum(0)
    return np.where(seen, values, 0).sum(0) / np.where(counts > 0, counts, np.nan)


def _move(logs: np.ndarray) -> np.ndarray:
    return _mean(np.abs(np.diff(logs, axis=0)))


def _spread(values: np.ndarray) -> np.ndarray:
    return _mean(np.abs(values - _mean(values)))


def _wanders(series: np.ndarray, share: float = _WANDERING) -> np.ndarray:
    return _spread(np.diff(series, axis=0)) < share * _spread(series)


# Opens, highs, lows and closes.


def _bars(logs: np.ndarray, moves: np.ndarray, is_likely: bool) -> Iterator[list[int]]:
    """Yield the columns of each asset that has a high and a low, with its best price first."""
    taken: set[int] = set()
    for high, low in _highs_and_lows(logs, moves):
        if taken & {high, low}:
            continue
        reach = range(max(high - _REACH, 0), min(high + _REACH + 1, logs.shape[1]))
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
        last_gaps = np.abs(logs[-_FEWEST_ROWS:, :-distance] - logs[-_FEWEST_ROWS:, distance:])
        widest = _WIDEST_RANGE * np.minimum(moves[:-distance], moves[distance:])
        lefts = np.flatnonzero(~(np.fmin.reduce(last_gaps) > widest))
        gaps = logs[:, lefts] - logs[:, lefts + distance]
        widths = _mean(np.abs(gaps))
        is_range = (widths < widest[lefts]) & (np.abs(_mean(gaps)) > _SHARE_INSIDE * widths)
        if len(logs) >= _CONVINCING_ROWS:
            is_range &= ~_wanders(gaps, _WANDERING / 2) | (_move(gaps) < _RIGID_GAP * moves[lefts])
        for i in np.flatnonzero(is_range):
            pair = (int(lefts[i]), int(lefts[i]) + distance)
            high, low = pair if np.nansum(gaps[:, i]) > 0 else pair[::-1]
            pairs.append((widths[i], high, low))
    return [(high, low) for _, high, low in sorted(pairs, reverse=True)]


def _enclosed(logs: np.ndarray, columns: list[int], high: int, low: int) -> list[int]:
    """Return those of the columns that lie between a high and a low on nearly all rows."""
    margins = np.minimum(logs[:, [high]] - logs[:, columns], logs[:, columns] - logs[:, [low]])
    counts = np.count_nonzero(~np.isnan(margins), axis=0)
    is_inside = (counts >= _FEWEST_ROWS) & ((margins >= 0).sum(0) >= _SHARE_INSIDE * counts)
    return [column for column, inside in zip(columns, is_inside, strict=True) if inside]


def _is_bar(logs: np.ndarray, inside: list[int], high: int, low: int, is_likely: bool) -> bool:
    """Tell whether columns are one asset's bar, and not assets that happen to keep their order."""
    gaps = np.column_stack([logs[:, [high]] - logs[:, inside], logs[:, inside] - logs[:, [low]]])
    has_open = len(inside) > 1
    is_proven = has_open and _opens_at_last_close(logs, inside)
    # Yields, futures and one asset's prices on several venues may keep close and in order too. But
    # they have the highest and the lowest apart, or are far closer than one day is to the next.
    is_wide = _mean(logs[:, high] - logs[:, low]) > _move(logs[:, high]) / 2
    if not is_proven and not (abs(high - low) == 1 and is_wide):
        return False

    rigidity = _RIGID_GAP if len(logs) < _FEW_ROWS else _RIGID_GAP / 3
    is_rigid = _spread(np.diff(gaps, axis=0)) <= rigidity * _spread(np.diff(logs[:, high]))
    if has_open and is_rigid.all():
        return True
    is_long = len(logs) >= _CONVINCING_ROWS
    if _wanders(gaps).mean() >= 0.5 and (is_long or not has_open):
        return False
    if is_likely or (is_proven and is_long):
        return True
    starts_apart = logs[0, high] > logs[0, low]  # unlike indices that all start at 100
    is_fresh = _mean(gaps).sum() < _FRESH_GAP * (1.25 if is_long else 1) * _move(gaps).sum()
    return bool(is_fresh and (is_long or starts_apart) and (has_open or len(logs) > 2 * _FEW_ROWS))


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


def _price_of_pair(logs: np.ndarray, columns: list[int], is_likely: bool) -> int | None:
    """Return the better of two columns, if they are an open and a close, or one is adjusted."""
    if len(columns) != 2:
        return None
    first, second = columns
    move = _move(logs[:, second])
    gaps = logs[:, second] - logs[:, first]
    steps = np.abs(np.diff(gaps[~np.isnan(gaps)]))
    # An adjustment comes in a few jumps, and between them there is only rounding.
    if len(steps) >= _FEW_ROWS and 30 * np.quantile(steps, 0.9) < min(move, steps.max()):
        return second
    is_proven = len(logs) >= _CONVINCING_ROWS and _opens_at_last_close(logs, columns)
    if (is_likely or is_proven) and _mean(np.abs(gaps)) < _WIDEST_BODY * move:
        return _close_and_open(logs, columns)[0]
    return None


def _opens_at_last_close(logs: np.ndarray, columns: list[int]) -> bool:
    """Tell whether the next open is nearer to a close than the next close, as no other asset is."""
    close, opening = _close_and_open(logs, columns)
    return bool(_overnight_move(logs, close, opening) < 0.8 * _spread(np.diff(logs[:, close])))


# Columns that follow a price, or go with it.


def _is_adjusted(logs: np.ndarray, column: int, close: int) -> bool:
    """Tell whether a column is the close times a moderate factor, which seldom changes."""
    factor = logs[:, column] - logs[:, close]
    steps = np.abs(np.diff(factor[~np.isnan(factor)]))
    is_steady = steps < 0.05 * _move(logs[:, close])
    return bool(
        len(steps) and is_steady.mean() >= 0.75 and abs(_mean(factor)) < np.log(_FEWEST_SHARES)
    )


def _market_values(logs: np.ndarray, moves: np.ndarray) -> Iterator[list[int]]:
    """Yield the pairs of a price and a column near it that is a large multiple of that price."""
    averages = _mean(logs)
    for distance in range(1, min(_REACH, logs.shape[1])):
        sizes = averages[distance:] - averages[:-distance]
        lefts = np.flatnonzero(np.abs(sizes) > np.log(_FEWEST_SHARES))
        if not len(lefts):
            continue
        # A share class or a pegged currency may be a thousand times another, but strays more.
        tolerance = np.where(np.abs(sizes[lefts]) > np.log(_LARGE_AMOUNT), 0.3, 0.01)
        follows = _move(logs[:, lefts + distance] - logs[:, lefts]) < tolerance * moves[lefts]
        for left in lefts[follows].tolist():
            yield [left, left + distance] if sizes[left] > 0 else [left + distance, left]


def _changes(values: np.ndarray, logs: np.ndarray, could_be_price: np.ndarray) -> list[list[int]]:
    """Return the pairs of a price and a later column that is its change, in any unit."""
    pairs = []
    for column in np.flatnonzero((values < 0).any(0)).tolist():
        first = max(column - _REACH, 0)
        for price in (first + np.flatnonzero(could_be_price[first:column])).tolist():
            both = np.array([np.diff(logs[:, price]), values[1:, column]])
            both = both[:, np.isfinite(both).all(0)]
            can_tell = both.shape[1] > _FEWEST_ROWS and both.std(1).all()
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
        comes_back = not _wanders(series, min(0.7, 5 / np.sqrt(len(series))))
        is_amount = not (values[known, column] % 1).any() or series.mean() > np.log(_LARGE_AMOUNT)
        if leaps and comes_back and is_amount:
            volumes.append(column)
    return volumes
