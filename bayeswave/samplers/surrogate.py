"""Gaussian surrogates of a log density of coefficients, and spike-and-slab proposals from them.

    log surrogate(b) = moment @ b - b @ curvature @ b / 2

`moment` is the true gradient at an anchor, plus ``curvature @ anchor``.

A coefficient has a zero-mean normal prior if it is in the model, and is zero if not. Every proposal
is reversible under the prior times the surrogate. So whatever the true density is, a proposal is
accepted on the ratio of that density to the surrogate.

`samplers.tuning` fits the surrogates, and `samplers.sparse_coefficients` makes the steps.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import linalg, special

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array
from bayeswave.samplers import evidence, tableau, tree_moves
from bayeswave.samplers.evidence import GaussianRegression
from bayeswave.samplers.tree_moves import DetailLayout
from bayeswave.samplers.tree_prior import Tree

# The prior precision of a column that may not move. It is so large that its Bayes factor is one.
_HELD_PRECISION = 1e200
# A proposal from a diagonal surrogate updates each of a tree's indicators this often, on average.
# Those of parents and children are strongly dependent, so one update would be too few.
_UPDATES_PER_INDICATOR = 4
# The diagonal of a Gram matrix grows by this share, since duplicated columns make it singular.
_JITTER = 1e-10
# A slice step keeps the current values once its bracket of angles is narrower than this.
_NARROWEST_BRACKET = 1e-9


class Move(NamedTuple):
    """The coefficients that a proposal may change. It is conditional on all the others.

    Attributes
    ----------
    candidates
        Flags of the coefficients that may enter or leave the model.
    always_included
        Flags of those that stay in the model, and get new values.
    included, values
        The current indicators and values of all coefficients.
    variances
        Each coefficient's prior variance if it is in the model.
    """

    candidates: Array
    always_included: Array
    included: Array
    values: Array
    variances: Array

    @property
    def moving(self) -> Array:
        """Flags of the coefficients that the proposal may change."""
        return self.candidates | self.always_included


class Proposal(NamedTuple):
    """Proposed indicators and values. From a surrogate, only those of moving coefficients count."""

    included: Array
    values: Array


class Ellipse(NamedTuple):
    """The mean of a normal distribution, and a draw from that distribution less its mean."""

    mean: Array
    deviation: Array


@dataclass(frozen=True, eq=False)
class DenseSurrogate:
    """A surrogate whose curvature is the full matrix ``scale * gram``."""

    gram: Array
    scale: float
    moment: Array

    def log_density(self, values: Array) -> float:
        """Return the log of the surrogate at these values of the coefficients."""
        return float(values @ (self.moment - self.scale / 2 * _times_sparse(self.gram, values)))

    def propose_independent(
        self, move: Move, odds: Array, replacements: int, rng: np.random.Generator
    ) -> Proposal:
        """Propose for candidates whose indicators are independent, with these prior `odds`.

        The indicators take `replacements` Gibbs steps, and the values are then drawn given them.
        """
        model = GaussianRegression(
            gram=self.gram,
            moment=self._conditional_moment(move),
            scale=self.scale,
            prior_precision=np.where(move.moving, 1 / move.variances, _HELD_PRECISION),
            prior_odds=np.where(move.candidates, odds, 0.0),
        )
        selected = move.included & move.candidates
        return Proposal(
            *_replace_and_draw(model, move.always_included, selected, replacements, rng)
        )

    def propose_tree(
        self, move: Move, tree: Tree, columns: Array, functions: int, rng: np.random.Generator
    ) -> Proposal:
        """Propose for candidates among `columns`, whose indicators have the prior `tree`.

        Those columns belong to a number of `functions` of equal size, one after another.
        """
        included = move.always_included | (move.included & move.candidates)
        table = tableau.empty_model(self.gram, self._conditional_moment(move), self.scale)
        size = tableau.add_columns(table, included, move.variances)
        indicators = move.included[columns].astype("i1")
        layout = DetailLayout(columns, move.candidates[columns], functions)
        backwards = rng.random() < 0.5  # a random direction makes the scan reversible
        size = tree_moves.move_indicators(
            tree, table, size, indicators, layout, move.variances, backwards, rng
        )
        included[columns] = indicators
        return Proposal(included, tableau.draw_coefficients(table, size, rng))

    def draw_ellipse(self, move: Move, rng: np.random.Generator) -> Ellipse:
        """Draw the move's `always_included` coefficients from the surrogate's posterior."""
        always_included = np.flatnonzero(move.always_included)
        information = self.scale * self.gram[always_included][:, always_included]
        information[np.diag_indices(len(always_included))] *= 1 + _JITTER
        factor = np.linalg.cholesky(information + np.diag(1 / move.variances[always_included]))
        moment = self.scale * self._conditional_moment(move)[always_included]
        whitened_moment = linalg.solve_triangular(factor, moment, lower=True, check_finite=False)
        right_sides = np.column_stack([whitened_moment, rng.standard_normal(len(always_included))])
        mean, deviation = linalg.solve_triangular(factor.T, right_sides, check_finite=False).T
        return Ellipse(mean, deviation)

    def _conditional_moment(self, move: Move) -> Array:
        """Return the moment given the coefficients that do not move, divided by the scale."""
        held_values = np.where(move.moving, 0.0, move.values)
        return self.moment / self.scale - _times_sparse(self.gram, held_values)


@dataclass(frozen=True, eq=False)
class DiagonalSurrogate:
    """A surrogate whose curvature is diagonal, which suits an orthogonal basis of any size.

    Its methods take the same arguments as those of `DenseSurrogate`.
    """

    curvature: Array
    moment: Array

    def log_density(self, values: Array) -> float:
        """Return the log of the surrogate at these values of the coefficients."""
        return float(values @ (self.moment - self.curvature * values / 2))

    def propose_independent(
        self, move: Move, odds: Array, replacements: int, rng: np.random.Generator
    ) -> Proposal:
        """Draw independent indicators and their values exactly, which needs no `replacements`."""
        log_prior_odds = np.log(np.maximum(odds, 1e-300))
        probability = special.expit(log_prior_odds + self._log_bayes_factors(move))
        is_drawn = rng.random(len(odds)) < probability
        included = move.always_included | (move.candidates & is_drawn)
        return Proposal(included, self._draw_values(move, included, rng))

    def propose_tree(
        self, move: Move, tree: Tree, columns: Array, functions: int, rng: np.random.Generator
    ) -> Proposal:
        """Propose a tree's indicators by a random-scan Gibbs sampler, and then draw the values."""
        indicators = move.included[columns].astype("i1")
        movable = np.flatnonzero(move.candidates[columns])
        sites = rng.choice(movable, _UPDATES_PER_INDICATOR * len(movable))
        tree_moves.flip_singly(tree, indicators, self._log_bayes_factors(move)[columns], sites, rng)
        included = move.always_included.copy()
        included[columns] = indicators
        return Proposal(included, self._draw_values(move, included, rng))

    def draw_ellipse(self, move: Move, rng: np.random.Generator) -> Ellipse:
        """Draw the move's `always_included` coefficients from the surrogate's posterior."""
        precision = (self.curvature + 1 / move.variances)[move.always_included]
        deviation = rng.standard_normal(len(precision)) / np.sqrt(precision)
        return Ellipse(self.moment[move.always_included] / precision, deviation)

    def _log_bayes_factors(self, move: Move) -> Array:
        """Return each coefficient's log Bayes factor for being in the model."""
        precision = self.curvature + 1 / move.variances
        return (self.moment**2 / precision - np.log(precision * move.variances)) / 2

    def _draw_values(self, move: Move, included: Array, rng: np.random.Generator) -> Array:
        """Draw the `included` coefficients from their posterior. The others are zero."""
        values = np.zeros(len(included))
        mean, deviation = self.draw_ellipse(move._replace(always_included=included), rng)
        values[included] = mean + deviation
        return values


GaussianSurrogate: TypeAlias = DenseSurrogate | DiagonalSurrogate


def elliptical_slice(
    log_ratio: Callable[[Array], float],
    start: Array,
    start_log_ratio: float,
    ellipse: Ellipse,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Make one elliptical slice step (Murray, Adams and MacKay, 2010).

    The target is the normal distribution of the `ellipse` times ``exp(log_ratio(values))``. Returns
    the new values and their log ratio.
    """
    mean, deviation = ellipse
    threshold = start_log_ratio - rng.standard_exponential()
    angle = 2 * math.pi * rng.random()
    low, high = angle - 2 * math.pi, angle
    while high - low > _NARROWEST_BRACKET:
        values = mean + math.cos(angle) * (start - mean) + math.sin(angle) * deviation
        new_log_ratio = log_ratio(values)
        if new_log_ratio > threshold:
            return values, new_log_ratio
        if angle < 0:
            low = angle
        else:
            high = angle
        angle = rng.uniform(low, high)
    return start, start_log_ratio


@jit
def _times_sparse(matrix: Array, vector: Array) -> Array:
    """Multiply a symmetric matrix by a vector that is mostly zeros."""
    product = np.zeros(len(vector))
    for k in range(len(vector)):
        if vector[k] != 0:
            for j in range(len(product)):
                product[j] += vector[k] * matrix[k, j]
    return product


@jit
def _replace_and_draw(
    model: GaussianRegression,
    always_included: Array,
    selected: Array,
    replacements: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Replace columns at random, then draw the coefficients. Returns the indicators and values.

    The model starts with the `always_included` and `selected` columns. Only the latter may leave.
    """
    count = len(always_included)
    capacity = min(count, always_included.sum() + selected.sum() + replacements)
    factor = evidence.new_factor(capacity, count)
    fixed = evidence.load_fixed(model, factor, always_included)
    size = evidence.load(model, factor, fixed.size, selected)
    for _ in range(replacements):
        size = evidence.replace_one(model, factor, fixed, size, rng)

    drawn = evidence.draw_coefficients(factor, size, rng)
    included = np.zeros(count, dtype=np.bool_)
    values = np.zeros(count)
    for i in range(size):
        included[factor.order[i]] = True
        values[factor.order[i]] = drawn[i]
    return included, values
