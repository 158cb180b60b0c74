"""Parquet files and Excel workbooks as sheets."""

import csv
import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import pandas as pd

from torchfsv._utils import DataError, TooLargeError, import_optional
from torchfsv.data._reading._cells import Cells
from torchfsv.data._reading._dates import looks_like_date
from torchfsv.data._reading._sheet import Sheet, text_sheet
from torchfsv.data._reading._sources import require_cells
from torchfsv.data._reading._words import DATES, word


@contextmanager
def _foreign(kind: str) -> Iterator[None]:
    """These libraries raise all sorts of errors on a damaged file."""
    try:
        yield
    except (DataError, TooLargeError):
        raise
    except Exception as error:
        raise DataError(f"it is not a whole {kind}: {type(error).__name__}: {error}") from None


def parquet_sheet(content: bytes) -> Sheet:
    parquet = import_optional("pyarrow.parquet", "parquet")
    with _foreign("Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(content))
        require_cells(file.metadata.num_rows * file.metadata.num_columns, "the table")
        table = file.read().to_pandas()
        if not isinstance(table.index, pd.RangeIndex):
            names = ["" if x is None else x for x in table.index.names]
            table = table.reset_index(names=names, allow_duplicates=True)
    levels = (table.columns.get_level_values(i) for i in range(table.columns.nlevels))
    head = [[str(x).strip() for x in level] for level in levels]
    table.columns = range(table.shape[1])
    sample = table.iloc[:: max(1, len(table) // 20)].astype("string").fillna("").to_numpy().tolist()
    named = [word(x) in DATES for x in head[0]]
    columns = sorted(range(len(named) if sample else 0), key=lambda j: not named[j])
    date = next((j for j in columns if looks_like_date(sample[0][j], named[j])), None)
    if date is None:
        raise DataError("it has no column of dates")

    def read(texts: Sequence[int], values: Sequence[int], _: str | None) -> Cells:
        return Cells(table[list(texts)].astype("string"), table[list(values)])

    return Sheet(head, sample, date, read, lambda row: f"row {row + 1}", ".")


def excel_sheet(content: bytes, name: str | None) -> Sheet:
    """Formulas give the values that were saved with them."""
    openpyxl, text = import_optional("openpyxl", "excel"), io.StringIO()
    with _foreign("workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles
        with closing(openpyxl.load_workbook(io.BytesIO(content), True, data_only=True)) as book:
            rows, cells = [], 0
            for row in _worksheet(book, name).values:
                require_cells(cells := cells + len(row) + 1, "the sheet")
                rows.append(["" if x is None else " ".join(str(x).splitlines()) for x in row])
    width = max(map(len, rows), default=0)
    require_cells(width * len(rows), "the sheet")
    csv.writer(text).writerows([*row, *[""] * (width - len(row))] for row in rows)
    return text_sheet(text.getvalue().encode(errors="replace"), ",")


def _worksheet(book: Any, name: str | None) -> Any:
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs declare a wrong size
    used = [x for x in book.worksheets if name is not None or any(map(any, x.values))]
    chosen = [x for x in used if name in (None, x.title)]
    if len(chosen) != 1:
        titles = ", ".join(repr(x.title) for x in used)
        raise DataError(
            f"its sheets are {titles}. Choose one with sheet=..." if used else "it is empty"
        )
    return chosen[0]
