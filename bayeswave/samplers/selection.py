"""Informed spike-and-slab selection in a generalised linear model.

A quadratic expansion of the log likelihood serves as a Gaussian surrogate. Several reversible
moves on the surrogate and a draw of its coefficients make one proposal, which is accepted by the
ratio of the true likelihood to the surrogate's. An elliptical slice step then moves the
coefficients, whatever became of the proposals. The surrogate affects speed, never the posterior.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.limits import check_memory
from bayeswave.core.typing import Array
from bayeswave.samplers import evidence
from bayeswave.samplers.evidence import Gaussian
from bayeswave.samplers.families import (
    BERNOULLI,
    GAMMA,
    NEGATIVE_BINOMIAL,
    NORMAL,
    POISSON,
    STUDENT,
    eta_terms,
    information_scale,
    pointwise,
    slopes,
)

_ROUNDS = 3
# The sweeps of a pilot's short chain.
_SHORT_TUNE, _SHORT_DRAWS = 10, 20
_MIN_MOVES, _MAX_MOVES = 8, 40
#: From a quarter to a thousand, in steps fine enough for a surrogate.
_SHAPE_FACTORS = 2.0 ** np.arange(-2, 10.5, 0.5)
#: The degrees of freedom of a Student surrogate. Those of the model change its speed but little.
SURROGATE_FREEDOM = 4.0
# The median size of a Student's t with so many.
_MEDIAN_T = 0.741


class Likelihood(NamedTuple):
    """The data, and the point `anchor` about which their log likelihood is expanded."""

    family: int
    y: Array
    censored: Array
    columns: Array
    anchor: Array
    score: Array
    curvature: Array


@dataclass(frozen=True, eq=False)
class Selector:
    """Moves the indicators and the coefficients of one regression.

    `inclusion` is each column's prior probability; at 1 the column is always in the model.
    `weight` is the power to which the likelihood is raised.
    """

    data: Likelihood
    gram: Array
    moment: Array
    totals: Array
    inclusion: Array
    weight: float
    moves: int

    @classmethod
    def around(
        cls,
        family: int,
        y: Array,
        censored: Array,
        columns: Array,
        inclusion: Array,
        anchor: Array,
        precision: float,
        weight: float = 1.0,
        typical_size: float = 0.0,
        freedom: float = SURROGATE_FREEDOM,
    ) -> "Selector":
        """Expand the likelihood about the linear predictor `anchor`. `columns` is (column, row)."""
        check_memory(
            len(columns) ** 2 + 2 * columns.size, f"{len(columns):,} columns", "Lower levels"
        )
        score, curvature = slopes(family, y, censored, anchor, precision, freedom)
        rooted = columns * np.sqrt(curvature)
        data = Likelihood(family, y, censored, columns, anchor, score, curvature)
        size = max(typical_size, inclusion[inclusion < 1].sum())
        moves = count_of_moves(size)
        moment = columns @ (score + curvature * anchor)
        return cls(data, rooted @ rooted.T, moment, columns @ curvature, inclusion, weight, moves)

    def step(
        self,
        included: Array,
        coefficients: Array,
        sd: Array,
        precision: float,
        rng: np.random.Generator,
        offset: Array | float = 0.0,
        exact: bool = True,
        freedom: float = SURROGATE_FREEDOM,
    ) -> Array:
        """Update `included` and its `coefficients` in place, and return the linear predictor.

        Without `exact`, every proposal is taken, which carries a new chain straight to the mode.
        """
        if isinstance(offset, np.ndarray):
            moment = self.moment - self.data.columns @ (self.data.curvature * offset)
        else:
            moment = self.moment - offset * self.totals
            offset = np.full(len(self.data.y), float(offset))
        odds = self.inclusion / np.where(self.inclusion < 1, 1 - self.inclusion, np.inf)
        scale = self.weight * information_scale(self.data.family, precision)
        model = Gaussian(self.gram, moment, scale, sd**-2.0, odds)
        always = self.inclusion == 1
        exact = exact and self.data.family != NORMAL
        settings = self.moves, (float(self.weight), float(precision), float(freedom)), exact
        return _sweep(self.data, model, always, offset, settings, included, coefficients, rng)

    def settled(self, sd: Array, precision: float, offset: float) -> tuple["Selector", float, int]:
        """Move the anchor to about the posterior mean. Also give the precision and model size."""
        selector, rng = self, np.random.default_rng(0)
        included, coefficients = self.inclusion == 1, np.zeros(len(sd))
        family, y, censored, columns = self.data[:4]
        for _ in range(3 if family in (GAMMA, NORMAL) else 6):
            path = [
                selector.step(included, coefficients, sd, precision, rng, offset, exact=False)
                for _ in range(_SHORT_TUNE + _SHORT_DRAWS)
            ]
            anchor = selector.data.anchor
            change = np.mean(path[_SHORT_TUNE:], axis=0) - anchor
            anchor = anchor + (change if family in (NORMAL, STUDENT) else np.clip(change, -2, 2))
            precision = moment_precision(family, y, anchor)
            if censored.any():
                precision = _censored_shape(y, censored, anchor, precision)
            size = int(included[self.inclusion < 1].sum())
            selector = self.around(
                family, y, censored, columns, self.inclusion, anchor, precision, self.weight, size
            )
        return selector, precision, size

    def mean_coefficients(self, sd: Array, precision: float, offset: float) -> tuple[Array, int]:
        """About the posterior mean under the surrogate, from a short chain; and a model size."""
        rng, total = np.random.default_rng(0), np.zeros(len(sd))
        included, coefficients = self.inclusion == 1, np.zeros(len(sd))
        for sweep in range(_SHORT_TUNE + _SHORT_DRAWS):
            self.step(included, coefficients, sd, precision, rng, offset, exact=False)
            total += coefficients * included * (sweep >= _SHORT_TUNE)
        return total / _SHORT_DRAWS, int(included[self.inclusion < 1].sum())

    def weighted(self, weight: float) -> "Selector":
        """The same with another power on the likelihood."""
        return replace(self, weight=weight)


def count_of_moves(size: float) -> int:
    """Enough moves for a proposal to visit most columns of a model of this size."""
    return int(np.clip(round(1.5 * size), _MIN_MOVES, _MAX_MOVES))


def moment_precision(family: int, y: Array, eta: Array) -> float:
    """One over Pearson's estimate of the dispersion; for Student's t, one from the median."""
    if family in (BERNOULLI, POISSON):
        return 1.0
    if family == NEGATIVE_BINOMIAL:
        mean = np.exp(eta)
        # Beyond a thousand, the shape is Poisson's for any count that a surrogate can tell.
        return float(1 / max(np.sum((y - mean) ** 2 - mean) / np.sum(mean**2), 1e-3))
    if family == STUDENT:
        sizes = np.abs(y - eta)
        scale = max(np.median(sizes) / _MEDIAN_T, 0.01 * np.mean(sizes), 1e-5 * np.std(y))
        return float(scale**-2)
    residuals = y - eta if family == NORMAL else y * np.exp(-eta) - 1
    floor = 1e-10 * (np.var(y) if family == NORMAL else 1)
    return float(1 / max(np.mean(residuals**2), floor))


def _censored_shape(y: Array, censored: Array, eta: Array, guess: float) -> float:
    """About the likeliest shape of a Gamma, given Pearson's estimate as a `guess`.

    That estimate takes each upper limit for a value, so it can be hundreds of times too small.
    """
    trials = guess * _SHAPE_FACTORS
    return float(max(trials, key=lambda shape: pointwise(GAMMA, y, censored, eta, shape).sum()))


@jit
def predictor(columns: Array, order: Array, values: Array, offset: Array) -> Array:
    """``offset + values @ columns[order]``."""
    eta = offset.copy()
    for i in range(len(values)):
        column, value = columns[order[i]], values[i]
        for t in range(len(eta)):
            eta[t] += value * column[t]
    return eta


@jit
def _discrepancy(
    data: Likelihood, eta: Array, noise: tuple[float, float, float], scale: float
) -> float:
    """The log of the true likelihood over the surrogate."""
    weight, precision, freedom = noise
    surrogate = 0.0
    for t in range(len(eta)):
        change = eta[t] - data.anchor[t]
        surrogate += change * (data.score[t] - 0.5 * data.curvature[t] * change)
    true = eta_terms(data.family, data.y, data.censored, eta, precision, freedom)
    return weight * true - scale * surrogate


@jit
def _sweep(
    data: Likelihood,
    model: Gaussian,
    always: Array,
    offset: Array,
    settings: tuple[int, tuple[float, float, float], bool],
    included: Array,
    coefficients: Array,
    rng: np.random.Generator,
) -> Array:
    moves, noise, exact = settings
    count = len(included)
    factor = evidence.new_factor(min(count, included.sum() + _ROUNDS * moves), count)
    fixed, left = evidence.load_fixed(model, factor, always)
    size = evidence.load(model, factor, fixed, included & ~always)
    order = factor.order
    eta = predictor(data.columns, order, coefficients[order[:size]], offset)
    current = _discrepancy(data, eta, noise, model.scale) if exact else 0.0
    for _ in range(_ROUNDS):
        for _ in range(moves):
            size = evidence.replace_one(model, factor, fixed, size, left, rng)
        values = evidence.back_solve(factor, size, factor.solved[:size] + rng.standard_normal(size))
        proposal = predictor(data.columns, order, values, offset)
        proposed = _discrepancy(data, proposal, noise, model.scale) if exact else 0.0
        if math.log(rng.random()) < proposed - current:
            eta, current = proposal, proposed
            included[:] = False
            for i in range(size):
                included[order[i]], coefficients[order[i]] = True, values[i]
        else:
            size = evidence.load(model, factor, fixed, included & ~always)
    if not exact:
        return eta
    mean = evidence.back_solve(factor, size, factor.solved)
    other = evidence.back_solve(factor, size, rng.standard_normal(size))
    centre = predictor(data.columns, order, mean, offset)
    across = predictor(data.columns, order, other, np.zeros(len(eta)))
    level, angle = current + math.log(rng.random()), 2 * math.pi * rng.random()
    low, high = angle - 2 * math.pi, angle
    while high - low > 1e-9:
        cos, sin = math.cos(angle), math.sin(angle)
        proposal = centre + cos * (eta - centre) + sin * across
        if _discrepancy(data, proposal, noise, model.scale) > level:
            for i in range(size):
                coefficients[order[i]] = (
                    mean[i] + cos * (coefficients[order[i]] - mean[i]) + sin * other[i]
                )
            return proposal
        low, high = (angle, high) if angle < 0 else (low, angle)
        angle = low + (high - low) * rng.random()
    return eta
