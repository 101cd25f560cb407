import os
import zlib

import h5netcdf
import numpy as np
import pytest
import xarray as xr

import bayeswave as bw
from tests.contract import wind


@pytest.fixture
def saved(tmp_path):
    fit = bw.SectorRegression(sectors=3).fit(**wind(400), seed=0)
    fit.save(tmp_path / "fit.nc")
    return fit, tmp_path / "fit.nc"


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
    with h5netcdf.File(saved[1], "a") as file:
        manifest = file["manifest"][...].tobytes().replace(old.encode(), new.encode())
        file["manifest"][...] = np.frombuffer(manifest, np.uint8)
        file.attrs["manifest_crc32"] = zlib.crc32(manifest)
    with pytest.raises(bw.InputError, match=f"{named}.*newer") as caught:
        bw.load(saved[1])
    assert "damaged" not in str(caught.value)
