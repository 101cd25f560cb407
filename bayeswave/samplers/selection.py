"""Informed spike-and-slab selection in a generalised linear model.

    eta = offset + coefficients @ columns
    included[j] ~ Bernoulli(inclusion[j])
    coefficients[j] ~ Normal(0, sd[j]) if included[j], and it counts as zero if not

`PacketRegression` and `blocks.selection_step` use it. Unlike in `samplers.exchanges` and
`samplers.tree_moves`, the likelihood need not be Gaussian, and each move chooses among all of
hundreds of columns, whose indicators are independent.

A quadratic expansion of the log likelihood serves as a Gaussian surrogate. Several reversible moves
of the indicators under the surrogate (`samplers.evidence`) and a draw of its coefficients make one
proposal, which is accepted on the ratio of the true likelihood to the surrogate. An elliptical
slice step then moves the coefficients, even if every proposal was rejected. The surrogate affects
the speed of mixing, and never the posterior.

It stays beside the additive model's sweep because it is faster on the same regression, and because
it takes censored calms and a tempered likelihood. docs/benchmarks.md gives the measured gain.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayeswave.core.limits import check_memory
from bayeswave.core.typing import Array
from bayeswave.samplers.evidence import GaussianRegression
from bayeswave.samplers.families import (
    BERNOULLI,
    GAMMA,
    NEGATIVE_BINOMIAL,
    NORMAL,
    POISSON,
    STUDENT,
    information_scale,
    pointwise_log_likelihood,
    score_and_curvature,
)
from bayeswave.samplers.selection_sweep import ExpandedLikelihood, LikelihoodParameters, sweep

#: The degrees of freedom at which a Student-t likelihood is expanded. The model's may differ, at
#: little cost in speed.
SURROGATE_FREEDOM = 4.0
# The median absolute value of a Student-t with those degrees of freedom.
_MEDIAN_ABSOLUTE_T = 0.741

# A proposal makes this many moves for each column of a typical model, so that it visits most.
_MOVES_PER_COLUMN = 1.5
# A small model still gets this many moves, to find new columns.
_MIN_MOVES = 8
# This caps the cost of a proposal in a large model.
_MAX_MOVES = 40

# A pilot chain discards this many sweeps.
_PILOT_WARM_UP = 10
# It then averages over this many.
_PILOT_DRAWS = 20
# On a log or logit link, one pilot chain moves the anchor by at most this, as a damped Newton step.
_MAX_ANCHOR_STEP = 2

# At a shape of one over this, a surrogate cannot tell a negative binomial from a Poisson.
_MIN_OVERDISPERSION = 1e-3
# The multiples of Pearson's estimate that are tried for a censored Gamma's shape. They run from a
# quarter to a thousand, in steps that are fine enough for a surrogate.
_SHAPE_FACTORS = 2.0 ** np.arange(-2, 10.5, 0.5)


@dataclass(frozen=True, eq=False)
class Selector:
    """The Markov kernel of one regression's indicators and coefficients. `around` builds it.

    Attributes
    ----------
    data
        The data, and the expansion of their log likelihood.
    gram
        The columns' cross products, with each row weighted by its curvature.
    moment
        The columns' products with the working response, weighted likewise, at an offset of zero.
    column_totals
        The columns' weighted sums, by which a constant offset changes the moment.
    inclusion
        Each column's prior probability. At 1, the column is in every model.
    weight
        The power to which the likelihood is raised.
    moves
        The number of moves of the indicators in one proposal.
    """

    data: ExpandedLikelihood
    gram: Array
    moment: Array
    column_totals: Array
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
        """Build the kernel by expanding the log likelihood about the linear predictor `anchor`.

        `columns` is over (column, row). `typical_size` is the usual number of optional columns in
        the model, if that is known to exceed the prior's expectation.
        """
        check_memory(
            len(columns) ** 2 + 2 * columns.size, f"{len(columns):,} columns", "Lower levels"
        )
        score, curvature = score_and_curvature(family, y, censored, anchor, precision, freedom)
        weighted_columns = columns * np.sqrt(curvature)
        prior_size = inclusion[inclusion < 1].sum()
        return cls(
            data=ExpandedLikelihood(family, y, censored, columns, anchor, score, curvature),
            gram=weighted_columns @ weighted_columns.T,
            moment=columns @ (score + curvature * anchor),
            column_totals=columns @ curvature,
            inclusion=inclusion,
            weight=weight,
            moves=count_of_moves(max(typical_size, prior_size)),
        )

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
        """Update `included` and their `coefficients` in place, and return the linear predictor.

        `sd` is each coefficient's prior sd, and `precision` is as in `samplers.families`. The
        coefficients of excluded columns keep their last values. If `exact` is false, every proposal
        is accepted, which takes a new chain straight to the surrogate's posterior.
        """
        if isinstance(offset, np.ndarray):
            moment = self.moment - self.data.columns @ (self.data.curvature * offset)
        else:
            moment = self.moment - offset * self.column_totals
            offset = np.full(len(self.data.y), float(offset))
        surrogate = GaussianRegression(
            gram=self.gram,
            moment=moment,
            scale=self.weight * information_scale(self.data.family, precision),
            prior_precision=sd**-2.0,
            prior_odds=selection_odds(self.inclusion),
        )
        parameters = LikelihoodParameters(float(self.weight), float(precision), float(freedom))
        is_fixed = self.inclusion == 1
        # A normal likelihood equals its surrogate.
        corrected = exact and self.data.family != NORMAL
        return sweep(
            self.data, parameters, surrogate, is_fixed, offset, self.moves, corrected,
            included, coefficients, rng,
        )  # fmt: skip

    def with_pilot_anchor(
        self, sd: Array, precision: float, offset: float
    ) -> tuple["Selector", float, int]:
        """Move the anchor to a pilot estimate of the posterior mean of the linear predictor.

        As in iteratively reweighted least squares, each round runs a short chain on the surrogate
        and expands the likelihood again about that chain's mean.

        Returns the new selector, an estimate of the precision, and the number of optional columns
        in the chain's last model.
        """
        family, y, censored = self.data.family, self.data.y, self.data.censored
        columns = self.data.columns
        rng = np.random.default_rng(0)
        included = self.inclusion == 1
        coefficients = np.zeros(len(sd))
        selector = self
        rounds = 3 if family in (GAMMA, NORMAL) else 6
        for _ in range(rounds):
            etas = [
                selector.step(included, coefficients, sd, precision, rng, offset, exact=False)
                for _ in range(_PILOT_WARM_UP + _PILOT_DRAWS)
            ]
            change = np.mean(etas[_PILOT_WARM_UP:], axis=0) - selector.data.anchor
            if family not in (NORMAL, STUDENT):
                change = np.clip(change, -_MAX_ANCHOR_STEP, _MAX_ANCHOR_STEP)
            anchor = selector.data.anchor + change
            precision = moment_precision(family, y, anchor)
            if censored.any():
                precision = _censored_shape(y, censored, anchor, precision)
            size = self._optional_size(included)
            selector = self.around(
                family, y, censored, columns, self.inclusion, anchor, precision, self.weight, size
            )
        return selector, precision, size

    def mean_coefficients(self, sd: Array, precision: float, offset: float) -> tuple[Array, int]:
        """Estimate the coefficients' posterior mean under the surrogate, from a short chain.

        Also returns the number of optional columns in the chain's last model.
        """
        rng = np.random.default_rng(0)
        included = self.inclusion == 1
        coefficients = np.zeros(len(sd))
        total = np.zeros(len(sd))
        for iteration in range(_PILOT_WARM_UP + _PILOT_DRAWS):
            self.step(included, coefficients, sd, precision, rng, offset, exact=False)
            if iteration >= _PILOT_WARM_UP:
                total += coefficients * included
        return total / _PILOT_DRAWS, self._optional_size(included)

    def weighted(self, weight: float) -> "Selector":
        """Return a copy whose likelihood is raised to the power `weight`."""
        return replace(self, weight=weight)

    def _optional_size(self, included: Array) -> int:
        """Count the included columns, leaving out those that are in every model."""
        return int(included[self.inclusion < 1].sum())


def selection_odds(inclusion: Array) -> Array:
    """Return each column's prior odds, or zero for one that is always in and so never proposed."""
    return inclusion / np.where(inclusion < 1, 1 - inclusion, np.inf)


def count_of_moves(size: float) -> int:
    """Return the number of moves with which a proposal visits most of a model's `size` columns."""
    return int(np.clip(round(_MOVES_PER_COLUMN * size), _MIN_MOVES, _MAX_MOVES))


def moment_precision(family: int, y: Array, eta: Array) -> float:
    """Estimate a family's precision from the residuals about the linear predictor `eta`.

    For a normal or a Gamma it is one over Pearson's estimate of the dispersion, for a negative
    binomial it matches the variance, and for a Student-t it matches the median absolute residual.
    Floors on the dispersion keep the result finite when the fit is perfect.
    """
    if family in (BERNOULLI, POISSON):
        return 1.0
    if family == NEGATIVE_BINOMIAL:
        mean = np.exp(eta)
        overdispersion = np.sum((y - mean) ** 2 - mean) / np.sum(mean**2)
        return float(1 / max(overdispersion, _MIN_OVERDISPERSION))
    if family == STUDENT:
        distances = np.abs(y - eta)
        min_scale = max(0.01 * np.mean(distances), 1e-5 * np.std(y))
        scale = max(np.median(distances) / _MEDIAN_ABSOLUTE_T, min_scale)
        return float(scale**-2)
    if family == NORMAL:
        residuals = y - eta
        floor = 1e-10 * float(np.var(y))
    else:
        residuals = y * np.exp(-eta) - 1
        floor = 1e-10
    return float(1 / max(np.mean(residuals**2), floor))


def _censored_shape(y: Array, censored: Array, eta: Array, pearson_shape: float) -> float:
    """Maximise a censored Gamma's likelihood over a grid of shapes about Pearson's estimate.

    That estimate treats each upper limit as a value, so it can be hundreds of times too small.
    """
    shapes = pearson_shape * _SHAPE_FACTORS
    return float(
        max(
            shapes, key=lambda shape: pointwise_log_likelihood(GAMMA, y, censored, eta, shape).sum()
        )
    )
