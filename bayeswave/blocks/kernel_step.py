"""An adapter that makes any Markov kernel into a PyMC step method.

A kernel works on the variables' own scales, and PyMC's points are on an unconstrained scale. The
step transforms between the two.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import expit, logit, softmax

from bayeswave.core.errors import InputError
from bayeswave.core.stack import pm, pt
from bayeswave.core.typing import Array, State


class NumpyTransform(NamedTuple):
    """The functions that take an array to PyMC's unconstrained scale, and back."""

    forward: Callable[..., Any]
    backward: Callable[..., Any]


def _from_simplex(value: Array) -> Array:
    """The centred logs of some probabilities, without the last, which the others determine."""
    logs = np.log(value)
    return (logs - logs.mean(axis=-1, keepdims=True))[..., :-1]


def _to_simplex(value: Array) -> Array:
    """The inverse of `_from_simplex`."""
    return softmax(np.concatenate([value, -value.sum(axis=-1, keepdims=True)], axis=-1), axis=-1)


#: PyMC's usual transforms by their names, in NumPy so that nothing needs compiling. Each
#: `backward` returns a new array, which a kernel may change in place.
TRANSFORMS: dict[str | None, NumpyTransform] = {
    None: NumpyTransform(np.asarray, np.array),
    "log": NumpyTransform(np.log, np.exp),
    "logodds": NumpyTransform(logit, expit),
    "simplex": NumpyTransform(_from_simplex, _to_simplex),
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
        The key of each variable in `state`. By default it is the variable's name in the model.
    given
        Further entries of `state`, which the kernel conditions on. Each is a number, or an
        expression in the model's other variables.
    model, rng, initial_point, compile_kwargs
        These mean what they do for PyMC's own steps.
    blocked
        With False, each variable gets a step of its own. Each still runs the whole kernel, since
        a part of a joint move need not leave the posterior invariant.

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
        # With blocked=False PyMC makes a step for each variable, and each must know of them all.
        if options.get("blocked") is False and "_together" not in options:
            variables = arguments[0] if arguments else options.get("vars")
            model = pm.modelcontext(options.get("model"))
            options["_together"] = _value_variables(variables, model)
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
        self.kernel = kernel
        self.blocked = blocked
        self.tune = True
        self.rng = pm.util.get_random_generator(rng)
        self.vars = _value_variables(vars, model)
        values = _together or self.vars
        variables = [model.values_to_rvs[value] for value in values]
        keys = list(keys or [variable.name for variable in variables])
        if len(keys) != len(values):
            raise InputError(f"keys has {len(keys)} names for {len(values)} variables.")
        transforms = [transform_name(variable, model) for variable in variables]
        #: For each variable: its key in the state, its value variable, and its transform's name.
        self.slots = list(zip(keys, values, transforms, strict=True))
        self.given = list(given or {})
        if given:
            outputs = model.replace_rvs_by_values([pt.as_tensor(v) for v in given.values()])
            self.evaluate = model.compile_fn(
                outputs, inputs=model.value_vars, on_unused_input="ignore", **(compile_kwargs or {})
            )

    def step(self, point: Mapping[str, Array]) -> tuple[dict[str, Array], list[dict[str, Any]]]:
        """Make one sweep of the kernel.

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
            value.name: np.asarray(TRANSFORMS[transform].forward(state[key]), dtype=value.dtype)
            for key, value, transform in self.slots
        }
        changed = any((moved[name] != point[name]).any() for name in moved)
        return {**point, **moved}, [{"moved": changed}]

    def _state(self, point: Mapping[str, Array]) -> State:
        """The kernel's state at a point: its variables on their own scales, and the `given`."""
        state = {
            key: TRANSFORMS[transform].backward(point[value.name])
            for key, value, transform in self.slots
        }
        if self.given:
            state.update(zip(self.given, self.evaluate(point), strict=True))
        return state


def _value_variables(variables: Any, model: Any) -> list[Any]:
    """The value variables of some variables, or of all the model's if `variables` is None."""
    if variables is None:
        return list(model.value_vars)
    return pm.util.get_value_vars_from_user_vars(variables, model)


def transform_name(variable: Any, model: Any) -> str | None:
    """The name of a variable's transform. Raises `InputError` unless it is in `TRANSFORMS`."""
    name = getattr(model.rvs_to_transforms[variable], "name", None)
    if name not in TRANSFORMS:
        raise InputError(
            f"{variable.name} has the transform {name!r}, which this step cannot undo. "
            "Create it with default_transform=None."
        )
    return name
