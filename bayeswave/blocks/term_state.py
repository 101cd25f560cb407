"""The variables of a predictor in a PyMC model: between PyMC's point and the sampler's states."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bayeswave.blocks.kernel_step import TRANSFORMS
from bayeswave.blocks.term_priors import TermPriors, UnsupportedEditError
from bayeswave.blocks.term_values import DeclaredTerms
from bayeswave.core.stack import UNCOMPILED, pm, pytensor
from bayeswave.core.typing import Array, State
from bayeswave.terms.changed_priors import Held, Included, start_under
from bayeswave.terms.predictor import Predictor


class TermState:
    """One state for each group, by the terms' own names. The model has indicators and slabs too."""

    def __init__(
        self, model: Any, terms: DeclaredTerms, predictor: Predictor, priors: TermPriors
    ) -> None:
        self.predictor, self.groups = predictor, terms.groups
        self.count = int(np.prod(terms.groups))
        self.aliases = {name: terms.aliases[name] for name in priors.free}
        values = {name: model.rvs_to_values[variable] for name, variable in priors.free.items()}
        self.keys = {name: (value.name, value.dtype) for name, value in values.items()}
        self.transforms = {name: _transform(model, own) for name, own in priors.free.items()}
        self.changes, self.kept = priors.changes, {*priors.stand_ins, *priors.fitted}
        slabs = [name for name in priors.stand_ins if name.endswith("_slab")]
        self._slab_priors = {name: _Prior(priors.free[name]) for name in slabs}
        self._fixed = {
            name: np.broadcast_to(own.flags, self.groups + self.shape_of(name)).reshape(
                self.count, *self.shape_of(name)
            )
            for name, own in priors.changes.items()
            if isinstance(own, Included)
        }
        self.states: list[State] = []

    def of_group(self, value: Any, own_shape: tuple[int, ...], group: int) -> Any:
        """One group's part of a value that broadcasts to (*groups, *own_shape)."""
        whole = np.broadcast_to(value, self.groups + own_shape)
        return whole.reshape(self.count, *own_shape)[group]

    def change_of(self, name: str, group: int) -> Any:
        """One group's part of a changed prior."""
        change, shape = self.changes[name], self.shape_of(name)
        if isinstance(change, list):
            size = len(change) // self.count
            return change[group * size : (group + 1) * size]
        return type(change)(*(self.of_group(own, shape, group) for own in vars(change).values()))

    def shape_of(self, name: str) -> tuple[int, ...]:
        """The shape of one group's variable."""
        dims = self.predictor.dims.get(name, ())
        return tuple(len(self.predictor.coords[dim]) for dim in dims)

    def read(self, point: Mapping[str, Array], rng: np.random.Generator, may_start: bool) -> None:
        """Take the states from a point.

        With `may_start`, terms that are all zero get a random start, as an estimator's chains do.
        PyMC starts each scale at the mean of its prior, which for these is far above the median.
        """
        found = {}
        for name, alias in self.aliases.items():
            value = alias.undone(self.transforms[name][1](point[self.keys[name][0]]))
            found[name] = np.array(value).reshape(self.count, *value.shape[len(self.groups) :])
        for stem in (name.removesuffix("slab") for name in list(found) if name.endswith("_slab")):
            included = found.pop(stem + "included", self._fixed.get(stem + "effect"))
            found[stem + "effect"] = included * found.pop(stem + "slab")
        edited = self.kept | set(self.changes)
        effects = [k for k in found if k.endswith(("_effect", "_shocks")) and k not in edited]
        starts = may_start and not any(found[name].any() for name in effects)
        self.states = []
        for group in range(self.count):
            state = self.predictor.start(rng)
            for name in state:
                is_scale = name in self.predictor.priors and name not in self.kept
                if name in found and not (starts and is_scale):
                    state[name] = found[name][group]
                elif name in self.changes:
                    own = self.predictor.priors.get(name)
                    state[name] = start_under(self.change_of(name, group), own, state[name])
            self.states.append(state)

    def in_model(self, name: str, group: int) -> Any:
        """The value of one of the model's variables. A slab that is not in use counts as zero."""
        state = self.states[group]
        if name.endswith(("_included", "_slab")):
            effect = state[name.rpartition("_")[0] + "_effect"]
            return effect if name.endswith("_slab") else effect != 0
        return self.aliases[name].of(state[name])

    def stacked(self) -> State:
        """The variables over (group, ...)."""
        return {name: np.array([own[name] for own in self.states]) for name in self.states[0]}

    def as_point(self, rng: np.random.Generator) -> State:
        """The model's value variables. What the sampler does without is drawn from its prior."""
        variables, point = self.stacked(), {}
        variables |= {name: variables[name] * flags for name, flags in self._fixed.items()}
        for component in self.predictor.components:
            variables |= {k: draws for k, (_, draws) in component.hidden(variables, rng).items()}
        for name, prior in self._slab_priors.items():
            included = variables[name.removesuffix("slab") + "included"]
            variables[name] = np.where(
                included, variables[name], prior.draw(rng).reshape(included.shape)
            )
        for name, (key, dtype) in self.keys.items():
            value = self.aliases[name].of(variables[name])
            value = value.reshape(self.groups + value.shape[1:])
            point[key] = np.asarray(self.transforms[name][0](value), dtype)
        return point

    def hold(self, name: str, held: Held, group: int) -> None:
        """Give a variable that follows others its present value."""
        own = self.predictor.priors[name]
        self.states[group][name] = start_under(held, own, None)


def _transform(model: Any, variable: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The functions that take a variable to PyMC's unconstrained scale, and back."""
    transform = model.rvs_to_transforms[variable]
    if (name := getattr(transform, "name", None)) in TRANSFORMS:
        return TRANSFORMS[name]
    value = variable.type()
    graphs = [way(value, *variable.owner.inputs) for way in (transform.forward, transform.backward)]
    if not set(pytensor.graph.traversal.ancestors(graphs)).isdisjoint(model.free_RVs):
        raise UnsupportedEditError(variable.name)
    forward, backward = (pytensor.function([value], own, mode=UNCOMPILED) for own in graphs)
    return forward, backward


class _Prior:
    """Draws from the prior of a variable that has no random parents."""

    def __init__(self, variable: Any) -> None:
        (own,) = pm.pytensorf.replace_rng_nodes([variable.owner.clone().default_output()])
        self._function = pm.pytensorf.compile([], own, mode=UNCOMPILED)
        self._generators = pm.pytensorf.find_rng_nodes([own])

    def draw(self, rng: np.random.Generator) -> Array:
        pm.pytensorf.reseed_rngs(self._generators, rng.integers(2**63))
        return np.asarray(self._function())
