"""From paths to the bytes of tables, and from bytes to text."""

import codecs
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from torchfsv._utils import DataError, DataWarning, TooLargeError, warn

MOST_BYTES, MOST_CELLS, MOST_FILES = 2**30, 10**8, 20_000
_ENDINGS = (".csv", ".tsv", ".txt", ".tab", ".dat", ".gz", ".zip", ".parquet", ".pq", ".xlsx")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "cp950"]
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)


class Source(NamedTuple):
    name: str
    kind: str
    """ "text", "parquet" or "xlsx"."""
    content: bytes

    @property
    def stem(self) -> str:
        """It names the asset of a one-ticker file. BRK.B.csv.gz gives BRK.B."""
        path = PurePosixPath(self.name)
        while path.suffix.lower() in _ENDINGS:
            path = path.with_suffix("")
        return path.name


def require_cells(count: int, what: str) -> None:
    if count > MOST_CELLS:
        raise TooLargeError(f"{what} has {count:,} cells, and the limit is {MOST_CELLS:,}")


def _require_bytes(size: int, name: str) -> None:
    if size > MOST_BYTES:
        raise TooLargeError(
            f"{name} holds more than the limit of {MOST_BYTES / 2**30:g} GiB, once unpacked. Split "
            "it, or keep fewer columns"
        )


def _is_table(name: str) -> bool:
    path = PurePosixPath(name)
    return path.suffix.lower() in _ENDINGS and not path.name.startswith((".", "~$"))


def sources(path: Path) -> Iterator[Source]:
    """A directory or a zip archive may hold several."""
    if not path.is_dir():
        _require_bytes(path.stat().st_size, str(path))
        with path.open("rb") as file:  # a pipe has no size
            yield from _unpacked(str(path), file.read(MOST_BYTES + 1), 2)
        return
    files = sorted(x for x in path.iterdir() if x.is_file() and _is_table(x.name))
    if not files:
        raise DataError(f"the directory {path} holds no file that ends in .csv or the like")
    for inside in files:
        yield from sources(inside)


def _unpacked(name: str, content: bytes, depth: int) -> Iterator[Source]:
    _require_bytes(len(content), name)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{name} is an old or encrypted Excel file. Save it as .xlsx or .csv")
    if not content.startswith((b"\x1f\x8b", b"PK\x03\x04", b"PK\x05\x06")):
        yield Source(name, "parquet" if content.startswith(b"PAR1") else "text", content)
        return
    if depth < 0:
        raise DataError(f"{name} holds archives within archives. Unpack it first")
    try:
        members = _members(name, content)
    except (DataError, TooLargeError):
        raise
    except _DAMAGE as error:
        raise DataError(f"{name} is cut short, corrupt or encrypted: {error}") from None
    if members is None:
        yield Source(name, "xlsx", content)
    for inner, data in members or ():
        yield from _unpacked(inner, data, depth - 1)


def _members(name: str, content: bytes) -> list[tuple[str, bytes]] | None:
    """`None` for a workbook."""
    if content.startswith(b"\x1f\x8b"):
        with gzip.open(io.BytesIO(content)) as file:
            return [(name, file.read(MOST_BYTES + 1))]
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _require_bytes(sum(x.file_size for x in archive.infolist()), name)
        if "xl/workbook.xml" in archive.namelist():
            return None
        files = [x for x in archive.namelist() if not x.endswith("/")]
        tables = files if len(files) == 1 else sorted(filter(_is_table, files))
        if not 0 < len(tables) <= MOST_FILES:
            raise DataError(f"{name} holds {len(tables):,} tables, not 1 to {MOST_FILES:,}")
        return [(f"{name}/{x}", archive.read(x)) for x in tables]


def as_utf8(source: Source, encoding: str | None) -> bytes:
    if encoding is None and source.content.isascii() and b"\0" not in source.content:
        return source.content.removesuffix(b"\x1a")
    return decode_text(source, encoding).encode(errors="replace")


def decode_text(source: Source, encoding: str | None) -> str:
    content = source.content
    if encoding is None:
        encoding = next((x for mark, x in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) // 4:
        encoding = (
            "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
        )
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"there is no text encoding {encoding!r}") from None
    except UnicodeError as error:
        if encoding is not None:
            raise DataError(f"it is not {encoding} text: {error}") from None
        text = _by_code_page(source)
    if "\0" in text:
        raise DataError("it is not text, Parquet or xlsx, nor gzip or zip of those")
    return text.removeprefix("\ufeff").removesuffix("\x1a")


def _by_code_page(source: Source) -> str:
    """A few letters seldom settle it, so the choice is told."""
    from charset_normalizer import from_bytes

    sample = b"\n".join(dict.fromkeys(x for x in source.content.splitlines() if not x.isascii()))
    loose = sample[:100_000].decode(errors="replace")
    if 5 * loose.count("\ufffd") < sum(not x.isascii() for x in loose):
        line = source.content.decode(errors="replace").partition("\ufffd")[0].count("\n") + 1
        raise DataError(
            f"it is UTF-8 but for a byte in line {line}. Correct that, or pass encoding=..."
        )
    # Western accents stand alone or in pairs, which is too little for a detector.
    page = "cp1252"
    if re.search(rb"[\x80-\xff]{3}|[\x81\x83\x8d\x8f\x90\x9d]", sample):
        best = from_bytes(sample[:100_000], cp_isolation=_CODE_PAGES).best()
        page = page if best is None else best.encoding
    try:
        text = source.content.decode(page)
    except UnicodeError:
        raise DataError("it is not text in UTF-8 or a known code page. Pass encoding=...") from None
    if "\0" not in text:
        warn(
            f"{source.name} is not UTF-8, and was read as {page}. If a name looks wrong, pass "
            "encoding=...",
            DataWarning,
        )
    return text
