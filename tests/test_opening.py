"""Every estimator can be built, edited, fitted again, and read whole by ArviZ."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayeswave as bw
from bayeswave.core.stack import as_dataset, az, pm, posterior_of
from bayeswave.inference.engines import sample
from tests.contract import BAYESIAN, CASES, noisy_cycles, stamped
from tests.helpers import assert_mean_close, interpreted, model_values, short_chains

bayesian = pytest.mark.parametrize("name", BAYESIAN)
# A variable of each model, and a range far from its posterior.
EDITS = {
    "AdditiveModel": ("sigma", 5, 6),
    "Forecaster": ("noise_variance", 20, 21),
    "Imputer": ("prior_rows", 0.5, 0.6),
    "LocalSpectrum": ("roughness", 1e-3, 2e-3),
    "DynamicClassifier": ("leaving", 0.45, 0.5),
    "TimeVaryingTransfer": ("noise_variance", 30, 31),
    "Shrinkage": ("noise_variance", 30, 31),
    "Decomposition": ("noise_variance", 0.3, 0.31),
    "PacketRegression": ("shape", 1, 1.1),
}
ANSWERS = {
    "AdditiveModel": "components",
    "Shrinkage": "signal",
    "Decomposition": "components",
    "TimeVaryingTransfer": "coefficients",
    "LocalSpectrum": "spectrum",
    "Imputer": "imputed",
}
X = np.random.default_rng(0).normal(size=(2, 80))
LINE = {"x": X[0], "y": 2 * X[0] + X[1]}
REGRESSION = bw.PacketRegression(family="normal", levels=1, likelihood_weight=1)


def edited(estimator, data, model, draws=100):
    with interpreted(), short_chains():
        return estimator.fit(**data, model=model, seed=0, draws=draws, chains=1)


@pytest.mark.long
@bayesian
def test_build_gives_the_model_that_a_fit_samples(name, tmp_path):
    case = CASES[name]
    arguments = case.arguments(64, stamped)
    model, fit = case.estimator.build(**arguments), case.fit(arguments)
    # Of an average, `build` may give another member than the heaviest.
    member = fit._job.edit(model).member
    sampled = fit._job.kernel_of(**member)
    drawn = sample(sampled, replace(fit.sampling, draws=3, tune=5), "Sampling").isel(chain=0)
    twin = fit.pymc_model if member == fit._member else sampled.model({})
    assert model.named_vars.keys() == twin.named_vars.keys()
    for draw in range(3):
        point = model_values(model, drawn.isel(draw=draw))
        with interpreted():
            built, fitted = (one.compile_logp(sum=False)(point) for one in (model, twin))
        for found, expected in zip(built, fitted, strict=True):
            assert_allclose(found, expected, rtol=1e-9)
    model, posterior = fit.pymc_model, posterior_of(fit.idata).isel(chain=0)
    point = {key: values[-1] for key, values in model_values(model, posterior).items()}
    for variable in model.deterministics:
        with interpreted():
            (graph,) = model.replace_rvs_by_values([variable])
            value = model.compile_fn(graph, inputs=model.value_vars, on_unused_input="ignore")(
                point
            )
        assert_allclose(value, posterior[variable.name][-1], atol=1e-9)
    dated = as_dataset(fit.idata["constant_data"]).data_vars.values()
    fit.idata.to_netcdf(tmp_path / "trace.nc")
    assert any("2021-03" in str(one.to_series().iloc[0]) for one in dated)
    with interpreted():
        drawn = pm.sample_posterior_predictive(
            fit.idata.isel(chain=[0], draw=[0, 1]),
            model,
            progressbar=False,
            var_names=[v.name for v in model.deterministics] or None,
        )
    # PyMC draws a variable afresh from its prior if the trace's labels are not the model's.
    for variable in model.deterministics:
        assert_allclose(
            drawn.posterior_predictive[variable.name][0, 0], posterior[variable.name][0], atol=1e-9
        )


@bayesian
def test_arviz_sees_the_whole_answer_in_the_users_units(name):
    case = CASES[name]
    arguments = case.arguments(96, stamped)
    fit = case.fit(arguments)
    whole = fit.to_arviz()
    observed, predictive, density = (
        as_dataset(whole[group])["y"]
        for group in ("observed_data", "posterior_predictive", "log_likelihood")
    )
    given = arguments.get("y", arguments.get("x", arguments.get("signals")))
    assert_allclose(observed, given.loc[observed.indexes["time"]])
    assert predictive.dims == ("chain", "draw", *observed.dims)
    assert density.dims == predictive.dims
    # A row lies beyond all 80 of its replicates once in 40, and a model fits its own rows better.
    outside = (observed < predictive.min(("chain", "draw"))) | (
        observed > predictive.max(("chain", "draw"))
    )
    assert outside.mean() < 1 / 40 + 4 * np.sqrt(1 / 40 / observed.count())
    # A density in other units would be far from that of the replicates' own normal.
    spread = predictive.std(("chain", "draw")).where(observed.notnull())
    entropy = np.log(spread * np.sqrt(2 * np.pi * np.e)).sum() / density.sizes["time"]
    assert abs(density.mean() * observed[0].size + entropy) < 0.5 * observed[0].size
    if answer := ANSWERS.get(name.split("-")[0]):
        assert_allclose(
            whole.posterior[answer], getattr(fit, answer)(keep_draws=True).draws, rtol=1e-5
        )
    assert len(az.summary(fit.to_arviz(keep_draws=10), kind="stats")) > 0
    assert dict(as_dataset(fit.to_arviz(keep_draws=3)["log_likelihood"]).sizes)["draw"] == 3


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_a_number_keeps_that_many_draws_as_one_chain(case):
    arguments = case.arguments(96)
    fit = case.fit(arguments)
    some, none = (case.ask(fit, arguments, keep_draws=count) for count in (4, 0))
    assert "draws" not in none
    xr.testing.assert_allclose(some.estimate, none.estimate)
    if "draws" in case.ask(fit, arguments, keep_draws=True):
        assert some.draws.shape[:2] == (1, 4)
        with pytest.raises(bw.InputError, match="keep_draws"):
            case.ask(fit, arguments, keep_draws=10**6)


@pytest.mark.gallery
@pytest.mark.filterwarnings("ignore:.*BLAS:", "ignore::bayeswave.CheckWarning")
@bayesian
def test_a_distribution_replaces_a_prior_and_reaches_the_answers(name, tmp_path):
    variable, low, high = EDITS[name.split("-")[0]]
    case = CASES[name].with_settings(priors={variable: pm.Uniform.dist(low, high)})
    if name == "Forecaster-bayes":  # PyMC's own steps take minutes over all three kinds of event
        case = case.with_settings(period=1, terms=bw.terms.Events(kinds=["outlier"]))
    arguments = case.arguments(64, stamped)
    with short_chains():
        fit, plain = (
            one.fit(arguments, draws=100, chains=1)
            for one in (case, case.with_settings(priors=CASES[name].estimator.priors))
        )
    draws = posterior_of(fit.idata)[variable]
    assert low <= draws.min() < draws.max() <= high
    answer = case.ask(fit, arguments)
    assert not answer.equals(case.ask(plain, arguments))
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(case.ask(bw.load(tmp_path / "fit.nc"), arguments), answer)


@pytest.mark.proof
def test_a_potential_gives_the_posterior_that_reweighting_gives(tmp_path):
    with REGRESSION.build(**LINE) as model:
        pm.Potential("belief", pm.logp(pm.Normal.dist(0.5, 0.2), model["intercept"]))
    fit = edited(REGRESSION, LINE, model, 200)
    plain = posterior_of(REGRESSION.fit(**LINE, seed=0, engine="direct").idata)[
        "intercept"
    ].to_numpy()
    weights = np.exp(-0.5 * ((plain - 0.5) / 0.2) ** 2)
    error = plain.std() * np.sqrt(np.sum(weights**2)) / weights.sum()
    assert_mean_close(
        posterior_of(fit.idata)["intercept"], np.average(plain, weights=weights), error
    )
    assert fit.pymc_model is model
    fit.save(tmp_path / "fit.nc")
    for again in (bw.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        xr.testing.assert_identical(again.predict(X[0]), fit.predict(X[0]))
        assert "edited" in again.summary()
        with pytest.raises(bw.InputError, match="not stored"):
            _ = again.pymc_model


@pytest.mark.long
def test_a_variable_fixed_by_do_reaches_the_answers():
    fit = edited(REGRESSION, LINE, pm.do(REGRESSION.build(**LINE), {"sigma": 30.0}), 10)
    assert (fit.predict(X[0]).sd > 30).all()


@pytest.mark.long
def test_an_edit_that_the_answers_cannot_follow_is_refused():
    model = REGRESSION.build(**LINE)
    with pytest.raises(bw.InputError, match="input_effect"):
        edited(REGRESSION, LINE, pm.do(model, {"input_effect": np.array([7.0])}), 5)
    with pytest.raises(bw.InputError, match="other data or settings"):
        REGRESSION.fit(X[0], X[1], model=model)
    with pytest.raises(bw.InputError, match="other data or settings"):
        replace(REGRESSION, levels=2).fit(**LINE, model=model)
    with pytest.raises(bw.InputError, match="build"):
        REGRESSION.fit(**LINE, model=pm.Model())
    with pytest.raises(bw.InputError, match="variables are"):
        replace(REGRESSION, priors={"freedom_above_2": pm.HalfNormal.dist()}).build(**LINE)


@pytest.mark.parametrize(
    "name", [name for name in CASES if "Sector" not in name and name not in BAYESIAN]
)
def test_a_papers_method_has_no_model(name):
    case = CASES[name]
    with pytest.raises(bw.InputError, match="method='bayes'"):
        case.estimator.build(**case.arguments())
    with pytest.raises(bw.InputError, match="method='bayes'"):
        case.estimator.fit(**case.arguments(), model=pm.Model())


@pytest.mark.parametrize("boundary", ["periodic", "reflect", "causal"])
@pytest.mark.parametrize("noise", ["white", "correlated", "changing"])
def test_shrinkage_models_the_users_own_coefficients(boundary, noise):
    y = stamped(noisy_cycles(101)["y"])
    coefficients = bw.dwt(y, "db2", 3, boundary)
    with short_chains():
        fit = bw.Shrinkage(noise=noise).fit(coefficients, seed=0, draws=40, engine="direct")
    assert len(fit.members) == 1
    assert fit.signal().indexes["time"].equals(y.index)
    observed = fit.idata.observed_data["y_coefficients"].to_numpy()
    finest = coefficients.sel(kind="detail", level=1)
    assert_allclose(observed[-len(finest) :], finest, atol=1e-9)
    posterior = posterior_of(fit.idata)
    assert_allclose(posterior["signal"].mean(("chain", "draw")), fit.signal().estimate)
    model = fit.pymc_model
    point = {
        key: values[-1] for key, values in model_values(model, posterior.isel(chain=0)).items()
    }
    with interpreted():
        signal = model.compile_fn(
            model.replace_rvs_by_values([model["signal"]])[0],
            inputs=model.value_vars,
            on_unused_input="ignore",
        )(point)
    assert_allclose(signal, posterior["signal"][0, -1])


@pytest.mark.parametrize("transform", [bw.dwt, bw.modwt, bw.nwpt])
def test_closed_form_rules_take_any_transform(transform):
    coefficients = transform(noisy_cycles(64)["y"], levels=2)
    fit = bw.Shrinkage(method="universal").fit(coefficients)
    assert_allclose(fit.signal().estimate, bw.inverse(bw.shrink(coefficients, "universal")))
    if transform is not bw.dwt:
        with pytest.raises(bw.InputError, match="share their noise"):
            bw.Shrinkage().fit(coefficients)
