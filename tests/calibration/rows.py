"""The models that observe rows: wavelets or a spline at uneven times."""

from functools import partial

import numpy as np
import pandas as pd

from bayeswave.inference.kernel import labelled_draws
from bayeswave.shrinkage.preset import noise_alone
from bayeswave.shrinkage.row_kernels import SplineKernel, WaveletRowKernel
from bayeswave.shrinkage.rows import ShrinkageData
from bayeswave.shrinkage.sites import Sites
from tests.calibration.ranking import Problem
from tests.calibration.simulation import FIXED, prior_draws, tree_quantities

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
    "typical_step": 0.5,
    "resolution": 1e-4,
}


def build_kernel(kind, y, prior_error=1.0):
    scaled = "slab_scale" if kind == "poisson" else "noise_scale"
    priors = PRIORS | {scaled: PRIORS[scaled] * prior_error}
    family, noise = ("poisson", "white") if kind == "poisson" else ("student", "changing")
    rows = ShrinkageData(y, TIMES, Sites.of(TIMES), family, noise, priors)
    if kind == "spline":
        return SplineKernel(rows)
    return WaveletRowKernel(rows, None if kind == "poisson" else noise_alone(rows), "db2", 1)


def signal_of(kernel, variables):
    """Over (draw, row)."""
    draws = {name: np.asarray(variables[name])[None] for name in kernel.dims}
    posterior = labelled_draws(kernel, draws, draws)
    return kernel.signal(posterior)[0][:, kernel.rows.observed_places]


def problems(kind, rng, prior_error):
    template = build_kernel(kind, np.round(FIXED[0, : len(TIMES)]) ** 2)
    for truth in prior_draws(template, rng, observed=False):
        y = signal_of(template, {name: [value] for name, value in truth.items()})[0]
        if kind == "poisson":
            y = rng.poisson(y).astype(float)
        else:
            one_draw = {name: np.asarray(truth[name])[None, None] for name in template.dims}
            errors = template.noise.errors(
                labelled_draws(template, one_draw, one_draw), y[None, None]
            )
            y += errors.sd[0, 0] * rng.standard_t(truth["freedom"], len(y))
        kernel = build_kernel(kind, y, prior_error)
        yield Problem(truth, kernel, partial(derive, kernel))


def derive(kernel, variables):
    of_wavelets = tree_quantities(variables) if "slab" in variables else {}
    return of_wavelets | {"signal": signal_of(kernel, variables)}
