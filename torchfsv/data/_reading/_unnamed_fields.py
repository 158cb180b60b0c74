"""Stage 6: settles the roles of columns whose names say nothing, by how their numbers behave."""

import numpy as np

from torchfsv._utils import DataError, DataWarning, first_few, warn
from torchfsv.data._reading._behaviour import find_fields
from torchfsv.data._reading._columns import ColumnRoles, crossings, roles_of_pairs
from torchfsv.data._reading._options import ReadOptions
from torchfsv.data._reading._sheet import Sheet
from torchfsv.data._reading._words import DATE_PARTS, halves, is_flag, keyword, split_field

_FEWEST_COUNTED = 4
_WAYS_OUT = "column=..., or name them as assets with assets=..."


def settle_roles(
    sheet: Sheet, roles: ColumnRoles, history: np.ndarray, asset: str, options: ReadOptions
) -> ColumnRoles:
    """Return the roles without any column that is a field, but for each asset's best price.

    Args:
        sheet: the table.
        roles: as the names tell them, with no `field`.
        history: the latest values of their columns, (rows, columns), oldest first. Of a long
            table, they are one asset's.
        asset: the name of a table that proves to be of one asset.
        options: what the user said.
    """
    if not roles.of_one_asset:
        asides = _asides(sheet, roles, history)
        roles = _without(roles, asides, "flags, counters or further fields")
        history = np.delete(history, asides, axis=1) if asides else history
        if options.values == "returns" or not roles.names:
            return roles
    names = [sheet.names[j] for j in roles.value_columns]
    crossed = None if roles.of_one_asset else _crossed_roles(sheet, roles, history)
    if crossed is not None:
        return crossed

    fields = find_fields(
        history, of_one_asset=roles.of_one_asset, amounts=options.values != "levels"
    )
    price = fields.only_price
    if price is None and roles.of_one_asset and len(fields.unexplained) == 1 and not fields.prices:
        price = fields.unexplained[0] if sheet.has_names else None
    if price is not None:
        _warn_of_choice(names[price], names, "column=..." if roles.of_one_asset else _WAYS_OUT)
        return ColumnRoles([roles.value_columns[price]], [asset], names[price], of_one_asset=True)
    if roles.of_one_asset:
        if not sheet.has_names:
            raise DataError(
                "the columns have no names. Give them with header=..., number them as assets with "
                "header=False, or read one of them with column=..., counted from 0"
            )
        raise DataError(f"its columns are {first_few(names, most=9)}. Choose one with column=...")
    return _without(roles, fields.others, "fields such as a volume")


def _asides(sheet: Sheet, roles: ColumnRoles, history: np.ndarray) -> list[int]:
    """Return the positions of a wide table's counters, and its flags or fields of other columns."""
    assets = set(roles.names)
    asides = []
    for position, (column, name) in enumerate(zip(roles.value_columns, roles.names, strict=True)):
        if not name.isalnum():
            is_aside = _owner(name) in assets
        else:
            is_aside = (
                keyword(name) in DATE_PARTS
                and (history[:, position] == history[:, position].round()).all()
            )
        if column < sheet.date_column and len(history) > _FEWEST_COUNTED:
            is_aside |= set(np.diff(history[:, position])) in ({1}, {-1})
        if is_aside:
            asides.append(position)
    return asides


def _owner(name: str) -> str | None:
    """Return the asset in a name such as "ALDER - MARKET VALUE" or "USD_FLAGS"."""
    if is_flag(name):
        return halves(name)[-1][0] if halves(name) else None
    pair = split_field(name)
    return None if pair is None else pair.asset.strip(" -")


def _crossed_roles(sheet: Sheet, roles: ColumnRoles, history: np.ndarray) -> ColumnRoles | None:
    """Return the roles of a header that crosses assets with fields, if it is one."""
    position_of = {column: position for position, column in enumerate(roles.value_columns)}
    for pairs in crossings(sheet, roles.value_columns):
        latest = pairs[roles.value_columns[np.isnan(history[-1]).argmin()]].asset
        columns = [j for j, pair in pairs.items() if pair.asset == latest]
        own = history[:, [position_of[j] for j in columns]]
        price = find_fields(own, of_one_asset=False).only_price
        if price is not None:
            fields = [pairs[j].field for j in columns]
            _warn_of_choice(fields[price], fields, "column=...")
            return roles_of_pairs(pairs, fields[price])
    return None


def _warn_of_choice(chosen: str, names: list[str], options: str) -> None:
    warn(
        f"the columns {first_few(map(repr, names))} behave like the fields of one asset, and "
        f"{chosen!r} is read as its price. Otherwise choose one with {options}",
        DataWarning,
    )


def _without(roles: ColumnRoles, positions: list[int], kind: str) -> ColumnRoles:
    """Leave some of a wide table's columns out, with a warning that says what they seem to be."""
    if not positions:
        return roles
    names = first_few((repr(roles.names[i]) for i in positions), most=20)
    warn(
        f"these columns seem to be {kind}, and are left out: {names}. To read them as assets, name "
        "them in assets=...",
        DataWarning,
    )
    return roles.keeping(sorted(set(range(len(roles.names))) - set(positions)))
