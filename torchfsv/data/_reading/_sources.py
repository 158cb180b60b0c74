"""Stage 1: from a path to the bytes of each table that it holds."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from torchfsv._utils import DataError, TooLargeError

MOST_BYTES = 2**30
MOST_FILES = 20_000
_MOST_NESTED_ARCHIVES = 3
_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".dat", ".gz", ".zip", ".parquet", ".pq", ".xlsx")
# Hidden files, and the locks that Excel keeps beside an open workbook.
_IGNORED_PREFIXES = (".", "~$")

# A format is told by its first bytes, whatever the file's name.
_OLD_EXCEL_MAGIC = b"\xd0\xcf\x11\xe0"
_GZIP_MAGIC = b"\x1f\x8b"
_ARCHIVE_MAGIC = (_GZIP_MAGIC, b"PK\x03\x04", b"PK\x05\x06")
_PARQUET_MAGIC = b"PAR1"

_ARCHIVE_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)


class Source(NamedTuple):
    """The bytes of one table, out of any archive."""

    name: str
    """The file's path, which goes on through any zip archive."""
    kind: str
    """The format: "text", "parquet" or "xlsx"."""
    content: bytes

    @property
    def stem(self) -> str:
        """The name of the asset in a one-ticker file. BRK.B.csv.gz gives BRK.B."""
        path = PurePosixPath(self.name)
        while path.suffix.lower() in _SUFFIXES:
            path = path.with_suffix("")
        return path.name


def find_sources(path: Path) -> Iterator[Source]:
    """Yield the tables at a path. A directory or a zip archive may hold several."""
    if not path.is_dir():
        _require_bytes(path.stat().st_size, str(path))
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)  # a pipe has no size
        yield from _unpack(str(path), content, depth=0)
        return
    files = sorted(entry for entry in path.iterdir() if entry.is_file() and _is_table(entry.name))
    if not files:
        raise DataError(f"the directory {path} holds no file that ends in .csv or the like")
    for entry in files:
        yield from find_sources(entry)


def _require_bytes(size: int, name: str) -> None:
    if size > MOST_BYTES:
        raise TooLargeError(
            f"{name} holds more than the limit of {MOST_BYTES / 2**30:g} GiB, once unpacked. Split "
            "it, or keep fewer columns"
        )


def _is_table(name: str) -> bool:
    path = PurePosixPath(name)
    return path.suffix.lower() in _SUFFIXES and not path.name.startswith(_IGNORED_PREFIXES)


def _unpack(name: str, content: bytes, depth: int) -> Iterator[Source]:
    """Yield the tables in a file that lies inside `depth` archives."""
    _require_bytes(len(content), name)
    if content.startswith(_OLD_EXCEL_MAGIC):
        raise DataError(f"{name} is an old or encrypted Excel file. Save it as .xlsx or .csv")
    if not content.startswith(_ARCHIVE_MAGIC):
        kind = "parquet" if content.startswith(_PARQUET_MAGIC) else "text"
        yield Source(name, kind, content)
        return
    if depth >= _MOST_NESTED_ARCHIVES:
        raise DataError(f"{name} holds archives within archives. Unpack it first")
    try:
        members = _archive_members(name, content)
    except (DataError, TooLargeError):
        raise
    except _ARCHIVE_ERRORS as error:
        raise DataError(f"{name} is cut short, corrupt or encrypted: {error}") from None
    if members is None:
        yield Source(name, "xlsx", content)
        return
    for member_name, member_content in members:
        yield from _unpack(member_name, member_content, depth + 1)


def _archive_members(name: str, content: bytes) -> list[tuple[str, bytes]] | None:
    """Return the name and bytes of each table in an archive, or `None` if it is a workbook."""
    if content.startswith(_GZIP_MAGIC):
        with gzip.open(io.BytesIO(content)) as file:
            return [(name, file.read(MOST_BYTES + 1))]
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _require_bytes(sum(member.file_size for member in archive.infolist()), name)
        if "xl/workbook.xml" in archive.namelist():
            return None
        files = [member for member in archive.namelist() if not member.endswith("/")]
        tables = files if len(files) == 1 else sorted(filter(_is_table, files))
        if not 0 < len(tables) <= MOST_FILES:
            raise DataError(f"{name} holds {len(tables):,} tables, not 1 to {MOST_FILES:,}")
        return [(f"{name}/{table}", archive.read(table)) for table in tables]
