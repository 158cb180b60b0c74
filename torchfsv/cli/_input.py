"""Reads a subcommand's files and weights, and guards them from its output. It imports no torch."""

import csv
from argparse import Namespace
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from torchfsv._utils import (
    DataWarning,
    collecting_warnings,
    first_few,
    positive_number,
    warn,
    writable_path,
)
from torchfsv.data import (
    FEWEST_RETURNS,
    Reading,
    ReadOptions,
    Source,
    checked_options,
    decode_text,
    fittable,
    label,
    parse_number,
    read_tables,
    unguarded,
    wall_clock,
)

_MOST_ASSETS_NAMED = 20
# Asking whether a much longer name is a file's raises an `OSError`.
_LONGEST_FILE_NAME = 250


def read_files(
    arguments: Namespace, files: Sequence[Path], boundary: pd.Timestamp | None = None
) -> Reading:
    """Read prices or returns as the options say, and multiply the returns by `--scale`.

    No row up to the date `boundary` is merged with a later one.
    """
    given = {name: getattr(arguments, name, None) for name in ReadOptions._fields}
    options = checked_options(**given)
    scale = positive_number("--scale", arguments.scale)
    reading = read_tables(files, options, boundary)
    return reading._replace(returns=reading.returns * scale)


def drop_unfittable(returns: pd.DataFrame) -> pd.DataFrame:
    """Drop the columns that no model can fit, with a warning, unless none would be left."""
    kept = fittable(returns)
    if kept.all() or not kept.any():
        return returns
    dropped = first_few(map(label, returns.columns[~kept]), _MOST_ASSETS_NAMED)
    warn(
        f"these are constant or have fewer than {FEWEST_RETURNS} returns, and are left out: "
        f"{dropped}. A constant one may still have a weight, as cash",
        DataWarning,
    )
    return returns.loc[:, kept]


def read_regressors(arguments: Namespace) -> dict[str, pd.DataFrame]:
    """Return any covariates and observed factors, as keyword arguments of `fit`.

    Their values are taken as they are, though `--calendar` adds up the factors, being returns.
    A subcommand may lack any of the options that are read here.
    """
    options = ReadOptions(
        values="returns",
        dayfirst=getattr(arguments, "dayfirst", None),
        decimal=getattr(arguments, "decimal", None),
        keeps_all_columns=True,
    )
    calendars = {"covariates": None, "observed_factors": getattr(arguments, "calendar", None)}
    regressors = {}
    with collecting_warnings():  # they need not look like returns
        for name, calendar in calendars.items():
            path = getattr(arguments, name, None)
            if path:
                regressors[name] = read_tables(path, options._replace(calendar=calendar)).returns
    return regressors


def last_date(dates: pd.Index) -> pd.Timestamp:
    """Return the last of a fit's dates with no time zone, which is how a file's dates are read."""
    last = wall_clock(dates[-1:])
    if last is None:
        raise ValueError("this fit's rows have no dates, so a file's cannot follow them")
    return pd.Timestamp(last[0])


def read_weights(
    text: str | None, assets: pd.Index, cash: Collection[str] = ()
) -> pd.Series | None:
    """Return the weights in "A=0.6,B=0.4", or in a file with a name and a weight on each line.

    A name that spells one of the `assets` becomes that label, which need not be a string. The
    weights of `cash` carry no risk, and are left out.
    """
    if text is None:
        return None
    weights = _by_asset(_rows_of(text), assets, "weights")
    return weights[~weights.index.isin(cash)]


def read_scenario(text: str, assets: pd.Index) -> pd.Series:
    """Return the returns in "A=-0.05,B=0.01", or in a file, as `read_weights` reads them."""
    rows = _rows_of(text)
    if any("%" in row[-1] for row in rows):
        raise ValueError(
            "a fit does not know its unit, so a scenario takes no % sign. Write -0.05 for a fall "
            "of 5%, or -5 if the returns are in percent"
        )
    return _by_asset(rows, assets, "scenario's returns")


def by_spelling(assets: pd.Index) -> dict[str, Any]:
    """Return a fit's labels, which may be numbers, by the text that a file has for them."""
    return {str(asset): asset for asset in assets}


def _rows_of(text: str) -> list[list[str]]:
    is_inline = "=" in text and not Path(text[:_LONGEST_FILE_NAME]).is_file()
    return _inline_rows(text) if is_inline else _file_rows(text)


def _by_asset(rows: list[list[str]], assets: pd.Index, what: str) -> pd.Series:
    values = [_number_in(row, what) for row in rows]
    names = [unguarded(name) for name, _ in rows]
    labels = by_spelling(assets)
    return pd.Series(values, index=[labels.get(name, name) for name in names], dtype=float)


def _inline_rows(text: str) -> list[list[str]]:
    rows = []
    for entry in text.split(","):
        name, _, weight = entry.rpartition("=")
        rows.append([name, weight])
    return rows


def _file_rows(path: str) -> list[list[str]]:
    """Return the rows of a file of weights, less a header, which has no digit in its last cell."""
    source = Source(name=path, kind="text", content=Path(path).read_bytes())
    lines = [line for line in decode_text(source, None).splitlines() if line.strip()]
    if not lines:
        return []
    separator = next((mark for mark in "\t;" if mark in lines[-1]), ",")
    first, *others = csv.reader(lines, delimiter=separator)
    has_header = not any(character.isdigit() for character in first[-1])
    return others if has_header else [first, *others]


def _number_in(row: list[str], what: str) -> float:
    if len(row) == 2:
        _, text = row
        decimal_mark = "," if "," in text else "."
        number = parse_number(text, decimal_mark)
        if number is not None:
            return number
    raise ValueError(f"each of the {what} needs a name and a number, not {' '.join(row)!r}")


def data_paths(arguments: Namespace) -> list[Path | None]:
    """Return the paths of the returns and the regressors, with `None` for those not given."""
    return [*arguments.files, arguments.covariates, arguments.observed_factors]


def check_output(output: Path, inputs: Sequence[Path | None]) -> None:
    """Refuse, before any work is done, an output that cannot be written or that is an input."""
    if not writable_path(output).exists():
        return
    if any(path and path.exists() and output.samefile(path) for path in inputs):
        raise ValueError(f"the output would replace {output}, which is an input. Choose another")
