"""One step on spike-and-slab coefficients under any density, through a Gaussian surrogate.

All coefficients lie in one vector, as deviations from their prior means. Those in a tree follow
the tree prior, and the others are in the model independently, or always.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.samplers.selection import count_of_moves
from bayeswave.samplers.surrogate import Move, Surrogate, elliptical_slice
from bayeswave.samplers.tree_prior import Tree

# Proposals in a step, when all coefficients move in each.
_ROUNDS = 3
# The share of proposals that change one indicator at most. They get through a density of the
# indicators themselves, which the surrogate cannot see.
_SHORT = 0.2
# While climbing, a step that gains this much log density is taken, though the surrogate promised
# more. It is well above what a column of noise gains.
_CLEAR_GAIN = 8.0


class TreeBlock(NamedTuple):
    """The places of one tree's coefficients, which belong to so many functions of equal size."""

    tree: Tree
    columns: Array
    functions: int


class Prior(NamedTuple):
    """Each coefficient's variance if it is in; and, outside the trees, its chance of being in."""

    variances: Array
    inclusion: Array
    trees: Sequence[TreeBlock]


class Chain:
    """The coefficients during one step.

    Parameters
    ----------
    density
        The log density of (included, values) without their prior, up to a constant.
    included, values
        The start. A coefficient that is out has the value zero.
    """

    def __init__(
        self,
        density: Callable[[Array, Array], float],
        surrogate: Surrogate,
        prior: Prior,
        included: Array,
        values: Array,
        rng: np.random.Generator,
    ) -> None:
        self.density, self.surrogate, self.prior, self.rng = density, surrogate, prior, rng
        self.included, self.values = included, values
        self.excess = self._excess(included, values)
        independent = prior.inclusion < 1
        self.odds = prior.inclusion / np.where(independent, 1 - prior.inclusion, np.inf)
        #: The coefficients that each kind of proposal selects among, and its tree if it has one.
        self.kinds: list[tuple[Array, TreeBlock | None]] = [
            (np.isin(np.arange(len(values)), block.columns, kind="table"), block)
            for block in prior.trees
        ]
        if independent.any() or not prior.trees:
            self.kinds.append((independent, None))

    def step(self, parts: int, usual_size: float, climbing: bool) -> float:
        """Propose for each part and each prior, then slice. Returns the share accepted."""
        accepted = []
        for _ in range(max(_ROUNDS // parts, 1)):
            part_of = self.rng.permutation(len(self.values)) % parts
            for part in range(parts):
                for selectable, block in self.kinds:
                    moving = part_of == part
                    move = self._move(moving & selectable, moving & ~selectable & self.included)
                    if move.candidates.any():
                        proposal = self._propose(move, block, usual_size)
                        accepted.append(
                            self._try(*proposal) or (climbing and self._climb(*proposal))
                        )
        self._slice()
        return float(np.mean(accepted)) if accepted else 1.0

    def _move(self, candidates: Array, kept: Array) -> Move:
        return Move(candidates, kept, self.included, self.values, self.prior.variances)

    def _excess(self, included: Array, values: Array) -> float:
        """The log of the true density over the surrogate's."""
        return self.density(included, values) - self.surrogate.log_density(values)

    def _propose(
        self, move: Move, block: TreeBlock | None, usual_size: float
    ) -> tuple[Array, Array]:
        if block is None:
            moves = 1 if self.rng.random() < _SHORT else count_of_moves(usual_size)
            included, values = self.surrogate.propose_independent(move, self.odds, moves, self.rng)
        else:
            included, values = self.surrogate.propose_tree(move, *block, self.rng)
        moving = move.candidates | move.kept
        return np.where(moving, included, self.included), np.where(moving, values, self.values)

    def _try(self, included: Array, values: Array) -> bool:
        excess = self._excess(included, values)
        accepted = excess - self.excess > -self.rng.standard_exponential()
        if accepted:
            self.included, self.values, self.excess = included, values, excess
        return accepted

    def _climb(self, included: Array, values: Array) -> bool:
        """A damped Newton step. Far from the posterior, Metropolis refuses even steps uphill."""
        current = self.density(self.included, self.values)
        for share in (1, 1 / 2, 1 / 4, 1 / 16):
            trial = self.values + share * (values - self.values)
            inside = included if share == 1 else included | self.included
            if self.density(inside, trial) > current + _CLEAR_GAIN:
                self.included, self.values = inside, trial
                self.excess = self._excess(inside, trial)
                return True
        return False

    def _slice(self) -> None:
        """Move the coefficients that are in, however poor the surrogate is."""
        inside = self.included
        if not inside.any():
            return

        def spread(own: Array) -> Array:
            values = np.zeros(len(inside))
            values[inside] = own
            return values

        gaussian = self.surrogate.posterior(self._move(np.zeros_like(inside), inside), self.rng)
        own, self.excess = elliptical_slice(
            lambda own: self._excess(inside, spread(own)),
            self.values[inside],
            self.excess,
            gaussian,
            self.rng,
        )
        self.values = spread(own)
