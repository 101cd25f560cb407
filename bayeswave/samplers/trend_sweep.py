"""One sweep of the sampler of a smooth trend with rare jumps.

The scales, the noise's size and memory, and the jumps' places all move with the trend integrated
out. The trend is drawn last.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array
from bayeswave.samplers import kalman, tree_prior
from bayeswave.samplers.row_noise import AUTOCORRELATION_PRIOR
from bayeswave.samplers.tree_prior import SLAB_RATIOS, Tree

#: The curvature, as a share of its limit, and the damping have a Beta(this, 1) prior. A spline's
#: degrees of freedom then have a density that falls as their square root.
SHARE_SHAPE = 0.25
#: The entries of the vector of scales. One that the model lacks is zero.
SCALES = ("curvature", "damping", "noise_variance", "autocorrelation")
_CURVATURE, _DAMPING, _VARIANCE, _MEMORY = range(4)
# Each scale's widest posterior sd. The narrowest falls as the root of the rows.
_WIDEST = (4.0, 4.0, 1.5, 0.4)
_SCALE_MOVES, _JUMP_MOVES = 3, 2


class Layout(NamedTuple):
    """The filter's steps, and the fixed parts of the prior.

    `rows` are the steps that observe a row, and `entries` those that begin a new place. The first
    step's shocks are the first level and slope. `moving` lists the scales that the model has.
    """

    rows: Array
    row_lags: Array
    entries: Array
    span: Array
    bend_lags: Array
    bend_sd: Array
    first_sd: Array
    variance_prior: Array
    moving: Array


@jit
def _system(layout: Layout, scales: Array, jumps: Array, weights: Array) -> kalman.System:
    count, memory = len(layout.span), scales[_MEMORY]
    keep, carry = np.ones(count), np.ones(count)
    level, slope, noise = np.zeros(count), np.zeros(count), np.zeros(count)
    level[0], slope[0] = layout.first_sd[0] ** 2, layout.first_sd[1] ** 2
    for k, t in enumerate(layout.entries):
        level[t], slope[t] = jumps[k], (scales[_CURVATURE] * layout.bend_sd[k]) ** 2
        keep[t] = 1 - scales[_DAMPING]
        if layout.bend_lags[k] != 1:
            keep[t] **= layout.bend_lags[k]
    for i, t in enumerate(layout.rows):
        carry[t], noise[t] = memory, scales[_VARIANCE] / weights[i]
        if i == 0 or layout.row_lags[i] != 1:
            carry[t] = memory ** layout.row_lags[i] * (i > 0)
            noise[t] *= (1 - carry[t] ** 2) / (1 - memory**2)
    return kalman.System(layout.span, keep, carry, level, slope, noise)


@jit
def _log_prior(layout: Layout, scales: Array) -> float:
    """That of the scales' logarithms, and of the autocorrelation itself."""
    total = 0.0
    for i in layout.moving:
        x = scales[i]
        if i == _VARIANCE:
            total -= layout.variance_prior[0] * math.log(x) + layout.variance_prior[1] / x
        elif not 0 < x < 1:
            return -np.inf
        elif i == _MEMORY:
            a, b = AUTOCORRELATION_PRIOR
            total += (a - 1) * math.log(x) + (b - 1) * math.log1p(-x)
        else:
            total += SHARE_SHAPE * math.log(x)
    return total


@jit
def _move_scales(
    layout: Layout, scales: Array, z: Array, jumps: Array, weights: Array, rng: np.random.Generator
) -> Array:
    """Metropolis steps, each of a random width between its narrowest and widest posterior's."""
    current = kalman.filtered(_system(layout, scales, jumps, weights), z)[0]
    current += _log_prior(layout, scales)
    for _ in range(_SCALE_MOVES):
        for i in layout.moving:
            width = _WIDEST[i] * (1.5 / math.sqrt(len(z))) ** rng.random()
            trial, change = scales.copy(), width * rng.standard_normal()
            trial[i] = scales[i] + change if i == _MEMORY else scales[i] * math.exp(change)
            if i == _DAMPING:  # a slope that fades sooner needs larger steps
                trial[_CURVATURE] *= math.exp(change * rng.random())
            elif i == _MEMORY:  # and noise with more memory leaves the trend less to do
                trial[_CURVATURE] *= math.exp(-3 * change * rng.random())
            proposed = _log_prior(layout, trial)
            if proposed > -np.inf:
                proposed += kalman.filtered(_system(layout, trial, jumps, weights), z)[0]
            if proposed - current > -rng.standard_exponential():
                scales, current = trial, proposed
    return scales


@jit
def _move_jump(
    system: kalman.System,
    z: Array,
    entries: Array,
    included: Array,
    slabs: Array,
    odds: float,
    rng: np.random.Generator,
) -> None:
    """At even odds take a jump out. Then put one in anywhere, or none, by its posterior.

    One pass of the smoother gives every place's evidence (de Jong and Penzer, 1998). The weights
    allow for the chance of undoing the first step, which makes the whole a Gibbs step.
    """
    present, kept = np.empty(len(included), np.int64), 0
    for k in range(len(included)):
        present[kept] = k
        kept += included[k]
    if kept and rng.random() < 0.5:
        k = present[int(rng.random() * kept)]
        included[k], system.level[entries[k]], kept = 0, 0.0, kept - 1
    scores, top = kalman.smoothed(system, z), 0.0
    gain, chance = np.zeros(len(slabs)), np.zeros(len(slabs))
    for k, t in enumerate(entries):
        if not included[k]:
            chance[k] = 1 / math.sqrt(1 + slabs[k] * max(scores[1, t], 0.0))
            gain[k] = 0.5 * slabs[k] * (chance[k] * scores[0, t]) ** 2
            top = max(top, gain[k])
    total = math.exp(-top) * (kept + 1) * (1 if kept else 2) / odds
    for k in range(len(slabs)):
        chance[k] *= math.exp(gain[k] - top)
        total += chance[k]
    total *= rng.random()
    for k in range(len(slabs)):
        total -= chance[k]
        if total < 0:
            included[k], system.level[entries[k]] = 1, slabs[k]
            return


@jit
def _draw_shocks(system: kalman.System, z: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Those of the level and of the slope, by Durbin and Koopman's (2002) simulation smoother."""
    level, slope = np.zeros(len(z)), np.zeros(len(z))
    for t in range(len(z)):
        slope[t] = math.sqrt(system.slope[t]) * rng.standard_normal()
        if system.level[t] > 0:
            level[t] = math.sqrt(system.level[t]) * rng.standard_normal()
    errors = kalman.simulate(system, level, slope, rng)
    for t in range(len(z)):
        errors[t] = z[t] - errors[t]
    scores = kalman.smoothed(system, errors)
    for t in range(len(z)):
        level[t] += system.level[t] * scores[0, t]
        slope[t] += system.slope[t] * scores[2, t]
    return level, slope


@jit
def sweep(
    layout: Layout,
    tree: Tree,
    values: Array,
    precision: Array,
    scales: Array,
    jumps: tuple[Array, Array, Array, Array],
    rng: np.random.Generator,
) -> tuple[Array, float, Array]:
    """Move `precision`, `scales` and `jumps` in place. Returns the trend, first slope and bends."""
    included, slab, sparsity, slab_variance = jumps
    z, slabs = np.full(len(layout.span), np.nan), np.empty(len(slab))
    for i, t in enumerate(layout.rows):
        z[t] = values[i]
    squares, present, weights = np.empty(len(slab)), np.empty(len(slab)), precision.copy()
    for k in range(len(slab)):
        squares[k] = slab[k] ** 2 / slab_variance[0]
    component = tree_prior.draw_components(included, squares, rng)
    for k in range(len(slab)):
        slabs[k] = slab_variance[0] * SLAB_RATIOS[component[k]]
        present[k] = included[k] * slabs[k]
    for i in range(len(weights)):
        weights[i] *= scales[_VARIANCE]
    moved = _move_scales(layout, scales, z, present, weights, rng)
    for i in range(len(weights)):
        precision[i] = weights[i] / moved[_VARIANCE]
    for i in layout.moving:
        scales[i] = moved[i]
    system = _system(layout, scales, present, weights)
    odds = sparsity[0, 0] / (1 - sparsity[0, 0])
    for _ in range(_JUMP_MOVES):
        _move_jump(system, z, layout.entries, included, slabs, odds, rng)

    level, slope = _draw_shocks(system, z, rng)
    path = kalman.levels(system, level, slope)
    trend, bends = np.full(len(slab) + 1, path[0]), np.empty(len(slab))
    for k, t in enumerate(layout.entries):
        trend[k + 1], bends[k] = path[t], slope[t] / math.sqrt(system.slope[t])
        slab[k], component[k] = level[t], component[k] if included[k] else -1
        squares[k] = slab[k] ** 2
    tree_prior.update_levels(tree, component, squares, sparsity, slab_variance, rng)
    tree_prior.refill_slabs(tree, included, slab, slab_variance, np.ones(len(slab)), rng)
    return trend, slope[0], bends
