"""What the samplers' simulations share."""

import warnings

import numpy as np

from bayeswave.core.stack import pm, pytensor
from tests.helpers import interpreted, short_chains

#: Standard normal series that serve as inputs, and as data where only the shape matters.
FIXED = np.random.default_rng(0).normal(size=(4, 64))
#: Priors with heavy tails give some explosive series, whose cross-products lose all precision.
LARGEST_VALUE = 1e3
#: Each call of `pm.draw` builds a function, which costs about as much as this many draws.
BATCH = 50


def prior_draws(kernel, rng, *, observed=True):
    """Draws without end from the kernel's ``pm.Model``, which holds it to the model it claims."""
    model = kernel.model({})
    variables = model.free_RVs + (model.observed_RVs if observed else [])
    names = [variable.name for variable in variables]
    while True:
        with interpreted():
            batch = pm.draw(variables, BATCH, random_seed=rng, mode=pytensor.config.mode)
        for values in zip(*batch, strict=True):
            yield dict(zip(names, values, strict=True))


def template_fit(estimator, *data):
    """A fit of one draw, made for the design that it settles. Its series are unrelated noise."""
    with short_chains(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A line on the reference")
        return estimator.fit(*data, seed=0, engine="direct", draws=1, tune=0, chains=1)


def with_gaps(values, gaps):
    """A copy with NaN at these flat positions."""
    values = np.array(values, dtype=float)
    values.flat[gaps] = np.nan
    return values


def explodes(observed):
    """Whether to skip a data set. A choice by the observed data alone leaves the ranks uniform."""
    return np.nanmax(np.abs(observed)) > LARGEST_VALUE


def noise_sd(kernel, variables):
    """The noise's sd over (..., value), from `noise_variance` and any `noise_steps`."""
    sd = np.sqrt(variables["noise_variance"])[..., None]
    if "noise_steps" not in variables:
        return sd
    return sd * np.exp(kernel.knots.log_sd(variables["noise_steps"]))


def tree_quantities(variables):
    """What is ranked of a tree prior. The samplers keep sparsities off 0 and 1; so must truth."""
    return {
        "sparsity": np.clip(variables["sparsity"], 1e-12, 1 - 1e-12),
        "details": variables["included"] * variables["slab"],
    }
