import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import pywt
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bayeswave as bw

BOUNDARIES = ["periodic", "reflect", "causal"]
TRANSFORMS = [bw.dwt, bw.modwt, bw.nwpt]


def close(actual, expected):
    assert_allclose(actual, expected, rtol=0, atol=1e-9)


@given(
    rows=st.sampled_from([2, 3, 5, 7, 16, 31, 97, 149, 1031]),
    wavelet=st.sampled_from(["haar", "d4", "db3", "la8", "sym8", "coif2"]),
    boundary=st.sampled_from(BOUNDARIES),
    depth=st.integers(1, 6),
    align=st.booleans(),
)
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_inverse_undoes_the_transform_and_is_linear(
    transform, rows, wavelet, boundary, depth, align
):
    x = np.random.default_rng(rows).normal(size=(rows, 2))
    options = {"align": align} if transform is not bw.dwt and boundary != "causal" else {}
    c = transform(x, wavelet, min(depth, rows.bit_length() - 1), boundary, **options)
    close(bw.inverse(c), x)
    close(bw.inverse(-2.5 * c), -2.5 * x)
    close(bw.inverse(c.sel(channel=1)), x[:, 1])


def test_every_orthogonal_wavelet_inverts(rng):
    x = rng.normal(size=211)
    for name in pywt.wavelist(kind="discrete"):
        if pywt.Wavelet(name).orthogonal:
            close(bw.inverse(bw.dwt(x, name, 3)), x)
            close(bw.inverse(bw.modwt(x, name, 3)), x)
            taps = bw.waveform(1, 0, name) * np.sqrt(2)
            assert_allclose(taps, pywt.Wavelet(name).rec_lo, atol=3e-3 if name == "dmey" else 1e-10)


def test_own_taps_are_a_wavelet(rng):
    x = rng.normal(size=50)
    c = bw.modwt(x, pywt.Wavelet("db2").rec_lo)
    close(c.detail, bw.modwt(x, "d4").detail)
    close(bw.inverse(c), x)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("transform", [bw.dwt, bw.modwt])
def test_coefficients_of_two_series_add(rng, transform, boundary):
    a, b = rng.normal(size=(2, 83))
    close(bw.inverse(transform(a, "la8", 3, boundary) + transform(b, "la8", 3, boundary)), a + b)


@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
def test_keeping_one_band_gives_its_mra_component(rng, boundary):
    x = rng.normal(size=101)
    expected = bw.mra(x, "la8", 3, boundary).detail.sel(level=3)
    c = bw.modwt(x, "la8", 3, boundary)
    close(
        bw.inverse(c.assign(detail=c.detail.where(c.level == 3, 0), smooth=0 * c.smooth)), expected
    )
    packets = bw.nwpt(x, "la8", 3, boundary).sel(level=3)
    close(bw.inverse(packets.where(packets.band == 1, 0)), expected)


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2021-03-27", periods=61, freq="h", tz="Europe/London"),
        pd.period_range("1999-01", periods=61, freq="M"),
        pd.bdate_range("2020-01-01", periods=61),
        pd.Index(np.arange(61) / 4),
    ],
)
def test_index_and_name_survive_thresholding(rng, transform, index):
    c = transform(pd.Series(rng.normal(size=61), index, name="wind"), "d4")
    back = bw.inverse(c.where(abs(c) > 0.5, 0))
    assert back.name == "wind"
    assert back.indexes["time"].equals(index)
    assert back.indexes["time"].dtype == index.dtype


@pytest.mark.parametrize("wavelet", ["haar", "la8"])
def test_causal_never_looks_ahead(rng, wavelet):
    x = rng.normal(size=200)
    changed = np.concatenate([x[:120], rng.normal(size=91)])
    for transform in (bw.modwt, bw.nwpt):
        a, b = (transform(v, wavelet, 4, "causal").isel(time=slice(120)) for v in (x, changed))
        close(getattr(a, "detail", a), getattr(b, "detail", b))
    a, b = (bw.dwt(v, wavelet, 4, "causal") for v in (x, changed))
    close(*(c[(c.position + 1) * 2**c.level <= 120] for c in (a, b)))


@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
def test_alignment_centres_each_packet_on_the_event(boundary):
    energy = bw.nwpt(np.arange(400) == 200, "db4", 4, boundary, align=True) ** 2
    assert abs((energy * energy.time).sum("time") / energy.sum("time") - 200).max() <= 0.5


def test_bands_are_in_order_of_frequency():
    for band in range(8):
        period = float(bw.waveform(3, band).period)
        wave = np.sin(2 * np.pi * np.arange(512) / period)
        assert bw.scalogram(bw.nwpt(wave, "sym8", 3)).sel(level=3).argmax("band") == band


def test_chosen_packets_equal_the_tree_and_their_waveforms(rng):
    x, chosen = rng.normal(size=300), [(5, 19), (2, 3), (5, 2)]
    some = bw.nwpt(x, "d4", packets=chosen)
    close(some, bw.nwpt(x, "d4", 5).sel(packet=chosen))
    weights = bw.waveform(5, 19, "d4").values
    close(some[0, len(weights) - 1 :], np.convolve(x, weights, "valid"))
    assert bw.nwpt(np.zeros(2**18), packets=[(17, 12345)]).shape == (1, 2**18)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("transform", [*TRANSFORMS, bw.mra])
def test_boundary_mask_marks_what_depends_on_the_boundary(rng, transform, boundary):
    if transform is bw.mra and boundary == "causal":
        boundary = "reflect"
    x = rng.normal(size=128)
    c = transform(x, "d4", 3, boundary)
    wide = transform(np.r_[rng.normal(size=64), x, rng.normal(size=64)], "d4", 3, boundary)
    mask = bw.boundary_mask(c)
    if transform is bw.dwt:
        inner = wide.sel(coefficient=[(k, j, p + 64 // 2**j) for k, j, p in c.coefficient.values])
    else:
        inner = wide.isel(time=slice(64, 192))
    mask, c, inner = (getattr(item, "detail", item).values for item in (mask, c, inner))
    assert_array_equal(mask, abs(c - inner) > 1e-12)


def test_scalogram_splits_the_energy(rng):
    x = rng.normal(size=(64, 2))
    x -= x.mean(axis=0)
    for transform in (bw.dwt, bw.modwt):
        energy = bw.scalogram(transform(x))
        assert energy.dims == ("level", "channel")
        close(energy.sum("level"), (x**2).sum(axis=0))


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_any_array_is_read_and_never_written(transform):
    base = np.arange(80) % 7
    expected = transform(base[::2].astype(float), "d4")
    frozen = base[::2].astype(float)
    frozen.flags.writeable = False
    for x in (base[::2], base.astype("f4")[::2], frozen, list(frozen), frozen.astype(">f8")):
        xr.testing.assert_allclose(transform(x, "d4"), expected)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda x: bw.dwt(x, "morlet"), "unknown"),
        (lambda x: bw.dwt(x, "bior2.2"), "not orthogonal"),
        (lambda x: bw.dwt(x, [0.5, 0.5]), "not an orthogonal"),
        (lambda x: bw.modwt(x, levels=6), "at most 5 levels"),
        (lambda x: bw.modwt(x, levels=0), "at least 1"),
        (lambda x: bw.modwt(x[None]), "first axis"),
        (lambda x: bw.modwt(x, boundary="zero"), "periodic, reflect, causal"),
        (lambda x: bw.mra(x, boundary="causal"), "looks ahead"),
        (lambda x: bw.nwpt(x, boundary="causal", align=True), "looks ahead"),
        (lambda x: bw.nwpt(x, packets=[(2, 4)]), "no band 4"),
        (lambda x: bw.dwt(np.where(x == 7, np.nan, x)), "row 7"),
        (lambda x: bw.dwt(np.where(x == 7, np.inf, x)), "infinite"),
        (lambda x: bw.nwpt(np.zeros(10**6)), "memory limit"),
        (lambda x: bw.inverse(x), "must come from"),
        (lambda x: bw.inverse(bw.dwt(x)[3:]), "needs all"),
        (lambda x: bw.inverse(bw.dwt(x).where(lambda c: c > 0)), "NaN"),
        (lambda x: bw.inverse(bw.nwpt(x, packets=[(1, 0), (2, 3)])), "band 2 of level 2"),
    ],
)
def test_bad_requests_name_the_cause(call, cause):
    with pytest.raises(bw.InputError, match=cause):
        call(np.arange(40.0))


def test_the_memory_limit_can_be_changed():
    with bw.memory_limit(1e-6), pytest.raises(bw.InputError, match="memory limit"):
        bw.modwt(np.zeros(1000))
    assert bw.modwt(np.zeros(1000)).sizes["time"] == 1000


def test_transforms_import_neither_pymc_nor_matplotlib():
    code = (
        "import sys, bayeswave as bw; bw.inverse(bw.modwt([1, 2, 3]));"
        "assert not {'pymc', 'pytensor', 'matplotlib', 'arviz'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_large_transforms_in_tiles_and_threads_equal_the_plain_ones(rng, monkeypatch):
    def transforms():
        return bw.modwt(x, "db3", 10).to_dataarray(), bw.nwpt(x[:1500, 0], "d4", 10)

    x = rng.normal(size=(120_011, 2))
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    shared = transforms()
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    for a, b in zip(shared, transforms(), strict=True):
        xr.testing.assert_allclose(a, b)
