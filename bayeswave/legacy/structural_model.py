"""The trend of `spline_prior` and the season of `seasons`, as parts of a ``pm.Model``.

A saved `SeasonalDecompositionFit` needs both to build its `pymc_model`. A saved
`BayesianShrinkageFit` needs the trend, if its stored member is the spline.
"""

from typing import Any

import numpy as np

from bayeswave.blocks.models import add_term_dimension
from bayeswave.blocks.ops import interpolate_cells, interval_inverse
from bayeswave.blocks.tree import tree_coefficients
from bayeswave.core.stack import pm, pt
from bayeswave.legacy import seasons
from bayeswave.legacy.seasons import Season
from bayeswave.legacy.spline_prior import SHARE_SHAPE, SplinePrior


def trend_values(prior: SplinePrior, prefix: str = "") -> Any:
    """Add the prior of `legacy.spline_prior` to the current model, and return the trend."""
    bend_dim, jump_dim, level_dim = (
        add_term_dimension(prefix + dim, prior.coords[dim])
        for dim in ("bend", "coefficient", "level")
    )
    first_level = pm.Normal(f"{prefix}first_level", prior.level, prior.level_sd)
    first_slope = pm.Normal(f"{prefix}first_slope", 0, prior.slope_sd)
    white_noise = interval_inverse(prior.basis, pm.Normal(f"{prefix}bends", dims=bend_dim))
    bends = pm.Beta(f"{prefix}curvature", SHARE_SHAPE, 1) * prior.bend_sd * white_noise
    if prior.damped:
        persistence = prior.persistence(pm.Beta(f"{prefix}damping", SHARE_SHAPE, 1))
        slope = _recurse(
            persistence, pt.inc_subtensor(bends[0], persistence[0] * first_slope), len(prior.spans)
        )
    else:
        slope = first_slope + pt.cumsum(bends)
    steps = prior.spans * slope + tree_coefficients(prefix, prior.tree, (jump_dim, level_dim))
    return pt.cumsum(pt.concatenate([[first_level], steps]))


def _recurse(keep: Any, x: Any, length: int) -> Any:
    """Solve the recursion out[t] = x[t] + keep[t] * out[t - 1], for tensors of this `length`.

    Each pass doubles the number of past terms included, so log2(length) passes replace a loop.
    """
    for reach in 2 ** np.arange((length - 1).bit_length()):
        x = x + keep * pt.concatenate([np.zeros(reach), x[:-reach]])
        keep = keep * pt.concatenate([np.zeros(reach), keep[:-reach]])
    return x


def season_values(prior: Season) -> Any:
    """Add the prior of `legacy.seasons` to the current model, and return the season."""
    model_dims = {dim: add_term_dimension(dim, labels) for dim, labels in prior.coords.items()}
    rows, matrix = np.arange(prior.rows), prior.functions.matrix

    def variable(kind: Any, part: str, *parameters: Any) -> Any:
        name = f"{prior.name}_{part}"
        return kind(name, *parameters, dims=[model_dims[dim] for dim in prior.dims[name]] or None)

    line = variable(pm.Normal, "line", seasons.LINE_MEAN, seasons.LINE_SD)
    log_size_mean = np.log(prior.scale) + prior.line_design @ line
    size = pt.exp(variable(pm.Normal, "log_size", log_size_mean, seasons.SIZE_SD))
    change = variable(pm.HalfNormal, "change", prior.change_sd)
    sd = size[:, None, None] * pt.concatenate([[1.0], change[prior.level]])
    amplitudes = (sd * variable(pm.Normal, "amplitudes")).reshape((-1, len(matrix))) @ matrix.T
    growth = pt.exp(variable(pm.Normal, "log_growth", *seasons.GROWTH_PRIOR))
    growth = matrix[:, 1:] @ (growth * prior.growth_sd * variable(pm.Normal, "growth"))

    places, waves = prior.functions.places(rows), prior.waves(rows).reshape(-1, prior.rows)
    shape = (interpolate_cells(amplitudes, places) * waves).sum(axis=0)
    return shape * (1 + interpolate_cells(growth[None], places)[0])
