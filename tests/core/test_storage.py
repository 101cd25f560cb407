import json
import os
import zlib

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayeswave as bw
from bayeswave.core import storage
from tests.contract import wind


@pytest.fixture
def saved(tmp_path):
    fit = bw.SectorRegression(sectors=3).fit(**wind(400), seed=0)
    fit.save(tmp_path / "fit.nc")
    return fit, tmp_path / "fit.nc"


def rewrite_manifest(path, old, new):
    with h5netcdf.File(path, "a") as file:
        manifest = file["manifest"][...].tobytes().replace(old.encode(), new.encode())
        file["manifest"][...] = np.frombuffer(manifest, np.uint8)
        file.attrs["manifest_crc32"] = zlib.crc32(manifest)


def test_the_file_is_plain_netcdf_with_its_settings(saved):
    with xr.open_dataset(saved[1], engine="h5netcdf") as file:
        assert file.attrs["format_version"] == 1
        assert '"sectors": 3' in file.attrs["settings"]
        assert file["fit.records.y.values"].shape == (400, 1)


def test_a_newer_format_is_refused(saved):
    with h5netcdf.File(saved[1], "a") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(bw.InputError, match="newer format version 99"):
        bw.load(saved[1])


def test_damage_is_noticed(saved):
    path = saved[1]
    whole = path.read_bytes()
    with h5netcdf.File(path, "a") as file:
        file["fit.table"][0, 0] = 1.0
    for content in (path.read_bytes(), whole[: len(whole) // 2], b"", b"time,speed\n"):
        path.write_bytes(content)
        with pytest.raises(bw.InputError, match="damaged"):
            bw.load(path)


def test_other_files_are_refused(tmp_path):
    xr.Dataset({"a": ("t", np.arange(3))}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(bw.InputError, match="not a bayeswave fit"):
        bw.load(tmp_path / "other.nc")
    with pytest.raises(bw.InputError, match="does not exist"):
        bw.load(tmp_path / "absent.nc")


def test_a_failed_save_leaves_the_old_file_whole(saved, monkeypatch):
    fit, path = saved
    before = path.read_bytes()

    def full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        bw.SectorRegression().fit(**wind(300)).save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
    with pytest.raises(bw.InputError, match="folder"):
        fit.save(path.parent / "absent" / "fit.nc")


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ('"first_edge"', '"first_bend"', "first_bend"),
        ('"Records"', '"Ledgers"', "Ledgers"),
        ('"tuple"', '"chain"', "chain"),
        ('"ols"', '"gls"', "gls"),
    ],
)
def test_what_this_version_does_not_know_is_called_newer(saved, old, new, named):
    rewrite_manifest(saved[1], old, new)
    with pytest.raises(bw.InputError, match=f"{named}.*newer") as caught:
        bw.load(saved[1])
    assert "damaged" not in str(caught.value)


def test_the_manifest_and_the_settings_are_strict_json(tmp_path):
    content = {"bounds": (-np.inf, np.inf), "gap": np.array([np.nan]), "type": "float"}
    storage.write(tmp_path / "fit.nc", content, content)
    with h5netcdf.File(tmp_path / "fit.nc") as file:
        for text in (file["manifest"][...].tobytes(), file.attrs["settings"]):
            json.loads(text, parse_constant=pytest.fail)
        assert file.attrs["written_by"] == f"bayeswave {bw.__version__}"
    np.testing.assert_equal(storage.read(tmp_path / "fit.nc"), content)


def test_a_class_opens_under_its_old_name(saved, monkeypatch):
    fit, path = saved
    rewrite_manifest(path, '"Records"', '"Ledgers"')
    monkeypatch.setitem(storage._RENAMED_CLASSES, "Ledgers", "Records")
    assert bw.load(path).summary() == fit.summary()


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2020", periods=3, tz="Asia/Tokyo"),
        pd.period_range("2020", periods=3, freq="M"),
        pd.timedelta_range(0, periods=3, freq="h"),
    ],
)
def test_coordinates_that_pymc_holds_as_objects(tmp_path, labels):
    days = np.array(["2020-01-01", "2020-01-02", "NaT"], "M8[us]")
    draws = xr.Dataset({"a": ("k", [1.0, 2, 3])}, {"k": labels.astype(object), "day": ("k", days)})
    storage.write(tmp_path / "fit.nc", draws, {})
    again = storage.read(tmp_path / "fit.nc")
    assert list(again.indexes["k"]) == list(labels)
    np.testing.assert_array_equal(again["day"], days)
