"""Opening a path or a file object, unpacking it, and handing it to the reader of its format.

A format is recognised by the file's first bytes, since file names are often misleading.
"""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeAlias

import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.io import binary
from bayeswave.io.decoding import decode
from bayeswave.io.json_records import read_json
from bayeswave.io.markup import is_markup, read_markup
from bayeswave.io.pages import Document
from bayeswave.io.tables import CellTable
from bayeswave.io.text import text_document

Source = str | os.PathLike[str] | IO[bytes] | IO[str]
#: Text, workbooks and HTML give a `Document`, JSON a `CellTable`, and Parquet and netCDF a frame.
Contents: TypeAlias = Document | CellTable | pd.DataFrame

# The bytes with which each format begins.
_ZIP = b"PK\x03\x04"  # also xlsx and ods, which are zip archives
_XLS = b"\xd0\xcf\x11\xe0"
_PARQUET = b"PAR1"
_NETCDF4 = b"\x89HDF"
_CLASSIC_NETCDF = (b"CDF\x01", b"CDF\x02")
_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    # The digit is bzip2's level of compression.
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
# JSON opens an object with a key, or a list of objects or lists, perhaps below comment lines.
_JSON_START = re.compile(r"(\s*(//|#).*\n)*\s*(\{\s*\"|\[\s*[{\[])")
# These entries of an archive are folders or hidden files.
_HIDDEN_ENTRY = re.compile(r"/$|(^|/)(\.|__MACOSX)")
# These entries of an archive probably document the data.
_DOCUMENTATION_ENTRY = re.compile(r"(?i)meta|readme|licen[cs]e|\.(pdf|html?|xml|md|png)$")

# The memory limit is checked each time that this many bytes have been unpacked.
_CHUNK_BYTES = 1 << 24
# At most this many layers of compression are removed, so that unpacking always ends.
_MAX_PACKING_DEPTH = 3


@dataclass(frozen=True)
class SourceOptions:
    """The options of `read_series` that are needed to split a file into cells."""

    sheet: str | int | None
    encoding: str | None
    decimal: str | None


def open_source(source: Source, options: SourceOptions) -> tuple[Contents, str]:
    """Return a file's contents, and its name for use in messages."""
    if hasattr(source, "read"):
        name = Path(str(getattr(source, "name", "the file"))).name
        content = source.read()
        binary.check_size(len(content), name)
        if isinstance(content, str):
            return _open_text(content.lstrip("\ufeff"), "text", options), name
        return _open_bytes(io.BytesIO(content), name, options), name
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"path must be a path or an open file, not a {type(source).__name__}.")
    path = Path(source).expanduser()
    if not path.is_file():
        raise InputError(f"{str(path)!r} is not a file, or does not exist. Check the name.")
    binary.check_size(path.stat().st_size, path.name)
    with path.open("rb") as file:
        return _open_bytes(file, path.name, options), path.name


def _open_bytes(file: IO[bytes], name: str, options: SourceOptions, depth: int = 0) -> Contents:
    """Read a binary file by its format. `depth` counts the layers of compression removed so far."""
    signature = file.read(8)
    file.seek(0)
    with binary.reporting_damage(name):
        if depth < _MAX_PACKING_DEPTH:
            inner = _inner_stream(file, signature, name, options.sheet)
            if inner is not None:
                return _open_bytes(_unpack(inner, name), name, options, depth + 1)
        file.seek(0)
        if signature.startswith((_ZIP, _XLS)):
            return binary.read_workbook(io.BytesIO(file.read()), name, options.sheet)
        if signature.startswith(_PARQUET):
            return binary.read_parquet(file)
        if signature.startswith(_NETCDF4):
            return binary.read_netcdf(file, engine="h5netcdf")
        if signature.startswith(_CLASSIC_NETCDF):
            return binary.read_netcdf(file, engine="scipy")
    text, encoding = decode(file.read(), options.encoding)
    return _open_text(text, encoding, options)


def _open_text(text: str, encoding: str, options: SourceOptions) -> Contents:
    """Read text as JSON, as HTML or XML, or else as cells between separators."""
    if "\r" in text:
        text = re.sub(r"\r+\n?", "\n", text)
    if _JSON_START.match(text):
        return read_json(text)
    if is_markup(text):
        return read_markup(text, options.sheet)
    return text_document(text, encoding, options.decimal)


def _inner_stream(
    file: IO[bytes], signature: bytes, name: str, sheet: str | int | None
) -> IO[bytes] | None:
    """Open the data within a compressed file or a zip archive. Other files give None."""
    for prefix, decompress in _DECOMPRESSORS.items():
        if signature.startswith(prefix):
            return decompress(file)
    if not signature.startswith(_ZIP):
        return None
    archive = zipfile.ZipFile(file)
    entries = archive.namelist()
    is_workbook = "mimetype" in entries or any(entry.startswith("xl/") for entry in entries)
    if is_workbook:
        return None
    return archive.open(_choose_entry(entries, name, sheet))


def _choose_entry(entries: list[str], name: str, sheet: str | int | None) -> str:
    """Choose the archive's file that `sheet` names, or else its only file of data."""
    files = [entry for entry in entries if not _HIDDEN_ENTRY.search(entry)]
    if isinstance(sheet, str):
        chosen = [path for path in files if sheet in (path, path.split("/")[-1])]
    else:
        chosen = [path for path in files if not _DOCUMENTATION_ENTRY.search(path)] or files
    if len(chosen) != 1:
        raise InputError(f"{name} holds the files {files[:20]}. Name one in sheet= (--sheet).")
    return chosen[0]


def _unpack(stream: IO[bytes], name: str) -> io.BytesIO:
    """Unpack a stream in chunks, so that a small compressed file cannot fill the memory."""
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK_BYTES):
        content.write(chunk)
        binary.check_size(content.tell(), f"the unpacked {name}")
    content.seek(0)
    return content
