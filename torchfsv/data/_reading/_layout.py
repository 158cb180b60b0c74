"""Which columns of a sheet hold the values, and of which assets."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from torchfsv._utils import DataError, first_few
from torchfsv.data._reading._numbers import is_missing, is_number
from torchfsv.data._reading._sheet import Sheet
from torchfsv.data._reading._words import (
    CLOSES,
    DATES,
    FIELDS,
    LABELS,
    RETURNS,
    SYMBOLS,
    split_field,
    word,
)


class Layout(NamedTuple):
    columns: list[int]
    names: list[str]
    """Of those columns' assets; in a long table, of the one column."""
    symbol: int | None = None
    """In a long table, the column of the assets' names."""
    field: str | None = None
    """The name of what was chosen, where each asset has several columns."""


def unguarded(name: str) -> str:
    """Without the apostrophe that keeps a name such as =1+1 text in a spreadsheet."""
    return re.sub(r"^'(?=[-=+@])", "", unicodedata.normalize("NFC", name.strip()))


def find_layout(sheet: Sheet, stem: str, values: str | None, column: str | None) -> Layout:
    places = [j for j in range(len(sheet.head[-1])) if j != sheet.date]
    if pairs := _assets_and_fields(sheet.head, places, sheet.date):
        field = _choose([x for _, x in pairs.values()], values, column)
        chosen = {j: asset for j, (asset, x) in pairs.items() if x == field}
        return Layout(list(chosen), [unguarded(x) for x in chosen.values()], None, field)

    dated = [row for row in sheet.head if word(row[sheet.date]) in DATES]
    header = (dated or sheet.head)[-1]
    # To the left of the dates, a column without a name numbers the rows.
    places = [j for j in places if header[j] or j > sheet.date]
    # Of many columns, only the first and the last few could name the assets.
    ends = places if len(places) < 60 else [*places[:30], *places[-30:]]
    texts = [j for j in ends if _is_text([row[j] for row in sheet.sample])]
    named = [j for j in places if word(header[j]) in SYMBOLS]
    fields = [j for j in places if word(header[j]) in FIELDS]
    # LOW and OPEN are tickers too, so a close or a return must be among the fields.
    one_asset = any(word(header[j]) in CLOSES + RETURNS for j in fields) and (
        len(fields) > 2 or 2 * len(fields) >= len(places) - len(texts) + (len(fields) == 1)
    )
    # Beside one asset's fields, a currency is their unit.
    labels = LABELS - {"currency"} if one_asset else LABELS
    if named := named or [j for j in texts if word(header[j]) in labels]:
        symbol = max(named, key=lambda j: len({row[j] for row in sheet.sample}))
        options = {header[j]: j for j in places if j not in (*named, *texts)}
        field = _choose(list(options), values, column)
        return Layout([options[field]], [field], symbol, field)
    if one_asset or column is not None:
        field = _choose([header[j] for j in places], values, column)
        if header.count(field) > 1:
            raise DataError(
                f"{header.count(field)} columns are named {field!r}, and none its asset"
            )
        return Layout([header.index(field)], [stem], None, field)
    return Layout(places, [unguarded(header[j]) for j in places])


def _is_text(cells: Sequence[str]) -> bool:
    return not any(map(is_number, cells)) and not all(map(is_missing, cells))


def _assets_and_fields(
    head: list[list[str]], places: list[int], date: int
) -> dict[int, tuple[str, str]]:
    """From two rows of names, or from names such as AAPL.Close."""
    for fields in head:
        words = [word(fields[j]) for j in places]
        if all(x in FIELDS or not x for x in words) and set(words) & {*CLOSES, *RETURNS}:
            for assets in (row for row in reversed(head) if row is not fields):
                both = zip(_carried(assets, places), _carried(fields, places), strict=True)
                pairs = dict(zip(places, both, strict=True))
                # Above one asset's fields, a title could pass for its name.
                labelled = word(assets[date]).removesuffix("s") in {"", *SYMBOLS}
                several = len({asset for asset, _ in pairs.values()}) > 1
                if (labelled or several) and _is_crossed(list(pairs.values())):
                    return pairs
    split = {j: pair for j in places if (pair := split_field(head[-1][j]))}
    known = any(word(field) in CLOSES + RETURNS for _, field in split.values())
    return split if known and len(split) == len(places) else {}


def _carried(row: list[str], places: list[int]) -> list[str]:
    """A merged cell names the columns to its right too."""
    names = [""]
    for j in places:
        names.append(row[j] or names[-1])
    return names[1:]


def _is_crossed(pairs: list[tuple[str, str]]) -> bool:
    """Whether every asset has every field once."""
    assets, fields = ({*x} for x in zip(*pairs, strict=True))
    return "" not in assets and len(set(pairs)) == len(pairs) == len(assets) * len(fields)


def _choose(fields: list[str], values: str | None, column: str | None) -> str:
    names = list(dict.fromkeys(fields))
    wanted = {"prices": CLOSES, "returns": RETURNS, None: CLOSES + RETURNS}[values]
    if column is not None:
        found = [x for x in names if x == column] or [
            x for x in names if x.lower() == column.lower()
        ]
    else:
        found = [x for best in wanted for x in names if word(x) == best]
        found = found or [x for x in names if len(names) == 1 and word(x) not in FIELDS]
    if found:
        return found[0]
    if column is None and values == "returns" and any(word(x) in CLOSES for x in names):
        raise DataError(f"its columns, {first_few(names, 9)}, hold prices. Pass values='prices'")
    raise DataError(f"its columns are {first_few(names, 9)}. Choose one with column=...")
