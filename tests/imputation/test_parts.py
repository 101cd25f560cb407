"""The parts of the imputer's sampler, each beside a slow twin or a closed form."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

from bayeswave.imputation.baseline import normal_equations
from bayeswave.imputation.bounds import find_bounds
from bayeswave.imputation.censored_regression import censored_regression
from bayeswave.imputation.conditioning import (
    FIRST_ROW_SD,
    PiecewiseAutoregression,
    draw_depths,
    draw_faults,
    draw_gaps,
)
from bayeswave.imputation.links import ChannelLink
from bayeswave.imputation.meters import fill_readings, rows_that_fill
from bayeswave.imputation.segments import BlockSums, SegmentPrior, log_evidences, running_sums
from tests.calibration import imputer
from tests.helpers import assert_mean_close, interpreted, model_values

#: The errors x[t] - x[t - 1] / 2 of three rows are standard normal.
HALVING = PiecewiseAutoregression(
    np.array([1, -0.5]).reshape(1, 2, 1, 1), np.zeros((1, 1)), np.array([3]), np.zeros((3, 1))
)
#: The middle row's distribution between the values 1 and 2.
MIDDLE = stats.norm(1.5 / 1.25, 1.25**-0.5)


@pytest.fixture
def equations(rng):
    return PiecewiseAutoregression(
        rng.normal(size=(2, 3, 2, 2)),
        rng.normal(size=(2, 2)),
        np.array([7, 12]),
        rng.random((12, 2)),
    )


def slow_errors(x, equations):
    """Every standard normal of the model, those of the restraint too."""
    taps, constants, _, restraint = equations
    rows = [
        constants[int(t >= 7)] + sum(x[max(t - k, 0)] @ taps[int(t >= 7), k] for k in range(3))
        for t in range(1, 12)
    ]
    return np.r_[np.ravel(rows), np.ravel(x * np.sqrt(restraint))]


def test_banded_conditioning_equals_the_dense_one(rng, equations):
    x = rng.normal(size=(12, 2))
    gaps, normals = np.array([0, 3, 4, 5, 6, 15, 23]), rng.normal(size=7)

    def errors(values):
        full = x.copy()
        full.ravel()[gaps] = values
        return slow_errors(full, equations)

    design = np.array([errors(unit) - errors(0 * unit) for unit in np.eye(7)]).T
    mean = -np.linalg.lstsq(design, errors(np.zeros(7)))[0]
    expected = mean + np.linalg.solve(np.linalg.cholesky(design.T @ design).T, normals)
    assert_allclose(draw_gaps(x, gaps, equations, normals), expected)


def test_a_baselines_normal_equations_equal_the_dense_ones(rng, equations):
    x, regressors = rng.normal(size=(12, 2)), rng.normal(size=(12, 3))
    errors = slow_errors(x, equations)
    design = np.array(
        [errors - slow_errors(x - np.outer(own, [0, 1]), equations) for own in regressors.T]
    )
    information, scores = normal_equations(x, 1, regressors, equations)
    assert_allclose(information, design @ design.T)
    assert_allclose(scores, design @ errors)


def test_a_segments_evidence_is_a_multivariate_t(rng):
    table, ends = rng.normal(size=(9, 5)), np.array([0, 4, 9])
    ridge, noise = rng.uniform(1, 9, 5), np.array([0.7, 1.8])
    prior = SegmentPrior(rng.normal(size=(2, 5)), ridge, noise, 6.0, np.zeros(2))
    found = log_evidences(BlockSums(running_sums(table, ends), ends, np.ones(1, "i1")), prior)
    for rows, value in zip((table[:4], table[4:]), found, strict=True):
        expected = 0
        for p, own in enumerate((3, 4)):
            before = rows[:, :own]
            shape = noise[p] * (np.eye(len(rows)) + before / ridge[:own] @ before.T)
            law = stats.multivariate_t(before @ prior.centre[p, :own], shape, df=6)
            expected += law.logpdf(rows[:, own])
        assert value == pytest.approx(expected)


def test_the_pymc_model_has_the_kernels_density(rng):
    table, sides = imputer.PILOT[: imputer.ROWS].copy(), np.zeros((imputer.ROWS, 2))
    table.flat[imputer.GAPS], table[20, 0], sides[[30, 31], 1] = np.nan, 40.0, -1
    kernel = imputer.build_kernel(table, sides=sides, suspects=[40, 51], penalises_gaps=True)
    design, state = kernel.design, kernel.start(rng)
    kernel.step(state, rng)
    state["change"][:] = 1, 0
    assert state["fault"].tolist() == [1, 0]

    model = kernel.model({})
    point = model_values(
        model, xr.Dataset({k: (dims, state[k]) for k, dims in kernel.dims.items()})
    )
    unseen = [model[name] for name in ("x", "gap_values", "depths", "true_values")]
    with interpreted():
        found = sum(
            own.sum() for own in model.compile_logp(unseen, jacobian=False, sum=False)(point)
        )

    is_exact = ~np.isnan(table) & (sides == 0)
    expected = imputer.log_evidence(design, state) - np.log(imputer.SPREAD[is_exact]).sum()
    expected += (imputer.ROWS - 1) * np.log(np.diag(design.coordinates.whitener)[-2:]).sum()
    without_equation = np.r_[design.deviations(state)[0], state["true_values"][1]]
    expected += (
        stats.norm.logpdf(without_equation, 0, FIRST_ROW_SD).sum() + design.fault_log_density[0]
    )
    expected -= np.sum(state["gap_values"][1:] ** 2) / (2 * 3**2 * 32)
    assert found == pytest.approx(expected)


def test_a_censored_value_has_its_truncated_normal(rng):
    x, depths, draws = np.array([[1.0], [-1.0], [2.0]]), np.ones(1), []
    for _ in range(2000):
        draw_depths(x, np.array([1]), np.array([-1.0]), depths, HALVING, rng)
        draws.append(x[1, 0])
    assert x[1, 0] == pytest.approx(-depths[0])
    assert_mean_close(np.array([draws]), MIDDLE.expect(ub=0, conditional=True))


def test_a_fault_has_its_posterior_odds(rng):
    x, faults, values = np.array([[1.0], [4.0], [2.0]]), [], []
    for _ in range(2000):
        faults += [*draw_faults(x, np.array([1]), np.array([4.0]), np.log([0.01]), HALVING, rng)]
        values.append(x[1, 0])
    chance = 0.01 / (0.01 + MIDDLE.pdf(4))
    assert_mean_close(np.array([faults], float), chance)
    assert_mean_close(np.array([values]), chance * MIDDLE.mean() + (1 - chance) * 4)


def test_censored_regression_finds_tobins_estimate(rng):
    columns = np.column_stack([np.ones(400), rng.normal(size=400)])
    y = np.clip(columns @ [-0.3, 0.8] + 0.6 * rng.normal(size=400), 0, 1.2)
    sides = 1 * (y == 1.2) - (y == 0)

    def loss(point):
        law = stats.norm(columns @ point[:2], np.exp(point[2]))
        return -np.choose(sides + 1, [law.logcdf(y), law.logpdf(y), law.logsf(y)]).sum()

    best, found = optimize.minimize(loss, np.zeros(3)).x, censored_regression(columns, y, sides)
    # The prior is worth one row among 400.
    assert_allclose([*found.coefficients, found.sd], [*best[:2], np.exp(best[2])], atol=0.01)


@given(st.integers(0, 10_000), st.floats(-3, 1.5), st.integers(0, 4))
def test_a_link_gives_back_the_values_and_keeps_its_floor(seed, floor, which):
    x = np.maximum(np.random.default_rng(seed).normal(size=200) - floor, 0) ** 2
    link = ChannelLink(*find_bounds(x)).fitted_to(x)
    link = [link, *link.curved_alternatives(x)][-which]
    assert_allclose(link.from_latent(link.to_latent(x)[None])[0], x, atol=1e-7 * x.max())
    assert link.from_latent(np.full((1, 1), -1e3)).item() == 0
    within = np.random.default_rng(seed).uniform(link.knots[0], link.knots[-1], 5)
    at = np.r_[within, link.knots[0] - 1, link.knots[-1] + 1]
    slope = (link.to_latent(at + 1e-8) - link.to_latent(at)) / 1e-8
    assert_allclose(link.log_slope(at), np.log(slope), atol=1e-3)


def test_ties_make_a_bound_only_if_rounding_does_not_explain_them(rng):
    x = rng.normal(50, 10, 2000)
    assert find_bounds(np.minimum(x, 70))[1].chance > 0.999
    assert find_bounds(np.minimum(x, 60).round())[1].chance > 0.999
    assert find_bounds(x.round(-1))[1].chance < 0.1
    assert find_bounds(x)[1].chance == 0


@given(st.lists(st.booleans(), min_size=3, max_size=30), st.integers(0, 10_000))
def test_a_meters_true_increments_give_back_its_readings(missing, seed):
    missing = np.array([*missing, True, False])[:: 1 if seed % 2 else -1]
    increments = np.random.default_rng(seed).exponential(size=len(missing))
    readings = np.where(missing, np.nan, increments.cumsum())
    filled = fill_readings(readings, increments[None, rows_that_fill(readings)])
    assert_allclose(filled[0], increments.cumsum()[missing])
