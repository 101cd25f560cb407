import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import ndimage, special
from scipy.signal import lfilter

import bayeswave as bw
from bayeswave.spectra import power as power_module
from tests.helpers import assert_mean_close

MOTHERS = {
    "morlet": lambda t: np.pi**-0.25 * np.exp(6j * t - t**2 / 2),
    "paul": lambda t: 2**4 * 24 / np.sqrt(np.pi * 40320) * (1 - 1j * t) ** -5,
    "mexican_hat": lambda t: (1 - t**2) * np.exp(-(t**2) / 2) / np.sqrt(special.gamma(2.5)),
}


def red(rows, memory, rng):
    return lfilter([1], [1, -memory], rng.normal(size=rows + 100))[100:]


@pytest.mark.parametrize("name", MOTHERS)
def test_the_transform_is_the_sum_that_defines_it(rng, name):
    x = rng.normal(size=300)
    found = bw.cwt(x + 5, name, [11, 20.5, 70])
    apart = np.subtract.outer(np.arange(300), np.arange(300))
    for row, scale in zip(found.values, found.scale.values, strict=True):
        assert_allclose(
            row, (x - x.mean()) @ MOTHERS[name](apart / scale).conj() / scale**0.5, atol=1e-4
        )


@pytest.mark.parametrize("name", MOTHERS)
def test_a_sinusoid_peaks_at_its_period_and_is_filtered_out_again(name):
    fast, slow = (np.sin(2 * np.pi * np.arange(4000) / period) for period in (6, 370))
    power = abs(bw.cwt(slow, name, np.arange(330, 410))) ** 2
    assert float(power[:, 1075:2925].mean("time").idxmax("period")) == pytest.approx(370, abs=3)
    found = bw.cwt(3 + fast + slow, name)
    assert_allclose(bw.inverse(found), 3 + fast + slow, atol=1e-10)
    band = bw.inverse(found.where(found.period < 47, 0).drop_vars("remainder"))
    assert_allclose(band[200:-200], fast[200:-200], atol=0.06)
    assert abs(found.remainder[1000:3000] - 3).max() < 0.06


def test_labels_channels_fields_and_the_cone(rng):
    days = pd.date_range("2020", periods=100)
    table = pd.DataFrame(rng.normal(size=(100, 2)), days, ["a", "b"])
    found = bw.cwt(table)
    assert_allclose(found.sel(channel="b"), bw.cwt(table["b"]))
    assert found.dims == ("period", "time", "channel") and found.duration.attrs["units"] == "days"
    assert bw.inverse(found).indexes["time"].equals(days)
    nearest = np.minimum(np.arange(100), np.arange(100)[::-1])
    assert (
        bw.boundary_mask(found)[..., 0] == (nearest < np.sqrt(2) * found.scale.values[:, None])
    ).all()
    field = xr.DataArray(rng.normal(size=(100, 2, 3)), dims=("time", "lat", "lon"))
    assert_allclose(bw.inverse(bw.cwt(field.chunk(lat=1))), field, atol=1e-10)


def test_bad_requests_name_their_cause(rng):
    x = rng.normal(size=5000)
    for call, cause in (
        (lambda: bw.cwt(x, "haar"), "morlet"),
        (lambda: bw.cwt(x, periods=[1]), "at least 2"),
        (lambda: bw.cwt(np.r_[x, np.nan]), "missing"),
        (lambda: bw.wavelet_coherence(x, x[1:]), "as many"),
        (lambda: bw.wavelet_coherence(x, 0 * x), "constant"),
        (lambda: bw.Shrinkage().fit(bw.cwt(x[:64])), "cwt"),
        (lambda: bw.wavelet_variance(x[:40], 5, wavelet="sym8"), "Lower levels"),
    ):
        with pytest.raises(bw.InputError, match=cause):
            call()
    with bw.memory_limit(0.001), pytest.raises(bw.InputError, match="fewer periods"):
        bw.cwt(x)


def test_red_noise_is_significant_one_time_in_twenty(rng):
    shares, periods = [], np.geomspace(3, 24, 37)
    for seed in range(30):
        x, y = red(800, 0.8, rng), red(800, 0.4, rng)
        maps = [bw.wavelet_power(x, name, periods) for name in MOTHERS]
        maps.append(bw.wavelet_coherence(x, y, 100, seed, periods=periods))
        shares.append([float(one.significant.where(~one.edge).mean()) for one in maps])
    assert_mean_close(np.array([shares]), np.full(4, 0.05))


def test_the_global_power_of_a_known_red_noise_is_significant_one_time_in_twenty(rng, monkeypatch):
    exact = power_module._red_noise_power
    variance = red(400_000, 0.7, rng).var()
    monkeypatch.setattr(
        power_module, "_red_noise_power", lambda _, __, *rest: exact(variance, 0.7, *rest)
    )
    periods, shares = np.geomspace(8, 100, 6), []
    for _ in range(60):
        x = np.column_stack([red(600, 0.7, rng) for _ in range(3)])
        maps = [bw.wavelet_power(x, name, periods) for name in MOTHERS]
        shares.append([float(one.global_significant.mean()) for one in maps])
    assert_mean_close(np.array([shares]), np.full(3, 0.05))


def test_sines_of_one_amplitude_have_one_rectified_power():
    x = sum(np.sin(2 * np.pi * np.arange(2000) / period) for period in (8, 64))
    found = bw.wavelet_power(x, periods=[8, 64, 1900])
    assert_allclose(found.global_power[1], 8 * found.global_power[0], rtol=0.02)
    assert_allclose(*found.global_rectified_power[:2], rtol=0.02)
    assert_allclose(*found.rectified_power[:2, 1000], rtol=0.02)
    assert np.isnan(found.global_power[2]) and found.global_significant.values.tolist() == [1, 1, 0]


def test_coherence_is_the_smoothed_ratio_and_its_phase_the_lag(rng):
    x = red(603, 0.5, rng)
    x, y = x[3:], x[:-3] + 0.3 * rng.normal(size=600)
    found = bw.wavelet_coherence(x, y, seed=0)
    row = int(np.argmin(np.abs(found.period.values - 16)))
    a, b = (bw.cwt(one)[row - 4 : row + 5] for one in (x, y))

    def smoothed(values):
        rows = [
            ndimage.gaussian_filter1d(v, s, mode="constant", truncate=8) / s
            for v, s in zip(values.values, a.scale.values, strict=True)
        ]
        return np.array([0.1, *[1] * 7, 0.1]) @ rows

    slow = abs(smoothed(a * b.conj())) ** 2 / smoothed(abs(a) ** 2) / smoothed(abs(b) ** 2)
    assert_allclose(found.coherence[row], slow, atol=1e-6)
    assert float(found.lag[row].median()) == pytest.approx(3, abs=0.2)
    assert bw.plot_coherence(found).axes and bw.plot_power(bw.wavelet_power(np.c_[x, y])).axes


def test_gaps_widen_the_edge(rng):
    x, y = rng.normal(size=(2, 600))
    whole = bw.wavelet_coherence(x, y, 0).edge
    x[300:320] = np.nan
    gappy = bw.wavelet_coherence(x, y, 0).edge
    assert gappy[:, 300:320].all() and (gappy >= whole).all()
    assert gappy.sel(period=16)[280] and not gappy.sel(period=16)[270]


def test_variance_and_correlation_are_those_of_the_inner_coefficients(rng):
    x, y = rng.normal(size=(2, 500)).cumsum(axis=1)
    a, b = (bw.modwt(one, "sym4", 3).detail for one in (x, y))
    a, b = (one.where(~bw.boundary_mask(one)) for one in (a, b))
    variance = bw.wavelet_variance(x, 3, wavelet="sym4")
    assert_allclose(variance.estimate, (a**2).mean("time"))
    correlation = (a * b).mean("time") / np.sqrt((a**2).mean("time") * (b**2).mean("time"))
    assert_allclose(bw.wavelet_correlation(x, y, 3, wavelet="sym4").estimate, correlation)
    assert bw.plot_by_level(variance).axes


@pytest.mark.parametrize("missing", [0, 0.25])
def test_intervals_cover_for_a_random_walk(rng, missing):
    # The Haar variance of a random walk with unit steps, at level j.
    truth, hits = (4.0 ** np.arange(1, 4) + 2) / (12 * 2.0 ** np.arange(1, 4)), []
    for _ in range(150):
        x, noise = rng.normal(size=(2, 500)).cumsum(axis=1)
        x[rng.random(500) < missing] = np.nan
        found = bw.wavelet_variance(x, 3), bw.wavelet_correlation(x, x + noise, 3)
        hits.append(
            [
                np.mean((one.lower.values < t) & (t < one.upper.values))
                for one, t in zip(found, (truth, 0.5**0.5), strict=True)
            ]
        )
    assert_mean_close(np.array([hits]), np.full(2, 0.9))


def test_two_trends_are_not_coherent(rng):
    shares = []
    for seed in range(20):
        x, y = 0.2 * np.arange(400) + rng.normal(size=(2, 400))
        found = bw.wavelet_coherence(x, y, 100, seed).sel(period=slice(16, None))
        shares.append(float(found.significant.where(~found.edge).mean()))
    assert_mean_close(np.array([shares]), 0.05)


def test_one_gap_hardly_moves_a_coarse_level(rng):
    x, y = rng.normal(size=(2, 4000)).cumsum(axis=1)
    gappy = np.where(np.arange(4000) == 100, np.nan, x)
    assert_allclose(
        bw.wavelet_correlation(gappy, y).upper, bw.wavelet_correlation(x, y).upper, atol=0.002
    )


def test_the_plot_by_level_draws_more_channels_than_there_are_colours(rng):
    figure = bw.plot_by_level(bw.wavelet_variance(rng.normal(size=(128, 10))))
    assert len(figure.axes[0].lines) == 10
