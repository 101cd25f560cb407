"""A smooth trend with jumps and a changing season, as terms of any PyMC model."""

from typing import Any

import numpy as np
import pandas as pd

from bayeswave.blocks.models import own_dimension
from bayeswave.blocks.ops import interval_inverse
from bayeswave.blocks.places import between_cells
from bayeswave.blocks.timeline import share_dimension
from bayeswave.blocks.tree import tree_coefficients
from bayeswave.core.checks import check_count, check_number
from bayeswave.core.clock import Clock, read_index
from bayeswave.core.errors import InputError
from bayeswave.core.stack import pm, pt
from bayeswave.core.typing import Array
from bayeswave.samplers import seasons
from bayeswave.samplers.seasons import Season, resolution_for
from bayeswave.samplers.spline_prior import SHARE_SHAPE, SplinePrior


def trend(name: str, index: Any, *, scale: float = 1.0, shortest: float = 12.0) -> Any:
    """A smoothing spline with rare jumps, over the model's `time`. It includes the intercept.

    Parameters
    ----------
    name
        The trend's name in the model and the trace.
    index
        The time stamps, which may repeat or be unevenly spaced. It does not follow `set_time`.
    scale
        The prior sd of its first value, and the size of a typical jump.
    shortest
        The fewest steps over which it can bend by about `scale`. How smooth it is within that
        limit is learned.

    Returns
    -------
    TensorVariable
        The trend over `time`.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     level = bw.blocks.trend("level", pd.date_range("2020", periods=100))
    >>> model.named_vars_to_dims["level"]
    ('time',)
    """
    check_number("scale", scale, above=0)
    check_number("shortest", shortest, at_least=1)
    places, cells = np.unique(_positions(name, index), return_inverse=True)
    prior = SplinePrior(
        np.diff(places), 0, scale, scale / shortest, scale / shortest**1.5, False, scale
    )
    return pm.Deterministic(name, trend_values(prior, f"{name}_")[cells], dims="time")


def seasonal(
    name: str, index: Any, period: float, *, harmonics: int | None = None, scale: float = 1.0
) -> Any:
    """A season of any shape, whose harmonics' amplitudes are coarse wavelet functions of time.

    Parameters
    ----------
    name
        The season's name in the model and the trace.
    index
        The time stamps, on a regular calendar. It does not follow `set_time`.
    period
        Its length in steps, which need not be whole.
    harmonics
        How many to use. By default all that the period has, up to 12.
    scale
        The typical size of the first harmonic.

    Returns
    -------
    TensorVariable
        The season over `time`. Its mean over a period is near zero.

    Raises
    ------
    InputError
        If the stamps are on no calendar, or cover the period less than twice.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     week = bw.blocks.seasonal("week", pd.date_range("2020", periods=100), 7)
    >>> model.coords["week_harmonic"] == (1, 2, 3)
    True
    """
    check_number("period", period, at_least=2)
    check_number("scale", scale, above=0)
    check_count("harmonics", harmonics, optional=True)
    positions = _positions(name, index)
    rows = positions.round().astype(int)
    if not np.allclose(rows, positions):
        raise InputError(f"{name!r} needs time stamps on a regular calendar. Round or resample.")
    length = int(rows.max()) + 1
    if length < 2 * period:
        raise InputError(f"{length} steps cover period={period:g} less than twice. Give more rows.")
    numbers = np.arange(1, min(harmonics or 12, int(period / 2)) + 1)
    prior = Season(name, length, period, numbers, resolution_for(length, period), scale)
    return pm.Deterministic(name, season_values(prior)[rows], dims="time")


def _positions(name: str, stamps: Any) -> Array:
    index: pd.Index = read_index(stamps, "index")
    if index.nunique() < 3:
        raise InputError(f"{name!r} needs at least three different time stamps.")
    share_dimension(pm.modelcontext(None), "time", stamps, name)
    return Clock.of(index).positions(index)


def trend_values(prior: SplinePrior, prefix: str = "") -> Any:
    """Add the prior of `samplers.spline_prior` to the current model, and return the trend."""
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
    """Add the prior of `samplers.seasons` to the current model, and return the season."""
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
