"""From a path or an open file, packed or not, to a table of cells."""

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
from bayeswave.io.json_records import read_json
from bayeswave.io.markup import is_markup, read_markup
from bayeswave.io.pages import Document
from bayeswave.io.tables import Table
from bayeswave.io.text import decode, text_document

Source = str | os.PathLike[str] | IO[bytes] | IO[str]
#: Cells in which the table has yet to be found; a table of cells; or one of typed columns.
Contents: TypeAlias = Document | Table | pd.DataFrame

_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_CHUNK = 1 << 24
_DEEPEST_PACKING = 3


@dataclass(frozen=True)
class Options:
    """The options of `read_series` that say how to find the cells."""

    sheet: str | int | None
    encoding: str | None
    decimal: str | None


def open_source(source: Source, options: Options) -> tuple[Contents, str]:
    """The file's contents, and its name for messages."""
    if hasattr(source, "read"):
        name, content = Path(str(getattr(source, "name", "the file"))).name, source.read()
        binary.check_size(len(content), name)
        if isinstance(content, str):
            return _from_text(content.lstrip("\ufeff"), "text", options), name
        return _by_kind(io.BytesIO(content), name, options), name
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"path must be a path or an open file, not a {type(source).__name__}.")
    path = Path(source).expanduser()
    if not path.is_file():
        raise InputError(f"{str(path)!r} is not a file, or does not exist. Check the name.")
    binary.check_size(path.stat().st_size, path.name)
    with path.open("rb") as file:
        return _by_kind(file, path.name, options), path.name


def _by_kind(file: IO[bytes], name: str, options: Options, depth: int = 0) -> Contents:
    """A file's first bytes tell its kind better than its name does."""
    start = file.read(8)
    file.seek(0)
    with binary.unless_damaged(name):
        packed = _packed(file, start, name, options) if depth < _DEEPEST_PACKING else None
        if packed is not None:
            return _by_kind(_whole(packed, name), name, options, depth + 1)
        file.seek(0)
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return binary.read_workbook(io.BytesIO(file.read()), name, options.sheet)
        if start.startswith(b"PAR1"):
            return binary.read_parquet(file)
        if start.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02")):
            return binary.read_netcdf(file, not start.startswith(b"\x89HDF"))
    return _from_text(*decode(file.read(), options.encoding), options)


def _from_text(text: str, encoding: str, options: Options) -> Contents:
    text = re.sub(r"\r+\n?", "\n", text) if "\r" in text else text
    if re.match(r"(\s*(//|#).*\n)*\s*(\{\s*\"|\[\s*[{\[])", text):
        return read_json(text)
    if is_markup(text):
        return read_markup(text, options.sheet)
    return text_document(text, encoding, options.decimal)


def _packed(file: IO[bytes], start: bytes, name: str, options: Options) -> IO[bytes] | None:
    """The stream within a compressed file, or within an archive that is no workbook."""
    for mark, unpack in _UNPACKERS.items():
        if start.startswith(mark):
            return unpack(file)
    if not start.startswith(b"PK\x03\x04"):
        return None
    archive = zipfile.ZipFile(file)
    names = archive.namelist()
    if "mimetype" in names or any(entry.startswith("xl/") for entry in names):
        return None
    files = [n for n in names if not re.search(r"/$|(^|/)(\.|__MACOSX)", n)]
    about = r"(?i)meta|readme|licen[cs]e|\.(pdf|html?|xml|md|png)$"
    if isinstance(options.sheet, str):
        chosen = [n for n in files if options.sheet in (n, n.rpartition("/")[2])]
    else:
        chosen = [n for n in files if not re.search(about, n)] or files
    if len(chosen) != 1:
        raise InputError(f"{name} holds the files {files[:20]}. Name one in sheet= (--sheet).")
    return archive.open(chosen[0])


def _whole(stream: IO[bytes], name: str) -> io.BytesIO:
    """Unpack by chunks, so that a small file cannot fill the memory."""
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        content.write(chunk)
        binary.check_size(content.tell(), f"the unpacked {name}")
    content.seek(0)
    return content
