"""Metropolis steps of a user's parameters, with the paths of a trend or a memory integrated out.

Such a path is confounded with a curve or a coefficient of the user's, and with the size of a noise.
Conditional on the path, those parameters could hardly move. So each step proposes new parameters,
and then draws the path from its posterior under a normal surrogate of the rows. The pair is
accepted or rejected as one (Knorr-Held and Rue, 2002), on the ratio of the new to the old

    weight = the surrogate's marginal likelihood * the model's density / the surrogate's likelihood,

where the model's density leaves out the priors that the sampler knows.
"""

import numpy as np

from bayeswave.blocks.attached_sampler import Checkpoint
from bayeswave.blocks.term_move import TermMove
from bayeswave.core.typing import Array
from bayeswave.samplers.filter_scales import FilterProposals
from bayeswave.samplers.metropolis import WIDTH_LOG_SD
from bayeswave.samplers.state_space import RowInputs
from bayeswave.terms.tuning import Phase, learn_axes

# The Metropolis steps in a sweep, for each parameter.
_STEPS_PER_PARAMETER = 2
# The most steps in a sweep. Each costs a run of the Kalman filter for every group.
_MOST_STEPS = 8
# The acceptance rate that warm-up aims at.
_TARGET_ACCEPTANCE = 0.3
# The sd of a step at the start of warm-up, on PyMC's unconstrained scale.
_FIRST_WIDTH = 0.1
# The surrogate's log likelihood cancels from the acceptance ratio, but only to its rounding error.
# Beyond this size the error could decide a step, so the step is rejected. That happens where a
# proposal makes a likelihood with an exponential tail, such as the Gumbel, absurdly narrow.
_LARGEST_LOG_LIKELIHOOD = 1e10


class PathMoves:
    """Update some parameters together with the paths of every group of a `move`.

    Parameters
    ----------
    indices
        The indices of the parameters in the density's ``x``.
    ratio_factors
        A mask for all the density's factors except the priors that the move's sampler knows.
    """

    def __init__(self, move: TermMove, indices: Array, ratio_factors: Array) -> None:
        self.move = move
        self.indices = indices
        self.ratio_factors = ratio_factors
        self.reset_tuning()

    def reset_tuning(self) -> None:
        """Begin a new chain's warm-up."""
        count = len(self.indices)
        # Half of the directions stay along single parameters. The others become principal axes.
        directions = np.vstack([np.eye(count), np.eye(count)])
        self.proposals = FilterProposals(directions, np.full(2 * count, _FIRST_WIDTH))
        self._history: list[Array] = []

    def step(self, phase: Phase, rng: np.random.Generator) -> None:
        """Make a few Metropolis steps, each along a direction that is chosen at random."""
        move, density = self.move, self.move.density
        directions, widths = self.proposals
        filter_rows = [
            move.interface.filter_rows(move.sampler, move.prepare(group), rng)
            for group in range(move.state.group_count)
        ]
        current = self._log_weight(filter_rows, rng=None)
        for _ in range(min(_STEPS_PER_PARAMETER * len(self.indices), _MOST_STEPS)):
            checkpoint = Checkpoint(move)
            k = rng.integers(len(widths))
            distance = widths[k] * rng.lognormal(0, WIDTH_LOG_SD) * rng.standard_normal()
            density.x[self.indices] += distance * directions[k]
            density.refresh()
            proposed = self._log_weight(filter_rows, rng)
            is_accepted = -rng.standard_exponential() < proposed - current < np.inf
            if is_accepted:
                current = proposed
            else:
                checkpoint.restore()
            widths[k] *= np.exp(phase.rate * (float(is_accepted) - _TARGET_ACCEPTANCE))
        if phase.rate:
            self._history.append(density.x[self.indices])
            learn_axes(self.proposals, self._history)

    def _log_weight(self, filter_rows: list[RowInputs], rng: np.random.Generator | None) -> float:
        """The log of the weight in this module's formula, at the parameters that are in ``x``.

        With `rng` the paths are first drawn anew. Without, the weight is that of the current paths.
        """
        move, density, sampler = self.move, self.move.density, self.move.sampler
        surrogates, log_sd = move.normal_rows()
        log_weight = 0.0
        for group, surrogate in enumerate(surrogates):
            point = move.prepare(group)
            tuning = move.tunings[group]
            if not surrogate.log_likelihood(point.total, log_sd) > -_LARGEST_LOG_LIKELIHOOD:
                return -np.inf
            rows = move.with_weights(filter_rows[group], surrogate.weight)
            log_weight += sampler.filter(point, surrogate.response, rows, tuning)
            # The filter's likelihood includes this normalising term, and the surrogate's does not.
            log_weight -= np.log(surrogate.weight[surrogate.weight > 0]).sum() / 2
            if rng is not None:
                sampler.draw_paths(point, rows, tuning, rng)
                move.store(group)
            log_weight -= surrogate.log_likelihood(point.total, log_sd)
        if rng is not None:
            density.refresh()
        return float(log_weight + density.current_factors[self.ratio_factors].sum())
