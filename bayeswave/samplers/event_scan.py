"""A Gibbs pass over every row's outlier and shift, with a state space model integrated out.

An event adds its size to the rows from its start up to its end. So it is a step up and a step
down, and the smoother gives the evidence for a step at every row (de Jong and Penzer, 1998). As
events change, the pass carries their effect on that evidence along, so its time is linear in the
rows (Doucet and Andrieu, 2001).
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place, inlined, jit
from bayeswave.core.typing import Array
from bayeswave.samplers.state_space import LEVEL, Filter, carry_error, carry_gradient

#: The kinds of event, in the order of every array over them.
KINDS = ("outlier", "shift", "episode")
OUTLIER, SHIFT, EPISODE = range(3)
#: An event's size is normal about the typical size of its kind and sign, with this relative sd.
#: One in forty then has the other sign, and few are too small to be seen.
RELATIVE_SD = 0.5
# The Metropolis steps of each typical size in a sweep.
_SIZE_STEPS = 8


class EventPrior(NamedTuple):
    """Over (kind, up or down): the odds of such an event at a row, and its typical size.

    `lengths` is the probability of each length of an episode, from 0.
    """

    odds: Array
    typical: Array
    lengths: Array


class Steps(NamedTuple):
    """The evidence for a step up at each row, and one row past the end.

    `scores` is the log likelihood's gradient in the step's size, and `curvatures` is the result of
    `level_curvatures`.
    """

    model: Filter
    scores: Array
    curvatures: Array


@in_place
def shared_information(steps: Steps, first: int, second: int, work: Array) -> float:
    """Minus the log likelihood's second derivative in the steps at two rows, the earlier first."""
    if second >= len(steps.model.span):
        return 0.0
    for i in range(len(work)):
        work[i] = i == LEVEL
    for t in range(first + 1, second + 1):
        carry_error(steps.model, t, work)
    total = 0.0
    for i in range(len(work)):
        total += steps.curvatures[second, i] * work[i]
    return total


@jit
def outlier_information(steps: Steps) -> Array:
    """The information about an outlier at each row."""
    out = np.zeros(len(steps.model.span))
    _outlier_information(steps, np.empty(steps.curvatures.shape[1]), out)
    return out


@in_place
def _outlier_information(steps: Steps, work: Array, out: Array) -> None:
    for t in range(len(out)):
        if steps.model.root[t] > 0:
            own = steps.curvatures[t, LEVEL] + steps.curvatures[t + 1, LEVEL]
            out[t] = max(own - 2 * shared_information(steps, t, t + 1, work), 0.0)


@inlined
def _is_out_of_reach(odds: float, score: float, information: float, uniform: float) -> bool:
    """Whether no size could be likely enough to be drawn with this uniform. That settles most rows.

    The best size gains x in log likelihood, and exp(x) is at most (1 - x / 8)^-8.
    """
    left = 1 - score * score / (16 * information) if information > 0 else 1.0
    return left > 0 and uniform * left**8 > odds


@in_place
def _draw_size(
    prior: EventPrior,
    kind: int,
    score: float,
    information: float,
    uniform: float,
    rng: np.random.Generator,
) -> float:
    """A size, or zero, whose log likelihood is ``score * size - information * size^2 / 2``."""
    score = score if information > 0 else 0.0
    logs = 0.0, 0.0
    for sign in range(2):
        mean = prior.typical[kind, sign]
        variance = (RELATIVE_SD * mean) ** 2
        kept = 1 / (1 + variance * information)
        fit = kept * (mean * score + (variance * score**2 - information * mean**2) / 2)
        logs = logs[1], math.log(prior.odds[kind, sign] * math.sqrt(kept)) + fit
    top = max(logs[0], logs[1], 0.0)
    up, down = math.exp(logs[0] - top), math.exp(logs[1] - top)
    target = uniform * (up + down + math.exp(-top))
    if target >= up + down:
        return 0.0
    mean = prior.typical[kind, int(target >= up)]
    variance = (RELATIVE_SD * mean) ** 2
    kept = 1 / (1 + variance * information)
    return kept * (mean + variance * score) + math.sqrt(kept * variance) * rng.standard_normal()


@jit
def scan(
    steps: Steps,
    outliers: Array,
    prior: EventPrior,
    sizes: Array,
    backwards: bool,
    rng: np.random.Generator,
) -> Array:
    """Draw each row's shift and outlier in turn. Returns the steps that this adds, by row.

    `outliers` is the `outlier_information`, and `sizes` is over (kind, row). The pass `backwards`
    is the time reversal of the other, so either of them at random is a reversible move.
    """
    added, work = np.zeros(sizes.shape[1] + 1), np.zeros((2, steps.curvatures.shape[1]))
    _scan(steps, outliers, prior, sizes, backwards, added, work, rng)
    return added


@in_place
def _scan(
    steps: Steps,
    outliers: Array,
    prior: EventPrior,
    sizes: Array,
    backwards: bool,
    added: Array,
    work: Array,
    rng: np.random.Generator,
) -> None:
    model, count, size = steps.model, sizes.shape[1], steps.curvatures.shape[1]
    carried, spare = work[0], work[1]
    for turn in range(count):
        t = count - 1 - turn if backwards else turn
        # What the rows already passed have taken from the scores of the steps at t and at t + 1.
        if backwards:
            following = carried[LEVEL]
            for i in range(size):
                spare[i] = carried[i]
            carry_gradient(model, t, spare, 0.0)
            own = spare[LEVEL]
        else:
            own = following = 0.0
            for i in range(size):
                spare[i] = carried[i]
                own += steps.curvatures[t, i] * carried[i]
            if t + 1 < count:
                carry_error(model, t + 1, spare)
            for i in range(size):
                following += steps.curvatures[t + 1, i] * spare[i]
        shift_score = steps.scores[t] - own
        outlier_score = shift_score - (steps.scores[t + 1] - following)
        step = max(steps.curvatures[t, LEVEL], 0.0)
        shared = (outliers[t] + step - steps.curvatures[t + 1, LEVEL]) / 2
        shift = outlier = 0.0
        for stage in range(2):
            kind = SHIFT if (stage == 1) == backwards else OUTLIER
            if kind == SHIFT:
                score, information = shift_score - shared * outlier, step
            else:
                score, information = outlier_score - shared * shift, outliers[t]
            score += information * sizes[kind, t]
            odds, uniform, drawn = prior.odds[kind, 0] + prior.odds[kind, 1], rng.random(), 0.0
            if odds > 0 and not _is_out_of_reach(odds, score, information, uniform):
                drawn = _draw_size(prior, kind, score, information, uniform, rng)
            change, sizes[kind, t] = drawn - sizes[kind, t], drawn
            shift, outlier = (change, outlier) if kind == SHIFT else (shift, change)
        if shift == 0 and outlier == 0:
            for i in range(size):
                carried[i] = spare[i]
            continue
        added[t] += shift + outlier
        added[t + 1] -= outlier
        if backwards:
            for i in range(size):
                carried[i] -= outlier * steps.curvatures[t + 1, i]
            carry_gradient(model, t, carried, 0.0)
            for i in range(size):
                carried[i] += (shift + outlier) * steps.curvatures[t, i]
        elif t + 1 < count:
            carried[LEVEL] += shift + outlier
            carry_error(model, t + 1, carried)
            carried[LEVEL] -= outlier


@in_place
def move_typical_sizes(
    sizes: Array,
    typical: Array,
    rising: Array,
    prior: Array,
    counts: Array,
    rng: np.random.Generator,
) -> None:
    """Draw which way each event points, and move the `typical` sizes over (kind, up or down).

    `rising` is each kind's share of rises, and `prior` the mean and the sd of a log typical size.
    The events are counted into `counts`, over (kind, up or down, 3), with their sums and squares.
    """
    for kind in range(len(sizes)):
        up, down = typical[kind, 0], typical[kind, 1]
        for size in sizes[kind]:
            if size != 0:
                misfit = ((size / up - 1) ** 2 - (size / down + 1) ** 2) / RELATIVE_SD**2 / 2
                odds = rising[kind] / (1 - rising[kind]) * down / up * math.exp(-misfit)
                sign = int(rng.random() * (1 + odds) < 1)
                counts[kind, sign, 0] += 1
                counts[kind, sign, 1] += -size if sign else size
                counts[kind, sign, 2] += size * size
        for sign in range(2):
            count, total, squares = (
                counts[kind, sign, 0],
                counts[kind, sign, 1],
                counts[kind, sign, 2],
            )
            width = 2.4 / math.sqrt(prior[1] ** -2 + count * (2 + RELATIVE_SD**-2))
            trial, current = typical[kind, sign], -np.inf
            for _ in range(1 + _SIZE_STEPS):
                misfit = (squares / trial - 2 * total) / trial / RELATIVE_SD**2
                misfit += ((math.log(trial) - prior[0]) / prior[1]) ** 2
                proposed = -misfit / 2 - count * math.log(trial)
                if proposed - current > math.log(rng.random()):
                    typical[kind, sign], current = trial, proposed
                trial = typical[kind, sign] * math.exp(width * rng.standard_normal())
