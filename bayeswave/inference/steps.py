"""A kernel as a PyMC step method."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit, logit, softmax

from bayeswave.core.errors import InputError
from bayeswave.core.sampling import Sampling
from bayeswave.core.typing import Array
from bayeswave.inference.kernel import Kernel, State
from bayeswave.inference.stack import interpreted, pm, posterior_of, pt


def _from_simplex(value: Array) -> Array:
    logs = np.log(value)
    return (logs - logs.mean(axis=-1, keepdims=True))[..., :-1]


def _to_simplex(value: Array) -> Array:
    return softmax(np.concatenate([value, -value.sum(axis=-1, keepdims=True)], axis=-1), axis=-1)


# PyMC's transforms, to its unconstrained scale and back, in NumPy so that nothing is compiled.
_TRANSFORMS: dict[str | None, tuple[Callable[..., Any], Callable[..., Any]]] = {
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
        The free variables that the kernel moves.
    kernel
        An object with ``step(state, rng)``, where `state` is a dict of arrays.
    keys
        The kernel's name for each variable; by default the model's.
    given
        Further entries of the state: numbers, or expressions in the model's other variables.
    """

    name = "bayeswave"
    # PyMC mislays the statistics of other steps when one reports none.
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"moved": (bool, [])}

    def __init__(
        self,
        vars: Sequence[Any],
        *,
        kernel: Any,
        keys: Sequence[str] | None = None,
        given: Mapping[str, Any] | None = None,
        model: Any = None,
        rng: Any = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        self.kernel, self.blocked, self.tune = kernel, blocked, True
        self.rng = np.random.default_rng(rng)
        self.vars = [model.rvs_to_values[variable] for variable in vars]
        self.keys = list(keys or [variable.name for variable in vars])
        self.transforms = [getattr(model.rvs_to_transforms[v], "name", None) for v in vars]
        for variable, transform in zip(vars, self.transforms, strict=True):
            if transform not in _TRANSFORMS:
                raise InputError(
                    f"{variable.name} has the transform {transform!r}, which this step cannot "
                    "undo. Create it with default_transform=None."
                )
        self.given = list(given or {})
        if given:
            outputs = model.replace_rvs_by_values([pt.as_tensor(v) for v in given.values()])
            self.evaluate = model.compile_fn(
                outputs, inputs=model.value_vars, on_unused_input="ignore"
            )

    def step(self, point: Mapping[str, Array]) -> tuple[dict[str, Array], list[dict[str, Any]]]:
        """One sweep of the kernel."""
        slots = list(zip(self.keys, self.vars, self.transforms, strict=True))
        state = {key: _TRANSFORMS[how][1](point[value.name]) for key, value, how in slots}
        if self.given:
            state.update(zip(self.given, self.evaluate(point), strict=True))
        self.kernel.step(state, self.rng)
        moved = {
            value.name: np.asarray(_TRANSFORMS[how][0](state[key]), dtype=value.dtype)
            for key, value, how in slots
        }
        changed = any((moved[name] != point[name]).any() for name in moved)
        return {**point, **moved}, [{"moved": changed}]


def run_in_pymc(
    kernel: Kernel,
    starts: list[State],
    streams: list[np.random.Generator],
    sampling: Sampling,
    advance: Callable[[int], Any],
) -> dict[str, Array]:
    """Run the chains through ``pm.sample``."""
    names = list(kernel.dims)
    expected, done = sampling.chains * (sampling.tune + sampling.draws), 0

    def count(**_: Any) -> None:
        nonlocal done
        done += 1
        advance(1)

    with interpreted(), kernel.model() as model:
        idata = pm.sample(
            sampling.draws,
            tune=sampling.tune,
            chains=sampling.chains,
            cores=sampling.cores,
            step=KernelStep([model[name] for name in names], kernel=kernel),
            initvals=[{name: start[name] for name in names} for start in starts],
            random_seed=int(streams[0].integers(2**31)),
            var_names=names,
            progressbar=False,
            compute_convergence_checks=False,
            callback=count,
        )
    if done < expected:  # pm.sample swallows an interrupt, and returns what it has
        raise KeyboardInterrupt
    posterior = posterior_of(idata)
    return {name: posterior[name].to_numpy() for name in names}
