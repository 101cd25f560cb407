"""Adapting the length of a `TermMove`'s proposals, so that enough of them are accepted.

One number, the damping level, controls two devices in turn. At first it raises the limit on the
skew of the logistic surrogate, which then follows a skewed likelihood more closely. Beyond a
threshold it also adds noisy copies (see `noisy_copies`), whose precision is

    (exp(level - threshold) - 1) / 10

times that of what they copy. Each further unit then divides a step's variance by about e.
"""

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.samplers.working_response import MIN_OFFSET_LIMIT
from bayeswave.terms.tuning import Phase

#: A log acceptance ratio has two parts, and each has its own damping. These are their indices: for
#: the factors that depend on the rows, and for the other factors, which involve the variables.
ROWS, VARIABLES = 0, 1
# The threshold beyond which noisy copies shorten the steps.
_COPIES_FROM = 2.5
# The highest level. There a step is only a few millionths of a posterior sd long.
_MOST_LEVEL = 30.0
# The target acceptance rate below the threshold.
_TARGET_ACCEPTANCE = 0.7
# The target acceptance rate above it.
_TARGET_ACCEPTANCE_WITH_COPIES = 0.5
# The sd with which a level varies between proposals, unless it is within one of its least value.
_JITTER_SD = 2.0
# Early in warm-up, a level changes by this much after a rejection.
_CHANGE_AFTER_REJECTION = 2.0
# It changes by this much after an acceptance.
_CHANGE_AFTER_ACCEPTANCE = -1.0


class Damping:
    """The damping `levels` of a move, over (`ROWS` or `VARIABLES`, group)."""

    def __init__(self, group_count: int) -> None:
        self.levels = np.full((2, group_count), MIN_OFFSET_LIMIT)

    def skew_limit(self, group: int) -> float:
        """The limit on the offset of a logistic surrogate, which bounds that surrogate's skew."""
        return min(self.levels[ROWS, group], _COPIES_FROM)

    def is_heavy(self, group: int) -> bool:
        """Whether a group's proposals are rejected so often that they need noisy copies."""
        return bool(self.levels[:, group].max() >= _COPIES_FROM)

    def draw_copy_precision(self, part: int, group: int, rng: np.random.Generator) -> float:
        """The relative precision of the noisy copies for one proposal. Zero stands for no copies.

        It is random because both long and short steps are needed. Only long ones get far, and only
        short ones can leave a tail of the likelihood in which the surrogate is too thin.
        """
        level = self.levels[part, group]
        jitter = _JITTER_SD * rng.standard_normal()
        if level - MIN_OFFSET_LIMIT > 1:
            level += jitter
        return float(np.expm1(max(level - _COPIES_FROM, 0.0)) / 10)

    def adapt(self, group: int, would_accept: Array, phase: Phase) -> None:
        """Adjust both levels, given whether each part of the ratio alone would have accepted."""
        levels = self.levels[:, group]
        if phase.greedy:
            levels += np.where(would_accept, _CHANGE_AFTER_ACCEPTANCE, _CHANGE_AFTER_REJECTION)
        else:
            has_copies = levels > _COPIES_FROM
            target = np.where(has_copies, _TARGET_ACCEPTANCE_WITH_COPIES, _TARGET_ACCEPTANCE)
            levels -= 2 * phase.rate * (would_accept - target)
        np.clip(levels, MIN_OFFSET_LIMIT, _MOST_LEVEL, out=levels)
