"""One netCDF file for a tree of dataclasses, arrays and plain values. See docs/file-format.md."""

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

T = TypeVar("T", bound=type)
_CLASSES: dict[str, type] = {}
#: Values that cannot be saved, by their test, and what is saved in their place.
_STAND_INS: dict[Callable[[Any], bool], Any] = {}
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


def stand_in(applies: Callable[[Any], bool], substitute: Any) -> None:
    """Save the storable `substitute` in place of any value to which `applies` says yes."""
    _STAND_INS[applies] = substitute


def digest(content: Any) -> str:
    """A short text that differs between contents that would be saved differently."""
    return hashlib.sha256(json.dumps(_encode(content, "fit", {})).encode()).hexdigest()[:16]


def write(path: str | os.PathLike[str], content: Any, settings: Mapping[str, Any]) -> None:
    """Save `content` atomically. `settings` is repeated at the top of the file for people."""
    import h5netcdf

    arrays: dict[str, Array] = {}
    manifest = json.dumps(_without_nan(_encode(content, "fit", arrays)), allow_nan=False)
    # HDF5 can crash the process when the disk fills, so it only ever writes to memory.
    image = io.BytesIO()
    with h5netcdf.File(image, "w") as file:
        file.attrs["format"] = "bayeswave"
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["written_by"] = f"bayeswave {__version__}"
        file.attrs["settings"] = json.dumps(_for_people(settings), allow_nan=False)
        file.attrs["manifest_crc32"] = zlib.crc32(manifest.encode())
        arrays["manifest"] = np.frombuffer(manifest.encode(), dtype=np.uint8)
        for name, array in arrays.items():
            dims = tuple(f"n{size}" for size in array.shape)
            dims = tuple(f"{dim}_{axis}" for axis, dim in enumerate(dims))
            for dim, size in zip(dims, array.shape, strict=True):
                if dim not in file.dimensions:
                    file.dimensions[dim] = size
            packing = {"compression": "gzip", "compression_opts": 1} if array.size > 256 else {}
            file.create_variable(name, dims, data=array, **packing)
    with replacing(path) as scratch:
        scratch.write_bytes(image.getbuffer())


def read(path: str | os.PathLike[str]) -> Any:
    """What `write` saved. Only classes marked `storable` are ever built."""
    import h5netcdf

    shown = repr(str(path))
    if not Path(path).expanduser().is_file():
        raise InputError(f"path {shown} is not a file, or does not exist. Check the name.")
    try:
        with Path(path).expanduser().open("rb") as raw, h5netcdf.File(raw, "r") as file:
            if file.attrs.get("format") != "bayeswave":
                raise InputError(f"{shown} is not a bayeswave fit. Give a file made by save().")
            if (found := int(file.attrs["format_version"])) > FORMAT_VERSION:
                raise InputError(
                    f"{shown} has the newer format version {found}; this bayeswave reads up to "
                    f"{FORMAT_VERSION}. Upgrade bayeswave."
                )
            manifest = file["manifest"][...].tobytes()
            if zlib.crc32(manifest) != file.attrs["manifest_crc32"]:
                raise ValueError("its table of contents fails its checksum")
            return _decode(json.loads(manifest, object_hook=_with_nan), file)
    except (InputError, PermissionError):
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        raise InputError(
            f"{shown} is damaged, or is not a bayeswave fit ({error}). "
            "Restore it from a copy, or fit again."
        ) from error


def _for_people(value: Any) -> Any:
    """Settings as plain JSON. Whatever JSON has no form for becomes text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _for_people(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_for_people(item) for item in value]
    is_finite_float = isinstance(value, float) and math.isfinite(value)
    return value if is_finite_float or isinstance(value, int | str | None) else str(value)


def _without_nan(record: Any) -> Any:
    """JSON has no NaN or infinity, so each becomes a node of the type `float`."""
    if isinstance(record, dict):
        return {key: _without_nan(item) for key, item in record.items()}
    if isinstance(record, list | tuple):
        return [_without_nan(item) for item in record]
    if isinstance(record, float) and not math.isfinite(record):
        return {"type": "float", "value": str(record)}
    return record


def _with_nan(record: dict[str, Any]) -> Any:
    return float(record["value"]) if record.get("type") == "float" else record


def _encode(value: Any, name: str, arrays: dict[str, Array]) -> Any:
    """JSON for `value`. Numeric arrays go into `arrays`, under their path in the tree."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        record = {"type": "array", "dtype": value.dtype.str, "shape": value.shape}
        if value.dtype.kind in "mM":
            return record | {"values": value.astype(np.int64).ravel().tolist()}
        if value.dtype.kind not in "fiub" or value.size <= 1:
            return record | {"values": plain_labels(value.ravel().tolist())}
        stored = np.ascontiguousarray(value, dtype=np.int8 if value.dtype == bool else None)
        arrays[name] = stored
        return record | {"variable": name, "crc32": zlib.crc32(stored.tobytes())}
    if isinstance(value, pd.Index):
        return {"type": "index", **encode_index(value)}
    if isinstance(value, xr.Dataset):
        parts = {
            part: {
                str(key): (list(item.dims), value.indexes.get(key, item.to_numpy()))
                for key, item in group.items()
            }
            for part, group in (("data", value.data_vars), ("coords", value.coords))
        }
        return {"type": "dataset", "parts": _encode(parts, name, arrays)}
    if isinstance(value, list | tuple):
        items = [_encode(item, f"{name}.{i}", arrays) for i, item in enumerate(value)]
        return items if isinstance(value, list) else {"type": "tuple", "items": items}
    if isinstance(value, Mapping):
        # Keys may be users' text, which a netCDF name cannot always hold.
        safe = [key if str(key).isidentifier() else i for i, key in enumerate(value)]
        pairs = [
            [key, _encode(item, f"{name}.{part}", arrays)]
            for part, (key, item) in zip(safe, value.items(), strict=True)
        ]
        return {"type": "dict", "items": pairs}
    value = next((other for applies, other in _STAND_INS.items() if applies(value)), value)
    if not dataclasses.is_dataclass(value) or type(value).__name__ not in _CLASSES:
        raise TypeError(f"{name} is a {type(value).__name__}, which cannot be saved.")
    fields = {
        field.name: _encode(getattr(value, field.name), f"{name}.{field.name}", arrays)
        for field in dataclasses.fields(value)
    }
    return {"type": "object", "class": type(value).__name__, "fields": fields}


def _decode(record: Any, file: Any) -> Any:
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
            return _rebuild(record["class"], record["fields"], file)
    raise _newer(f"a value of the type {record['type']!r}")


def _rebuild(name: str, records: dict[str, Any], file: Any) -> Any:
    """The manifest has passed its checksum, so what is unknown in it is newer, and no damage."""
    name = _RENAMED_CLASSES.get(name, name)
    if name not in _CLASSES:
        raise _newer(f"a {name}")
    records = {_RENAMED_FIELDS.get((name, key), key): item for key, item in records.items()}
    known = {field.name for field in dataclasses.fields(_CLASSES[name])}
    if unknown := sorted(set(records) - known):
        raise _newer(f"a {name} with the field {unknown[0]!r}")
    fields = {key: _decode(item, file) for key, item in records.items()}
    try:
        return _CLASSES[name](**fields)
    except InputError as error:
        raise _newer(f"a {name} with a setting that is refused here ({error})") from error


def _newer(what: str) -> InputError:
    return InputError(f"The file holds {what}, so a newer bayeswave wrote it. Upgrade bayeswave.")
