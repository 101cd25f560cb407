"""Moves of a predictor's sampler that calibration seldom reaches, against closed forms."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import linalg, stats

from bayeswave.samplers.event_births import BirthTable
from bayeswave.samplers.event_proposals import propose
from bayeswave.samplers.event_spans import NEVER
from bayeswave.samplers.priors import Normal
from bayeswave.terms import Events, Linear, Memory, Trend
from bayeswave.terms.context import Context
from bayeswave.terms.covariates import frame_of
from bayeswave.terms.predictor import Predictor
from bayeswave.terms.sampler import Sampler
from bayeswave.terms.shared_move import FilteredPoint, move_together
from bayeswave.terms.term import Sum
from bayeswave.terms.tuning import Phase
from bayeswave.time.series import as_series
from tests.helpers import assert_mean_close, assert_within, limit_for_largest

ROWS, LEVEL = 9, 0.5
X = as_series(pd.DataFrame({"x": np.random.default_rng(0).normal(size=ROWS)}), "x")


def started(terms, rng, **numbers):
    """A sampler, a point of it, and its tuning."""
    frame = frame_of(X.index, X)
    settled = Sum(tuple(term._resolved(frame, None) for term in Sum.of(terms)._named()))
    predictor = Predictor(settled, Context(frame, 1.0, 0.3, False, numbers), Normal(LEVEL, 1.0))
    sampler = Sampler(predictor)
    return sampler, sampler.point_at(predictor.start(rng)), sampler.new_tuning(np.zeros(ROWS))


def without_data(sampler, point, tuning, rng, sweeps):
    """The point after each sweep, when no row has any weight."""
    unseen = sampler.plain_rows._replace(weight=np.zeros(ROWS))
    for _ in range(sweeps):
        sampler.move(point, np.zeros(ROWS), unseen, tuning, Phase(), rng)
        yield point


def assert_means(draws, truth):
    assert_mean_close(np.array(draws)[None], truth, 1e-9, limit_for_largest(len(truth)))


def test_a_trend_that_leaps_between_its_modes_keeps_its_prior(rng):
    """These priors make the two modes overlap, so that many leaps pass."""
    priors = {"trend_fading": 2.0, "trend_level_sd": 0.3, "trend_slope_sd": 0.1}
    sampler, *chain = started(Trend(), rng, **priors)
    means, sds = sampler.terms.filter_parameters.hyperparameters.T
    points = without_data(sampler, *chain, rng, 20_000)
    scores = np.array([(own.free - means) / sds for own in points])
    assert_means(np.hstack([scores, scores**2]), np.repeat([0.0, 1.0], 3))


def test_shifts_that_come_and_go_in_pairs_keep_their_prior(rng):
    sampler, *chain = started(Events(kinds=["shift"]), rng)
    sampler.terms.events.rate_prior[:] = 2e7, 8e7
    used = np.array([own.events.sizes[1] != 0 for own in without_data(sampler, *chain, rng, 8000)])
    used = used[:, sampler.terms.events.possible[1]]
    neighbours = (used[:, 1:] & used[:, :-1]).mean(axis=1)
    truth = np.r_[np.full(used.shape[1] + 1, 0.2), 0.2**2]
    assert_means(np.column_stack([used, used.mean(axis=1), neighbours]), truth)


def proposed_from(shifts, rng, count=40_000):
    """For each set of shifts: the ratio of each proposal that gives it, or zero for any other."""
    sampler, point, _ = started(Events(kinds=["shift"]), rng)
    events, spans, found = sampler.terms.events, np.zeros((4, 2), np.int64), {}
    listed = np.array([[row, NEVER] for row in shifts])
    births = BirthTable(events.class_edges, np.zeros(1))
    for k in range(count):
        log_ratio = propose(spans, listed, point.events, events.length_prior, births, True, rng)
        old, new = (
            {a for a, b in own if a != b} for own in (spans[:2].tolist(), spans[2:].tolist())
        )
        if log_ratio > -np.inf and all(end in (start, NEVER) for start, end in spans.tolist()):
            after = tuple(sorted([*set(shifts) - old, *new]))
            if after not in found:
                found[after] = np.zeros(count)
            found[after][k] = np.exp(log_ratio)
    return found


def test_the_ratio_of_a_proposal_of_shifts_is_that_of_the_way_back(rng):
    start = (3, 5)
    forth = proposed_from(start, rng)
    for end in (3,), (2, 3, 5), (3, 5, 6, 7):
        back = proposed_from(end, rng)[start]
        for one, other in ((forth[end], back > 0), (back, forth[end] > 0)):
            assert_within(one.mean(), other.mean(), np.hypot(stats.sem(one), stats.sem(other)))


def prior_covariance(sampler, point):
    """That of a predictor at the point's scales, from the formulas of its terms."""
    predictor, state = sampler.predictor, sampler.state_of(point)
    trend, memory = predictor.trend, sampler.memory
    sds = {"intercept": 1.0, trend.first_slope: trend.first_slope_sd}
    sds |= dict.fromkeys(trend.shocks.values(), 1.0) | {"linear_effect": point.regression.sd}
    state = {name: np.asarray(value) for name, value in state.items()}
    sds |= {} if memory is None else {memory.shocks: memory.shock_sd(state)}
    zero, columns = state | {name: 0 * state[name] for name in sds}, []
    for name, sd in sds.items():
        for unit in np.eye(state[name].size):
            own = zero | {name: sd * unit.reshape(state[name].shape)}
            own = {key: np.asarray(value)[None] for key, value in own.items()}
            columns.append(predictor.total(own, predictor.values(own))[0])
    return np.transpose(columns) @ columns


def test_shared_and_own_terms_are_drawn_from_their_joint_posterior(rng):
    """On so few rows the move's directions span everything, so its draws are independent."""
    terms, y, noise_sd = Trend() + Linear(), rng.normal(1, 1, (2, ROWS)), 0.1
    chains = [started(own, rng) for own in (terms + Memory(levels=2), terms, terms + Memory())]
    for sampler, point, tuning in chains:
        next(without_data(sampler, point, tuning, rng, 1))
        tuning.workspace.tuning.information[:] = np.inf
    draws = []
    for _ in range(2000):
        filtered = []
        for (sampler, point, tuning), values in zip(chains, [y[0], *y], strict=True):
            rows = sampler.plain_rows._replace(weight=np.full(ROWS, noise_sd**-2))
            sampler.filter(point, values - chains[0][1].total, rows, tuning)
            filtered.append(FilteredPoint(sampler, point, rows, tuning))
        move_together(filtered[0], filtered[1:], rng)
        draws.append(np.concatenate([point.total for _, point, _ in chains]))

    prior = linalg.block_diag(*(prior_covariance(*chain[:2]) for chain in chains))
    seen = np.kron([[1, 1, 0], [1, 0, 1]], np.eye(ROWS))
    gain = prior @ seen.T @ np.linalg.inv(seen @ prior @ seen.T + noise_sd**2 * np.eye(2 * ROWS))
    mean, variance = LEVEL + gain @ (y.ravel() - 2 * LEVEL), np.diag(prior - gain @ seen @ prior)
    assert_means(np.hstack([draws, (draws - mean) ** 2]), np.r_[mean, variance])
    for sampler, point, _ in chains:
        assert_allclose(sampler.point_at(sampler.state_of(point)).total, point.total)
