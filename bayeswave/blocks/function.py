"""A function of time with a sparse wavelet prior, as a term of any PyMC model.

    f(t) = constant + the sum over levels j and positions k of detail[j, k] * wavelet[j, k](t)

The details have either the spike-and-slab prior of `bw.terms.Wavelet`, or a horseshoe prior.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.blocks.predictors import Declaration
from bayeswave.blocks.sums import add_terms, place_terms
from bayeswave.blocks.term_values import interpolate_rows
from bayeswave.blocks.timeline import DataUpdater, Stamps
from bayeswave.core.checks import check_choice, check_count, check_number
from bayeswave.core.errors import InputError
from bayeswave.core.stack import pm, pt, pytensor
from bayeswave.core.typing import Array
from bayeswave.samplers.priors import LogNormal, Normal
from bayeswave.terms.alias import Alias
from bayeswave.terms.predictor import INTERCEPT
from bayeswave.terms.term import Sum
from bayeswave.terms.wavelet import MOST_LEVELS, Wavelet, WaveletComponent
from bayeswave.wavelets.filters import WaveletLike

# The number of levels, unless the user gives one or the rows allow fewer.
_DEFAULT_RESOLUTION = 5
# The prior sd of the log of the details' size, whose median is the user's `scale`.
_SIZE_LOG_SD = 0.4
# The horseshoe's prior scale at the coarsest level, as a share of `scale`. It is smaller than the
# slab's, since the horseshoe has no spike to absorb noise.
_HORSESHOE_SHARE = 0.5
# The degrees of freedom of the horseshoe's local scales, which are half Student-t.
_LOCAL_FREEDOM = 3
_LOCAL_MEAN_SQUARE = _LOCAL_FREEDOM / (_LOCAL_FREEDOM - 2)
# The model calls a variable of the term "{function}_{suffix}". These are the suffixes that are not
# simply the end of the term's own name for the variable.
_SUFFIXES = {
    INTERCEPT: "constant",
    "term_size": "detail_size",
    "term_deviation": "level_deviation",
    "term_detail_column": "coefficient",
}


def wavelet_function(
    name: str,
    length: Any,
    *,
    wavelet: WaveletLike = "sym4",
    resolution: int | None = None,
    scale: Any = 0.3,
    constant_sd: float = 1.0,
    prior: str = "spike_and_slab",
    dims: str | Sequence[str] | None = None,
) -> Any:
    """A function of time: a constant with a normal prior, plus sparse wavelet details.

    This is `additive` with ``Wavelet()``. The function is not periodic, so its two ends may differ.
    On the dimension `time`, `set_time` and `set_coefficients` move it to other stamps. Beyond
    either end, new details are drawn from each level's prior. So the function returns to its mean
    there, and a passing peak fades.

    Parameters
    ----------
    name
        The function's name in the model and the trace.
    length
        Its number of rows, or its time index, whose stamps may repeat or be unevenly spaced.
    wavelet
        Haar gives steps; other wavelets give curves.
    resolution
        The number of levels, which gives about 2^resolution coefficients. By default it is 5, or
        as many as the rows allow.
    scale
        The typical size of its variation: a number, or a random variable. With groups there may be
        one for each.
    constant_sd
        The prior sd of its mean. With 0 its mean is zero.
    prior
        ``"spike_and_slab"``, or the continuous ``"horseshoe"``, which NUTS samples.
    dims
        Its dimension: by default `time` for an index, and none for a number. A tuple that ends in
        the time dimension gives one function for each group, such as ``("site", "time")``.

    Returns
    -------
    TensorVariable
        The function over `dims`.

    Raises
    ------
    InputError
        If the index disagrees with the model's own, or a group's dimension is not in the model.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model(coords={"site": ["a", "b"]}) as model:
    ...     days = pd.date_range("2020", periods=200)
    ...     rate = bw.blocks.wavelet_function("rate", days, dims=("site", "time"))
    >>> model.named_vars_to_dims["rate"]
    ('site', 'time')
    """
    check_choice("prior", prior, ("spike_and_slab", "horseshoe"))
    check_number("constant_sd", constant_sd, at_least=0)
    stamps = Stamps.of(name, length, dims)
    max_resolution = min(MOST_LEVELS, len(stamps.grid).bit_length() - 1)
    if resolution is None:
        resolution = min(_DEFAULT_RESOLUTION, max_resolution)
    check_count("resolution", resolution)
    check_number("resolution", resolution, at_most=max_resolution)
    terms = Sum.of(Wavelet(wavelet=wavelet, levels=resolution, name="term"))
    constant_prior = Normal(0.0, constant_sd) if constant_sd else None
    scale_tensor = _scale_tensor(scale, stamps.groups)
    placed = place_terms(terms, stamps, spread=1.0, intercept=constant_prior, numbers={})
    predictor = placed.predictor
    component = predictor.find(WaveletComponent)
    assert component is not None

    def alias_of(key: str) -> Alias:
        usual_suffix = key.removeprefix("term_").removeprefix("detail_")
        return Alias(f"{name}_{_SUFFIXES.get(key, usual_suffix)}")

    declaration = Declaration(alias_of, predictor.coords, group_dims=stamps.dims[:-1])
    if prior == "horseshoe":
        values = _add_horseshoe(name, component, stamps, declaration, scale_tensor)
        if constant_prior is not None:
            declaration.add_prior(INTERCEPT, constant_prior)
            values += declaration.variables[INTERCEPT][..., None]
        return pm.Deterministic(name, values, dims=stamps.dims or None)

    # A number goes into the term's own prior. Any other scale replaces its median in the model.
    has_fixed_scale = isinstance(scale, Real)
    median_size = float(scale) if has_fixed_scale else 1.0
    size_prior = LogNormal.about(np.full(1, median_size), _SIZE_LOG_SD)
    predictor.priors["term_size"] = component.priors["term_size"] = size_prior
    if not has_fixed_scale:
        declaration.medians = {"term_size": scale_tensor}
    components = add_terms(name, placed, declaration)
    _record_slab_variance(declaration, resolution)
    function = pm.Deterministic(name, pt.add(*components.values()), dims=stamps.dims or None)
    has_every_row_once = stamps.clock.grid.equals(stamps.index)
    if has_fixed_scale and constant_prior is not None and not stamps.groups and has_every_row_once:
        # `wavelet_function_step` reads this tag, and can sample only such a function.
        function.tag.wavelet_prior = (predictor, dict(declaration.aliases))
    return function


def _scale_tensor(scale: Any, groups: tuple[int, ...]) -> Any:
    """Check the argument `scale`, and return it as a tensor that broadcasts over the groups."""
    if not isinstance(scale, pytensor.graph.basic.Variable):
        for value in np.ravel(scale).tolist():
            check_number("scale", value, above=0)
    scale = pt.as_tensor(scale).astype("float64")
    if scale.ndim > len(groups):
        raise InputError("scale must be one value, or one for each group.")
    return scale


def _record_slab_variance(declaration: Declaration, levels: int) -> None:
    """Record the slab's variance at each level j, which is (size * exp(deviation[j]))^2 / 2^j."""
    size = declaration.variables["term_size"]
    deviation = declaration.variables["term_deviation"]
    variance = (size[..., 0, None] * pt.exp(deviation)) ** 2 / 2.0 ** np.arange(levels)
    declaration.add(pm.Deterministic, "term_slab_variance", ("term_level",), variance)


def _add_horseshoe(
    name: str, component: WaveletComponent, stamps: Stamps, declaration: Declaration, scale: Any
) -> Any:
    """Add details with a horseshoe prior, and return the sum of their wavelets at the stamps.

        detail[j, k] = level_scale[j] * local_scale[j, k] * unit[j, k],    unit ~ Normal(0, 1)

    The graph has only PyTensor's own ops, so any implementation of NUTS can sample it. Beyond the
    ends, one normal variable for each level stands in for all the new wavelets of that level, and
    has the variance of their sum.
    """
    by_level = ("term_level",)
    by_wavelet = (component.details.dim,)
    prior_scale = _HORSESHOE_SHARE * scale[..., None] / 2 ** np.arange(component.levels)
    level_scale = declaration.add(pm.HalfNormal, "level_scale", by_level, prior_scale)
    local_scale = declaration.add(
        pm.HalfStudentT, "local_scale", by_wavelet, _LOCAL_FREEDOM, sigma=1
    )
    unit = declaration.add(pm.Normal, "unit", by_wavelet)
    details = level_scale[..., component.level] * local_scale * unit
    design = _horseshoe_design(component, stamps.places)
    if not stamps.are_model_time:  # `set_time` cannot move it, so it never goes beyond the ends
        return details @ design[: len(component.level)]
    beyond_sd = np.sqrt(_LOCAL_MEAN_SQUARE) * level_scale
    beyond = beyond_sd * declaration.add(pm.Normal, "beyond", by_level)
    design_data = pm.Data(f"{name}_design", design)
    _HorseshoeDesignUpdater(component, stamps, design_data.name).attach_to(design_data)
    return pt.concatenate([details, beyond], axis=-1) @ design_data


def _horseshoe_design(component: WaveletComponent, places: Array) -> Array:
    """The design over (column, place), with a column for each wavelet and then for each level.

    A level's column is the root sum of squares of its new wavelets beyond the ends. It is zero at
    the training's rows.
    """
    rows = component.frame.rows
    first = min(int(np.floor(places.min())), 0)
    stop = max(int(np.ceil(places.max())) + 1, rows)
    norms = np.zeros((component.levels, stop - first))
    for level in range(component.levels):
        for side in (slice(first, 0), slice(rows, stop)):
            wavelets = component.outside_wavelets(level, side)
            norms[level, side.start - first : side.stop - first] = np.linalg.norm(wavelets, axis=1)
    by_row = np.vstack([component.basis(slice(first, stop)).T, norms])
    return np.asarray(interpolate_rows(by_row, places - first, stop - first))


@dataclass(frozen=True, eq=False)
class _HorseshoeDesignUpdater(DataUpdater):
    """Moves the design of a function with the horseshoe prior, the ``pm.Data`` `design_name`."""

    component: WaveletComponent
    stamps: Stamps
    design_name: str

    def goes_beyond(self, index: pd.Index) -> bool:
        return self.stamps.end_before(index)

    def new_data(self, model: Any, index: pd.Index, x: Any) -> dict[str, Array]:
        places = self.stamps.clock.positions(index)
        return {self.design_name: _horseshoe_design(self.component, places)}
