"""One step of spike-and-slab coefficients under any density, through a Gaussian surrogate.

All coefficients lie in one vector, as deviations from their prior means. The indicators of those in
a tree have the prior of `samplers.tree_prior`. Each of the others is in the model independently,
with a probability that may be one.

A step makes Metropolis-Hastings proposals from `samplers.surrogate`, and then an elliptical slice
step of the coefficients in the model.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.samplers.selection import count_of_moves, selection_odds
from bayeswave.samplers.surrogate import GaussianSurrogate, Move, Proposal, elliptical_slice
from bayeswave.samplers.tree_prior import Tree

# A step makes this many rounds of proposals if the coefficients are not split into parts.
_ROUNDS = 3
# This share of the proposals for independent indicators replace one column at most. They can be
# accepted even if the density depends on the indicators themselves, which the surrogate ignores.
_SHORT_PROPOSAL_SHARE = 0.2
# Early in the warm-up, a rejected proposal is taken anyway if it raises the log density by this
# much. That is well above what a column of noise would gain.
_CLEAR_GAIN = 8.0
# The fractions of the way to such a proposal that are tried in turn.
_DAMPING = (1, 1 / 2, 1 / 4, 1 / 16)


class TreeBlock(NamedTuple):
    """A tree prior, and the positions of its coefficients in the whole vector.

    They belong to a number of `functions` of equal size, one after another.
    """

    tree: Tree
    columns: Array
    functions: int


class CoefficientPrior(NamedTuple):
    """The prior of the whole vector of coefficients.

    Attributes
    ----------
    variances
        Each coefficient's variance if it is in the model.
    inclusion
        Each coefficient's probability of being in the model. It is 1 for those in a tree.
    trees
        The trees, which set the prior of their own coefficients' indicators.
    """

    variances: Array
    inclusion: Array
    trees: Sequence[TreeBlock]


class _IndicatorGroup(NamedTuple):
    """Flags of the indicators that move together, and their tree if they are not independent."""

    selectable: Array
    block: TreeBlock | None


class CoefficientChain:
    """The indicators and values of the coefficients during one step.

    Parameters
    ----------
    density
        The log density of (included, values) without their prior, up to a constant.
    included, values
        The starting state, which the attributes of the same names then track. A coefficient that is
        not in the model has the value zero.
    """

    def __init__(
        self,
        density: Callable[[Array, Array], float],
        surrogate: GaussianSurrogate,
        prior: CoefficientPrior,
        included: Array,
        values: Array,
        rng: np.random.Generator,
    ) -> None:
        self.density = density
        self.surrogate = surrogate
        self.prior = prior
        self.rng = rng
        self.included = included
        self.values = values
        self.log_ratio = self._log_ratio(included, values)
        self.odds = selection_odds(prior.inclusion)

        self.groups = []
        for block in prior.trees:
            is_in_tree = np.isin(np.arange(len(values)), block.columns, kind="table")
            self.groups.append(_IndicatorGroup(is_in_tree, block))
        is_independent = prior.inclusion < 1
        if is_independent.any() or not prior.trees:
            self.groups.append(_IndicatorGroup(is_independent, None))

    def step(self, parts: int, usual_size: float, greedy: bool) -> float:
        """Make the step, and return the share of its proposals that were accepted.

        Parameters
        ----------
        parts
            The coefficients are split at random into this many parts. Each gets its own proposals,
            which are then smaller and more often accepted.
        usual_size
            The usual number of selected coefficients, which sets the length of a proposal.
        greedy
            Whether to take rejected proposals that clearly raise the density. This does not
            preserve the posterior, so it is only for the start of the warm-up.
        """
        accepted = []
        for _ in range(max(_ROUNDS // parts, 1)):
            part_of = self.rng.permutation(len(self.values)) % parts
            for part in range(parts):
                is_in_part = part_of == part
                for selectable, block in self.groups:
                    candidates = is_in_part & selectable
                    if not candidates.any():
                        continue
                    always_included = is_in_part & ~selectable & self.included
                    proposal = self._propose(
                        self._move(candidates, always_included), block, usual_size
                    )
                    is_accepted = self._try_metropolis(proposal)
                    if greedy and not is_accepted:
                        is_accepted = self._try_ascent(proposal)
                    accepted.append(is_accepted)
        self._slice()
        return float(np.mean(accepted)) if accepted else 1.0

    def _move(self, candidates: Array, always_included: Array) -> Move:
        return Move(candidates, always_included, self.included, self.values, self.prior.variances)

    def _log_ratio(self, included: Array, values: Array) -> float:
        """Return the log of the true density over the surrogate."""
        return self.density(included, values) - self.surrogate.log_density(values)

    def _propose(self, move: Move, block: TreeBlock | None, usual_size: float) -> Proposal:
        """Draw a proposal from the surrogate, and fill in the coefficients that do not move."""
        if block is None:
            is_short = self.rng.random() < _SHORT_PROPOSAL_SHARE
            replacements = 1 if is_short else count_of_moves(usual_size)
            proposal = self.surrogate.propose_independent(move, self.odds, replacements, self.rng)
        else:
            proposal = self.surrogate.propose_tree(
                move, block.tree, block.columns, block.functions, self.rng
            )
        moving = move.moving
        return Proposal(
            included=np.where(moving, proposal.included, self.included),
            values=np.where(moving, proposal.values, self.values),
        )

    def _try_metropolis(self, proposal: Proposal) -> bool:
        """Accept or reject a proposal by the Metropolis-Hastings rule, and return which."""
        log_ratio = self._log_ratio(proposal.included, proposal.values)
        is_accepted = log_ratio - self.log_ratio > -self.rng.standard_exponential()
        if is_accepted:
            self.included, self.values = proposal
            self.log_ratio = log_ratio
        return is_accepted

    def _try_ascent(self, proposal: Proposal) -> bool:
        """Take a damped Newton step towards a proposal if that clearly raises the density.

        Far from the posterior, the surrogate can predict a much larger gain than the true one, and
        the Metropolis-Hastings rule then rejects even a step uphill. Returns whether it moved.
        """
        current = self.density(self.included, self.values)
        for fraction in _DAMPING:
            values = self.values + fraction * (proposal.values - self.values)
            # Part of the way, the coefficients of both models are non-zero.
            included = proposal.included if fraction == 1 else proposal.included | self.included
            if self.density(included, values) > current + _CLEAR_GAIN:
                self.included = included
                self.values = values
                self.log_ratio = self._log_ratio(included, values)
                return True
        return False

    def _slice(self) -> None:
        """Move the included coefficients by a slice step, which works even if no proposal does."""
        included = self.included
        if not included.any():
            return

        def with_zeros(included_values: Array) -> Array:
            values = np.zeros(len(included))
            values[included] = included_values
            return values

        def log_ratio(included_values: Array) -> float:
            return self._log_ratio(included, with_zeros(included_values))

        move = self._move(candidates=np.zeros_like(included), always_included=included)
        ellipse = self.surrogate.draw_ellipse(move, self.rng)
        included_values, self.log_ratio = elliptical_slice(
            log_ratio, self.values[included], self.log_ratio, ellipse, self.rng
        )
        self.values = with_zeros(included_values)
