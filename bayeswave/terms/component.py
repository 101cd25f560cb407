"""A term on particular rows: its variables, its values, and its part in the sampler."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
from scipy.signal import lfilter

from bayeswave.core.typing import Array, State
from bayeswave.samplers.metropolis import LogNormal, Prior
from bayeswave.terms.context import Context, Frame

#: Among a model's numbers, this says that the series is one of several.
POOLED = {"pooled": 1.0}
# Such series typically differ in an effect by this share of its prior sd.
_DIFFERENCE = LogNormal.about(0.1, 1.5)
#: The variables by name: arrays over (draw, ...), or the tensors of a ``pm.Model``.
Variables: TypeAlias = Mapping[str, Any]
#: Adds a variable to a ``pm.Model``: add(distribution, name, its own dims, *parameters, **others).
Declare: TypeAlias = Callable[..., Any]
# Beyond a covariate's past range, its effect may be anything from nil to twice what it was within.
_EXTRAPOLATION_SD = 0.5
# Where it levels off is known to within a factor of about four either way.
_REACH_LOG_SD = 0.7


def _add_at(values: Array, places: Array, size: int) -> Array:
    flat = (places + size * np.arange(len(values))[:, None]).ravel()
    return np.bincount(flat, values.ravel(), len(values) * size).reshape(-1, size)


def _autoregress(lags: Array, shocks: Array) -> Array:
    """x[t] = the sum over k of lags[k] * x[t - 1 - k] + shocks[t], from zero, for each draw."""
    if shocks.shape[1] > len(shocks):  # loop over the draws or the rows, whichever are fewer
        polynomials = np.insert(-lags, 0, 1.0, axis=1)
        pairs = zip(polynomials, np.asarray(shocks, dtype=float), strict=True)
        return np.array([lfilter([1.0], polynomial, own) for polynomial, own in pairs])
    by_row, by_lag = np.array(shocks.T, dtype=float, order="C"), np.ascontiguousarray(lags.T)
    for row in range(1, len(by_row)):
        for lag, coefficients in enumerate(by_lag[:row], 1):
            by_row[row] += coefficients * by_row[row - lag]
    return by_row.T


#: The operations along the last axis with which a component computes its values. `blocks` has the
#: same for tensors, so that one formula serves both the draws and the ``pm.Model``.
ARRAYS = SimpleNamespace(
    exp=np.exp,
    tanh=np.tanh,
    cumsum=lambda values: np.cumsum(values, axis=-1, dtype=float),
    join=lambda *parts: np.concatenate(parts, axis=-1),
    add_at=_add_at,
    autoregress=_autoregress,
)


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Normal coefficients with mean zero, which multiply columns.

    Attributes
    ----------
    prefix
        Their variable is ``{prefix}_effect``, over the dimension ``{prefix}_column``.
    labels, sd
        Each one's label, and its prior sd before the `scales` multiply it.
    scales
        For each variable that the sds depend on, its loadings over (entry, coefficient). A
        lognormal variable is raised to these powers, and a normal one is first exponentiated.
    blocks
        The sampler draws coefficients with the same number together. Block 0 is common to all
        terms, and is for columns that another term could stand in for.
    sparsity
        If most are zero: the variable that is their chance not to be, and each one's entry in it.
    """

    prefix: str
    labels: Any
    sd: Array
    scales: Mapping[str, Array] = field(default_factory=dict)
    blocks: Array | int = 0
    sparsity: tuple[str, Array] | None = None

    @property
    def name(self) -> str:
        """The name of the coefficients' variable."""
        return f"{self.prefix}_effect"

    @property
    def dim(self) -> str:
        """The name of the coefficients' dimension."""
        return f"{self.prefix}_column"


class Component:
    """By default a regression on the columns of `design`, times one plus any `growth`.

    Attributes
    ----------
    priors
        Those of the variables that shape the others, such as scales, by name.
    state_priors
        Those of single numbers that the filter draws, such as a first slope.
    dims, coords
        The dimensions of every variable that is more than one number, and their labels.
    filtered
        The numbers among `priors` that the Kalman filter depends on, each with its slot in
        `samplers.filter_numbers`.
    columns
        The covariates that it reads.
    """

    def __init__(self, name: str, context: Context) -> None:
        self.name, self.context, self.frame = name, context, context.frame
        self.priors: dict[str, Prior] = {}
        self.state_priors: dict[str, Prior] = {}
        self.dims: dict[str, tuple[str, ...]] = {}
        self.coords: dict[str, Any] = {}
        self.filtered: dict[str, int] = {}
        self.columns: Sequence[str] = ()
        self.coefficients: list[Coefficients] = []
        self.growth: Coefficients | None = None

    def add_prior(self, part: str, default: Prior, dim: str = "", labels: Any = None) -> str:
        """Add the variable ``{name}_{part}``, over any dimension of its own. Returns its name."""
        variable = f"{self.name}_{part}"
        self.priors[variable] = self.context.prior(variable, default)
        if dim:
            self.add_dimension(variable, dim, labels)
        return variable

    def add_dimension(self, variable: str, dim: str, labels: Any) -> None:
        """Give a variable one more dimension, ``{name}_{dim}``."""
        self.dims[variable] = (*self.dims.get(variable, ()), f"{self.name}_{dim}")
        self.coords[f"{self.name}_{dim}"] = labels

    def add_coefficients(self, coefficients: Coefficients, as_growth: bool = False) -> None:
        """Add coefficients for the next table of `design`, or for `growth_design`."""
        self.dims[coefficients.name] = (coefficients.dim,)
        self.coords[coefficients.dim] = coefficients.labels
        if as_growth:
            self.growth = coefficients
        else:
            self.coefficients.append(coefficients)

    def as_differences(self, effects: Coefficients) -> Coefficients:
        """Some effects whose prior has no scale. Among several series it gets one for each.

        They are then this series' differences from the mean effects, whose size is to be learned.
        """
        if not POOLED.items() <= self.context.numbers.items():
            return effects
        share = self.add_prior("difference", _DIFFERENCE, "compared", effects.labels)
        return replace(effects, scales={share: np.eye(len(effects.sd))})

    @property
    def all_coefficients(self) -> list[Coefficients]:
        """The component's coefficients, including those of any growth."""
        return [*self.coefficients, *filter(None, [self.growth])]

    def design(self, frame: Frame, rows: slice) -> list[Array]:
        """For each of `coefficients`, its columns over (row, column)."""
        return []

    def growth_design(self, frame: Frame, rows: slice) -> Array:
        """The columns of `growth`."""
        raise TypeError(f"{self.name} has no growth.")

    def regression(self, variables: Variables, frame: Frame, rows: slice) -> Any:
        """The sum of the columns times their coefficients, over (..., row)."""
        tables = zip(self.coefficients, frame.kept(self.design, rows), strict=True)
        return sum(variables[own.name] @ columns.T for own, columns in tables)

    def values(self, variables: Variables, frame: Frame, ops: Any = ARRAYS) -> Any:
        """The component at the fit's rows, over (..., row)."""
        return self.regression(variables, frame, frame.past)

    def values_in(self, state: State) -> Array:
        """Its `values` in one draw."""
        own = {name: np.asarray(state[name])[None] for name in state if name.startswith(self.name)}
        return np.asarray(self.values(own, self.frame)[0])

    def ahead(
        self, variables: Variables, frame: Frame, volatility: Array, rng: np.random.Generator
    ) -> Array:
        """Its continuation over (draw, future row), where the noise's sd has this factor."""
        return np.asarray(self.regression(variables, frame, frame.future))

    def drawn_afresh(self) -> list[str]:
        """The model's variables of which `ahead` draws more, from their priors."""
        return []

    def before(self, variables: Variables, count: int, rng: np.random.Generator) -> Array:
        """Its values at so many rows before the first, over (draw, row)."""
        raise TypeError(f"{self.name} has no values before its first row.")

    def extrapolation_error(
        self, variables: Variables, frame: Frame, rng: np.random.Generator
    ) -> Any:
        """What its continuation may be off by where covariates leave the range of the fit's rows.

        Nothing shows that an effect stays linear out there. So the part of it that lies beyond
        that range has a random factor of its own in each draw. With the number ``"reach"`` it also
        levels off, typically at so many times the range of the effect within the fit's rows.
        """
        within = frame.clipped
        if all(np.array_equal(frame.x[column], within.x[column]) for column in self.columns):
            return 0.0
        beyond = self.regression(variables, frame, frame.future)
        beyond -= self.regression(variables, within, frame.future)
        error = beyond * rng.normal(0, _EXTRAPOLATION_SD, (len(beyond), 1))
        if "reach" not in self.context.numbers:
            return error
        seen = np.ptp(self.values(variables, self.frame), axis=1, keepdims=True)
        limit = self.context.numbers["reach"] * np.maximum(seen, self.context.spread)
        limit *= rng.lognormal(0, _REACH_LOG_SD, limit.shape)
        return limit * np.tanh((beyond + error) / limit) - beyond

    def coefficient_sd(self, own: Coefficients, variables: Variables, exp: Any = np.exp) -> Any:
        """The prior sd of some coefficients, over (..., coefficient)."""
        sd = own.sd
        for variable, loadings in own.scales.items():
            value = variables[variable] if variable in self.dims else variables[variable][..., None]
            if isinstance(self.priors[variable], LogNormal):
                sd = sd * (value[..., :, None] ** loadings).prod(axis=-2)
            else:
                sd = sd * exp(value @ loadings)
        return sd

    def inclusion(self, own: Coefficients, variables: Variables) -> Any:
        """The chance that each of some sparse coefficients is not zero, over (..., coefficient)."""
        assert own.sparsity is not None
        variable, entries = own.sparsity
        chance = variables[variable] if variable in self.dims else variables[variable][..., None]
        return chance[..., entries]

    def declare(self, pm: Any, variables: dict[str, Any], add: Declare, volatility: Any) -> None:
        """Add to the current ``pm.Model`` its variables over the rows, such as shocks.

        They go into `variables`, which holds the others. `volatility` multiplies the noise's sd.
        """

    def hidden(self, variables: Variables, rng: np.random.Generator) -> dict[str, tuple[Any, ...]]:
        """The model's variables that the sampler does without, as (dims, draws).

        These are the indicators of sparse coefficients, and their slabs. A slab that is not in use
        is drawn from its prior.
        """
        found = {}
        for own in self.coefficients:
            if own.sparsity is not None:
                effect = variables[own.name]
                unused = self.coefficient_sd(own, variables) * rng.standard_normal(effect.shape)
                found[f"{own.prefix}_included"] = (own.dim,), (effect != 0).astype("i1")
                found[f"{own.prefix}_slab"] = (own.dim,), np.where(effect != 0, effect, unused)
        return found

    def start(self, rng: np.random.Generator) -> State:
        """A random state, in which the component is zero."""
        state = {variable: prior.start(rng) for variable, prior in self.priors.items()}
        for variable, dims in self.dims.items():
            shape = [len(self.coords[dim]) for dim in dims]
            state[variable] = state.get(variable, 0.0) + np.zeros(shape)
        return state

    def stiffened(self) -> State:
        """Values of some scales under which it cannot bend to what events should explain."""
        return {}

    def take_shocks(self, state: State, shocks: Array) -> None:
        """Set its variables from the state space model's `shocks`, over (..., part, row)."""

    def give_shocks(self, state: State, shocks: Array, paths: Array) -> None:
        """The inverse of `take_shocks`. Its values are added to the `paths` of the same parts."""

    def responses(self, variables: Variables) -> dict[str, Array]:
        """For each of its covariates: its change for one unit of that, over (draw, lag)."""
        return {}

    def effects(self, variables: Variables) -> dict[str, Array]:
        """For each covariate that has one plain effect: that effect over (draw, row or 1)."""
        return {}
