"""The PyMC model of the transfer function, for one wavelet at one shift.

    y[t] = sum over terms of coefficient(t) * regressor[t] + noise[t]
    coefficient(t) = constant + sum over k of included[k] * slab[k] * wavelet[k](t)

The wavelet coefficients have a spike-and-slab prior on a tree. The noise is normal or Student-t,
and its log sd may be a random walk over knots.
"""

from collections.abc import Mapping
from typing import Any

from bayeswave.blocks.marks import claim
from bayeswave.blocks.models import new_model
from bayeswave.blocks.ops import interpolate_cells
from bayeswave.blocks.tree import tree_coefficients
from bayeswave.core.stack import pm, pt
from bayeswave.families.student import FREEDOM_PRIOR
from bayeswave.samplers.varying import VaryingFunctions
from bayeswave.transfer.features import NOISE_SHAPE, TransferDesign


def transfer_model(
    design: TransferDesign, has_heavy_tails: bool, distributions: Mapping[str, Any]
) -> Any:
    """The ``pm.Model`` of one member. `distributions` replaces priors by name."""
    data, functions = design.data, design.functions
    with new_model(design.coords, distributions) as model:
        constants = pm.Normal("constant", 0, design.constant_sd, dims="term")
        claim(constants)
        details = None
        if functions.resolution:
            dims = "coefficient", "term_level"
            term_count = len(design.constant_sd)
            details = tree_coefficients("", functions.tree, dims, functions=term_count)
        values = interpolate_cells(_grid_values(functions, constants, details), design.places)
        if data.has_intercept:  # the priors are for the centred series, and the answer is not
            values = pt.inc_subtensor(values[-1], data.y_mean - data.regressor_means @ values)
        coefficients = pm.Deterministic("coefficients", values, dims=("term", "time"))
        regressors = data.regressors + data.regressor_means[:, None]
        mean = (coefficients * regressors).sum(axis=0)

        sd = pm.InverseGamma("noise_variance", NOISE_SHAPE, design.noise_rate) ** 0.5
        if design.knots.steps:
            steps = pm.Normal("noise_steps", 0, design.noise_drift, dims="noise_step")
            sd *= pt.exp(design.knots.log_sd(steps))
        y = data.y_mean + data.y
        if has_heavy_tails:
            freedom = pm.Gamma("freedom", **vars(FREEDOM_PRIOR))
            pm.StudentT("y", freedom, mu=mean, sigma=sd, observed=y, dims="row")
        else:
            pm.Normal("y", mean, sd, observed=y, dims="row")
    return model


def _grid_values(functions: VaryingFunctions, constants: Any, details: Any | None) -> Any:
    """The coefficients on their grid, as a tensor over (term, cell)."""
    values = constants[:, None] * functions.matrix[:, 0]
    if details is None:
        return values
    by_term = details.reshape((len(functions.scales), len(functions.matrix) - 1))
    return values + by_term @ functions.matrix[:, 1:].T
