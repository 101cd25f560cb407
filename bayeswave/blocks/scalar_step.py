"""A slice step for single numbers, each on only those factors of the density that read it."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from bayeswave.core.stack import ancestors, log_factors, pm, pt
from bayeswave.core.typing import Array, State

# The interval grows by so many widths at most, shared between its two ends (Neal, 2003, section 4).
_MOST_STEPS_OUT = 20
# A slice of a normal is about three times as wide as the mean move within it.
_WIDTH_PER_MOVE = 3.0
# The share of its width that one move replaces, while tuning.
_LEARNING_RATE = 0.05


@pm.step_methods.state.dataclass_state
class _State(pm.step_methods.compound.StepMethodState):
    tune: bool
    widths: Array


class ScalarStep(pm.step_methods.compound.BlockedStep):
    """Moves each of some continuous scalars in turn. It needs no gradient.

    A scale of the prior is read by the prior alone, so its move costs nothing like the likelihood,
    which NUTS would differentiate a dozen times.
    """

    name = "bayeswave_scalars"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {}
    _state_class = _State

    def __init__(
        self, vars: Sequence[Any], *, model: Any, rng: Any = None, blocked: bool = True
    ) -> None:
        self.vars = pm.util.get_value_vars_from_user_vars(vars, model)
        self.dtypes = {value.name: value.dtype for value in model.value_vars}
        factors = log_factors(model).values()
        self.densities = [
            model.compile_fn(
                sum((f.sum() for f in factors if value in set(ancestors([f]))), pt.constant(0.0)),
                inputs=model.value_vars,
                point_fn=False,
                on_unused_input="ignore",
                trust_input=True,
            )
            for value in self.vars
        ]
        self.rng = pm.util.get_random_generator(rng)
        self.tune, self.widths = True, np.ones(len(self.vars))

    def reset_tuning(self) -> None:
        """Forget the last chain."""
        self.widths = np.ones(len(self.vars))

    def step(self, point: State) -> tuple[State, list[dict[str, Any]]]:
        """One slice move of each variable, on PyMC's unconstrained scale."""
        values = {name: np.asarray(point[name], dtype) for name, dtype in self.dtypes.items()}
        for k, variable in enumerate(self.vars):

            def density(value: float, k: int = k, name: str = variable.name) -> float:
                trial = values | {name: np.asarray(value, self.dtypes[name])}
                return float(self.densities[k](*trial.values()))

            start = float(values[variable.name])
            with np.errstate(all="ignore"):  # the interval may leave the density's support
                moved = slice_move(density, start, float(self.widths[k]), self.rng)
            if self.tune:
                wanted = _WIDTH_PER_MOVE * abs(moved - start)
                self.widths[k] += _LEARNING_RATE * (wanted - self.widths[k])
            values[variable.name] = np.asarray(moved, variable.dtype)
        return {name: values.get(name, value) for name, value in point.items()}, [{}]


def slice_move(
    log_density: Callable[[float], float], start: float, width: float, rng: np.random.Generator
) -> float:
    """Neal's (2003) slice sampler, with stepping out and shrinkage."""
    level = log_density(start) - rng.standard_exponential()
    low = start - width * rng.random()
    high, left = low + width, int(rng.integers(_MOST_STEPS_OUT))
    for _ in range(left):
        if not log_density(low) > level:
            break
        low -= width
    for _ in range(_MOST_STEPS_OUT - 1 - left):
        if not log_density(high) > level:
            break
        high += width
    while high - low > 1e-12 * width and np.nextafter(low, high) < high:
        if log_density(trial := rng.uniform(low, high)) > level:
            return trial
        low, high = (trial, high) if trial < start else (low, trial)
    return start
