"""A function of time with a sparse wavelet prior, as a term of any PyMC model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.blocks.predictors import Declaration
from bayeswave.blocks.sums import add_terms, predictor_on
from bayeswave.blocks.term_values import at_places
from bayeswave.blocks.timeline import Stamps
from bayeswave.core.checks import check_choice, check_count, check_number
from bayeswave.core.errors import InputError
from bayeswave.core.stack import pm, pt, pytensor
from bayeswave.core.typing import Array
from bayeswave.samplers.metropolis import LogNormal, Normal
from bayeswave.terms.alias import Alias
from bayeswave.terms.predictor import INTERCEPT
from bayeswave.terms.term import Sum
from bayeswave.terms.wavelet import MOST_LEVELS, Wavelet, WaveletComponent
from bayeswave.time.clock import Clock
from bayeswave.wavelets.filters import WaveletLike

_DEFAULT_RESOLUTION = 5
# The sd of the log of the details' size about `scale`, which the user has stated or is learning.
_SIZE_LOG_SD = 0.4
# The horseshoe's scale for a level, as a share of the slab's: it has no spike to absorb noise.
_HORSESHOE_SHARE = 0.5
# The degrees of freedom of its local scales, whose mean square is then 3.
_LOCAL_FREEDOM = 3
#: What follows the function's name in the model, where that is not the end of the term's own.
_NAMES = {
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
    """A function of time: a normal constant plus sparse wavelet details. Its ends are not tied.

    This is `additive` with ``Wavelet()``. On the dimension `time` it follows `set_time` and
    `set_coefficients` to other stamps. Past an end each level's details are drawn afresh, so it
    returns to its mean, and a passing peak fades.

    Parameters
    ----------
    name
        The function's name in the model and the trace.
    length
        Its number of rows, or its time index, whose stamps may repeat or be unevenly spaced.
    wavelet
        Haar gives steps; other wavelets give curves.
    resolution
        The function has so many levels, and about 2^resolution coefficients. By default 5, or as
        many as the rows allow.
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
    finest = min(MOST_LEVELS, len(stamps.grid).bit_length() - 1)
    resolution = min(_DEFAULT_RESOLUTION, finest) if resolution is None else resolution
    check_count("resolution", resolution)
    check_number("resolution", resolution, at_most=finest)
    terms = Sum.of(Wavelet(wavelet=wavelet, levels=resolution, name="term"))
    constant = Normal(0.0, constant_sd) if constant_sd else None
    numbers = {"term_size": float(scale)} if isinstance(scale, Real) else {}
    typical = _scale_of_each(scale, stamps.groups)
    predictor = predictor_on(stamps, terms, 1.0, constant, {})
    component = predictor.find(WaveletComponent)
    assert component is not None
    size = LogNormal.about(np.full(1, numbers.get("term_size", 1.0)), _SIZE_LOG_SD)
    predictor.priors["term_size"] = component.priors["term_size"] = size

    def alias_of(own: str) -> Alias:
        usual = own.removeprefix("term_").removeprefix("detail_")
        return Alias(f"{name}_{_NAMES.get(own, usual)}")

    declaration = Declaration(alias_of, predictor.coords, stamps.dims[:-1])
    if prior == "horseshoe":
        values = _horseshoe(name, component, stamps, declaration, typical)
        if constant is not None:
            declaration.add_prior(INTERCEPT, constant)
            values += declaration.variables[INTERCEPT][..., None]
        return pm.Deterministic(name, values, dims=stamps.dims or None)
    declaration.typical = {} if numbers else {"term_size": typical}
    components = add_terms(name, predictor, stamps, declaration)
    size, deviation = (declaration.variables[f"term_{part}"] for part in ("size", "deviation"))
    variance = (size[..., 0, None] * pt.exp(deviation)) ** 2 / 2.0 ** np.arange(resolution)
    declaration.add(pm.Deterministic, "term_slab_variance", ("term_level",), variance)
    function = pm.Deterministic(name, pt.add(*components.values()), dims=stamps.dims or None)
    if numbers and constant and not stamps.groups and stamps.clock.grid.equals(stamps.index):
        # The plain form is the one that `wavelet_function_step` can sample.
        function.tag.wavelet_prior = predictor, dict(declaration.aliases)
    return function


def _scale_of_each(scale: Any, groups: tuple[int, ...]) -> Any:
    """A tensor over the groups."""
    if not isinstance(scale, pytensor.graph.basic.Variable):
        for size in np.ravel(scale).tolist():
            check_number("scale", size, above=0)
    scale = pt.as_tensor(scale).astype("float64")
    if scale.ndim > len(groups):
        raise InputError("scale must be one value, or one for each group.")
    return scale


def _horseshoe(
    name: str, component: WaveletComponent, stamps: Stamps, declaration: Declaration, scale: Any
) -> Any:
    """The details under a continuous prior, as a plain graph that any NUTS can sample.

    Beyond the ends, one normal for each level stands for all its fresh wavelets.
    """
    add, by_level, by_wavelet = declaration.add, ("term_level",), (component.details.dim,)
    typical = _HORSESHOE_SHARE * scale[..., None] / 2 ** np.arange(component.levels)
    level_scale = add(pm.HalfNormal, "level_scale", by_level, typical)
    local_scale = add(pm.HalfStudentT, "local_scale", by_wavelet, _LOCAL_FREEDOM, sigma=1)
    details = level_scale[..., component.level] * local_scale * add(pm.Normal, "unit", by_wavelet)
    if stamps.dims[-1:] != ("time",):
        return details @ _columns(component, stamps.places)[: len(component.level)]
    fresh = np.sqrt(_LOCAL_FREEDOM) * level_scale * add(pm.Normal, "beyond", by_level)
    columns = pm.Data(f"{name}_design", _columns(component, stamps.places))
    columns.tag.bayeswave_follower = _Follower(component, stamps.clock, columns.name)
    return pt.concatenate([details, fresh], axis=-1) @ columns


def _columns(component: WaveletComponent, places: Array) -> Array:
    """Over (column, place): the wavelets, and the norm of each level's fresh ones."""
    rows = component.frame.rows
    first, last = min(int(np.floor(places.min())), 0), max(int(np.ceil(places.max())) + 1, rows)
    fresh = np.zeros((component.levels, last - first))
    for level, own in enumerate(fresh):
        for side in (slice(first, 0), slice(rows, last)):
            wavelets = component.fresh_wavelets(level, side)
            own[side.start - first : side.stop - first] = np.linalg.norm(wavelets, axis=1)
    columns = np.vstack([component.basis(slice(first, last)).T, fresh])
    return np.asarray(at_places(columns, places - first, last - first))


@dataclass(frozen=True, eq=False)
class _Follower:
    """What `set_time` calls for a function with the horseshoe."""

    component: WaveletComponent
    clock: Clock
    data_name: str
    takes_x = False

    def goes_beyond(self, index: pd.Index) -> bool:
        """Whether any of these stamps lies after the training."""
        return bool(index.max() > self.clock.grid[-1])

    def prepare(self, model: Any, index: pd.Index, x: Any) -> Callable[[], None]:
        """The function that moves the model to these stamps."""
        columns = _columns(self.component, self.clock.positions(index))
        return lambda: model.set_data(self.data_name, columns)
