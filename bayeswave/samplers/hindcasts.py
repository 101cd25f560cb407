"""Forecasts from origins within a series, simulated with its Kalman filter."""

from bayeswave.core.jit import in_place
from bayeswave.core.typing import Array
from bayeswave.samplers.stack_arrays import on_stack
from bayeswave.samplers.state_space import INVERSE_SD, KalmanFilter, step_forward


@in_place
def simulate_from_origins(kalman: KalmanFilter, z: Array, origins: Array, paths: Array) -> None:
    """Simulate paths of `z` from each origin on, conditional on its values before that origin.

    `origins` are rows in increasing order. `paths` is over (origin, path, rows ahead). It comes
    filled with standardised innovations, which are replaced by the simulated values. At a gap the
    value is the filter's prediction.
    """
    level = slope = 0.0
    memory = on_stack(len(kalman.ar_coefficients) + 1)
    path_memory = on_stack(len(memory))
    filtered_rows = 0
    for i, origin in enumerate(origins):
        for t in range(filtered_rows, origin):
            level, slope, _ = step_forward(kalman, t, level, slope, memory, z[t])
        filtered_rows = origin
        for path in paths[i]:
            path_level, path_slope = level, slope
            for k in range(len(memory)):
                path_memory[k] = memory[k]
            for ahead in range(len(path)):
                inverse_sd = kalman.table[origin + ahead, INVERSE_SD]
                innovation = path[ahead] / inverse_sd if inverse_sd else 0.0
                path[ahead] = path_level + path_memory[0] + innovation
                path_level, path_slope, _ = step_forward(
                    kalman, origin + ahead, path_level, path_slope, path_memory, path[ahead]
                )
