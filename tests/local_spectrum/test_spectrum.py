import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import toeplitz

import bayeswave as bw
from bayeswave.core.stack import pm
from bayeswave.local_spectrum.likelihood import log_likelihood
from bayeswave.spectra.periodogram import repair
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
    assert_allclose(repair(matrices + matrices.swapaxes(1, 2), 0.1), expected, atol=1e-10)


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


def test_a_smooth_series_gets_a_smoother_wavelet():
    noise = np.random.default_rng(0).normal(size=256)
    run = {"seed": 0, "engine": "direct", "draws": 8, "tune": 2}
    with pytest.warns(bw.ConvergenceWarning):
        rough, smooth = (bw.LocalSpectrum().fit(x, **run) for x in (noise, noise.cumsum()))
        named = bw.LocalSpectrum(wavelet="haar").fit(noise.cumsum(), **run)
    assert (rough.wavelet, smooth.wavelet, named.wavelet) == ("haar", "sym4", "haar")
    assert (
        smooth.autocorrelation_wavelets().sizes["lag"]
        > named.autocorrelation_wavelets().sizes["lag"]
    )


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


def test_a_volatility_that_all_levels_share_is_not_put_down_to_one(rng):
    sd = np.exp(0.6 * np.sin(np.linspace(0, 6 * np.pi, 1024)))
    x = sd[:, None] * rng.multivariate_normal(np.zeros(3), 0.3 * np.eye(3) + 0.7, 1024)
    fit = bw.LocalSpectrum().fit(x, chains=1, **RUN)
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
