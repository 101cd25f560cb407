"""The stored log likelihood is that of the user's y, and every model can be drawn from."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayeswave as bw
from bayeswave.core.stack import PYTHON_MODE, pm, posterior_of
from tests import test_saved_settings as saved
from tests.contract import CASES, noisy_cycles
from tests.helpers import model_values, short_chains

RUN = {"seed": 0, "engine": "direct"}


def stored(fit):
    (values,) = fit.idata["log_likelihood"].data_vars.values()
    return values.values


def of_the_model(fit):
    """The observed variable's log density at the first draw, from the ``pm.Model``."""
    model = fit.pymc_model
    point = model_values(model, posterior_of(fit.idata).isel(chain=0, draw=0))
    density = model.logp(model.observed_RVs, sum=False)[0]
    options = {"mode": PYTHON_MODE, "on_unused_input": "ignore"}
    return model.compile_fn(density, inputs=model.value_vars, **options)(point)


def test_a_log_forecaster_scores_y_and_not_its_logarithm():
    y = noisy_cycles(100)["y"]
    fit = bw.Forecaster(log=True, period=12).fit(y, **RUN)
    scale, predicted = fit.preset.scale, fit._one_step(fit._variables)
    mean, sd = (own[0] * scale.unit / scale.centre for own in predicted[:2])
    assert_allclose(
        stored(fit)[0, 0], stats.lognorm.logpdf(y, sd, scale=scale.centre * np.exp(mean))
    )


def test_a_log_forecasters_density_given_its_terms_is_that_of_its_model():
    y = noisy_cycles(100)["y"]
    fit = bw.Forecaster(log=True, period=12).fit(y, **RUN)
    composition, variables = fit._composition, fit._variables
    values = composition.values(variables)
    sd = composition.shapes(variables, composition.volatility(values))["sd"]
    density = composition.log_likelihood(variables, composition.mean.total(variables, values), sd)
    assert_allclose(density[0], of_the_model(fit) - np.log(y), atol=1e-4)  # shocks are float32


def test_a_log_decomposition_scores_y_and_not_its_logarithm():
    case = CASES["Decomposition-bayes"]
    fit = case.fit(case.arguments())
    assert_allclose(stored(fit)[0, 0], of_the_model(fit) - np.log(case.arguments()["y"]))


def test_a_tempered_regression_stores_the_likelihood_that_it_sampled():
    fit = bw.load(saved.FOLDER / "packets-calms.nc")
    assert fit.summary().facts["likelihood weight"] == 0.5
    assert_allclose(stored(fit)[0, 0], of_the_model(fit), rtol=1e-6)


@pytest.mark.parametrize("noise", ["white", "correlated", "changing"])
def test_shrinkage_scores_each_row_given_the_others(noise):
    fit = bw.load(saved.FOLDER / f"shrinkage-{noise}.nc")
    kernel, draw = fit._kernel, posterior_of(fit.idata).isel(chain=0, draw=0)
    wavelets = kernel.basis.forward(np.eye(64))
    steps = draw["noise_steps"].values if noise != "white" else np.zeros(0)
    variance = draw["noise_variance"].item() * np.exp(2 * kernel.knots.log_sd(steps))
    covariance = wavelets.T * variance @ wavelets
    signal = draw["mean"].item() + (draw["included"] * draw["slab"]).values @ wavelets[1:]
    y = fit.y.column.copy()
    y[np.isnan(y)] = draw["gap_values"]
    whole = stats.multivariate_normal.logpdf(y, signal, covariance)
    for place, row in list(enumerate(np.flatnonzero(~np.isnan(fit.y.column))))[::7]:
        rest = np.arange(64) != row
        others = stats.multivariate_normal.logpdf(y[rest], signal[rest], covariance[rest][:, rest])
        assert stored(fit)[0, 0, place] == pytest.approx(whole - others)


def other_settings():
    y, x = noisy_cycles(64)["y"], np.random.default_rng(0).normal(size=64)
    return {
        "constant-transfer": (bw.TimeVaryingTransfer(resolution=0), (x, y)),
        "spectrum-of-one": (bw.LocalSpectrum(levels=2), (x,)),
        "classifier-of-one": (bw.DynamicClassifier(), (x, np.arange(64) // 32)),
        "imputer-without-gaps": (bw.Imputer(), (x,)),
    }


@pytest.mark.long
@pytest.mark.parametrize("name", [*saved.cases(), *other_settings()])
def test_prior_predictive_sampling_works_for_every_setting(name):
    if name in saved.cases():
        fit = bw.load(saved.FOLDER / f"{name}.nc")
    else:
        estimator, data = other_settings()[name]
        with short_chains():
            fit = estimator.fit(*data, **RUN, draws=8, tune=2)
    with fit.pymc_model as model:
        prior = pm.sample_prior_predictive(3, random_seed=0, compile_kwargs={"mode": PYTHON_MODE})
    for variable in model.observed_RVs:
        values = prior["prior_predictive"][variable.name]
        assert values.shape[2:] == fit.idata["observed_data"][variable.name].shape
        assert np.isfinite(values).all()
    assert fit.idata["sample_stats"]["moved"].all()
