"""Packet regression of a shifted Gamma with calms and gaps, on a speed and its direction."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import special, stats

import bayeswave as bw
from bayeswave.packet_regression.kernel import PacketKernel
from bayeswave.packet_regression.pilot import estimate_setup
from tests.calibration.ranking import Problem
from tests.calibration.simulation import FIXED, prior_draws, template_fit, with_gaps

#: The reference has calms of its own, at which a direction means nothing.
SPEED = np.where(FIXED[0] > -1.5, np.exp(FIXED[0] / 2), 0)
DIRECTION = 360 * special.ndtr(FIXED[1])
GAPS = [7, 30, 31]
#: With a typical target of exp(1) - SHIFT, about one row in four is calm.
SHIFT, CALM = 0.5, 1.2
TEMPLATE_Y = with_gaps(np.exp(1 + FIXED[2] / 3), GAPS)
PRIORS = {
    "intercept_mean": 1,
    "intercept_sd": 0.3,
    "input_sd": 0.3,
    "direction_scale": 0.1,
    "packet_scale": 0.1,
    "shape": 20,
}


@cache
def template():
    estimator = bw.PacketRegression(
        levels=2, harmonics=1, shift=SHIFT, calm=CALM, likelihood_weight=1, priors=PRIORS
    )
    return template_fit(estimator, SPEED, TEMPLATE_Y, DIRECTION)


def build_kernel(y, prior_error=1.0):
    """The pilot sees `y`, but the design and the calm threshold stay those of the template."""
    fit = template()
    priors = PRIORS | {"packet_scale": PRIORS["packet_scale"] * prior_error}
    records = replace(fit.records, y=fit.records.y.with_values(y[:, None]))
    setup = estimate_setup(replace(fit.estimator, priors=priors), records, fit.design, fit.response)
    return PacketKernel(records, fit.design, fit.response, setup)


def problems(rng, prior_error):
    for truth in prior_draws(build_kernel(TEMPLATE_Y), rng):
        if not truth["y"].any():  # `fit` refuses a target that is always calm
            continue
        y = TEMPLATE_Y.copy()
        y[~np.isnan(y)] = truth["y"]
        kernel = build_kernel(y, prior_error)
        yield Problem(truth, kernel, partial(derive, kernel.regressors.columns, truth["y"]))


def derive(columns, y, variables):
    inputs = variables["input_included"] * variables["input_slab"]
    packets = variables["packet_included"] * variables["packet_slab"]
    eta = np.c_[variables["intercept"], variables["direction_effect"], inputs, packets] @ columns
    shape = variables["shape"][:, None]
    scale = np.exp(eta) / shape
    calm = y == 0
    exact = stats.gamma.logpdf(y[~calm] + SHIFT, shape, scale=scale[:, ~calm])
    censored = stats.gamma.logcdf(CALM + SHIFT, shape, scale=scale[:, calm])
    return {
        "packet effects": packets,
        "linear predictor": eta,
        "log likelihood of calms": censored.sum(axis=1),
        "log likelihood": exact.sum(axis=1) + censored.sum(axis=1),
    }
