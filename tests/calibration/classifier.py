"""Two classes of a two-channel Student-t regression, on fixed features."""

from functools import partial

import numpy as np

from bayeswave.classification.features import LabelledRows
from bayeswave.classification.kernel import ClassKernel
from bayeswave.samplers import student
from tests.calibration.ranking import Problem
from tests.calibration.simulation import FIXED, prior_draws

ROWS = 40
FEATURES = np.c_[FIXED[:2, :ROWS].T, np.ones(ROWS)]
CLASSES = np.arange(ROWS) % 2
#: Slopes about as small as their standard errors, so that both prior and data matter.
PRIORS = {"slope_sd": 0.2, "intercept_sd": 1, "noise_scale": 1}


def build_kernel(x, runs, prior_error=1.0):
    priors = PRIORS | {"slope_sd": PRIORS["slope_sd"] * prior_error}
    return ClassKernel(LabelledRows(FEATURES, x, CLASSES, runs, ["a", "b"]), priors)


def problems(rng, prior_error):
    for truth in prior_draws(build_kernel(FIXED[2:, :ROWS].T, np.array([2, 2])), rng):
        kernel = build_kernel(truth["x"], truth["runs"], prior_error)
        yield Problem(truth, kernel, partial(derive, kernel, truth["x"]))


def derive(kernel, x, variables):
    fitted = np.einsum("rf,drfc->drc", FEATURES, variables["slopes"][:, CLASSES])
    roots = kernel.roots(variables)[:, CLASSES]
    distance = np.sum(np.einsum("drc,drck->drk", x - fitted, roots) ** 2, axis=2)
    density = student.log_densities(distance, variables["freedom"][:, CLASSES], x.shape[1])
    return {
        "lag slopes": variables["slopes"][:, :, :-1],
        "fitted values": fitted,
        "log likelihood": np.sum(density + np.linalg.slogdet(roots)[1], axis=1),
    }
