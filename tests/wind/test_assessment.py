import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayeswave as bw
from bayeswave.packet_regression.persistence import Persistence
from bayeswave.wind.distribution import SpeedDistribution, histogram
from bayeswave.wind.synthesis import veered
from tests.wind.sites import BRIEF, YEAR, ar1, site

pytestmark = pytest.mark.filterwarnings("ignore::bayeswave.ConvergenceWarning")
X, DIRECTION, Y = site(5)
CURVE = pd.Series([0, 2000, 2000], [3, 13, 25])


def energy(speeds):
    return 8766 * np.interp(speeds, CURVE.index, CURVE, 0, 0).mean()


@pytest.fixture(scope="module", params=["bayes", "ols", "variance_ratio"])
def fit(request):
    kind = (
        bw.PacketRegression(levels=1)
        if request.param == "bayes"
        else bw.SectorRegression(method=request.param)
    )
    return kind.fit(X, Y[:YEAR], DIRECTION, **BRIEF)


def test_the_series_has_the_sites_energy_and_memory_and_its_measurements(fit):
    found = fit.long_term_series(X, DIRECTION, keep_draws=2)
    series = found.series.to_series()
    assert series[:YEAR].equals(Y[:YEAR].rename("series").rename_axis("time"))
    assert series[YEAR:].mean() == pytest.approx(
        float(fit.predict(X, DIRECTION).estimate[YEAR:].mean()), rel=2e-3
    )
    assert found.measured.sum() == YEAR and found.draws.shape == (1, 2, len(X))
    # A year of this noise knows the mean to 0.4%, and so the energy to 0.7%.
    assert energy(series) == pytest.approx(energy(Y), rel=0.02)
    assert series.std() == pytest.approx(Y.std(), rel=0.02)
    assert series.autocorr() == pytest.approx(Y.autocorr(), abs=0.01)


def test_predictive_draws_count_the_scatter_once(fit):
    draws = fit.predict(X, DIRECTION, keep_draws=4).draws.values[0]
    assert draws.std() == pytest.approx(Y.std(), rel=0.03)
    assert pd.Series(draws[0]).autocorr() == pytest.approx(Y.autocorr(), abs=0.02)


def test_the_resource_holds_the_truth(fit, tmp_path):
    resource = fit.wind_resource(X, DIRECTION, site_direction=(DIRECTION[:YEAR] + 30) % 360)
    for answer, truth in ((resource.mean(), Y.mean()), (resource.energy(CURVE), energy(Y))):
        assert abs(answer.estimate - truth) < 3 * answer.sd < 0.06 * truth
    scale, shape = resource.weibull().estimate.values
    assert scale**3 * special.gamma(1 + 3 / shape) == pytest.approx((Y**3).mean(), rel=0.04)
    table = resource.frequency_table().estimate
    sector = ((DIRECTION + 45) % 360 // 30).value_counts(normalize=True).sort_index()
    assert_allclose(table.sum("speed"), sector, atol=1e-3)
    resource.to_tab(tmp_path / "site.tab", height=80)
    lines = (tmp_path / "site.tab").read_text().splitlines()
    rows = np.loadtxt(lines[4:])
    assert lines[2].split() == ["12", "1.00", "0.00"] and float(lines[1].split()[2]) == 80
    assert_allclose(rows[:, 1:] * np.loadtxt(lines[3:4]) / 1e5, table, atol=1e-5)
    assert resource.plot_rose().axes and fit.plot_scatter().axes and fit.plot_profiles().axes


@pytest.mark.parametrize(("step", "sectors"), [(10, 16), (22.5, 12), (45, 12), (1, 16)])
def test_rounded_directions_give_a_uniform_rose(step, sectors):
    exact = np.arange(len(X)) * 137.507764 % 360
    direction = pd.Series((np.round(exact / step) * step).round(), X.index)
    fit = bw.SectorRegression().fit(X, Y[:YEAR], direction, seed=0)
    resource = fit.wind_resource(X, direction, sectors=sectors)
    # Points of 22.5 degrees that are written as whole degrees lie up to half a degree off.
    assert_allclose(resource.weibull(by_sector=True).frequency, 1 / sectors, atol=1 / 360)


def test_a_tab_file_keeps_to_its_format(tmp_path):
    fit = bw.SectorRegression().fit(X, Y[:YEAR], DIRECTION, seed=0)
    with pytest.warns(bw.DataWarning, match="36 sectors"):
        resource = fit.wind_resource(X, DIRECTION, sectors=108)
        resource.to_tab(tmp_path / "site.tab", height=80, longitude=350)
    lines = (tmp_path / "site.tab").read_text().splitlines()
    assert float(lines[1].split()[1]) == -10 and lines[2].split()[0] == "36"
    direct = fit.wind_resource(X, DIRECTION, sectors=36).weibull(by_sector=True).frequency
    assert_allclose(np.loadtxt(lines[3:4]) / 100, direct, atol=1e-4)


def test_the_held_out_error_is_the_noise(fit):
    table = fit.held_out()
    assert table["rmse"].iloc[1] == pytest.approx(1.2, rel=0.05)
    assert table["rmse"].iloc[0] < 1.3 and table["rmse"].iloc[2] == pytest.approx(Y.std(), rel=0.1)
    assert table["coverage"].iloc[0] == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize("shape", [1.5, 2.0, 3.2])
def test_a_weibull_sample_gives_its_parameters(shape):
    speeds = stats.weibull_min.ppf((np.arange(50_000) + 0.5) / 50_000, shape, scale=8)
    shares = histogram(speeds, np.full(50_000, 1 / 50_000), np.zeros(50_000, int), 1)
    found = SpeedDistribution(shares[None], np.ones(1)).weibull(speeds.mean(keepdims=True))
    assert_allclose(np.ravel(found), [8, shape], rtol=2e-3)


@pytest.mark.parametrize("every", [1, 3])
def test_persistence_finds_two_time_scales(rng, every):
    noise = 0.8 * ar1(200_000, 0.7, rng) + 0.6 * ar1(200_000, 0.98, rng)
    found, lags = (
        Persistence.of(np.where(np.arange(200_000) % every, np.nan, noise)),
        np.array([3, 24]),
    )
    truth = 0.64 * 0.7**lags + 0.36 * 0.98**lags
    assert_allclose(found.shares @ found.correlations[:, None] ** lags, truth, atol=0.03)


@pytest.mark.long
@pytest.mark.parametrize("every", [3, 24, "half"])
def test_a_sparse_target_keeps_its_coverage(every):
    hits = []
    for seed in range(30):
        x, direction, y = site(2, seed)
        halves = np.random.default_rng(seed).random(YEAR) < 0.5
        sparse = y[:YEAR].where(halves if every == "half" else np.arange(YEAR) % every == 0)
        fit = bw.SectorRegression(sectors=4).fit(x, sparse, direction, seed=0, draws=200)
        mean = fit.long_term_mean(x, direction)
        hits.append(mean.lower < y.mean() < mean.upper)
    assert sum(hits) >= stats.binom.ppf(0.01, 30, 0.9)


def seasonal(years):
    x, direction, _ = site(years, start="2020-10")
    x *= 1 + 0.25 * np.cos(2 * np.pi * x.index.day_of_year / 365.25)
    return x, direction, 1 + 0.9 * x + np.random.default_rng(1).uniform(-0.5, 0.5, len(x))


@pytest.mark.parametrize("estimator", [bw.PacketRegression(levels=1), bw.SectorRegression()])
def test_eighteen_months_are_balanced(estimator):
    x, direction, y = seasonal(1.5)
    fit = estimator.fit(x, y[:YEAR:3], direction, **BRIEF)
    with pytest.warns(bw.DataWarning, match="balanced=True"):
        plain = fit.long_term_mean(x, direction)
    balanced = float(fit.long_term_mean(x, direction, balanced=True).estimate)
    assert balanced == pytest.approx(y.groupby(y.index.month).mean().mean(), rel=0.005)
    assert plain.estimate > 1.03 * balanced
    assert fit.summary().facts["long-term mean"].startswith(f"{balanced:.4g}")


def test_absent_winters_are_continued_from_the_other_months():
    x, direction, y = seasonal(6)
    fit, summers = (
        bw.SectorRegression().fit(x, y[:YEAR], direction, seed=0),
        x.mask(x.index.month % 12 < 3),
    )
    with pytest.warns(bw.DataWarning, match="January, February, December"):
        plain, balanced = (
            fit.long_term_mean(summers, direction, balanced=b) for b in (False, True)
        )
    assert plain.upper < y.mean() and balanced.lower < y.mean() < balanced.upper


def test_future_years_vary_as_past_ones_did():
    x, direction, y = site(20)
    fit = bw.SectorRegression().fit(x, y[: 2 * YEAR], direction, seed=0)
    one, ten, past = (fit.long_term_mean(x, direction, years=n) for n in (1, 10, None))
    assert one.p90 < ten.p90 < past.p90
    # The prior's three years of 4% add a quarter to the sd of twenty years of 2%.
    assert 1 < one.sd / y.groupby(np.arange(len(y)) // YEAR).mean().std() < 1.5


def test_a_daily_cycle_that_the_reference_lacks():
    x, direction, y = (
        one[:4000] for one in (X, DIRECTION, Y + 0.8 + 0.8 * np.sin(np.pi * Y.index.hour / 12))
    )
    profiles = []
    for calendar in (True, False):
        estimator = bw.PacketRegression(levels=1, calendar=calendar)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("bayeswave.inference.fit.checks_wanted", lambda: False)
            fit = estimator.fit(x, y[:2000], direction, **BRIEF)
        errors = (fit.predict(x, direction).estimate.to_series() - y)[2000:]
        profiles.append(errors.groupby(errors.index.hour).mean().std())
    assert profiles[0] < 0.2 and profiles[1] > 0.5


def test_a_power_curve_with_its_columns_swapped():
    resource = (
        bw.SectorRegression().fit(X[:YEAR], Y[:YEAR], DIRECTION).wind_resource(X[:YEAR], DIRECTION)
    )
    with pytest.raises(bw.InputError, match="speed first"):
        resource.energy([[0, 3], [2000, 13]])


def test_a_vane_that_never_overlaps_the_references_is_refused(rng):
    with pytest.raises(bw.InputError, match="veer between them is unknown"):
        veered(np.array([10.0, np.nan]), np.array([np.nan, 20.0]), rng)
