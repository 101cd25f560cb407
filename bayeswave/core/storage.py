"""Saving a tree of dataclasses, arrays and plain values in one netCDF file, and reading it back.

The tree is described by a JSON document, the manifest. Numeric arrays are stored as netCDF
variables, to which the manifest refers by name. The manifest and each variable have a CRC-32
checksum. See docs/file-format.md.
"""

import dataclasses
import hashlib
import io
import json
import math
import os
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.atomic import replacing
from bayeswave.core.errors import InputError
from bayeswave.core.index_codec import decode_index, encode_index, plain_labels
from bayeswave.core.typing import Array
from bayeswave.core.version import __version__

FORMAT_VERSION = 1
# Arrays with more entries than this are compressed.
_MAX_UNCOMPRESSED_SIZE = 256

T = TypeVar("T", bound=type)
#: The storable classes by name. The reader builds no others.
_CLASSES: dict[str, type] = {}
#: For each kind of value that cannot be saved: a test for it, and what is saved in its place.
_PLACEHOLDERS: dict[Callable[[Any], bool], Any] = {}
#: The present name of each class that older files call otherwise.
_RENAMED_CLASSES: dict[str, str] = {
    "Clouds": "ClassDensities",
    "Looks": "MarginalDensities",
    "Profiler": "RunningSpectrum",
}
#: The present name of each field that older files call otherwise, by its class's present name.
_RENAMED_FIELDS = {
    ("MarginalDensities", "profiler"): "running_spectrum",
    ("Predictive", "doubt"): "slope_covariance",
    ("Predictive", "guess"): "uniform_share",
    ("Predictive", "looks"): "marginals",
    ("Predictive", "trust"): "marginal_weights",
}


def storable(cls: T) -> T:
    """Let a dataclass be saved. Its name and its fields' names become part of the file format."""
    if _CLASSES.setdefault(cls.__name__, cls).__module__ != cls.__module__:
        raise TypeError(f"Two storable classes are named {cls.__name__}.")
    _CLASSES[cls.__name__] = cls
    return cls


def register_placeholder(applies: Callable[[Any], bool], placeholder: Any) -> None:
    """Have the storable `placeholder` saved in place of any value for which `applies` is true."""
    _PLACEHOLDERS[applies] = placeholder


def digest(content: Any) -> str:
    """Hash `content` as it would be saved, to 16 hexadecimal digits."""
    return hashlib.sha256(json.dumps(_encode(content, "fit", {})).encode()).hexdigest()[:16]


def write(path: str | os.PathLike[str], content: Any, settings: Mapping[str, Any]) -> None:
    """Save `content` atomically. `settings` is also written as an attribute for people to read."""
    import h5netcdf

    arrays: dict[str, Array] = {}
    manifest = json.dumps(_encode_non_finite(_encode(content, "fit", arrays)), allow_nan=False)
    # HDF5 can crash the process when the disk fills, so it only ever writes to memory.
    image = io.BytesIO()
    with h5netcdf.File(image, "w") as file:
        file.attrs["format"] = "bayeswave"
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["written_by"] = f"bayeswave {__version__}"
        file.attrs["settings"] = json.dumps(_readable_json(settings), allow_nan=False)
        file.attrs["manifest_crc32"] = zlib.crc32(manifest.encode())
        arrays["manifest"] = np.frombuffer(manifest.encode(), dtype=np.uint8)
        for name, array in arrays.items():
            _write_variable(file, name, array)
    with replacing(path) as temporary:
        temporary.write_bytes(image.getbuffer())


def _write_variable(file: Any, name: str, array: Array) -> None:
    """Add an array to a netCDF file, on dimensions that are named by their size and axis."""
    dims = tuple(f"n{size}_{axis}" for axis, size in enumerate(array.shape))
    for dim, size in zip(dims, array.shape, strict=True):
        if dim not in file.dimensions:
            file.dimensions[dim] = size
    if array.size > _MAX_UNCOMPRESSED_SIZE:
        file.create_variable(name, dims, data=array, compression="gzip", compression_opts=1)
    else:
        file.create_variable(name, dims, data=array)


def read(path: str | os.PathLike[str]) -> Any:
    """Read what `write` saved. Only classes marked `storable` are ever built."""
    import h5netcdf

    shown = repr(str(path))
    if not Path(path).expanduser().is_file():
        raise InputError(f"path {shown} is not a file, or does not exist. Check the name.")
    try:
        with Path(path).expanduser().open("rb") as raw, h5netcdf.File(raw, "r") as file:
            if file.attrs.get("format") != "bayeswave":
                raise InputError(f"{shown} is not a bayeswave fit. Give a file made by save().")
            version = int(file.attrs["format_version"])
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{shown} has the newer format version {version}; this bayeswave reads up to "
                    f"{FORMAT_VERSION}. Upgrade bayeswave."
                )
            manifest = file["manifest"][...].tobytes()
            if zlib.crc32(manifest) != file.attrs["manifest_crc32"]:
                raise ValueError("its table of contents fails its checksum")
            return _decode(json.loads(manifest, object_hook=_decode_non_finite), file)
    except (InputError, PermissionError):
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        raise InputError(
            f"{shown} is damaged, or is not a bayeswave fit ({error}). "
            "Restore it from a copy, or fit again."
        ) from error


def _readable_json(value: Any) -> Any:
    """Convert settings to plain JSON values. Whatever JSON has no form for becomes text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _readable_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_readable_json(item) for item in value]
    is_finite_float = isinstance(value, float) and math.isfinite(value)
    return value if is_finite_float or isinstance(value, int | str | None) else str(value)


def _encode_non_finite(record: Any) -> Any:
    """Replace each NaN and infinity, which JSON lacks, by a node of the type `float`."""
    if isinstance(record, dict):
        return {key: _encode_non_finite(item) for key, item in record.items()}
    if isinstance(record, list | tuple):
        return [_encode_non_finite(item) for item in record]
    if isinstance(record, float) and not math.isfinite(record):
        return {"type": "float", "value": str(record)}
    return record


def _decode_non_finite(record: dict[str, Any]) -> Any:
    """Turn a node of the type `float` back into its number, and leave any other as it is."""
    return float(record["value"]) if record.get("type") == "float" else record


def _encode(value: Any, path: str, arrays: dict[str, Array]) -> Any:
    """Return the manifest's node for `value`, which is at `path` in the tree, such as "fit.y".

    Numeric arrays are added to `arrays` under their paths.
    """
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        return _encode_array(value, path, arrays)
    if isinstance(value, pd.Index):
        return {"type": "index", **encode_index(value)}
    if isinstance(value, xr.Dataset):
        return _encode_dataset(value, path, arrays)
    if isinstance(value, list | tuple):
        items = [_encode(item, f"{path}.{i}", arrays) for i, item in enumerate(value)]
        return items if isinstance(value, list) else {"type": "tuple", "items": items}
    if isinstance(value, Mapping):
        return _encode_mapping(value, path, arrays)
    return _encode_object(value, path, arrays)


def _encode_array(array: Array, path: str, arrays: dict[str, Array]) -> dict[str, Any]:
    """Encode an array. Dates, labels and single numbers go into the manifest itself."""
    record = {"type": "array", "dtype": array.dtype.str, "shape": array.shape}
    if array.dtype.kind in "mM":
        return record | {"values": array.astype(np.int64).ravel().tolist()}
    if array.dtype.kind not in "fiub" or array.size <= 1:
        return record | {"values": plain_labels(array.ravel().tolist())}
    # netCDF has no boolean type.
    stored = np.ascontiguousarray(array, dtype=np.int8 if array.dtype == bool else None)
    arrays[path] = stored
    return record | {"variable": path, "crc32": zlib.crc32(stored.tobytes())}


def _encode_dataset(dataset: xr.Dataset, path: str, arrays: dict[str, Array]) -> dict[str, Any]:
    """Encode the variables and coordinates of a Dataset as (dims, values), without attributes."""

    def dims_and_values(variables: Mapping[Any, xr.DataArray]) -> dict[str, Any]:
        return {
            str(name): (list(variable.dims), dataset.indexes.get(name, variable.to_numpy()))
            for name, variable in variables.items()
        }

    parts = {"data": dims_and_values(dataset.data_vars), "coords": dims_and_values(dataset.coords)}
    return {"type": "dataset", "parts": _encode(parts, path, arrays)}


def _encode_mapping(
    mapping: Mapping[Any, Any], path: str, arrays: dict[str, Array]
) -> dict[str, Any]:
    """Encode a mapping as a list of [key, node], which keeps keys that are not strings."""
    pairs = []
    for position, (key, item) in enumerate(mapping.items()):
        # Keys may be users' text, which a netCDF name cannot always hold.
        segment = key if str(key).isidentifier() else position
        pairs.append([key, _encode(item, f"{path}.{segment}", arrays)])
    return {"type": "dict", "items": pairs}


def _encode_object(value: Any, path: str, arrays: dict[str, Array]) -> dict[str, Any]:
    """Encode a storable dataclass field by field, or the placeholder registered for the value."""
    for applies, placeholder in _PLACEHOLDERS.items():
        if applies(value):
            value = placeholder
            break
    if not dataclasses.is_dataclass(value) or type(value).__name__ not in _CLASSES:
        raise TypeError(f"{path} is a {type(value).__name__}, which cannot be saved.")
    fields = {
        field.name: _encode(getattr(value, field.name), f"{path}.{field.name}", arrays)
        for field in dataclasses.fields(value)
    }
    return {"type": "object", "class": type(value).__name__, "fields": fields}


def _decode(record: Any, file: Any) -> Any:
    """Rebuild the value of a node of the manifest, reading its arrays from `file`."""
    if isinstance(record, list):
        return [_decode(item, file) for item in record]
    if not isinstance(record, dict):
        return record
    match record["type"]:
        case "array" if "values" in record:
            return np.array(record["values"], dtype=record["dtype"]).reshape(record["shape"])
        case "array":
            stored = file[record["variable"]][...]
            if zlib.crc32(stored.tobytes()) != record["crc32"]:
                raise ValueError(f"{record['variable']} fails its checksum")
            return stored.astype(record["dtype"], copy=False)
        case "index":
            return decode_index(record)
        case "dataset":
            parts = _decode(record["parts"], file)
            return xr.Dataset(parts["data"], parts["coords"])
        case "tuple":
            return tuple(_decode(record["items"], file))
        case "dict":
            return {key: _decode(item, file) for key, item in record["items"]}
        case "object":
            return _decode_object(record["class"], record["fields"], file)
    raise _newer_file_error(f"a value of the type {record['type']!r}")


def _decode_object(name: str, records: dict[str, Any], file: Any) -> Any:
    """Build the storable class called `name` from the nodes of its fields.

    The manifest has passed its checksum by this point. So an unknown class or field, or a refused
    setting, means that a newer version wrote the file, and not that it is damaged.
    """
    name = _RENAMED_CLASSES.get(name, name)
    if name not in _CLASSES:
        raise _newer_file_error(f"a {name}")
    records = {_RENAMED_FIELDS.get((name, key), key): item for key, item in records.items()}
    known = {field.name for field in dataclasses.fields(_CLASSES[name])}
    unknown = sorted(set(records) - known)
    if unknown:
        raise _newer_file_error(f"a {name} with the field {unknown[0]!r}")
    fields = {key: _decode(item, file) for key, item in records.items()}
    try:
        return _CLASSES[name](**fields)
    except InputError as error:
        raise _newer_file_error(
            f"a {name} with a setting that is refused here ({error})"
        ) from error


def _newer_file_error(what: str) -> InputError:
    return InputError(f"The file holds {what}, so a newer bayeswave wrote it. Upgrade bayeswave.")
