"""A joint move of two sums of terms that a model adds together, such as shared and own ones.

Each row of the whole gets a noisy copy, and `terms.shared_move` draws both sums given those copies
(Titsias and Papaspiliopoulos, 2018). The copies keep the whole nearly as it is while the two sums
trade, so most proposals pass under any likelihood.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import combinations

import numpy as np

from bayeswave.blocks.block_moves import BlockMoves
from bayeswave.blocks.term_move import TermMove, Undo
from bayeswave.terms.shared_move import move_together
from bayeswave.terms.tuning import Phase

# The share of the proposals that should pass.
_ACCEPTANCE = 0.8
# A copy's sd starts as this share of its row's posterior sd, over the root of the number of rows.
_FIRST_SHARE = 0.3
# Two sums are tried with changes of this share of their spread. They are added together if the
# change in both does to the density less than this share of what that in one does.
_TRIAL_SHARE, _TOLERANCE = 0.01, 1e-6


class JointMove:
    """Moves the terms of `shared`, which has one group, with those of every group of `own`."""

    def __init__(self, shared: TermMove, own: TermMove) -> None:
        self.shared, self.own, self.density = shared, own, own.density
        self.judges = shared.wiring.judges | own.wiring.judges
        self.share = _FIRST_SHARE / np.sqrt(own.state.count * own.sampler.rows)

    def is_of_use(self) -> bool:
        """Whether the density reads only the sum of the two. The move is exact even if not."""
        density, start = self.density, self.density.x.copy()
        of_shared, of_own = (move.wiring.totals[0][0] for move in (self.shared, self.own))
        size = _TRIAL_SHARE * self.own.sampler.components[0].context.spread
        change, found = np.random.default_rng(0).normal(0, size, of_shared.shape), []
        for places, sign in ((of_shared, 0), (of_shared, 1), (of_own, -1)):
            density.x[places] += sign * change
            found.append(density.evaluate()[self.judges].sum())
        density.x[:] = start
        return bool(abs(found[2] - found[0]) < _TOLERANCE * abs(found[1] - found[0]))

    def step(self, phase: Phase, rng: np.random.Generator) -> None:
        """One proposal."""
        density, groups = self.density, range(self.own.state.count)
        sd = self.share * self.own.learned.totals.sd
        of_own = density.x[self.own.wiring.totals[0][0]]
        copies = of_own + sd * rng.standard_normal(sd.shape)
        shared = self.shared.filtered(0, copies[0], sd[0] ** -2, rng)
        own = [self.own.filtered(group, copies[group], sd[group] ** -2, rng) for group in groups]
        undo, gain = Undo(self.shared, self.own), -np.inf
        with suppress(np.linalg.LinAlgError):
            move_together(shared, own, rng)
            self.shared.report(0)
            for group in groups:
                self.own.report(group)
            gain = (density.evaluate() - density.current[: density.count])[self.judges].sum()
        if accepted := -rng.standard_exponential() < gain < np.inf:
            density.keep()
        else:
            undo.restore()
        self.share = min(self.share * np.exp(phase.rate * (accepted - _ACCEPTANCE)), 1.0)


def possible_joint_moves(blocks: Sequence[BlockMoves]) -> Iterator[JointMove]:
    """A move for each pair of sums on as many rows, if one has groups or paths to give way."""
    moves = [own.moves[0] for own in blocks if own.has_plain_sum]
    moves.sort(key=lambda move: (move.state.count, bool(move.sampler.in_filter)))
    for shared, own in combinations(moves, 2):
        gives_way = own.state.count > 1 or own.sampler.in_filter
        if gives_way and shared.state.count == 1 and shared.sampler.rows == own.sampler.rows:
            yield JointMove(shared, own)
