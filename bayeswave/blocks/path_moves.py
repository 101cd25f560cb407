"""Metropolis steps of a user's numbers, with the paths of a trend or a memory integrated out.

Such a path can stand in for a curve or a coefficient of the user's, and for part of a noise. Given
the path, those numbers could hardly move. So each step draws the path afresh, under a normal
surrogate of the rows, and is accepted on the surrogate's marginal likelihood times the true
density's ratio to the surrogate (Knorr-Held and Rue, 2002).
"""

import numpy as np

from bayeswave.blocks.term_move import TermMove, Undo
from bayeswave.core.typing import Array
from bayeswave.samplers.filter_scales import Proposals
from bayeswave.samplers.metropolis import WIDTH_SPREAD
from bayeswave.samplers.state_space import Rows
from bayeswave.terms.tuning import Phase, learn_axes

# A sweep makes so many steps for each number, and so many at most.
_STEPS_EACH, _MOST_STEPS = 2, 8
# The share of the steps that should pass, and the length that they start from.
_ACCEPTANCE, _FIRST_WIDTH = 0.3, 0.1
# The surrogate's log likelihood cancels from the acceptance ratio, but only to its rounding error.
# Beyond this size the error could decide a step, so the step is refused. That happens where a
# proposal makes a likelihood with an exponential tail, such as the Gumbel, absurdly narrow.
_LARGEST_LOG_LIKELIHOOD = 1e10


class PathMoves:
    """Moves some `entries` of the density's x, and the paths of each group of a `move`.

    `judges` flags all factors but the priors that its sampler knows.
    """

    def __init__(self, move: TermMove, entries: Array, judges: Array) -> None:
        self.move, self.entries, self.judges = move, entries, judges
        self.forget()

    def forget(self) -> None:
        """Begin a new chain's tuning."""
        count = len(self.entries)
        # Half of the directions are single numbers. The others become the principal axes.
        widths = np.full(2 * count, _FIRST_WIDTH)
        self.proposals = Proposals(np.vstack([np.eye(count)] * 2), widths)
        self._history: list[Array] = []

    def _log_weight(self, plain: list[Rows], rng: np.random.Generator | None) -> float:
        """The log of the density over the paths' proposal. With `rng` they are drawn first."""
        move, density, sampler = self.move, self.move.density, self.move.sampler
        (surrogates, log_sd), log_weight = move.normal_rows(), 0.0
        for group, normal in enumerate(surrogates):
            point, tuning = move.prepare(group), move.tunings[group]
            if not normal.log_likelihood(point.total, log_sd) > -_LARGEST_LOG_LIKELIHOOD:
                return -np.inf
            rows = move.weighted(plain[group], normal.weight)
            log_weight += sampler.filter(point, normal.response, rows, tuning)
            log_weight -= np.log(normal.weight[normal.weight > 0]).sum() / 2
            if rng is not None:
                sampler.draw_paths(point, rows, tuning, rng)
                move.report(group)
            log_weight -= normal.log_likelihood(point.total, log_sd)
        if rng is not None:
            density.evaluate()
            density.keep()
        return float(log_weight + density.current[: density.count][self.judges].sum())

    def step(self, phase: Phase, rng: np.random.Generator) -> None:
        """A few steps, each along a direction that is chosen at random."""
        move, density, (directions, widths) = self.move, self.move.density, self.proposals
        groups = range(move.state.count)
        plain = [move.wiring.rows(move.sampler, move.prepare(group), rng) for group in groups]
        current = self._log_weight(plain, None)
        for _ in range(min(_STEPS_EACH * len(self.entries), _MOST_STEPS)):
            undo, k = Undo(move), rng.integers(len(widths))
            length = widths[k] * rng.lognormal(0, WIDTH_SPREAD) * rng.standard_normal()
            density.x[self.entries] += length * directions[k]
            density.evaluate()
            density.keep()
            proposed = self._log_weight(plain, rng)
            if accepted := -rng.standard_exponential() < proposed - current < np.inf:
                current = proposed
            else:
                undo.restore()
            widths[k] *= np.exp(phase.rate * (accepted - _ACCEPTANCE))
        if phase.rate:
            self._history.append(density.x[self.entries])
            learn_axes(self.proposals, self._history)
