"""A joint move of two predictors that a model adds together, such as a shared and a group's own.

The data identify only the sum of the two, so updating them in turn mixes slowly. Here each row of
the sum gets a noisy copy, and `terms.shared_move` draws both predictors given those copies (Titsias
and Papaspiliopoulos, 2018). The copies keep the sum nearly fixed while its split changes, so most
proposals are accepted under any likelihood.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import combinations

import numpy as np

from bayeswave.blocks.attached_sampler import Checkpoint
from bayeswave.blocks.block_moves import BlockMoves
from bayeswave.blocks.term_move import TermMove
from bayeswave.terms.shared_move import move_together
from bayeswave.terms.tuning import Phase

# The acceptance rate that warm-up aims at.
_TARGET_ACCEPTANCE = 0.8
# A copy's sd starts as this share of its row's posterior sd, over the root of the number of rows.
_FIRST_SD_SHARE = 0.3
# The test of whether two predictors are added together changes them by this share of the spread.
_TRIAL_SHARE = 0.01
# It passes if opposite changes in both have less than this share of the effect of a change in one.
_TOLERANCE = 1e-6


class JointMove:
    """Update the terms of `shared`, which has one group, with those of each group of `grouped`."""

    def __init__(self, shared: TermMove, grouped: TermMove) -> None:
        self.shared = shared
        self.grouped = grouped
        self.density = grouped.density
        self.ratio_factors = shared.interface.ratio_factors | grouped.interface.ratio_factors
        #: The sd of a copy, over the posterior sd of its row. Warm-up adapts it.
        self.sd_share = _FIRST_SD_SHARE / np.sqrt(grouped.state.group_count * grouped.sampler.rows)

    def is_useful(self) -> bool:
        """Whether the density depends only on the predictors' sum. The move is exact either way."""
        density = self.density
        shared_rows = self.shared.interface.row_indices
        grouped_rows = self.grouped.interface.row_indices
        trial_sd = _TRIAL_SHARE * self.grouped.spread
        change = np.random.default_rng(0).normal(0, trial_sd, shared_rows.shape)

        start = density.x.copy()
        at_start = density.evaluate()[self.ratio_factors].sum()
        density.x[shared_rows] += change
        with_one_changed = density.evaluate()[self.ratio_factors].sum()
        density.x[grouped_rows] -= change
        with_sum_restored = density.evaluate()[self.ratio_factors].sum()
        density.x[:] = start
        effect_of_one = abs(with_one_changed - at_start)
        return bool(abs(with_sum_restored - at_start) < _TOLERANCE * effect_of_one)

    def step(self, phase: Phase, rng: np.random.Generator) -> None:
        """Make one proposal. It is reversible under the priors and the copies, which cancel."""
        density = self.density
        groups = range(self.grouped.state.group_count)
        sd = self.sd_share * self.grouped.estimates.rows.sd
        # These are the copies of the sum, less the current shared predictor.
        copies = density.x[self.grouped.interface.row_indices] + sd * rng.standard_normal(sd.shape)
        # Only the shared predictor's filter is needed. `move_together` ignores this response.
        shared = self.shared.run_filter(0, copies[0], sd[0] ** -2, rng)
        grouped = [self.grouped.run_filter(g, copies[g], sd[g] ** -2, rng) for g in groups]

        checkpoint = Checkpoint(self.shared, self.grouped)
        log_ratio = -np.inf
        with suppress(np.linalg.LinAlgError):  # a failed factorisation is a rejection
            move_together(shared, grouped, rng)
            self.shared.store(0)
            for group in groups:
                self.grouped.store(group)
            log_ratio = density.factor_changes()[self.ratio_factors].sum()
        is_accepted = -rng.standard_exponential() < log_ratio < np.inf
        if is_accepted:
            density.accept()
        else:
            checkpoint.restore()
        adjustment = np.exp(phase.rate * (float(is_accepted) - _TARGET_ACCEPTANCE))
        self.sd_share = min(self.sd_share * adjustment, 1.0)


def possible_joint_moves(blocks: Sequence[BlockMoves]) -> Iterator[JointMove]:
    """A move for each pair of predictors that have equally many rows and could be confounded.

    One of a pair must have a single group, and the other must have several, or a trend or a memory.
    """
    moves = [block.moves[0] for block in blocks if block.allows_joint_moves]
    moves.sort(key=lambda move: (move.state.group_count, bool(move.sampler.in_filter)))
    for shared, grouped in combinations(moves, 2):
        # A single group can still trade with the shared predictor, if it has a trend or a memory.
        is_flexible = grouped.state.group_count > 1 or grouped.sampler.in_filter
        have_equal_rows = shared.sampler.rows == grouped.sampler.rows
        if is_flexible and have_equal_rows and shared.state.group_count == 1:
            yield JointMove(shared, grouped)
