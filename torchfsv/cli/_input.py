"""The files and the weights that a command is given. No torch."""

import csv
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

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
    decode_text,
    fittable,
    label,
    parse_number,
    read_tables,
    unguarded,
)


def returns_of(arguments: Namespace, files: Sequence[Path]) -> Reading:
    options = ReadOptions(*(getattr(arguments, name) for name in ReadOptions._fields))
    scale, found = positive_number("--scale", arguments.scale), read_tables(files, options)
    return found._replace(returns=found.returns * scale)


def usable(returns: pd.DataFrame) -> pd.DataFrame:
    """Without the columns that no model can fit, unless none would be left."""
    kept = fittable(returns)
    if kept.all() or not kept.any():
        return returns
    warn(
        f"these are constant or have fewer than {FEWEST_RETURNS} returns, and are left out: "
        f"{first_few(map(label, returns.columns[~kept]), 20)}",
        DataWarning,
    )
    return returns.loc[:, kept]


def regressors(arguments: Namespace) -> dict[str, pd.DataFrame]:
    """As arguments of `fit`. Their values are taken as they are."""
    dayfirst, decimal = getattr(arguments, "dayfirst", None), getattr(arguments, "decimal", None)
    options = ReadOptions("returns", None, None, dayfirst, decimal, None, None)
    paths = {x: getattr(arguments, x, None) for x in ("covariates", "observed_factors")}
    with collecting_warnings():  # they need not look like returns
        return {name: read_tables(path, options).returns for name, path in paths.items() if path}


def weights_of(text: str | None, assets: pd.Index) -> pd.Series | None:
    """From A=0.6,B=0.4, or from a file with a name and a weight on each line."""
    if text is None:
        return None
    if "=" in text and not Path(text[:250]).is_file():
        rows = [list(x.rpartition("=")[::2]) for x in text.split(",")]
    else:
        lines = [
            x
            for x in decode_text(Source(text, "text", Path(text).read_bytes()), None).splitlines()
            if x.strip()
        ]
        separator = next((x for x in "\t;" if lines and x in lines[-1]), ",")
        rows = list(csv.reader(lines, delimiter=separator))
        rows = rows[1:] if rows and not any(x.isdigit() for x in rows[0][-1]) else rows
    names, weights = {str(x): x for x in assets}, []
    for row in rows:
        value = None if len(row) != 2 else parse_number(row[1], "," if "," in row[1] else ".")
        if value is None:
            raise ValueError(
                f"each of the weights needs a name and a number, not {' '.join(row)!r}"
            )
        weights.append(value)
    return pd.Series(weights, [names.get(x, x) for x in (unguarded(row[0]) for row in rows)], float)


def check_output(output: Path, inputs: Sequence[Path | None]) -> None:
    """Before any work."""
    if writable_path(output).exists() and any(
        x and x.exists() and output.samefile(x) for x in inputs
    ):
        raise ValueError(f"the output would replace {output}, which is an input. Choose another")
