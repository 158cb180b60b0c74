"""Stage 2: from the bytes of a text file to its characters."""

import codecs
import re

from torchfsv._utils import DataError, DataWarning, warn
from torchfsv.data._reading._sources import Source

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "cp950"]
# Three high bytes in a row, or a byte that Western text does not use.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81\x83\x8d\x8f\x90\x9d]")
_UTF16_SAMPLE_BYTES = 200
_CODE_PAGE_SAMPLE_BYTES = 100_000
_DOS_END_OF_FILE = "\x1a"
_UNDECODED = "\ufffd"


def as_utf8(source: Source, encoding: str | None) -> bytes:
    """Return the text in UTF-8, without the cost of decoding it if it is ASCII."""
    content = source.content
    if encoding is None and content.isascii() and b"\0" not in content:
        return content.removesuffix(_DOS_END_OF_FILE.encode())
    return decode_text(source, encoding).encode(errors="replace")


def decode_text(source: Source, encoding: str | None) -> str:
    """Return the text without a byte-order mark. An `encoding` of `None` is detected."""
    if encoding is None:
        encoding = _wide_encoding(source.content)
    try:
        text = source.content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"there is no text encoding {encoding!r}") from None
    except UnicodeError as error:
        if encoding is not None:
            raise DataError(f"it is not {encoding} text: {error}") from None
        text = _decode_by_code_page(source)
    if "\0" in text:
        raise DataError("it is not text, Parquet or xlsx, nor gzip or zip of those")
    return text.removeprefix("\ufeff").removesuffix(_DOS_END_OF_FILE)


def _wide_encoding(content: bytes) -> str | None:
    """Recognise UTF-16 or UTF-32 by a byte-order mark, or UTF-16 by its many zero bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    sample = content[:_UTF16_SAMPLE_BYTES]
    if sample.count(0) <= len(sample) // 4:
        return None
    zeros_come_second = sample[1::2].count(0) > sample[::2].count(0)
    return "utf-16-le" if zeros_come_second else "utf-16-be"


def _decode_by_code_page(source: Source) -> str:
    """Decode text that is not UTF-8. A few letters seldom settle the code page, so it warns."""
    foreign_lines = (line for line in source.content.splitlines() if not line.isascii())
    sample = b"\n".join(dict.fromkeys(foreign_lines))
    _refuse_damaged_utf8(source.content, sample)
    page = _guess_code_page(sample)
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


def _refuse_damaged_utf8(content: bytes, sample: bytes) -> None:
    """Raise if over four fifths of the sample's characters beyond ASCII are valid UTF-8."""
    decoded = sample[:_CODE_PAGE_SAMPLE_BYTES].decode(errors="replace")
    foreign = sum(not character.isascii() for character in decoded)
    if 5 * decoded.count(_UNDECODED) < foreign:
        intact = content.decode(errors="replace").partition(_UNDECODED)[0]
        line = intact.count("\n") + 1
        raise DataError(
            f"it is UTF-8 but for a byte in line {line}. Correct that, or pass encoding=..."
        )


def _guess_code_page(sample: bytes) -> str:
    from charset_normalizer import from_bytes

    # Western accents stand alone or in pairs, which is too little for a detector.
    if not _NOT_WESTERN.search(sample):
        return "cp1252"
    best = from_bytes(sample[:_CODE_PAGE_SAMPLE_BYTES], cp_isolation=_CODE_PAGES).best()
    return "cp1252" if best is None else best.encoding
