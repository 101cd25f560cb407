"""The models that observe rows: wavelets or a spline at uneven times."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bayeswave.inference.kernel import labelled_draws
from bayeswave.shrinkage.row_kernels import SplineKernel, WaveletRowKernel
from bayeswave.shrinkage.rows import Rows
from bayeswave.shrinkage.sites import Sites
from tests.calibration.ranking import Problem
from tests.calibration.simulation import FIXED, noise_sd, prior_draws, tree_quantities

#: They repeat, and leave a hole.
TIMES = pd.Index(np.r_[0, 0, 1.5, 2:12, 11, 12.2, 18:30, 29.0])
PRIORS = {
    "mean": 2,
    "mean_sd": 1,
    "noise_scale": 0.5,
    "noise_rows": 10,
    "spline_noise_rows": 10,
    "noise_drift": 0.4,
    "slab_scale": 2,
}


class PinnedRows(Rows):
    """The spline's limits usually come from the data."""

    def trend(self):
        return replace(super().trend(), slope_sd=0.5, most_curvature=1.0, jump_size=4.0)


def build_kernel(kind, y, prior_error=1.0):
    scaled = "slab_scale" if kind == "poisson" else "noise_scale"
    priors = PRIORS | {scaled: PRIORS[scaled] * prior_error}
    family, noise = ("poisson", "white") if kind == "poisson" else ("student", "changing")
    rows = PinnedRows(y, TIMES, Sites.of(TIMES), family, noise, priors)
    return SplineKernel(rows) if kind == "spline" else WaveletRowKernel(rows, "db2", 1)


def signal_of(kernel, variables):
    """Over (draw, row)."""
    draws = {name: np.asarray(variables[name])[None] for name in kernel.dims}
    posterior = labelled_draws(kernel, draws, draws)
    return kernel.signal(posterior)[0][:, kernel.rows.cells]


def problems(kind, rng, prior_error):
    template = build_kernel(kind, np.round(FIXED[0, : len(TIMES)]) ** 2)
    for truth in prior_draws(template, rng, observed=False):
        y = signal_of(template, {name: [value] for name, value in truth.items()})[0]
        if kind == "poisson":
            y = rng.poisson(y).astype(float)
        else:
            y += noise_sd(template.noise, truth) * rng.standard_t(truth["freedom"], len(y))
        kernel = build_kernel(kind, y, prior_error)
        yield Problem(truth, kernel, partial(derive, kernel))


def derive(kernel, variables):
    return tree_quantities(variables) | {"signal": signal_of(kernel, variables)}
