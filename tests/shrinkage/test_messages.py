"""Message passing on the tree, against enumeration."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayeswave.samplers.tree_prior import SLAB_RATIOS, SLAB_WEIGHTS, Tree
from bayeswave.shrinkage import messages
from tests.helpers import assert_within

TREE = Tree.of(np.array([2, 1, 1, 0, 0, 0]), np.array([-1, 0, 0, 1, 1, 2]), 1.0, 1.0)
#: As among packets: chains within a level, whose first links have no parent that is in.
CHAINS = Tree.of(np.array([2, 1, 1, 0, 0, 0]), np.array([-2, -2, 1, -2, 3, 4]), 1.0, 1.0)
SPARSITY, VARIANCE = np.array([[0.1, 0.5], [0.2, 0.7], [0.3, 0.6]]), np.array([2.0, 5.0, 9.0])
SCORES = np.array([1.0, -2.5, 0.3, 3.0, -0.5, 1.5])


@pytest.mark.parametrize("tree", [TREE, CHAINS])
def test_likelihood_and_draws_match_enumeration(tree, rng):
    states = np.array(list(product(range(-1, 3), repeat=6)))
    inside = states >= 0
    p = SPARSITY[
        tree.level,
        np.c_[inside, np.zeros(len(states)), np.ones(len(states))].astype(int)[:, tree.parent],
    ]
    variance = 1 + inside * VARIANCE[tree.level] * np.array(SLAB_RATIOS)[states]
    prior = np.where(inside, p * np.array(SLAB_WEIGHTS)[states], 1 - p)
    joint = np.prod(prior * np.exp(-(SCORES**2) / variance / 2) / np.sqrt(variance), axis=1)

    total, evidence = messages.upward(tree, SCORES, SPARSITY, VARIANCE)
    assert_allclose(total, np.log(joint.sum()))
    draws = np.array([messages.downward(tree, evidence, SPARSITY, rng) for _ in range(30_000)])
    for component in range(-1, 3):
        exact = joint @ (states == component) / joint.sum()
        error = np.sqrt(exact * (1 - exact) / len(draws))  # the draws are independent
        assert_within(np.mean(draws == component, axis=0), exact, error)


def test_huge_coefficients_neither_overflow_nor_drop_out(rng):
    total, evidence = messages.upward(TREE, 1e9 * SCORES, SPARSITY, VARIANCE)
    assert np.isfinite(total)
    assert (messages.downward(TREE, evidence, SPARSITY, rng) == 2).all()
