"""A step method that slice samples scalars, each under only the factors that depend on it.

`samplers.model_density.slice_along` is the same algorithm. Both are needed: that one is compiled
and calls a C density by its address, while `slice_move` calls any Python function.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np

from bayeswave.core.stack import ancestors, log_factors, pm, pt
from bayeswave.core.typing import Array, State

# Stepping out makes the interval at most this many widths long (Neal, 2003, section 4).
_MOST_WIDTHS = 20
# Shrinkage gives up, and the chain stays where it is, below this share of the first width.
_LEAST_INTERVAL = 1e-12
# A slice of a normal is about three times as wide as the mean move within it.
_WIDTH_PER_MOVE = 3.0
# The weight of the latest move in the running mean that tunes a width.
_LEARNING_RATE = 0.05


@pm.step_methods.state.dataclass_state
class _ScalarStepState(pm.step_methods.compound.StepMethodState):
    tune: bool
    widths: Array


class ScalarStep(pm.step_methods.compound.BlockedStep):
    """Slice sample some continuous scalars in turn, with no need for a gradient.

    A scale of a prior appears only in that prior, so its conditional density is far cheaper than
    the likelihood, which NUTS would differentiate a dozen times for each draw.
    """

    name = "bayeswave_scalars"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {}
    _state_class = _ScalarStepState

    def __init__(
        self, vars: Sequence[Any], *, model: Any, rng: Any = None, blocked: bool = True
    ) -> None:
        self.vars = pm.util.get_value_vars_from_user_vars(vars, model)
        self.dtypes = {value.name: value.dtype for value in model.value_vars}
        factors = list(log_factors(model).values())
        self.conditionals = [_compile_conditional(model, factors, value) for value in self.vars]
        self.rng = pm.util.get_random_generator(rng)
        self.tune = True
        self.widths = np.ones(len(self.vars))

    def reset_tuning(self) -> None:
        """Forget the widths that the last chain learned."""
        self.widths = np.ones(len(self.vars))

    def step(self, point: State) -> tuple[State, list[dict[str, Any]]]:
        """Make one slice move of each variable, on PyMC's unconstrained scale."""
        values = {name: np.asarray(point[name], dtype) for name, dtype in self.dtypes.items()}
        for k, variable in enumerate(self.vars):
            log_density = partial(self._log_conditional, k, values)
            start = float(values[variable.name])
            with np.errstate(all="ignore"):  # the interval may leave the density's support
                moved = slice_move(log_density, start, float(self.widths[k]), self.rng)
            if self.tune:
                target_width = _WIDTH_PER_MOVE * abs(moved - start)
                self.widths[k] += _LEARNING_RATE * (target_width - self.widths[k])
            values[variable.name] = np.asarray(moved, variable.dtype)
        return {name: values.get(name, value) for name, value in point.items()}, [{}]

    def _log_conditional(self, k: int, values: State, value: float) -> float:
        """The log density of variable k at a `value`, given the `values` of all the others."""
        name = self.vars[k].name
        trial = values | {name: np.asarray(value, self.dtypes[name])}
        return float(self.conditionals[k](*trial.values()))


def _compile_conditional(model: Any, factors: Sequence[Any], value: Any) -> Callable[..., Array]:
    """Compile the sum of those log `factors` that depend on one value variable."""
    dependent = [factor.sum() for factor in factors if value in set(ancestors([factor]))]
    return model.compile_fn(
        sum(dependent, pt.constant(0.0)),
        inputs=model.value_vars,
        point_fn=False,
        on_unused_input="ignore",
        trust_input=True,
    )


def slice_move(
    log_density: Callable[[float], float], start: float, width: float, rng: np.random.Generator
) -> float:
    """One move of Neal's (2003) slice sampler, with stepping out and shrinkage."""
    level = log_density(start) - rng.standard_exponential()
    low = start - width * rng.random()
    high = low + width

    steps_left = int(rng.integers(_MOST_WIDTHS))
    steps_right = _MOST_WIDTHS - 1 - steps_left
    for _ in range(steps_left):
        if not log_density(low) > level:
            break
        low -= width
    for _ in range(steps_right):
        if not log_density(high) > level:
            break
        high += width

    while high - low > _LEAST_INTERVAL * width and np.nextafter(low, high) < high:
        trial = rng.uniform(low, high)
        if log_density(trial) > level:
            return trial
        if trial < start:
            low = trial
        else:
            high = trial
    return start
