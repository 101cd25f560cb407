"""The collapsed moves on several functions, against dense algebra and enumeration."""

from itertools import product

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import betaln, softmax

from bayeswave.samplers import tableau, tree_moves, tree_prior
from bayeswave.samplers.varying import VaryingFunctions
from tests.helpers import assert_within, effective_draws


def log_evidence(gram, moment, variances, inside):
    precision = gram[np.ix_(inside, inside)] + np.diag(1 / variances[inside])
    fit = moment[inside] @ np.linalg.solve(precision, moment[inside])
    return (fit - np.linalg.slogdet(precision * variances[inside])[1]) / 2


@given(st.lists(st.lists(st.integers(0, 7), min_size=1, unique=True), min_size=1, max_size=6))
def test_any_flips_change_the_evidence_as_dense_algebra_says(moves):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(30, 8)) + 2 * rng.normal(size=(30, 1))
    gram = design.T @ design
    moment = design.T @ rng.normal(size=30)
    variances = rng.gamma(2, size=8)
    table, size, inside = tableau.empty_model(gram, moment, 3.0), 0, np.zeros(8, bool)
    for chosen in map(np.array, moves):
        gain = tableau.log_bayes_factor(
            table, size, chosen, len(chosen), variances, np.empty((9, 8))
        )
        before = log_evidence(3 * gram, 3 * moment, variances, inside)
        inside[chosen] ^= True
        after = log_evidence(3 * gram, 3 * moment, variances, inside)
        assert_allclose(gain, after - before, atol=1e-8)
        for j in chosen:
            size = tableau.flip(table, size, j, variances[j])


def test_indicators_follow_their_enumerated_posterior(rng):
    # Two functions of a root and two children, whose twins are nearly the same columns.
    level, parent = np.array([1, 0, 0, 3, 2, 2]), np.array([-2, 0, 0, -2, 3, 3])
    tree = tree_prior.Tree.of(level, parent, [[0.5, 2.0], [1.0, 1.0]], 1.0)
    design = np.tile(rng.normal(size=(20, 4)), 2) + 0.3 * rng.normal(size=(20, 8))
    gram, moment = design.T @ design, design.T @ (design[:, 1:3].sum(1) / 2 + rng.normal(size=20))
    columns, variances = np.array([1, 2, 3, 5, 6, 7]), np.full(8, 0.5)
    layout = tree_moves.DetailLayout(columns, np.ones(6, bool), 2)
    states, logs = np.array(list(product([0, 1], repeat=6)), "i1"), []
    for state in states:
        counts, inside = tree_prior.count_states(tree, state), np.zeros(8, bool)
        inside[columns] = state
        logs.append(betaln(*counts.T).sum() + log_evidence(gram, moment, variances, inside))
    table, size, included = tableau.empty_model(gram, moment, 1.0), 0, np.zeros(6, "i1")
    visits = np.zeros((40_000, 64))
    for visit in visits:
        size = tree_moves.move_indicators(
            tree, table, size, included, layout, variances, rng.random() < 0.5, rng
        )
        visit[included @ 2 ** np.arange(5, -1, -1)] = 1
    # A rare state's count is not normal, so its variance gets that of one more visit.
    exact, count = softmax(logs), effective_draws([visits])
    visited = visits.any(axis=0)
    count[~visited] = count[visited].min()
    assert_within(visits.mean(axis=0), exact, np.sqrt((exact * (1 - exact) + 1 / count) / count))


def test_copied_regressors_give_finite_draws(rng):
    functions, x = VaryingFunctions(64, 4, "sym4", 0, np.ones(2)), rng.normal(size=64)
    gram, moment = functions.moments(np.arange(64), np.array([x, x]), 2 * x, np.ones(64))
    state = functions.start(rng)
    for _ in range(200):
        functions.update(state, (gram, moment, 1e8), np.ones(2), rng)
    assert_allclose(state["constant"].sum(), 2, atol=1e-3)
