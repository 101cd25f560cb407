"""Counts and heavy tails, and the user's own coefficients."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import bayeswave as bw
from bayeswave.core.stack import posterior_of
from bayeswave.packet_regression.counts import CountResponse
from bayeswave.packet_regression.response_families import StudentResponse
from tests.helpers import assert_mean_close, assert_within, interpreted, model_values

rng = np.random.default_rng(0)
X = pd.Series(rng.normal(size=500), pd.date_range("2024", periods=500, freq="h"), name="load")
PACKETS = bw.nwpt(X, levels=3, boundary="causal")
ETA = 1 + 0.4 * stats.zscore(PACKETS.sel(level=3, band=2).to_numpy())
RUN = {"seed": 0, "draws": 600, "chains": 2, "engine": "direct"}
# Each family's distribution given eta and its variables, and their true values.
FAMILIES = {
    "poisson": (lambda eta: stats.poisson(np.exp(eta)), {}),
    "negative_binomial": (
        lambda eta, shape: stats.nbinom(shape, shape / (shape + np.exp(eta))),
        {"shape": 3.0},
    ),
    "student": (
        lambda eta, sigma, freedom_above_2: stats.t(2 + freedom_above_2, eta, sigma),
        {"sigma": 0.5, "freedom_above_2": 1.0},
    ),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_recovers_its_truth_under_scipys_density(family):
    distribution, truth = FAMILIES[family]
    y = distribution(ETA, **truth).rvs(random_state=1)
    fit = bw.PacketRegression(family=family, likelihood_weight=1).fit(PACKETS, y, **RUN)
    posterior = posterior_of(fit.idata)
    planted = posterior["packet_effect"].sel(packet="load[3,2].trailing")
    labels = fit.idata.constant_data.sel(packet=planted.packet)
    assert (labels["level"], labels["band"]) == (3, 2)
    for draws, value in [(planted, 0.4), *((posterior[name], v) for name, v in truth.items())]:
        assert_within(draws.mean(), value, draws.std())
    last = posterior.isel(chain=0, draw=-1)
    eta = float(last["intercept"]) + last["packet_effect"].to_numpy() @ stats.zscore(
        PACKETS.to_numpy(), axis=1
    )
    own = distribution(eta, **{name: float(last[name]) for name in truth})
    expected = own.logpdf(y) if family == "student" else own.logpmf(y)
    assert_allclose(fit.idata.log_likelihood["y"][0, -1], expected)
    model = fit.pymc_model
    point = {
        key: values[-1] for key, values in model_values(model, posterior.isel(chain=0)).items()
    }
    with interpreted():
        assert_allclose(model.compile_logp([model["y"]], sum=False)(point)[0], expected)
    replicates = fit.predict(PACKETS, keep_draws=True).draws.mean("time")
    assert_mean_close(replicates, fit.predict(PACKETS).estimate.mean())


@pytest.mark.parametrize("family", ["negative_binomial", "student"])
def test_the_kernel_draws_the_noise_from_its_conditional(family):
    """With the mean pinned by its priors, the posterior of the rest is a sum over a grid."""
    distribution, truth = FAMILIES[family]
    y, name = distribution(1.0, **truth).rvs(30, random_state=2), next(iter(truth))
    priors = {"intercept_mean": 1.0, "intercept_sd": 1e-6, "packet_scale": 1e-6, name: 1.0}
    estimator = bw.PacketRegression(family=family, likelihood_weight=0.7, priors=priors)
    with pytest.warns(bw.CheckWarning, match="no better"):
        fit = estimator.fit(PACKETS.isel(time=slice(30)), y, **RUN | {"draws": 1500})
    axes = np.meshgrid(*[np.linspace(-8, 8, 161)] * len(truth), indexing="ij")
    own = distribution(1.0, *(np.exp(axis)[..., None] for axis in axes))
    logs = 0.7 * (own.logpdf(y) if family == "student" else own.logpmf(y)).sum(axis=-1)
    logs += stats.norm.logpdf(axes[0], 0, 1 if family == "student" else 2)
    logs += sum(stats.gamma.logpdf(np.exp(axis), 2, scale=10) + axis for axis in axes[1:])
    for variable, axis in zip(truth, axes, strict=True):
        assert_mean_close(
            np.log(posterior_of(fit.idata)[variable]), np.sum(special.softmax(logs) * axis)
        )


@pytest.mark.parametrize("mean", [0.05, 3.0, 150.0, 5000.0])
def test_the_responses_agree_with_scipy(mean):
    eta, scores = np.log([mean]), np.array([-1.64, 0.3, 2.5])
    for response, own in (
        (CountResponse(poisson=True), stats.poisson(mean)),
        (CountResponse(poisson=False), stats.nbinom(4, 4 / (4 + mean))),
    ):
        expected = own.ppf(special.ndtr(scores))
        assert_allclose(response.quantile(eta, 4.0, scores), expected, atol=1 if mean > 200 else 0)
        assert_allclose(response.moment(eta, 4.0, 3), own.moment(3), rtol=1e-9)
        assert_allclose(response.cdf_bounds(expected, eta, 4.0), own.cdf([expected - 1, expected]))
    response, own = StudentResponse(5.0), stats.t(5, eta[0], 0.5)
    assert_allclose(response.quantile(eta, 4.0, scores), own.ppf(special.ndtr(scores)), atol=1e-4)
    assert_allclose(response.moment(eta, 4.0, 4), own.moment(4))


@pytest.mark.parametrize("method", ["bayes", "stepwise"])
def test_given_coefficients_are_the_columns_and_predict_again(method, tmp_path):
    y = pd.Series(stats.poisson(np.exp(ETA)).rvs(random_state=1), X.index)
    chosen = PACKETS.isel(packet=slice(2, None))
    fit = bw.PacketRegression(method=method, family="poisson").fit(chosen, y[:400], **RUN)
    assert fit.packets().packet[0] == "load[3,2].trailing"
    assert fit.packets().level.min() >= 2
    fit.save(tmp_path / "fit.nc")
    later = chosen.isel(time=slice(400, None), packet=slice(None, None, -1))
    answer = bw.load(tmp_path / "fit.nc").predict_mean(later)
    xr.testing.assert_allclose(answer, fit.predict_mean(chosen).isel(time=slice(400, None)))
    assert_within(answer.estimate, np.exp(ETA[400:]), answer.sd)
    assert_array_equal(answer.time, X.index[400:])
    for x, cause in ((X, "bw.nwpt or bw.modwt"), (PACKETS, "levels")):
        with pytest.raises(bw.InputError, match=cause):
            fit.predict(x)


def test_bad_input_is_refused():
    with pytest.raises(bw.InputError, match="not a count"):
        bw.PacketRegression(family="poisson").fit(X, X.abs())
    with pytest.raises(bw.InputError, match="look ahead"):
        bw.PacketRegression(family="normal", causal=True).fit(bw.nwpt(X, levels=2), X)
    with pytest.raises(bw.InputError, match="direction"):
        bw.PacketRegression().fit(PACKETS, X.abs(), X.abs())
    with pytest.raises(bw.InputError, match="method='bayes'"):
        bw.PacketRegression(method="stepwise", family="student")
    with pytest.raises(bw.InputError, match="trained on a series"):
        bw.PacketRegression(method="stepwise", family="normal").fit(X, X + ETA).predict(PACKETS)
