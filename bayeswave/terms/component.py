"""The base class of components. A component is a term applied to particular training rows.

It names the term's variables and their priors, computes the term's values from them, and simulates
its future. The same code evaluates NumPy arrays of draws and the tensors of a ``pm.Model``.

Most components are regressions with hierarchical normal or spike-and-slab priors:

    values[t] = sum over j of coefficient[j] * design[t, j]
    coefficient[j] ~ Normal(0, sd[j] * exp(sum over k of log_scale[k] * loadings[k, j]))

Each log_scale[k] has a normal prior. A sparse coefficient follows this normal, its slab, with some
inclusion probability, and is otherwise zero.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np

from bayeswave.core.typing import Array, State
from bayeswave.samplers.priors import LogNormal, Prior
from bayeswave.terms import array_ops
from bayeswave.terms.context import Context, Frame

#: A flag (see `Context.has_flag`): the series is one of several that are fitted together. Its
#: linear effects and its mean holiday effect are then deviations from their means over the series.
POOLED = {"pooled": 1.0}
# The prior of the sd of such a deviation, as a fraction of the effect's prior sd for one series.
_DEVIATION_SCALE_PRIOR = LogNormal.about(0.1, 1.5)
# The sd of the relative error of an effect outside its covariate's training range. Two sds allow
# anything from no further effect to twice the fitted one.
_EXTRAPOLATION_SD = 0.5
# The log sd of the bound at which an extrapolated effect saturates. Two sds are a factor of four.
_SATURATION_LOG_SD = 0.7

#: The variables by name: arrays over (draw, ...), or the tensors of a ``pm.Model``.
Variables: TypeAlias = Mapping[str, Any]
#: A function that adds a variable to the current ``pm.Model`` and returns it. It is called as
#: ``add(distribution, name, dims, *parameters, **named_parameters)``.
Declare: TypeAlias = Callable[..., Any]

#: The operations with which a component computes its values, each along the last axis. `blocks`
#: defines them for tensors. An argument `ops` is one of these two namespaces.
ARRAYS = SimpleNamespace(
    exp=np.exp,
    tanh=np.tanh,
    cumsum=lambda values: np.cumsum(values, axis=-1, dtype=float),
    join=lambda *parts: np.concatenate(parts, axis=-1),
    add_at=array_ops.add_at,
    autoregress=array_ops.autoregress,
)


def prior_parameters(prior: Any) -> list[Any]:
    """Return the two parameters of a prior, in the order of its fields."""
    return list(vars(prior).values())


def indicator_loadings(entries: Array, count: int) -> Array:
    """Return loadings over (entry, coefficient) by which entry entries[j] scales coefficient j."""
    return (entries == np.arange(count)[:, None]).astype(float)


@dataclass(frozen=True, eq=False)
class CoefficientGroup:
    """A group of regression coefficients and their prior, which is this module's formula.

    Attributes
    ----------
    prefix
        Their variable is ``{prefix}_effect``, over the dimension ``{prefix}_column``.
    labels, sd
        Each coefficient's label, and its prior sd before the `scales` multiply it.
    scales
        The loadings of each variable that scales the sds, over (entry of the variable,
        coefficient). A lognormal variable v contributes the factor v^loading, and a normal one
        the factor exp(v * loading).
    blocks
        Each coefficient's block in the Gibbs sampler, which draws a block jointly. Block 0 is
        common to all terms, and is for columns that may be confounded with another term's.
    sparsity
        For a spike-and-slab prior: the name of the variable that holds the inclusion
        probabilities, and each coefficient's entry in it.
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
    """A term's variables, priors and values. The defaults are those of a regression on `design`.

    Attributes
    ----------
    priors
        The priors of the hyperparameters, such as scales and rates, by variable.
    state_priors
        The priors of scalars in the state of the Kalman filter, such as an initial slope.
    dims, coords
        The dimensions of every variable that is not a scalar, and the labels of each dimension.
    filter_slots
        The hyperparameters that the Kalman filter depends on, each with its slot in
        `samplers.filter_parameters`. It is empty unless the component is a state space model.
    columns
        The names of the covariates that the component uses.
    coefficients
        The groups of coefficients, one for each matrix of `design`.
    growth
        The coefficients of `growth_design`, if the regression is multiplied by 1 + growth[t].
    """

    def __init__(self, name: str, context: Context) -> None:
        self.name = name
        self.context = context
        self.frame = context.frame
        self.priors: dict[str, Prior] = {}
        self.state_priors: dict[str, Prior] = {}
        self.dims: dict[str, tuple[str, ...]] = {}
        self.coords: dict[str, Any] = {}
        self.filter_slots: dict[str, int] = {}
        self.columns: Sequence[str] = ()
        self.coefficients: list[CoefficientGroup] = []
        self.growth: CoefficientGroup | None = None

    def add_prior(self, suffix: str, default: Prior, dim: str = "", labels: Any = None) -> str:
        """Add the hyperparameter ``{name}_{suffix}``, and return that name.

        It is a scalar unless it has a `dim`. The context may move the `default` prior.
        """
        variable = f"{self.name}_{suffix}"
        self.priors[variable] = self.context.prior(variable, default)
        if dim:
            self.add_dimension(variable, dim, labels)
        return variable

    def add_dimension(self, variable: str, dim: str, labels: Any) -> None:
        """Append the dimension ``{name}_{dim}`` to those of a variable."""
        self.dims[variable] = (*self.dims.get(variable, ()), f"{self.name}_{dim}")
        self.coords[f"{self.name}_{dim}"] = labels

    def add_coefficients(self, coefficients: CoefficientGroup, as_growth: bool = False) -> None:
        """Add the coefficients of the next matrix of `design`, or those of `growth_design`."""
        self.dims[coefficients.name] = (coefficients.dim,)
        self.coords[coefficients.dim] = coefficients.labels
        if as_growth:
            self.growth = coefficients
        else:
            self.coefficients.append(coefficients)

    def shrunk_if_pooled(self, group: CoefficientGroup) -> CoefficientGroup:
        """Give each coefficient of a group with fixed prior sds a scale, if the series is `POOLED`.

        The coefficients are then deviations from the mean over the series, and the new variable
        ``{name}_difference`` learns how large these are. Otherwise the group is returned unchanged.
        """
        if not self.context.has_flag(POOLED):
            return group
        scale = self.add_prior("difference", _DEVIATION_SCALE_PRIOR, "compared", group.labels)
        return replace(group, scales={scale: np.eye(len(group.sd))})

    @property
    def all_coefficients(self) -> list[CoefficientGroup]:
        """The groups of coefficients, followed by those of any growth."""
        if self.growth is None:
            return list(self.coefficients)
        return [*self.coefficients, self.growth]

    def design(self, frame: Frame, rows: slice) -> list[Array]:
        """Return the design matrix of each group of `coefficients`, over (row, column)."""
        return []

    def growth_design(self, frame: Frame, rows: slice) -> Array:
        """Return the design matrix of `growth`, over (row, column)."""
        raise TypeError(f"{self.name} has no growth.")

    def regression(self, variables: Variables, frame: Frame, rows: slice) -> Any:
        """Return the sum of the design matrices times their coefficients, over (..., row)."""
        pairs = zip(self.coefficients, frame.cached_design(self.design, rows), strict=True)
        return sum(variables[group.name] @ design.T for group, design in pairs)

    def values(self, variables: Variables, frame: Frame, ops: Any = ARRAYS) -> Any:
        """Return the component's values at the training rows, over (..., row)."""
        return self.regression(variables, frame, frame.past)

    def values_in(self, state: State) -> Array:
        """Return the component's values in a single draw, over the training rows."""
        one_draw = {
            name: np.asarray(state[name])[None] for name in state if name.startswith(self.name)
        }
        return np.asarray(self.values(one_draw, self.frame)[0])

    def ahead(
        self, variables: Variables, frame: Frame, volatility: Array, rng: np.random.Generator
    ) -> Array:
        """Simulate the component's future, over (draw, future row).

        `volatility` is the factor on the noise's sd at those rows.
        """
        return np.asarray(self.regression(variables, frame, frame.future))

    def extended_variables(self) -> list[str]:
        """Name the model's variables for which `ahead` draws new entries from the prior."""
        return []

    def before(self, variables: Variables, count: int, rng: np.random.Generator) -> Array:
        """Simulate the `count` rows before the first training row, over (draw, row)."""
        raise TypeError(f"{self.name} has no values before its first row.")

    def extrapolation_error(
        self, variables: Variables, frame: Frame, rng: np.random.Generator
    ) -> Any:
        """Draw the error to add to `ahead` where covariates leave their training range.

        The data cannot show that an effect stays linear there. Let `excess` be the effect minus
        the effect of the clipped covariates. Each draw replaces it by excess * (1 + e), with a
        normal e. If the context has the number "reach", that result also saturates, as
        limit * tanh(result / limit). The limit is lognormal, and its median is "reach" times the
        range of the effect in the training rows, or times `spread` if that is larger.
        """
        clipped = frame.clipped
        if all(np.array_equal(frame.x[column], clipped.x[column]) for column in self.columns):
            return 0.0
        excess = self.regression(variables, frame, frame.future)
        excess -= self.regression(variables, clipped, frame.future)
        error = excess * rng.normal(0, _EXTRAPOLATION_SD, (len(excess), 1))
        if "reach" not in self.context.numbers:
            return error
        training_range = np.ptp(self.values(variables, self.frame), axis=1, keepdims=True)
        limit = self.context.numbers["reach"] * np.maximum(training_range, self.context.spread)
        limit *= rng.lognormal(0, _SATURATION_LOG_SD, limit.shape)
        return limit * np.tanh((excess + error) / limit) - excess

    def _entries_of(self, name: str, variables: Variables) -> Any:
        """Return a hyperparameter over (..., entry). A scalar gets an axis of length one."""
        return variables[name] if name in self.dims else variables[name][..., None]

    def coefficient_sd(
        self, group: CoefficientGroup, variables: Variables, exp: Any = np.exp
    ) -> Any:
        """Return a group's prior sds given its scales, over (..., coefficient)."""
        sd = group.sd
        for name, loadings in group.scales.items():
            scale = self._entries_of(name, variables)
            if isinstance(self.priors[name], LogNormal):
                sd = sd * (scale[..., :, None] ** loadings).prod(axis=-2)
            else:
                sd = sd * exp(scale @ loadings)
        return sd

    def inclusion(self, group: CoefficientGroup, variables: Variables) -> Any:
        """Return a sparse group's prior inclusion probabilities, over (..., coefficient)."""
        assert group.sparsity is not None
        name, entries = group.sparsity
        return self._entries_of(name, variables)[..., entries]

    def declare(self, pm: Any, variables: dict[str, Any], add: Declare, volatility: Any) -> None:
        """Add any variables over the rows, such as shocks, to the current ``pm.Model``.

        They are also put into `variables`, which already holds the hyperparameters and the
        coefficients. `volatility` is the factor on the noise's sd.
        """

    def omitted_variables(
        self, variables: Variables, rng: np.random.Generator
    ) -> dict[str, tuple[Any, ...]]:
        """Reconstruct the ``pm.Model``'s variables that the sampler omits, as (dims, draws).

        The model writes a sparse coefficient as indicator * slab, and the sampler keeps only the
        product. Where the indicator is zero, the slab's conditional posterior is its prior.
        """
        reconstructed = {}
        for group in self.coefficients:
            if group.sparsity is None:
                continue
            effect = variables[group.name]
            is_included = effect != 0
            prior_draws = self.coefficient_sd(group, variables) * rng.standard_normal(effect.shape)
            slab = np.where(is_included, effect, prior_draws)
            reconstructed[f"{group.prefix}_included"] = (group.dim,), is_included.astype("i1")
            reconstructed[f"{group.prefix}_slab"] = (group.dim,), slab
        return reconstructed

    def start(self, rng: np.random.Generator) -> State:
        """Return an initial state with random hyperparameters, in which the component is zero."""
        state = {variable: prior.start(rng) for variable, prior in self.priors.items()}
        for variable, dims in self.dims.items():
            shape = [len(self.coords[dim]) for dim in dims]
            state[variable] = state.get(variable, 0.0) + np.zeros(shape)
        return state

    def warm_up_medians(self) -> State:
        """Return smaller prior medians for some lognormal scales, for the start of warm-up.

        They keep the component from absorbing what the events should explain.
        """
        return {}

    def read_shocks(self, state: State, shocks: Array) -> None:
        """Set the component's variables in `state` from the state space model's `shocks`.

        These are over (..., part, row), where the parts are the level, the slope and the memory.
        """

    def write_shocks(self, state: State, shocks: Array, paths: Array) -> None:
        """Invert `read_shocks`, and add the component's values to `paths`, over (part, row)."""

    def responses(self, variables: Variables) -> dict[str, Array]:
        """Return the response to a unit impulse in each covariate, over (draw, lag)."""
        return {}

    def effects(self, variables: Variables) -> dict[str, Array]:
        """Return the coefficient of each covariate that has no lags, over (draw, row or 1)."""
        return {}
