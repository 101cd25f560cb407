"""A transfer function with ``ar=1``, two correlated inputs and gaps.

There is no intercept: with one the model centres the data, so its prior cannot be pinned.
"""

from functools import partial

import numpy as np
from scipy import stats

import bayeswave as bw
from bayeswave.transfer.kernel import TransferKernel
from tests.calibration.ranking import Problem
from tests.calibration.simulation import (
    FIXED,
    explodes,
    noise_sd,
    prior_draws,
    tree_quantities,
    with_gaps,
)

X = np.c_[FIXED[0], FIXED[0] + FIXED[1] / 2]
GAPS = [12, 40, 41]
#: `ar_sd` keeps most series stable.
PRIORS = {"ar_sd": 0.4, "input_sd": 1, "variation": 0.3, "noise_scale": 0.5}


def build_kernel(y, noise, wavelet, prior_error=1.0):
    """The noise may also be ``"student"``."""
    noise, family = ("white", noise) if noise == "student" else (noise, "normal")
    priors = PRIORS | {"variation": PRIORS["variation"] * prior_error}
    terms = bw.TimeVaryingTransfer(ar=1, intercept=False)._read(X, y)
    return TransferKernel(
        terms, resolution=3, noise=noise, priors=priors, wavelet=wavelet, shift=1, family=family
    )


def problems(noise, wavelet, rng, prior_error):
    """The model conditions on the first row and on each row after a gap, so those stay fixed."""
    blank = with_gaps(FIXED[2], GAPS)
    template = build_kernel(blank, noise, wavelet)
    for truth in prior_draws(template, rng, observed=False):
        y = blank.copy()
        count, freedom = len(template.rows), truth.get("freedom")
        shocks = rng.standard_normal(count) if freedom is None else rng.standard_t(freedom, count)
        shocks *= noise_sd(template, truth)
        functions = coefficient_functions(template, truth)
        for t, coefficients, shock in zip(template.rows, functions.T, shocks, strict=True):
            y[t] = coefficients[0] * y[t - 1] + coefficients[1:] @ X[t] + shock
        if not explodes(y):
            kernel = build_kernel(y, noise, wavelet, prior_error)
            yield Problem(truth, kernel, partial(derive, kernel, y))


def coefficient_functions(kernel, variables):
    """The coefficients over (..., term, fitted row)."""
    grid = kernel.functions.values(variables["constant"], variables["included"] * variables["slab"])
    left, right, share = kernel.places
    return (1 - share) * grid[..., left] + share * grid[..., right]


def derive(kernel, y, variables):
    rows = kernel.rows
    functions = coefficient_functions(kernel, variables)
    fitted = np.sum(functions * np.c_[y[rows - 1], X[rows]].T, axis=1)
    sd = noise_sd(kernel, variables)
    return tree_quantities(variables) | {
        "ar function": functions[:, 0],
        "input functions": functions[:, 1:],
        "fitted values": fitted,
        "log likelihood": stats.norm.logpdf(y[rows], fitted, sd).sum(axis=1),
    }
