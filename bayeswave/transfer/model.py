"""The PyMC model of the transfer function, in one basis."""

from collections.abc import Mapping
from typing import Any

from bayeswave.blocks.marks import claim
from bayeswave.blocks.models import new_model
from bayeswave.blocks.ops import between_cells
from bayeswave.blocks.tree import tree_coefficients
from bayeswave.core.stack import pm, pt
from bayeswave.families.student import FREEDOM
from bayeswave.samplers.varying import Functions
from bayeswave.transfer.features import Design


def transfer_model(design: Design, has_heavy_tails: bool, distributions: Mapping[str, Any]) -> Any:
    """y = the sum over terms of a function of time times the term's regressor, plus noise."""
    data, functions, details = design.data, design.functions, None
    with new_model(design.coords, distributions) as model:
        constants = pm.Normal("constant", 0, design.sd, dims="term")
        claim(constants)
        if functions.resolution:
            dims = "coefficient", "term_level"
            details = tree_coefficients("", functions.tree, dims, functions=len(design.sd))
        values = between_cells(_grid_values(functions, constants, details), design.places)
        if data.intercept:  # that of the series as given, from that of the centred ones
            values = pt.inc_subtensor(values[-1], data.level - data.means @ values)
        coefficients = pm.Deterministic("coefficients", values, dims=("term", "time"))
        mean = (coefficients * (data.regressors + data.means[:, None])).sum(axis=0)

        sd = pm.InverseGamma("noise_variance", *design.noise_prior[:2]) ** 0.5
        if design.knots.steps:
            steps = pm.Normal("noise_steps", 0, design.noise_prior[2], dims="noise_step")
            sd *= pt.exp(design.knots.log_sd(steps))
        observed = {"observed": data.level + data.y, "dims": "row"}
        if has_heavy_tails:
            pm.StudentT("y", pm.Gamma("freedom", **vars(FREEDOM)), mu=mean, sigma=sd, **observed)
        else:
            pm.Normal("y", mean, sd, **observed)
    return model


def _grid_values(functions: Functions, constants: Any, details: Any | None) -> Any:
    """The functions' values on their grid, as a tensor over (function, cell)."""
    values = constants[:, None] * functions.matrix[:, 0]
    if details is None:
        return values
    shape = len(functions.scales), len(functions.matrix) - 1
    return values + details.reshape(shape) @ functions.matrix[:, 1:].T
