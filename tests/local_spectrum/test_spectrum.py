import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import bayeswave as bw
from bayeswave.core.stack import pm
from bayeswave.local_spectrum.likelihood import log_likelihood
from bayeswave.spectra.periodogram import nearest_positive_definite
from tests.helpers import assert_within, interpreted, reference, short_chains

DATA = reference("lsw")
RUN = {"seed": 0, "engine": "direct", "draws": 400}


def brief_fit(x, **settings):
    with short_chains():
        return bw.LocalSpectrum(**settings).fit(x, seed=0, engine="direct", draws=8, tune=2)


@pytest.mark.parametrize(("case", "wavelet"), [("haar", "haar"), ("DaubExPhase2", "db2")])
def test_autocorrelation_wavelets_match_wavethresh(case, wavelet):
    fit = bw.LocalSpectrum(method="periodogram", wavelet=wavelet, levels=6).fit(DATA["x"])
    found, expected = fit.autocorrelation_wavelets(), DATA["autocorrelation"][case]
    assert_allclose(found.inner_product, expected["A"], atol=1e-8)
    for psi, values in zip(found.psi, expected["PsiJ"], strict=True):
        assert_allclose(
            psi.sel(lag=slice(-(len(values) // 2), len(values) // 2)), values, atol=1e-9
        )


@pytest.mark.parametrize("stage", ["raw", "smoothed", "corrected"])
def test_the_periodogram_matches_mvlsw(stage):
    found = bw.LocalSpectrum(method="periodogram").fit(DATA["x"]).periodogram(stage).estimate
    assert_allclose(found.transpose("channel", "channel2", ...)[..., ::9], DATA[stage], atol=1e-9)


@pytest.mark.parametrize("size", [1, 2, 3, 6, 7])
def test_the_repair_floors_the_eigenvalues(rng, size):
    matrices = rng.normal(size=(50, size, size))
    values, vectors = np.linalg.eigh(matrices + matrices.swapaxes(1, 2))
    expected = vectors * np.maximum(values, 0.1)[:, None] @ vectors.swapaxes(1, 2)
    assert_allclose(
        nearest_positive_definite(matrices + matrices.swapaxes(1, 2), 0.1), expected, atol=1e-10
    )


def test_bayes_recovers_a_known_spectrum():
    rho, spectrum = np.linspace(-0.8, 0.8, 1500), np.zeros((3, 1500, 2, 2))
    spectrum[:] = np.eye(2) * np.array([4, 1, 2])[:, None, None, None]
    spectrum[0, :, 0, 1] = spectrum[0, :, 1, 0] = 4 * rho
    x = bw.simulate.from_spectrum(spectrum, seed=0)
    paper = bw.LocalSpectrum(method="periodogram").fit(x).coherence().estimate[0, :, 0, 1]
    x[700:760, 0] = x[::50] = np.nan
    fit = bw.LocalSpectrum().fit(x, **RUN)
    found = fit.coherence().isel(level=0, channel=0, channel2=1)
    assert bw.metrics.rmse(rho, found.estimate) < 0.7 * bw.metrics.rmse(rho, paper)
    assert bw.metrics.coverage(rho, found.lower, found.upper) > 0.8
    assert_allclose(fit.partial_coherence().estimate[0, :, 0, 1], found.estimate, atol=1e-6)
    # Bartlett's errors for a nearly white series of variance 7. The data are fixed: few will do.
    covariance = fit.covariance([0, 1]).estimate[..., 0, 0].mean("time")
    assert_within(covariance, [7, -0.5], 7 * np.sqrt([2 / 1500, 1 / 1500]), limit=2.5)
    assert np.linalg.eigvalsh(fit._spectra(np.linspace(0, 1, 9))).min() > 0


def test_the_gradient_matches_finite_differences(rng):
    kernel = brief_fit(rng.normal(size=(128, 3)))._kernel
    terms = kernel.start(rng)["terms"]
    step = 1e-6 * rng.normal(size=terms.shape)
    change = (
        log_likelihood(kernel.data, terms + step)[0] - log_likelihood(kernel.data, terms - step)[0]
    )
    assert change == pytest.approx(
        2 * np.sum(step * log_likelihood(kernel.data, terms)[1]), rel=1e-4
    )


@pytest.mark.long
@pytest.mark.parametrize("method", ["bayes", "periodogram"])
def test_constant_and_copied_channels_give_no_nan(rng, method):
    x = rng.normal(size=200)
    fit = bw.LocalSpectrum(method=method).fit(np.c_[x, x, np.full(200, 0.1)], **RUN)
    assert np.isfinite(fit.partial_coherence().estimate).all()
    assert not fit.spectrum().estimate[..., 2].any()
    assert fit.coherence().estimate[0, :, 0, 1].median() > 0.9


def test_too_many_channels_are_refused():
    with pytest.raises(bw.InputError, match="500 channels.*memory limit"):
        bw.LocalSpectrum().fit(np.zeros((1000, 500)))


def cycle(period, rows, rng):
    radius = np.exp(-0.5 / period)
    return lfilter(
        [1], [1, -2 * radius * np.cos(2 * np.pi / period), radius**2], rng.normal(size=2 * rows)
    )[rows:]


def test_the_wavelet_is_the_one_that_fits(rng):
    noise, by_haar = (
        rng.normal(size=512),
        bw.simulate.from_spectrum(np.diag([4.0, 0, 9]) @ np.ones((3, 512)), seed=0),
    )
    found = [brief_fit(x).wavelet for x in (noise, by_haar, cycle(12, 512, rng))]
    assert found == ["haar", "haar", "sym8"]
    assert brief_fit(noise.cumsum().cumsum()).wavelet != "haar"
    assert brief_fit(cycle(12, 512, rng), wavelet="haar").wavelet == "haar"


@pytest.mark.parametrize("period", [3.4, 9.2, 12, 14, 28, 53])
def test_the_top_band_holds_the_period_wherever_it_lies(rng, period):
    with short_chains():
        fit = bw.LocalSpectrum().fit(cycle(period, 1024, rng), chains=1, **RUN | {"draws": 100})
    assert fit.spectrum().estimate.mean("time").squeeze().idxmax("level") == int(np.log2(period))
    named = float(fit.summary().findings[0].split("about ")[1].split()[0])
    assert named == pytest.approx(period, rel=0.1)


def test_a_lag_is_reported_where_there_is_one(rng):
    x = cycle(12, 1027, rng)
    table = {
        "a": x[3:],
        "b": x[:-3] + 0.1 * rng.normal(size=1024),
        "c": x[3:] + rng.normal(size=1024),
    }
    fit = bw.LocalSpectrum(method="periodogram", wavelet="sym8").fit(table)
    found = fit.lags().sel(channel="a")
    assert found.lag.sel(level=[2, 3], channel2="b").values.tolist() == [3, 3]
    assert (
        found.correlation.sel(level=3, channel2="b") > 0.98
        and not found.lag.sel(channel2="c").any()
    )
    assert any(text.startswith("a leads b by 3 steps") for text in fit.summary().findings)


def test_changes_are_told_from_none(rng):
    a, b, c = rng.normal(size=(3, 2048))
    ramp = np.linspace(-0.8, 0.8, 2048)
    x = {
        "a": a,
        "turning": ramp * a + np.sqrt(1 - ramp**2) * b,
        "growing": c * np.exp(ramp / 2),
        "cycle": cycle(12, 2048, rng),
    }
    found = bw.LocalSpectrum(method="periodogram", wavelet="sym4").fit(x).changes()
    assert (found.spectrum > 0.9).values.tolist() == [False, False, True, False]
    assert (found.coherence.sel(channel="a") > 0.9).values.tolist() == [False, True, False, False]


def test_answers_mark_ends_and_gaps_in_the_series_own_units(rng):
    x = pd.Series(rng.normal(size=400), 1990 + np.arange(400) / 12).mask(np.arange(400) // 40 == 5)
    fit = brief_fit(x, levels=3)
    found = fit.spectrum()
    assert found.edge[:, [0, 220]].all() and not found.edge[:, 100].any()
    assert_allclose(found.duration, found.period / 12)
    assert "units of time" in fit.plot().axes[0].get_yticklabels()[0].get_text()


@pytest.mark.parametrize("together", [True, False])
def test_the_tie_between_levels_is_learned(together):
    waves = np.sin(
        2 * np.pi * np.outer([1] * 3 if together else [1, -1.5, 2], np.linspace(0, 1, 8192))
    )
    x = bw.simulate.from_spectrum(np.exp(1.5 * waves) / [[1], [2], [4]], seed=0)
    with short_chains():
        fit = bw.LocalSpectrum(levels=3).fit(x, chains=1, **RUN | {"draws": 200})
    tie = float(fit.posterior["level_correlation"].mean())
    assert tie > 0.8 if together else tie < 0.4


def test_neighbouring_levels_are_tied_unless_the_priors_say_otherwise():
    noise = np.random.default_rng(0).normal(size=128)

    def neighbours(x, **priors):
        fit = brief_fit(x, priors=priors)
        with interpreted():
            constants = pm.draw(fit.pymc_model["terms"], 2000, random_seed=0)[:, :2, 0, 0]
        return np.corrcoef(constants.T)[0, 1]

    # A correlation r of n independent draws has the error (1 - r^2) / sqrt(n).
    assert_within(neighbours(noise), 0.7, (1 - 0.7**2) / np.sqrt(2000))
    assert_within(neighbours(noise, level_correlation=0), 0, 1 / np.sqrt(2000))


@pytest.mark.long
def test_a_volatility_that_all_levels_share_is_not_put_down_to_one(rng):
    sd = np.exp(0.6 * np.sin(np.linspace(0, 6 * np.pi, 1024)))
    x = sd[:, None] * rng.multivariate_normal(np.zeros(3), 0.3 * np.eye(3) + 0.7, 1024)
    fit = bw.LocalSpectrum().fit(x, **RUN)
    power = np.einsum("jtpp->jt", fit.spectrum().estimate[:4]) / 3
    white = sd**2 / 2.0 ** np.arange(1, 5)[:, None]
    # A spectrum that missed the volatility would be off by the sd of log(sd^2), which is 0.85.
    assert np.sqrt(np.mean(np.log(power / white) ** 2)) < 0.35


@pytest.mark.parametrize("value", [-0.1, 1, "high"])
def test_a_level_correlation_must_be_one_that_a_prior_can_have(value):
    with pytest.raises(bw.InputError, match="level_correlation"):
        bw.LocalSpectrum(priors={"level_correlation": value})


def test_the_prior_of_the_terms_is_the_normal_that_it_claims_to_be(rng):
    fit = brief_fit(rng.normal(size=64), levels=3, priors={"level_correlation": 0.5})
    model, terms = fit.pymc_model, rng.normal(size=(3, 1, 2))
    with interpreted():
        logp = model.compile_logp(model["terms"])
    found = logp({"terms": terms, "roughness_log__": np.log([0.3])})
    within = toeplitz([1, 0.5, 0.25])
    normal = stats.multivariate_normal(cov=np.kron(within, np.diag([1, 0.3**2])))
    assert found == pytest.approx(normal.logpdf(terms.ravel()))


def test_the_summary_says_what_is_too_slow_for_the_spectrum(rng):
    fit = brief_fit(0.1 * np.arange(256) + rng.normal(size=256), levels=4)
    assert any(
        "slower than 32 steps" in text and text.startswith("9") for text in fit.summary().findings
    )
