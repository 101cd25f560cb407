"""The transforms against R's wavethresh and waveslim, and against PyWavelets."""

import numpy as np
import pytest
import pywt
from numpy.testing import assert_allclose

import bayeswave as bw
from tests.helpers import reference

WAVETHRESH = {
    "haar": "haar",
    "DaubExPhase2": "db2",
    "DaubExPhase4": "db4",
    "DaubExPhase8": "db8",
    "DaubLeAsymm4": "la8",
    "DaubLeAsymm8": "sym8",
}


def close(actual, expected):
    assert_allclose(actual, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("case", reference("dwt")["cases"])
def test_dwt_matches_wavethresh(case):
    data = reference("dwt")
    c = bw.dwt(data["x"], WAVETHRESH[case], levels=6)
    for coarse, detail in enumerate(data["cases"][case]["D"]):
        close(c.sel(kind="detail", level=6 - coarse), detail)
    close(c.sel(kind="smooth").values, data["cases"][case]["C"][0])


@pytest.mark.parametrize("case", reference("modwt")["cases"])
def test_modwt_and_mra_match_waveslim(case):
    data = reference("modwt")
    wavelet, boundary = case.replace("reflection", "reflect").split("_")
    for transform, names in ((bw.modwt, "ds"), (bw.mra, "DS")):
        expected = data["cases"][case][transform.__name__]
        found = transform(data["x"], wavelet, 4, boundary)
        close(found.detail, [expected[f"{names[0]}{j}"][:135] for j in range(1, 5)])
        close(found.smooth, expected[f"{names[1]}4"][:135])


@pytest.mark.parametrize("wavelet", ["haar", "d4", "la8"])
def test_packets_match_waveslim(wavelet):
    data = reference("packets")["modwpt"]
    packets = bw.nwpt(data["x"], wavelet, 3)
    for name, expected in data["cases"][wavelet]["packets"].items():
        level, band = map(int, name[1:].split("."))
        close(packets.sel(level=level, band=band), expected)


@pytest.mark.parametrize("case", ["haar", "DaubExPhase2"])
def test_packets_match_wavethresh(case):
    """wavethresh looks forward, in natural order, with another scale and phase."""
    data = reference("packets")["wpst"]
    width = len(data["cases"][case]["H"])
    packets = bw.nwpt(data["x"][::-1], WAVETHRESH[case], 5)
    for level, band in packets.indexes["packet"]:
        natural = band ^ (band >> 1)
        highs = sum(2 ** (j - 1) for j in range(1, level + 1) if natural >> (level - j) & 1)
        ours = packets.sel(level=level, band=band).values[::-1] * 2 ** (level / 2)
        close(
            np.roll(ours, highs * (width - 2)), data["cases"][case]["packets"][5 - level][natural]
        )


@pytest.mark.parametrize(("boundary", "mode"), [("reflect", "symmetric"), ("causal", "constant")])
@pytest.mark.parametrize("wavelet", ["haar", "db3", "sym8"])
def test_dwt_boundaries_match_pywavelets(rng, wavelet, boundary, mode):
    x = rng.normal(size=2111)
    smooth, *details = pywt.wavedec(x, wavelet, mode, level=4)
    close(bw.dwt(x, wavelet, 4, boundary), np.concatenate([*details[::-1], smooth]))
