"""Stage 3 for Parquet files and Excel workbooks."""

import csv
import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import pandas as pd

from torchfsv._utils import DataError, TooLargeError, first_few, import_optional
from torchfsv.data._reading._dates import is_unix_time
from torchfsv.data._reading._header import given_names, row_of_names
from torchfsv.data._reading._options import ReadOptions, find_column
from torchfsv.data._reading._sheet import Sheet, require_cells, with_width
from torchfsv.data._reading._text import text_sheet
from torchfsv.data._reading._timestamps import looks_like_date
from torchfsv.data._reading._words import DATES, keyword

_SAMPLE_ROWS = 20


@contextmanager
def _as_data_errors(kind: str) -> Iterator[None]:
    """Turn any error into a `DataError`: these libraries raise all sorts on a damaged file."""
    try:
        yield
    except (DataError, TooLargeError):
        raise
    except Exception as error:
        raise DataError(f"it is not a whole {kind}: {type(error).__name__}: {error}") from None


def parquet_sheet(content: bytes, options: ReadOptions) -> Sheet:
    """Return a Parquet file's table, with a header row for each level of its columns' names."""
    table = _read_parquet(content)
    levels = (table.columns.get_level_values(i) for i in range(table.columns.nlevels))
    header = [[str(name).strip() for name in level] for level in levels]
    if isinstance(options.header, Sequence):
        header = [given_names(options.header, table.shape[1])]
    table.columns = range(table.shape[1])
    sampled = table.iloc[:: max(1, len(table) // _SAMPLE_ROWS)]
    sample = sampled.astype("string").fillna("").to_numpy().tolist()
    date_column = _find_date_column(header[0], table, options.date_column)
    return Sheet(
        header=header,
        names=row_of_names(header, sample[0], date_column),
        sample=sample,
        date_column=date_column,
        read_texts=lambda columns: table[list(columns)].astype("string"),
        read_values=lambda columns, mark: table[list(columns)],
        row_name=lambda row: f"row {row + 1}",
        likely_marks=".",
    )


def _read_parquet(content: bytes) -> pd.DataFrame:
    """Return the file's frame, with any stored index among the columns."""
    parquet = import_optional("pyarrow.parquet", "parquet")
    with _as_data_errors("Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(content))
        require_cells(file.metadata.num_rows * file.metadata.num_columns, "the table")
        table = file.read().to_pandas()
        if isinstance(table.index, pd.RangeIndex):
            return table
        names = ["" if name is None else name for name in table.index.names]
        return table.reset_index(names=names, allow_duplicates=True)


def _find_date_column(names: list[str], table: pd.DataFrame, wanted: str | None) -> int:
    """Return the `wanted` column, or else the first of dates, preferring a name like "Date"."""
    if table.empty:
        raise DataError("it is empty")
    top = table.head(_SAMPLE_ROWS).astype("string").fillna("")
    if wanted is not None:
        column = find_column(names, wanted)
        if column is None:
            raise DataError(f"date_column={wanted!r} is none of {first_few(names, most=9)}")
        return column
    titled = [keyword(name) in DATES for name in names]
    for column in sorted(range(len(names)), key=lambda j: not titled[j]):
        if looks_like_date(top.iat[0, column], serial=titled[column]):
            return column
    for column in range(len(names)):
        if is_unix_time(top[column].tolist()):
            return column
    raise DataError("it has no column of dates. If one counts days, name it with date_column=...")


def excel_sheet(content: bytes, options: ReadOptions) -> Sheet:
    """Return the table in a worksheet, which is found by writing the worksheet as CSV."""
    rows = _read_worksheet(content, options.sheet)
    width = max(map(len, rows), default=0)
    require_cells(width * len(rows), "the sheet")
    text = io.StringIO()
    csv.writer(text).writerows(with_width(row, width) for row in rows)
    return text_sheet(text.getvalue().encode(errors="replace"), options, separator=",")


def _read_worksheet(content: bytes, name: str | None) -> list[list[str]]:
    """Return each cell as one line of text. Formulas give the values that were saved with them."""
    openpyxl = import_optional("openpyxl", "excel")
    rows = []
    cell_count = 0
    with _as_data_errors("workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl warns of styles
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        with closing(book):
            for row in _choose_worksheet(book, name).values:
                cell_count += len(row) + 1  # so that empty rows count too
                require_cells(cell_count, "the sheet")
                rows.append(["" if x is None else " ".join(str(x).splitlines()) for x in row])
    return rows


def _choose_worksheet(book: Any, name: str | None) -> Any:
    """Return the worksheet of that name, or else the only one that is not empty."""
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs declare a wrong size
    if name is None:
        offered = [sheet for sheet in book.worksheets if any(map(any, sheet.values))]
        chosen = offered
    else:
        offered = book.worksheets
        chosen = [sheet for sheet in offered if sheet.title == name]
    if len(chosen) == 1:
        return chosen[0]
    if not offered:
        raise DataError("it is empty")
    titles = ", ".join(repr(sheet.title) for sheet in offered)
    raise DataError(f"its sheets are {titles}. Choose one with sheet=...")
