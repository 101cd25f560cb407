"""A plain ``pm.sample()`` on a term gives the posterior that enumeration gives."""

from itertools import product

import numpy as np
import pytest
from scipy import special, stats

import bayeswave as bw
from bayeswave.blocks.scalar_step import slice_move
from bayeswave.blocks.surrogate_step import SurrogateStep
from bayeswave.core.stack import pm, posterior_of
from tests.helpers import assert_mean_close, interpreted

ROWS, SD, INCLUSION = 16, 0.7, 1 / 3
RUN = {
    "tune": 50,
    "chains": 1,
    "random_seed": 1,
    "progressbar": False,
    "compute_convergence_checks": False,
}
rng = np.random.default_rng(3)
PACKETS = bw.modwt(rng.normal(size=ROWS).cumsum(), levels=2, boundary="causal")
COLUMNS = stats.zscore(np.vstack([PACKETS.detail, PACKETS.smooth]), axis=1)
ETA = 0.45 * COLUMNS[1]
COUNTS, VALUES = rng.poisson(np.exp(ETA)), ETA + 0.7 * rng.standard_t(3, ROWS)
CLIPPED = np.maximum(VALUES, 0)


def poisson(eta):
    return pm.Poisson("y", pm.math.exp(eta), observed=COUNTS)


def with_potentials(eta):
    poisson(eta)
    pm.Potential("belief", -3 * eta[0] ** 2)
    pm.Potential("parsimony", -1.0 * pm.modelcontext(None)["load_included"][2])


# For each likelihood: its PyMC form, and its log density of eta over (..., row) and the indicators.
LIKELIHOODS = {
    "poisson": (poisson, lambda eta, _: stats.poisson.logpmf(COUNTS, np.exp(eta)).sum(-1)),
    "student": (
        lambda eta: pm.StudentT("y", 3, mu=eta, sigma=0.7, observed=VALUES),
        lambda eta, _: stats.t.logpdf(VALUES, 3, eta, 0.7).sum(-1),
    ),
    "negative binomial": (
        lambda eta: pm.NegativeBinomial("y", pm.math.exp(eta), 2, observed=COUNTS),
        lambda eta, _: stats.nbinom.logpmf(COUNTS, 2, 2 / (2 + np.exp(eta))).sum(-1),
    ),
    "censored": (
        lambda eta: pm.Censored("y", pm.Normal.dist(eta, 1), 0, None, observed=CLIPPED),
        lambda eta, _: np.where(
            CLIPPED > 0, stats.norm.logpdf(CLIPPED, eta), stats.norm.logcdf(0, eta)
        ).sum(-1),
    ),
    "potentials": (
        with_potentials,
        lambda eta, included: (
            stats.poisson.logpmf(COUNTS, np.exp(eta)).sum(-1) - 3 * eta[..., 0] ** 2 - included[2]
        ),
    ),
}


def enumerated(log_density):
    """Each column's chance of being in, and its mean effect: all models, each on a fine grid."""
    grid, logs, found = np.linspace(-2.5, 2.5, 35), [], []
    for included in product([0, 1], repeat=3):
        effects = np.array(list(product(*(grid if flag else [0.0] for flag in included))))
        slab = stats.norm.logpdf(effects, 0, SD) + np.log(INCLUSION * (grid[1] - grid[0]))
        prior = np.where(included, slab, np.log(1 - INCLUSION)).sum(axis=1)
        logs.append(prior + log_density(effects @ COLUMNS, included))
        found.append(np.hstack([np.tile(included, (len(effects), 1)), effects]))
    return special.softmax(np.concatenate(logs)) @ np.vstack(found)


@pytest.mark.proof
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_step_matches_enumeration(name):
    observe, log_density = LIKELIHOODS[name]
    with interpreted(), pm.Model():
        observe(bw.blocks.regression("load", PACKETS, expected_size=3 * INCLUSION, sd=SD))
        trace = pm.sample(700, **RUN)
    assert set(SurrogateStep.stats_dtypes_shapes) <= set(trace.sample_stats.data_vars)
    posterior = posterior_of(trace)
    draws = np.concatenate([posterior["load_included"], posterior["load_effect"]], axis=2)
    assert_mean_close(draws, enumerated(log_density))


def test_a_model_without_terms_keeps_pymcs_own_steps():
    with interpreted(), pm.Model() as model:
        pm.Bernoulli("coin", 0.3), pm.Normal("size")
        chosen = pm.sampling.mcmc.assign_step_methods(model)[1]
    assert {step.__name__ for step in chosen} == {"BinaryGibbsMetropolis", "NUTS"}


def test_the_slice_move_keeps_a_bounded_skewed_density():
    own, draws = np.random.default_rng(0), [1.0]
    for _ in range(4000):
        draws.append(
            slice_move(lambda x: np.log(x) - x if 0 < x < 3 else -np.inf, draws[-1], 0.1, own)
        )
    assert_mean_close(np.array(draws)[None], stats.gamma.expect(args=(2,), ub=3, conditional=True))
