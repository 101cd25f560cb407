"""Simulating a series on from rows within it, by its Kalman filter."""

from bayeswave.core.jit import in_place
from bayeswave.core.typing import Array
from bayeswave.samplers.stack_arrays import on_stack
from bayeswave.samplers.state_space import ROOT, Filter, step_forward


@in_place
def simulate_from_origins(model: Filter, z: Array, origins: Array, paths: Array) -> None:
    """Simulate a series on from each of some rising rows, given only its values before that row.

    `paths` is over (origin, path, step). It holds standardised innovations, which are replaced by
    the values that they lead to. At a gap the value is the filter's prediction.
    """
    level, slope, memory = 0.0, 0.0, on_stack(len(model.lags) + 1)
    own_memory, first = on_stack(len(memory)), 0
    for number, origin in enumerate(origins):
        for t in range(first, origin):
            level, slope, _ = step_forward(model, t, level, slope, memory, z[t])
        first = origin
        for path in paths[number]:
            own_level, own_slope = level, slope
            for k in range(len(memory)):
                own_memory[k] = memory[k]
            for step in range(len(path)):
                root = model.steps[origin + step, ROOT]
                path[step] = own_level + own_memory[0] + (path[step] / root if root else 0.0)
                own_level, own_slope, _ = step_forward(
                    model, origin + step, own_level, own_slope, own_memory, path[step]
                )
