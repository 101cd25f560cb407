"""Shrinkage of a series with gaps, whose length is no power of two, under each kind of noise."""

from functools import partial

import numpy as np
from scipy import stats

from bayeswave.shrinkage.kernel import ShrinkageKernel
from tests.calibration.ranking import Problem
from tests.calibration.simulation import FIXED, noise_sd, prior_draws, tree_quantities, with_gaps

ROWS = 48
#: A lone gap, and a run long enough to hide whole coefficients.
GAPS = [3, 20, 21, 22]
PRIORS = {
    "mean": 5,
    "mean_sd": 1,
    "noise_scale": 1,
    "noise_rows": 10,
    "noise_drift": 0.4,
    "slab_scale": 2,
}


def build_kernel(y, noise, prior_error=1.0):
    priors = PRIORS | {"slab_scale": PRIORS["slab_scale"] * prior_error}
    return ShrinkageKernel(y, noise, priors, wavelet="db2", shift=1)


def problems(noise, rng, prior_error):
    complete = build_kernel(FIXED[0, :ROWS], noise)
    for truth in prior_draws(complete, rng):
        if noise == "white":
            y = truth["y"]
        else:
            y = PRIORS["mean"] + complete.basis.inverse(truth["y_coefficients"])
        observed = with_gaps(y, GAPS)
        kernel = build_kernel(observed, noise, prior_error)
        yield Problem(truth | {"gap_values": y[GAPS]}, kernel, partial(derive, kernel, observed))


def derive(kernel, observed, variables):
    tree = tree_quantities(variables)
    coefficients = np.c_[variables["mean"] * np.sqrt(ROWS), tree["details"]]
    signal = kernel.basis.inverse(coefficients.T).T
    completed = np.tile(observed, (len(signal), 1))
    completed[:, GAPS] = variables["gap_values"]
    errors = kernel.basis.forward((completed - signal).T).T
    sd = noise_sd(kernel, variables)
    return tree | {
        "signal": signal,
        "signal in gaps": signal[:, GAPS],
        "noise in gaps": (completed - signal)[:, GAPS],
        "log likelihood": stats.norm.logpdf(errors, scale=sd).sum(axis=1),
    }
