"""What every term promises, and what each one finds."""

import pickle
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import bayeswave as bw
from bayeswave.core.stack import pm, posterior_of, pytensor
from bayeswave.families import FAMILIES
from bayeswave.terms import (
    ClusteredEvents,
    Drift,
    Events,
    Holidays,
    Linear,
    Memory,
    Packets,
    Season,
    Trend,
    Varying,
    Wavelet,
)
from bayeswave.terms.cycles import Cycle
from bayeswave.terms.memory import _expansion
from bayeswave.terms.tuning import Phase
from tests.helpers import (
    STANDARD_ERRORS,
    assert_mean_close,
    interpreted,
    model_values,
    short_chains,
)

ROWS, HORIZON = 200, 10
TIME, DAYS = np.arange(ROWS), pd.date_range("2024-01-01", periods=ROWS + HORIZON)
X = pd.DataFrame({"price": np.random.default_rng(0).normal(size=len(DAYS)).clip(-2, 2)}, DAYS)
PRICE = X["price"].to_numpy()[:ROWS]


class Planted(NamedTuple):
    term: object
    truth: np.ndarray


FEASTS = [20, 75, 130, 190]
TERMS = {
    "Trend": Planted(Trend(), np.sin(TIME / 40)),
    "Drift": Planted(Drift(), TIME / 60),
    "ClusteredEvents": Planted(ClusteredEvents(), 2.0 * (TIME >= 150) - 3.0 * (TIME // 4 == 10)),
    "Season": Planted(Season("week"), np.array([1, 0, 0, 0.5, 1, -1, -1.5])[TIME % 7]),
    "Wavelet": Planted(Wavelet(), 2 * np.exp(-(((TIME - 120) / 12) ** 2))),
    "Linear": Planted(Linear("price"), -PRICE),
    "Packets": Planted(Packets(levels=3), np.convolve(PRICE, [0, 0.6, 0.6])[:ROWS]),
    "Varying": Planted(Varying("price"), PRICE * np.tanh((TIME - 100) / 20)),
    "Holidays": Planted(Holidays(list(DAYS[[*FEASTS, 205]])), 3.0 * np.isin(TIME, FEASTS)),
    "Events": Planted(Events(), 2.0 * (TIME >= 150) - 2.0 * ((TIME >= 40) & (TIME < 60))),
    "Memory": Planted(
        Memory(), signal.lfilter([0.3], [1, -1.5, 0.7], np.random.default_rng(1).normal(size=ROWS))
    ),
}
every_term = pytest.mark.parametrize("name", TERMS)


def fit(term, y, draws=20, **settings):
    y = pd.Series(y, DAYS[:ROWS], float)
    y.iloc[[0, 90, 91, 92]] = np.nan
    with short_chains():
        model = bw.AdditiveModel(term, **settings)
        return model.fit(
            y, covariates(term), seed=0, draws=draws, tune=min(2 * draws, 80), chains=1
        )


def covariates(term):
    return X if hasattr(term, "columns") else None


def test_the_contract_holds_every_term():
    assert set(TERMS) == set(bw.terms.__all__)


@every_term
def test_a_term_finds_what_it_is_for(name, rng):
    term, truth = TERMS[name]
    found = fit(term, 5 + truth + 0.3 * rng.normal(size=ROWS), 100).fitted()
    errors = found.estimate - 5 - truth
    assert errors.std() < 0.3  # nearer than the data themselves
    assert np.sqrt(np.mean((errors / found.sd) ** 2)) < STANDARD_ERRORS


@every_term
@pytest.mark.parametrize("family", FAMILIES)
def test_every_term_goes_with_every_family(name, family, rng):
    term, truth = TERMS[name]
    shapes = {"sd": 0.3, "freedom": 5.0, "shape": 10.0}
    y = FAMILIES[family]().simulate(truth + (family != "bernoulli"), shapes, rng)
    found = fit(term, y, family=family)
    assert np.corrcoef(found.components().estimate.sum("component"), truth)[0, 1] > 0.3
    paths = found.forecast(HORIZON, covariates(term), keep_draws=True).draws
    assert paths.shape == (1, 20, HORIZON)
    assert (paths % 1 == 0).all() == FAMILIES[family].DISCRETE
    assert found.imputed().filled.sum() == 4


def test_a_memory_of_several_levels_goes_with_a_scale(rng):
    y = pd.Series(rng.normal(size=ROWS) * np.where(TIME < ROWS // 2, 1, 4), DAYS[:ROWS])
    with short_chains():
        found = bw.AdditiveModel(Memory(), scale=Wavelet()).fit(y, seed=0, draws=50, chains=1)
    sd = found.noise().estimate.to_numpy()
    assert 2 < sd[-50:].mean() / sd[:50].mean() < 8


@every_term
def test_every_term_can_set_the_scale(name, rng):
    term, truth = TERMS[name]
    y = pd.Series(np.exp(truth) * rng.normal(size=ROWS), DAYS[:ROWS])
    with short_chains():
        model = bw.AdditiveModel(Trend(), scale=term)
        found = model.fit(y, covariates(term), seed=0, draws=60, tune=60, chains=1)
    assert np.corrcoef(np.log(found.noise().estimate), truth)[0, 1] > 0.5
    assert found.forecast(HORIZON, covariates(term)).sd.min() > 0


@every_term
def test_a_terms_tensor_is_its_component_and_has_a_gradient(name, rng):
    term, truth = TERMS[name]
    found = fit(term, truth + 0.3 * rng.normal(size=ROWS))
    model, trace = found.pymc_model, posterior_of(found.idata)
    point = {key: values[0, -1] for key, values in model_values(model, trace).items()}
    with interpreted():
        tensor = model.replace_rvs_by_values([model["predictor"]])[0]
        options = {"inputs": model.value_vars, "on_unused_input": "ignore"}
        predictor = model.compile_fn(tensor, **options)(point)
        gradient = model.compile_fn(model.dlogp(), **options)(point)
    parts = found.components(keep_draws=True).draws
    assert_allclose(predictor, parts.sum("component")[0, -1], atol=1e-5)
    assert np.isfinite(gradient).all()


@every_term
def test_other_units_give_the_same_answer_in_those_units(name, rng):
    term, truth = TERMS[name]
    y = truth + 0.3 * rng.normal(size=ROWS)
    plain, scaled = (fit(term, own, 5).forecast(3, covariates(term)) for own in (y, 1024 * y))
    assert_allclose(scaled.estimate, 1024 * plain.estimate, atol=1.0)


@every_term
def test_a_term_is_a_description_that_can_be_named_and_saved(name, rng, tmp_path):
    term, truth = TERMS[name]
    assert pickle.loads(pickle.dumps(term)) == term
    named = type(term)(**vars(term) | {"name": "mine", "shared": True})
    found = fit(named, truth + rng.normal(size=ROWS), 5)
    assert "mine" in found.components().component
    found.save(tmp_path / "fit.nc")
    asked = [f.forecast(3, covariates(term)) for f in (found, bw.load(tmp_path / "fit.nc"))]
    xr.testing.assert_identical(*asked)


@every_term
def test_a_number_in_priors_reaches_the_model(name, rng):
    term, truth = TERMS[name]
    y = pd.Series(truth + rng.normal(size=ROWS), DAYS[:ROWS])

    def first_draws(priors):
        with short_chains():
            model = bw.AdditiveModel(term, priors=priors)
            return model.fit(y, covariates(term), seed=0, draws=3, tune=0, chains=1).posterior

    usual = first_draws(None)
    for key in set(term.PRIORS) - {"solar_sd"}:  # only a day under a changing clock has that
        stem = term._default_name()
        assert not first_draws({f"{stem}_{key}": 0.0123}).equals(usual), key


@pytest.mark.parametrize("term", [Trend(), Memory(), Events()], ids=repr)
def test_the_future_goes_on_as_the_past_did(term, rng):
    """The model's own rows 30 to 39, beside what the forecast's simulation makes of 30 rows."""
    units = {"spread": 1.0, "step": 0.3, "mean": 0.0}
    fixed = {"trend_level_sd": 0.2, "trend_slope_sd": 0.05, "trend_fading": 8.0}
    fixed |= {
        "trend_first_slope": 0.0,
        "memory_sd": 1.0,
        "memory_persistence": 0.8,
        "intercept": 0.0,
    }
    fixed |= {"events_rate": [0.05, 0.05], "events_size": np.ones((2, 2))}
    term, changes = Events(kinds=["outlier", "shift"]) if term == Events() else term, []
    for rows in (40, 30):
        model = bw.AdditiveModel(term, priors=units).build(rng.normal(size=rows))
        model = pm.do(model, {name: fixed[name] for name in fixed if name in model.named_vars})
        bw.blocks.set_time(pd.RangeIndex(40), model=model)
        with interpreted():
            paths = pm.draw(model["predictor"], 600, random_seed=rng, mode=pytensor.config.mode)
        changes.append((paths[:, [30, 39]] - paths[:, [29]]) ** 2)
    error = np.sqrt(sum(own.var(axis=0) / len(own) for own in changes))
    assert (np.abs(changes[0].mean(axis=0) - changes[1].mean(axis=0)) < 4 * error).all()


@given(st.lists(st.floats(-0.99, 0.99), min_size=1, max_size=5))
def test_a_memory_is_stationary_whatever_its_shares(shares):
    subsets, expansion = _expansion(len(shares))
    lags = np.where(subsets, shares, 1.0).prod(axis=1) @ expansion
    assert len(lags) == 2 ** (len(shares) - 1)
    assert np.abs(np.roots(np.r_[1, -lags])).max(initial=0) < 1 + 1e-9


def test_a_calendar_season_keeps_dates_in_their_places():
    days = pd.date_range("2023-01-01", "2024-12-31")
    month, year = (Cycle(name, days).phase(days, slice(0, len(days))) for name in ("month", "year"))
    assert np.ptp(month[days.is_month_end]) == np.ptp(month[days.day == 25]) == 0
    assert np.ptp(year[(days.month == 12) & (days.day == 25)]) == 0
    working = pd.bdate_range("2024-01-01", periods=20)
    assert_allclose(Cycle("week", working).phase(working, slice(0, 10)), np.arange(10) % 5 / 5)


@pytest.mark.parametrize("follows", ["clock", "sun"])
def test_a_day_follows_the_clock_or_the_sun_as_the_data_say(follows, rng):
    hours = pd.date_range("2024-03-24", "2024-04-08", freq="h", tz="Europe/Berlin")
    hour = (hours if follows == "clock" else hours.tz_convert("UTC")).hour.to_numpy()
    truth = 10.0 * ((hour >= 8) & (hour < 17))
    with short_chains():
        model = bw.AdditiveModel(Season("day"))
        found = model.fit(
            pd.Series(truth + rng.normal(size=len(hour)), hours)[:-24], seed=0, draws=60
        )
    assert np.abs(found.forecast(24).estimate - truth[-24:]).max() < 2


def test_a_holiday_that_was_never_seen_gets_the_usual_effect(rng):
    calendar = {f"feast {row}": [DAYS[row]] for row in [*FEASTS, 205]}
    y = 3.0 * np.isin(TIME, FEASTS) + 0.3 * rng.normal(size=ROWS)
    with pytest.warns(bw.DataWarning, match="own effects are unknown: feast 205"):
        ahead = fit(Holidays(calendar), y, 100).forecast(HORIZON)
    assert_array_equal(ahead.estimate > 1.5, np.arange(HORIZON) == 5)
    assert ahead.lower[5] < 3 < ahead.upper[5]


def test_terms_add_and_take_names_of_their_own():
    terms = sum([Season(7), Season(30), Season("year")]) + Trend()
    assert repr(terms) == "Season(7) + Season(30) + Season('year') + Trend()"
    assert [term.name for term in terms._named()] == ["season", "season2", "year", "trend"]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Trend() + Events, "brackets"),
        (lambda: Trend() + 1, "Terms come from"),
        (lambda: Season("fortnight"), "period"),
        (lambda: Linear(X["price"]), "names of columns"),
        (lambda: Events(kinds=["spike"]), "kinds"),
        (lambda: bw.AdditiveModel([]), "empty"),
        (lambda: bw.AdditiveModel(Trend() + Trend()), "twice"),
        (lambda: bw.AdditiveModel(Season(7, name="a") + Trend(name="a")), "taken"),
        (lambda: bw.AdditiveModel(Trend(), family="poisson", log=True), "log link"),
    ],
)
def test_bad_terms_are_refused(make, cause):
    with pytest.raises(bw.InputError, match=cause):
        make()


LOADED_KERNELS = """
import sys, numpy as np, bayeswave as bw
from bayeswave.terms import *
y, x = np.random.default_rng(0).normal(size=(2, 60))
many = Trend() + Season(7) + Wavelet() + Packets() + Varying() + Events() + Memory()
for terms in (Linear(), many):
    bw.AdditiveModel(terms).fit(y, x, draws=5, tune=5).forecast(x=[0.0])
    ours = [module for name, module in list(sys.modules.items()) if name.startswith("bayeswave.")]
    found = [getattr(one, "kernel", None) for module in ours for one in vars(module).values()]
    print(sum(len(kernel.overloads) for kernel in {k for k in found if hasattr(k, "overloads")}))
print("pytensor" in sys.modules)
"""


def test_a_new_combination_of_terms_needs_no_new_kernel_and_no_pytensor():
    printed = subprocess.check_output([sys.executable, "-W", "ignore", "-c", LOADED_KERNELS])
    assert printed.split() == [b"1", b"1", b"False"]


def test_a_column_that_is_zero_but_for_rounding_keeps_its_prior(rng):
    """The sine at half the period is such a column, and its least-squares estimate is huge."""
    found = fit(Season(4), np.tile([1.0, -1, 2, -2], ROWS // 4) + rng.normal(size=ROWS), 300)
    season, variables = found._composition.mean.components[0], found._variables
    sd = season.coefficient_sd(season.coefficients[0], variables)
    scores = (variables["season_mean_effect"] / sd)[None, :, 3]
    assert_mean_close(scores**2, 1)


def test_a_step_too_long_for_the_filters_arithmetic_is_refused(rng):
    found = fit(Trend() + Season(4) + Memory(), TIME % 4 + rng.normal(size=ROWS), 5)
    sweeper = found._kernel.sweeper
    chain = found._kernel.chain_in(found._kernel.start(rng))
    chain.mean_tuning.workspace.proposals.widths[:] = 60
    for _ in range(300):
        sweeper.sweep(chain, Phase(), rng)
        assert np.abs(chain.mean.free).max() < 25 and np.isfinite(chain.mean.total).all()
