"""A kernel as a PyMC step method."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit, logit, softmax

from bayeswave.core.errors import InputError
from bayeswave.core.stack import (
    pm,
    pt,
)
from bayeswave.core.typing import Array, State


def _from_simplex(value: Array) -> Array:
    logs = np.log(value)
    return (logs - logs.mean(axis=-1, keepdims=True))[..., :-1]


def _to_simplex(value: Array) -> Array:
    return softmax(np.concatenate([value, -value.sum(axis=-1, keepdims=True)], axis=-1), axis=-1)


#: PyMC's transforms, to its unconstrained scale and back, in NumPy so that nothing is compiled.
TRANSFORMS: dict[str | None, tuple[Callable[..., Any], Callable[..., Any]]] = {
    None: (np.asarray, np.array),
    "log": (np.log, np.exp),
    "logodds": (logit, expit),
    "simplex": (_from_simplex, _to_simplex),
}


class KernelStep(pm.step_methods.compound.BlockedStep):
    """Update some variables of a model with a kernel, beside any other step methods.

    Parameters
    ----------
    vars
        The free variables that the kernel moves, or their value variables: one, or a list. By
        default all of the model's.
    kernel
        An object with ``step(state, rng)``, where `state` is a dict of arrays on the variables'
        own scales. It changes `state` in place.
    keys
        The kernel's name for each variable; by default the model's.
    given
        Further entries of the state: numbers, or expressions in the model's other variables.
    model, rng, initial_point, compile_kwargs
        As for PyMC's own steps.
    blocked
        With False, each variable gets a step of its own. Each still runs the whole kernel, since
        a part of a joint move need not keep the posterior.

    Examples
    --------
    >>> import pymc as pm
    >>> class FromThePrior:
    ...     def step(self, state, rng):
    ...         state["size"] = rng.exponential()
    >>> with pm.Model():
    ...     step = bw.blocks.KernelStep(pm.Exponential("size", 1), kernel=FromThePrior())
    >>> step.step({"size_log__": np.array(0.0)})[1]
    [{'moved': True}]
    """

    name = "bayeswave"
    # PyMC mislays the statistics of other steps when one reports none.
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"moved": (bool, [])}
    _state_class = pm.step_methods.compound.StepMethodState

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        if options.get("blocked") is False and "_together" not in options:
            whole = arguments[0] if arguments else options.get("vars")
            options["_together"] = _value_variables(whole, pm.modelcontext(options.get("model")))
        return super().__new__(cls, *arguments, **options)

    def __init__(
        self,
        vars: Any = None,
        *,
        kernel: Any,
        keys: Sequence[str] | None = None,
        given: Mapping[str, Any] | None = None,
        model: Any = None,
        rng: Any = None,
        blocked: bool = True,
        initial_point: Any = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        _together: Sequence[Any] | None = None,
    ) -> None:
        model = pm.modelcontext(model).root
        self.kernel, self.blocked, self.tune = kernel, blocked, True
        self.rng = pm.util.get_random_generator(rng)
        self.vars = _value_variables(vars, model)
        values = _together or self.vars
        variables = [model.values_to_rvs[value] for value in values]
        keys = list(keys or [variable.name for variable in variables])
        if len(keys) != len(values):
            raise InputError(f"keys has {len(keys)} names for {len(values)} variables.")
        transforms = [transform_of(variable, model) for variable in variables]
        self.slots = list(zip(keys, values, transforms, strict=True))
        self.given = list(given or {})
        if given:
            outputs = model.replace_rvs_by_values([pt.as_tensor(v) for v in given.values()])
            self.evaluate = model.compile_fn(
                outputs, inputs=model.value_vars, on_unused_input="ignore", **(compile_kwargs or {})
            )

    def step(self, point: Mapping[str, Array]) -> tuple[dict[str, Array], list[dict[str, Any]]]:
        """One sweep of the kernel.

        Parameters
        ----------
        point
            The value of each of the model's value variables.

        Returns
        -------
        tuple
            The new point, and the statistic `moved`: whether anything changed.
        """
        state = self._state(point)
        self.kernel.step(state, self.rng)
        moved = {
            value.name: np.asarray(TRANSFORMS[how][0](state[key]), dtype=value.dtype)
            for key, value, how in self.slots
        }
        changed = any((moved[name] != point[name]).any() for name in moved)
        return {**point, **moved}, [{"moved": changed}]

    def _state(self, point: Mapping[str, Array]) -> State:
        state = {key: TRANSFORMS[how][1](point[value.name]) for key, value, how in self.slots}
        if self.given:
            state.update(zip(self.given, self.evaluate(point), strict=True))
        return state


def _value_variables(variables: Any, model: Any) -> list[Any]:
    if variables is None:
        return list(model.value_vars)
    return pm.util.get_value_vars_from_user_vars(variables, model)


def transform_of(variable: Any, model: Any) -> str | None:
    """The variable's key in `TRANSFORMS`."""
    name = getattr(model.rvs_to_transforms[variable], "name", None)
    if name not in TRANSFORMS:
        raise InputError(
            f"{variable.name} has the transform {name!r}, which this step cannot undo. "
            "Create it with default_transform=None."
        )
    return name
