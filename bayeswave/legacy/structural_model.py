"""The trend and the season of releases up to 36d1cc2, in a ``pm.Model``."""

from typing import Any

import numpy as np

from bayeswave.blocks.models import own_dimension
from bayeswave.blocks.ops import between_cells, interval_inverse
from bayeswave.blocks.tree import tree_coefficients
from bayeswave.core.stack import pm, pt
from bayeswave.legacy import seasons
from bayeswave.legacy.seasons import Season
from bayeswave.legacy.spline_prior import SHARE_SHAPE, SplinePrior


def trend_values(prior: SplinePrior, prefix: str = "") -> Any:
    """Add the prior of `legacy.spline_prior` to the current model, and return the trend."""
    bend, jump, level = (
        own_dimension(prefix + dim, prior.coords[dim]) for dim in ("bend", "coefficient", "level")
    )
    first = pm.Normal(f"{prefix}first_level", prior.level, prior.level_sd)
    first_slope = pm.Normal(f"{prefix}first_slope", 0, prior.slope_sd)
    white = interval_inverse(prior.basis, pm.Normal(f"{prefix}bends", dims=bend))
    bends = pm.Beta(f"{prefix}curvature", SHARE_SHAPE, 1) * prior.bend_sd * white
    if prior.damped:
        keep = prior.persistence(pm.Beta(f"{prefix}damping", SHARE_SHAPE, 1))
        slope = _recurse(keep, pt.inc_subtensor(bends[0], keep[0] * first_slope), len(prior.spans))
    else:
        slope = first_slope + pt.cumsum(bends)
    steps = prior.spans * slope + tree_coefficients(prefix, prior.tree, (jump, level))
    return pt.cumsum(pt.concatenate([[first], steps]))


def _recurse(keep: Any, x: Any, length: int) -> Any:
    """x[t] += keep[t] * x[t - 1], without a loop over time: each pass doubles the reach."""
    for reach in 2 ** np.arange((length - 1).bit_length()):
        x = x + keep * pt.concatenate([np.zeros(reach), x[:-reach]])
        keep = keep * pt.concatenate([np.zeros(reach), keep[:-reach]])
    return x


def season_values(prior: Season) -> Any:
    """Add the prior of `legacy.seasons` to the current model, and return the season."""
    named = {dim: own_dimension(dim, labels) for dim, labels in prior.coords.items()}
    rows, matrix = np.arange(prior.rows), prior.functions.matrix

    def variable(kind: Any, part: str, *parameters: Any) -> Any:
        name = f"{prior.name}_{part}"
        return kind(name, *parameters, dims=[named[dim] for dim in prior.dims[name]] or None)

    line = variable(pm.Normal, "line", seasons.LINE_MEAN, seasons.LINE_SD)
    centre = np.log(prior.scale) + prior.line_design @ line
    size = pt.exp(variable(pm.Normal, "log_size", centre, seasons.SIZE_SD))
    change = variable(pm.HalfNormal, "change", prior.change_sd)
    sd = size[:, None, None] * pt.concatenate([[1.0], change[prior.level]])
    amplitudes = (sd * variable(pm.Normal, "amplitudes")).reshape((-1, len(matrix))) @ matrix.T
    growth = pt.exp(variable(pm.Normal, "log_growth", *seasons.GROWTH_PRIOR))
    growth = matrix[:, 1:] @ (growth * prior.growth_sd * variable(pm.Normal, "growth"))

    places, waves = prior.functions.places(rows), prior.waves(rows).reshape(-1, prior.rows)
    shape = (between_cells(amplitudes, places) * waves).sum(axis=0)
    return shape * (1 + between_cells(growth[None], places)[0])
