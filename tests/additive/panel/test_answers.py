"""An `AdditiveModel` of several series, against the parameters that they were simulated from."""

import pickle
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import bayeswave as bw
from bayeswave.core.stack import PYTHON_MODE, posterior_of
from bayeswave.inference.checks import unchecked
from bayeswave.terms import Events, Linear, Memory, Packets, Season, Trend, Varying, Wavelet
from tests.helpers import assert_within, limit_for_largest

# Such short chains are enough for answers that are judged by their own posterior sds.
pytestmark = pytest.mark.filterwarnings("ignore::bayeswave.ConvergenceWarning")
SHORT = {"seed": 0, "draws": 60, "tune": 50, "cores": 1}
MONTHS = pd.date_range("2015", periods=60, freq="MS")
SEASON = np.array([-3, -2, 0, 1, 2, 4, 5, 3, 0, -2, -4, -4])[MONTHS.month - 1] / 50
SIZES = pd.Series([50.0, 0.5, 500, 20], ["new", "tiny", "huge", "ended"])


def assert_covers(answer, truth):
    assert_within(answer.estimate, truth, answer.sd, limit_for_largest(answer.estimate.size))


@pytest.fixture(scope="module")
def shops():
    """Shops of very different sizes, with one season, one response to offers, and one shift."""
    rng = np.random.default_rng(0)
    offers = {
        name: pd.DataFrame({"offer": 1.0 * (rng.random(60) < 0.3)}, MONTHS) for name in SIZES.index
    }
    offers["new"]["offer"] = 1.0 * (np.arange(60) >= 50)
    level = 1 + SEASON[:, None] + 0.2 * np.hstack(list(offers.values()))
    level[30:, 2] += 0.3
    truth = pd.DataFrame(level, MONTHS, SIZES.index) * SIZES
    y = truth + rng.normal(0, 0.01, truth.shape) * SIZES.to_numpy()
    past = y[:48].copy()
    past.iloc[:43, 0] = past.iloc[40:, 3] = np.nan
    model = bw.AdditiveModel(Season("year", shared=True) + Linear() + Events())
    with unchecked():
        return model.fit(past, offers, **SHORT), y, truth, offers


def test_a_new_shop_borrows_the_season_and_an_effect_that_it_never_saw(shops):
    fit, y, _, offers = shops
    ahead = fit.forecast(12, offers)
    assert ahead.estimate.dims == ("time", "channel") and list(ahead.channel) == list(SIZES.index)
    assert_covers(ahead, y[48:])
    assert (abs(ahead["median"] - y[48:].to_numpy()) < 0.06 * SIZES.to_numpy()).all()
    effects = fit.coefficients().sel(term="offer").isel(time=0)
    assert_covers(effects, 0.2 * SIZES)
    assert_allclose(fit.response("offer").estimate.sel(lag=0), effects.estimate)


def test_components_add_up_and_gaps_are_filled(shops):
    fit, y, truth, _ = shops
    parts, fitted, filled = fit.components(), fit.fitted(), fit.imputed()
    assert list(parts.component) == ["intercept", "linear", "events", "year"]
    assert_allclose(parts.estimate.sum("component"), fitted.estimate, rtol=1e-6)
    assert_covers(fitted, truth[:48])
    gaps = filled.filled.to_numpy()
    assert gaps.sum() == 51
    assert_array_equal(filled.estimate.to_numpy()[~gaps], y[:48].to_numpy()[~gaps])
    assert_covers(
        filled.sel(channel="ended")[["estimate", "sd"]].isel(time=slice(40, None)),
        y["ended"][40:48],
    )
    assert_covers(fit.noise(), 0.01 * SIZES)
    assert [(e.channel, e.kind, e.start) for e in fit.events().itertuples()] == [
        ("huge", "shift", MONTHS[30])
    ]


def test_sums_are_those_of_the_same_draws_however_they_are_asked_for(shops):
    fit, y, _, offers = shops
    each = fit.forecast(6, offers, keep_draws=True)
    old = each.draws.sel(channel=["tiny", "ended"]).sum("channel")
    for groups in (
        {"old": ["tiny", "ended"]},
        pd.Series("old", ["tiny", "ended"]),
        lambda name: "old" if name in ("tiny", "ended") else "other",
    ):
        found = fit.forecast(6, offers, groups=groups, keep_draws=True).sel(channel="old")
        assert_allclose(found.draws, old)
    total = fit.forecast(6, offers, groups="total").sel(channel="total")
    assert_allclose(total.estimate, each.estimate.sum("channel"))
    impact = fit.impact(y[48:54] + 1, offers, groups="total").sel(channel="total")
    assert_allclose(impact.estimate, (y[48:54] + 1).sum(axis=1) - total.estimate)
    with pytest.raises(bw.InputError, match="no series 'old'"):
        fit.forecast(6, offers, groups={"all": ["old"]})


def test_a_saved_or_pickled_fit_answers_alike(shops, tmp_path):
    fit, _, _, offers = shops
    fit.save(tmp_path / "fit.nc")
    for other in bw.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit)):
        xr.testing.assert_identical(other.forecast(3, offers), fit.forecast(3, offers))
        assert other.summary() == fit.summary()


def test_plots_name_their_series(shops):
    fit, y, _, offers = shops
    for figure in fit.plot(), fit.plot_forecast(6, offers), fit.plot_forecast():
        assert [axes.get_ylabel() for axes in figure.axes] == ["total", *SIZES.index]
    assert len(fit.plot(channels="tiny").axes) == 1
    assert [a.get_ylabel() for a in fit.plot_components("new").axes] == [
        "new",
        "linear",
        "events",
        "year",
    ]
    assert len(fit.plot_events("huge").axes[0].texts) == 1
    assert len(fit.plot_response("offer").axes[0].get_legend().texts) == 4
    assert fit.plot_impact(y[48:], offers).axes[0].get_ylabel() == "total"
    plt.close("all")


def test_the_trace_is_that_of_the_model_and_gives_the_same_predictor(shops):
    fit = shops[0]
    model, trace, whole = fit.pymc_model, posterior_of(fit.idata), fit.to_arviz()
    assert set(trace) == {variable.name for variable in model.free_RVs}
    point = {variable: trace[variable.name].to_numpy()[1, 5] for variable in model.free_RVs}
    found = model["series0::predictor"].eval(point, mode=PYTHON_MODE, on_unused_input="ignore")
    assert_allclose(found, whole.posterior["predictor"].sel(channel="new")[1, 5], rtol=1e-6)
    assert whole.log_likelihood["y"].sizes["cell"] == 4 * 48 - 51


def test_an_update_takes_the_new_rows_of_some_series(shops):
    fit, y, _, offers = shops
    with unchecked():
        later = replace(fit, sampling=replace(fit.sampling, draws=8, tune=8)).update(
            y[["new", "huge"]][48:52], offers
        )
    assert_array_equal(later.y.values[48:, [0, 2]], y[["new", "huge"]][48:52])
    assert np.isnan(later.y.values[48:, [1, 3]]).all()
    assert later.forecast(1, offers).indexes["time"][0] == MONTHS[52]


@pytest.mark.long
@pytest.mark.parametrize("kind", ["noise", "walk"])
def test_the_total_of_series_that_move_together_has_the_right_band(kind, rng):
    shocks = np.sqrt(0.8) * rng.normal(size=(200, 1)) + np.sqrt(0.2) * rng.normal(size=(200, 5))
    y, steps = (shocks, 1) if kind == "noise" else (shocks.cumsum(axis=0), 4)
    fit = bw.AdditiveModel(Trend()).fit(20 + y, **SHORT)
    found = fit.forecast(4, groups="total").sd[-1] / np.sqrt(steps * (25 * 0.8 + 5 * 0.2))
    # The errors are those of an sd from 200 rows and from 120 paths. Independence would give 0.49.
    assert_within(np.log(found), 0, np.sqrt(1 / 400 + 1 / 240))


def noise_with_a_common_part(rng):
    """Of sd one, for 60 months of eight series."""
    return 0.6 * rng.normal(size=(60, 1)) + 0.8 * rng.normal(size=(60, 8))


@pytest.mark.long
@pytest.mark.parametrize(
    ("terms", "change", "events"),
    [
        (Trend() + Events(), -30.0 * (np.arange(60) == 20), [("outlier", 20)]),
        (Trend() + Events(), -30.0 * (np.arange(60) // 10 == 3), [("shift", 30), ("shift", 40)]),
        (Events(), 20.0 * (np.arange(60) >= 25), [("shift", 25)]),
    ],
)
def test_an_event_that_strikes_all_series_is_listed_and_is_no_noise(terms, change, events, rng):
    strengths = np.linspace(0.7, 1.3, 8)
    y = pd.DataFrame(100 + np.outer(change, strengths) + noise_with_a_common_part(rng), MONTHS)
    with unchecked():
        fit = bw.AdditiveModel(terms).fit(y, **SHORT)
    found = fit.events().query("abs(estimate) > 10")
    assert list(zip(found.kind, found.start, strict=True)) == [
        (kind, MONTHS[row]) for kind, row in events for _ in strengths
    ]
    assert_covers(fit.noise(), 1.0)
    assert_covers(fit.fitted(), 100 + np.outer(change, strengths))
    assert (fit.noise().sd < 0.2).all()


@pytest.mark.long
def test_a_common_leap_in_the_last_row_may_last_or_not(rng):
    y = 100 + noise_with_a_common_part(rng)
    y[-1] -= 30
    with unchecked():
        fit = bw.AdditiveModel(Trend() + Events()).fit(y, **SHORT | {"draws": 150})
    ahead = fit.forecast(1)
    assert (ahead.lower < 75).all() and (ahead.upper > 98).all()


def test_a_function_that_all_series_have_is_no_common_noise(rng):
    wave = 8 * np.sin(np.arange(60) / 5)[:, None]
    with unchecked():
        fit = bw.AdditiveModel(Wavelet()).fit(100 + wave + noise_with_a_common_part(rng), **SHORT)
    assert_covers(fit.noise(), 1.0)
    assert np.sqrt(np.mean((fit.fitted().estimate - 100 - wave) ** 2)) < 0.6


def test_a_gap_is_filled_from_the_others_memory(rng):
    common = lfilter([1], [1, -0.95], rng.normal(size=150))
    y = 10 + common[:, None] + rng.normal(0, 0.3, (150, 3))
    y[60:90, 0] = np.nan
    filled = bw.AdditiveModel(Memory(levels=1, shared=True)).fit(y, **SHORT).imputed()
    assert np.sqrt(np.mean((filled.estimate[60:90, 0] - 10 - common[60:90]) ** 2)) < 0.4


@pytest.mark.parametrize("family", ["student", "gamma", "negative_binomial", "bernoulli"])
def test_every_kind_of_family_finds_a_shared_season(family, rng):
    wave = np.tile([1.0, 0, -1, 0], 20)[:, None] + np.zeros(3)
    rate = np.exp(wave + np.array([0, 3, 6]))
    y = {
        "student": 20 + wave + 0.3 * rng.standard_t(4, wave.shape),
        "gamma": rng.gamma(20, rate / 20),
        "negative_binomial": rng.poisson(rng.gamma(20, rate / 20)),
        "bernoulli": 1.0 * (rng.logistic(size=wave.shape) < wave),
    }[family]
    with unchecked():
        fit = bw.AdditiveModel(Season(4, shared=True), family=family).fit(y, **SHORT)
    assert_covers(fit.components().sel(component="season"), wave)
    assert (fit.components().sd.sel(component="season") < 0.6).all()
    assert fit.forecast(2).sizes == {"time": 2, "channel": 3}


TABLE = pd.DataFrame(np.random.default_rng(0).normal(5, 1, (60, 2)), MONTHS, ["a", "b"])
OWN_X = {name: TABLE[[name]].set_axis(["p"], axis=1) ** 2 for name in TABLE}


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (
            lambda: bw.AdditiveModel(Trend(), scale=Wavelet(shared=True)).fit(TABLE),
            "size of its own",
        ),
        (lambda: bw.AdditiveModel(Varying(shared=True)).fit(TABLE, OWN_X), "common to all"),
        (lambda: bw.AdditiveModel(Packets()).fit(TABLE, {"a": OWN_X["a"]}), "none for 'b'"),
        (lambda: bw.AdditiveModel(Trend(), family="poisson").fit(TABLE), "channel 'a'"),
        (lambda: bw.AdditiveModel(Trend()).fit(TABLE, engine="pymc"), "one series"),
        (lambda: bw.AdditiveModel(Trend()).fit(TABLE, model=object()), "edited model"),
        (lambda: bw.AdditiveModel(Trend() + Trend(shared=True)).fit(TABLE["a"]), "twice"),
        (lambda: bw.AdditiveModel(Trend()).fit(np.ones((2000, 900))), "pool="),
        (lambda: bw.Forecaster(family="counts").fit(TABLE), "fit_many"),
    ],
)
def test_what_cannot_be_pooled_is_refused_with_its_cause(use, cause):
    with pytest.raises(bw.InputError, match=cause):
        use()
