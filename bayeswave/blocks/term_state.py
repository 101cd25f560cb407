"""Converting a predictor's variables between PyMC's point and the compiled sampler's states.

The two differ in four ways. A point is on PyMC's unconstrained scale. It may hold a power or the
log of a variable (see `Alias`). It has the groups as leading dimensions, where the sampler has a
state for each group. And it has indicators and a slab, where the sampler has only their product.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayeswave.blocks.kernel_step import TRANSFORMS, NumpyTransform
from bayeswave.blocks.term_priors import TermPriors, UnsupportedEditError
from bayeswave.blocks.term_values import DeclaredTerms
from bayeswave.core.stack import PYTHON_MODE, ancestors, pm, pytensor
from bayeswave.core.typing import Array, State
from bayeswave.terms.changed_priors import FixedIndicators, FixedValue, start_under
from bayeswave.terms.predictor import Predictor


class TermState:
    """The current values of one predictor's variables, by the terms' own names.

    Attributes
    ----------
    states
        One state for each group, as the sampler takes it.
    group_shape, group_count
        The leading shape of every variable in the model, and its product. Terms without groups
        count as one group.
    changes
        The constant priors that replace the sampler's own, as in `TermPriors`.
    """

    def __init__(
        self, model: Any, terms: DeclaredTerms, predictor: Predictor, priors: TermPriors
    ) -> None:
        self.predictor = predictor
        self.group_shape = terms.groups
        self.group_count = int(np.prod(terms.groups))
        self.changes = priors.changes
        self.states: list[State] = []

        variables = priors.variables
        self.aliases = {name: terms.aliases[name] for name in variables}
        values = {name: model.rvs_to_values[variable] for name, variable in variables.items()}
        self._value_names = {name: value.name for name, value in values.items()}
        self._dtypes = {name: value.dtype for name, value in values.items()}
        self._transforms = {name: _numpy_transform(model, v) for name, v in variables.items()}

        # The sampler does not know these variables' priors, so it cannot choose a start for them.
        self._unknown_priors = {*priors.stand_ins, *priors.approximated}
        self._replaced_slabs = {
            name: _PriorDrawer(variables[name])
            for name in priors.stand_ins
            if name.endswith("_slab")
        }
        self._fixed_indicators = {
            name: self._by_group(change.flags, name)
            for name, change in priors.changes.items()
            if isinstance(change, FixedIndicators)
        }

    def shape_of(self, name: str) -> tuple[int, ...]:
        """The shape of a variable within one group."""
        dims = self.predictor.dims.get(name, ())
        return tuple(len(self.predictor.coords[dim]) for dim in dims)

    def _by_group(self, value: Any, name: str) -> Array:
        """Broadcast a value to a variable's shape in the model, and give it over (group, ...)."""
        shape = self.shape_of(name)
        return np.broadcast_to(value, self.group_shape + shape).reshape(self.group_count, *shape)

    def change_of(self, name: str, group: int) -> Any:
        """One group's part of a variable's entry in `changes`."""
        change = self.changes[name]
        if isinstance(change, list):  # a table for each entry
            size = len(change) // self.group_count
            return change[group * size : (group + 1) * size]
        parameters = [self._by_group(value, name)[group] for value in vars(change).values()]
        return type(change)(*parameters)

    def read(self, point: Mapping[str, Array], rng: np.random.Generator, may_start: bool) -> None:
        """Set the states from PyMC's point.

        If `may_start`, and the terms are all zero as in PyMC's initial point, the scales get the
        random start of an estimator's chains. PyMC would start each scale at the mean of its
        prior, which for these priors is far above the median.
        """
        values = self._values_in(point)
        edited = self._unknown_priors | set(self.changes)
        effects = [k for k in values if k.endswith(("_effect", "_shocks")) and k not in edited]
        restarts_scales = may_start and not any(values[name].any() for name in effects)

        self.states = []
        for group in range(self.group_count):
            state = self.predictor.start(rng)
            for name in state:
                is_scale = name in self.predictor.priors and name not in self._unknown_priors
                if name in values and not (restarts_scales and is_scale):
                    state[name] = values[name][group]
                elif name in self.changes:
                    term_prior = self.predictor.priors.get(name)
                    state[name] = start_under(self.change_of(name, group), term_prior, state[name])
            self.states.append(state)

    def _values_in(self, point: Mapping[str, Array]) -> State:
        """Read the sampler's variables that PyMC's point determines, over (group, ...)."""
        values = {}
        for name, alias in self.aliases.items():
            value = alias.to_term(self._transforms[name].backward(point[self._value_names[name]]))
            shape = value.shape[len(self.group_shape) :]
            values[name] = np.array(value).reshape(self.group_count, *shape)
        prefixes = [name.removesuffix("slab") for name in values if name.endswith("_slab")]
        for prefix in prefixes:
            effect = prefix + "effect"
            included = values.pop(prefix + "included", self._fixed_indicators.get(effect))
            values[effect] = included * values.pop(prefix + "slab")
        return values

    def model_value(self, name: str, group: int) -> Any:
        """One group's value of a variable of the model, untransformed. Excluded slabs are zero."""
        state = self.states[group]
        if name.endswith("_slab"):
            return state[name.removesuffix("slab") + "effect"]
        if name.endswith("_included"):
            return state[name.removesuffix("included") + "effect"] != 0
        return self.aliases[name].to_model(state[name])

    def stacked(self) -> State:
        """The sampler's variables over (group, ...)."""
        return {name: np.array([state[name] for state in self.states]) for name in self.states[0]}

    def as_point(self, rng: np.random.Generator) -> State:
        """The predictor's part of PyMC's point.

        What the sampler integrates out, such as an excluded slab, is drawn from its prior.
        """
        variables = self.stacked()
        for name, indicators in self._fixed_indicators.items():
            variables[name] = variables[name] * indicators
        for component in self.predictor.components:
            hidden = component.omitted_variables(variables, rng)
            variables |= {name: draws for name, (_, draws) in hidden.items()}
        for name, prior in self._replaced_slabs.items():
            included = variables[name.removesuffix("slab") + "included"]
            from_prior = prior.draw(rng).reshape(included.shape)
            variables[name] = np.where(included, variables[name], from_prior)

        point = {}
        for name, alias in self.aliases.items():
            value = alias.to_model(variables[name])
            value = value.reshape(self.group_shape + value.shape[1:])
            unconstrained = self._transforms[name].forward(value)
            point[self._value_names[name]] = np.asarray(unconstrained, self._dtypes[name])
        return point

    def set_derived(self, name: str, held: FixedValue, group: int) -> None:
        """Set one group's value of a hyperparameter that is a function of other variables."""
        self.states[group][name] = start_under(held, self.predictor.priors[name], None)


def _numpy_transform(model: Any, variable: Any) -> NumpyTransform:
    """A variable's transform as functions of arrays. It may not depend on free variables."""
    transform = model.rvs_to_transforms[variable]
    name = getattr(transform, "name", None)
    if name in TRANSFORMS:
        return TRANSFORMS[name]
    value = variable.type()
    forward = transform.forward(value, *variable.owner.inputs)
    backward = transform.backward(value, *variable.owner.inputs)
    if not set(ancestors([forward, backward])).isdisjoint(model.free_RVs):
        raise UnsupportedEditError(variable.name)
    return NumpyTransform(
        pytensor.function([value], forward, mode=PYTHON_MODE),
        pytensor.function([value], backward, mode=PYTHON_MODE),
    )


class _PriorDrawer:
    """Draws from the prior of a variable that has no random parents."""

    def __init__(self, variable: Any) -> None:
        # The copy has generators of its own, so reseeding them leaves the model's alone.
        (copy,) = pm.pytensorf.replace_rng_nodes([variable.owner.clone().default_output()])
        self._function = pm.pytensorf.compile([], copy, mode=PYTHON_MODE)
        self._generators = pm.pytensorf.find_rng_nodes([copy])

    def draw(self, rng: np.random.Generator) -> Array:
        """One draw, seeded from `rng`."""
        pm.pytensorf.reseed_rngs(self._generators, rng.integers(2**63))
        return np.asarray(self._function())
