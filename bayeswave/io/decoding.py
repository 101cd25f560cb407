"""Turning a file's bytes into text, in an encoding that is given, declared or guessed."""

import codecs
import re

from bayeswave.core.errors import InputError, warn

# UTF-32 comes first, because its mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The encodings that are considered for a file that is not in Unicode.
_CODE_PAGES = [
    "cp1251", "cp1252", "cp1250", "cp1253", "cp932", "gb18030", "cp949", "big5", "cp1256", "cp850",
]  # fmt: skip
# UTF-16 without a byte order mark is recognised by the zeros among this many first bytes.
_UTF16_SAMPLE_BYTES = 2000
# A code page is guessed from the cells that are not ASCII within this many first bytes.
_CODE_PAGE_SAMPLE_BYTES = 1_000_000
# At most this many of those cells are used.
_CODE_PAGE_SAMPLE_CELLS = 500


def decode(data: bytes, encoding: str | None) -> tuple[str, str]:
    """Return a file's text and the name of its encoding, which is detected if it is None."""
    encoding = encoding or _unicode_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"encoding={encoding!r} is unknown. Give a name such as 'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise InputError(
                f"The file is not valid {encoding} at byte {error.start}. Set encoding=."
            ) from None
        encoding = "utf-8" if _is_mostly_utf8(data) else _guess_code_page(data)
        if encoding != "cp1252":
            line = data.count(b"\n", 0, error.start) + 1
            warn(
                f"Line {line} is not valid UTF-8. The file is read as {encoding}; "
                "set encoding= if that is wrong."
            )
        text = data.decode(encoding, "replace")
    # A file may be padded with zeros, or end with the end-of-file character of DOS.
    text = text.rstrip("\0\x1a").lstrip("\ufeff")
    if "\0" in text:
        raise InputError(
            "The file is not text, a workbook, Parquet or netCDF. Save it as CSV or xlsx."
        )
    return text, encoding or "utf-8"


def _unicode_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte order mark declares or that many zeros imply, if any."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    sample = data[:_UTF16_SAMPLE_BYTES]
    if sample.count(0) <= len(sample) / 4:
        return None
    # In UTF-16 an ASCII character has a zero byte, which comes second in little-endian order.
    return "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"


def _is_mostly_utf8(data: bytes) -> bool:
    """Whether, beyond ASCII, the data hold at least as many valid UTF-8 characters as faults."""
    text = data.decode("utf-8", "replace")
    valid = len(re.findall(r"[^\x00-\x7f\ufffd]", text))
    return valid >= text.count("\ufffd")


def _guess_code_page(data: bytes) -> str:
    """Guess the encoding of a file that is not in Unicode.

    A few accents among Latin letters tell a detector little, and mostly mean Windows-1252. So the
    detector is used only if three bytes in a row are not ASCII, or Windows-1252 lacks some byte.
    """
    from charset_normalizer import from_bytes

    cells = re.findall(rb"[^\n,;\t]*[\x80-\xff][^\n,;\t]*", data[:_CODE_PAGE_SAMPLE_BYTES])
    sample = b" ".join(cells[:_CODE_PAGE_SAMPLE_CELLS])
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return "cp1252" if best is None else best.encoding
