"""Gaussian stand-ins for a log density of coefficients, and the proposals that they give.

A surrogate's log density is ``moment @ b - b @ curvature @ b / 2``. Each coefficient that is in
the model has a zero-mean normal prior. Every proposal is reversible under prior times surrogate,
so it is accepted on the ratio of the true density to the surrogate's, whatever the truth is.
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
from bayeswave.samplers.evidence import Gaussian
from bayeswave.samplers.tree_prior import Tree

Gradient: TypeAlias = Callable[[Array], Array]

# A prior precision so large that a column which is no candidate has no evidence at all.
_EXCLUDED = 1e200
# How often a coefficient of a diagonal surrogate is tried in a proposal, on average. Parents and
# children hold each other in place, so once is too few.
_TRIES = 4


class Move(NamedTuple):
    """What a proposal may change. The rest of the coefficients are held at their values.

    `candidates` may go in or out. Those marked `kept` stay in, and get new values.
    """

    candidates: Array
    kept: Array
    included: Array
    values: Array
    variances: Array

    @property
    def held(self) -> Array:
        """The values of the coefficients that do not move, and zero for the others."""
        return np.where(self.candidates | self.kept, 0.0, self.values)


@dataclass(frozen=True, eq=False)
class DenseSurrogate:
    """A surrogate with a full curvature matrix, ``scale * gram``."""

    gram: Array
    scale: float
    moment: Array

    def log_density(self, values: Array) -> float:
        """At these values, up to a constant."""
        return float(values @ (self.moment - self.scale / 2 * _times_sparse(self.gram, values)))

    def propose_independent(
        self, move: Move, odds: Array, moves: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """New indicators and values of the moving coefficients, given each one's prior odds."""
        precision = np.where(move.candidates | move.kept, 1 / move.variances, _EXCLUDED)
        odds = np.where(move.candidates, odds, 0.0)
        model = Gaussian(self.gram, self._given(move), self.scale, precision, odds)
        return _replace_some(model, move.kept, move.included & move.candidates, moves, rng)

    def propose_tree(
        self, move: Move, tree: Tree, columns: Array, functions: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The same for candidates among `columns`, whose indicators follow a tree prior."""
        inside = move.kept | (move.included & move.candidates)
        table = tableau.empty_model(self.gram, self._given(move), self.scale)
        size = _enter(table, np.flatnonzero(inside), move.variances)
        included, backwards = move.included[columns].astype("i1"), rng.random() < 0.5
        layout = columns, move.candidates[columns], functions
        size = tree_moves.move_indicators(
            tree, table, size, included, layout, move.variances, backwards, rng
        )
        inside[columns] = included
        return inside, tableau.draw_coefficients(table, size, rng)

    def posterior(self, move: Move, rng: np.random.Generator) -> tuple[Array, Array]:
        """The mean of the `kept` coefficients, and a random deviation from it."""
        kept = np.flatnonzero(move.kept)
        precision = self.scale * self.gram[kept][:, kept]
        precision[np.diag_indices(len(kept))] *= 1 + 1e-10  # or copies of a column are singular
        factor = np.linalg.cholesky(precision + np.diag(1 / move.variances[kept]))
        moment = self.scale * self._given(move)[kept]
        halfway = linalg.solve_triangular(factor, moment, lower=True, check_finite=False)
        both = np.column_stack([halfway, rng.standard_normal(len(kept))])
        mean, deviation = linalg.solve_triangular(factor.T, both, check_finite=False).T
        return mean, deviation

    def _given(self, move: Move) -> Array:
        """The moment, over the scale, once the held coefficients have taken their share."""
        return self.moment / self.scale - _times_sparse(self.gram, move.held)


@dataclass(frozen=True, eq=False)
class DiagonalSurrogate:
    """A surrogate in which coefficients do not interact, for an orthogonal basis of any size."""

    curvature: Array
    moment: Array

    def log_density(self, values: Array) -> float:
        """At these values, up to a constant."""
        return float(values @ (self.moment - self.curvature * values / 2))

    def propose_independent(
        self, move: Move, odds: Array, moves: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """As for `DenseSurrogate`. The draw is exact, so it needs no `moves`."""
        chance = special.expit(np.log(np.maximum(odds, 1e-300)) + self._log_evidence(move))
        inside = move.kept | (move.candidates & (rng.random(len(odds)) < chance))
        return inside, self._draw(move, inside, rng)

    def propose_tree(
        self, move: Move, tree: Tree, columns: Array, functions: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """As for `DenseSurrogate`."""
        included, movable = move.included[columns].astype("i1"), move.candidates[columns]
        sites = rng.choice(np.flatnonzero(movable), _TRIES * int(movable.sum()))
        tree_moves.flip_singly(tree, included, self._log_evidence(move)[columns], sites, rng)
        inside = move.kept.copy()
        inside[columns] = included
        return inside, self._draw(move, inside, rng)

    def posterior(self, move: Move, rng: np.random.Generator) -> tuple[Array, Array]:
        """As for `DenseSurrogate`."""
        precision = (self.curvature + 1 / move.variances)[move.kept]
        deviation = rng.standard_normal(len(precision)) / np.sqrt(precision)
        return self.moment[move.kept] / precision, deviation

    def _log_evidence(self, move: Move) -> Array:
        """The log Bayes factor for each coefficient being in."""
        precision = self.curvature + 1 / move.variances
        return (self.moment**2 / precision - np.log(precision * move.variances)) / 2

    def _draw(self, move: Move, inside: Array, rng: np.random.Generator) -> Array:
        values = np.zeros(len(inside))
        mean, deviation = self.posterior(move._replace(kept=inside), rng)
        values[inside] = mean + deviation
        return values


Surrogate: TypeAlias = DenseSurrogate | DiagonalSurrogate


def curvature_matrix(gradient: Gradient, at: Array, steps: Array) -> Array:
    """Minus the Hessian, by central differences, with any negative eigenvalue turned round."""
    matrix = np.empty((len(at), len(at)))
    for k, step in enumerate(steps):
        offset = np.where(np.arange(len(at)) == k, step, 0.0)
        matrix[k] = (gradient(at - offset) - gradient(at + offset)) / (2 * step)
    # In units of the steps, rounding treats coefficients of all sizes alike.
    units = np.outer(steps, steps)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 * units)
    return (vectors * np.abs(values)) @ vectors.T / units


def curvature_diagonal(gradient: Gradient, at: Array, slope: Array, probes: Array) -> Array:
    """Minus the Hessian's diagonal, from `probes` of random signs (Hutchinson's estimate).

    One probe is exact if the Hessian is diagonal. `slope` is the gradient at `at`.
    """
    return np.abs(np.mean([(slope - gradient(at + probe)) / probe for probe in probes], axis=0))


@jit
def _times_sparse(matrix: Array, vector: Array) -> Array:
    """A symmetric matrix times a vector that is mostly zeros."""
    out = np.zeros(len(vector))
    for k in range(len(vector)):
        if vector[k] != 0:
            for j in range(len(out)):
                out[j] += vector[k] * matrix[k, j]
    return out


@jit
def _enter(table: tableau.Tableau, columns: Array, variances: Array) -> int:
    size = 0
    for j in columns:
        size = tableau.flip(table, size, j, variances[j])
    return size


@jit
def _replace_some(
    model: Gaussian, kept: Array, selected: Array, moves: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    count = len(kept)
    factor = evidence.new_factor(min(count, kept.sum() + selected.sum() + moves), count)
    fixed, left = evidence.load_fixed(model, factor, kept)
    size = evidence.load(model, factor, fixed, selected)
    for _ in range(moves):
        size = evidence.replace_one(model, factor, fixed, size, left, rng)
    drawn = evidence.back_solve(factor, size, factor.solved[:size] + rng.standard_normal(size))
    included, values = np.zeros(count, dtype=np.bool_), np.zeros(count)
    for i in range(size):
        included[factor.order[i]], values[factor.order[i]] = True, drawn[i]
    return included, values


def elliptical_slice(
    excess: Callable[[Array], float],
    start: Array,
    current: float,
    gaussian: tuple[Array, Array],
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """One step of Murray, Adams and MacKay (2010): the new values, and their `excess`.

    The target is a normal, given by its mean and a deviation drawn from it, times exp(excess).
    """
    mean, deviation = gaussian
    level, angle = current - rng.standard_exponential(), 2 * math.pi * rng.random()
    low, high = angle - 2 * math.pi, angle
    while high - low > 1e-9:
        values = mean + math.cos(angle) * (start - mean) + math.sin(angle) * deviation
        if (found := excess(values)) > level:
            return values, found
        low, high = (angle, high) if angle < 0 else (low, angle)
        angle = rng.uniform(low, high)
    return start, current
