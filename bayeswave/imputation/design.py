"""The imputer's model laid out for one table: its fixed arrays, and functions of a sampler's state.

    latent = baseline + sd * deviation

The deviations follow the vector autoregression of `segments`. Here and in the sampler, a channel is
a column of the latent table, so the sine of a direction counts as one. A column is one of the
regression table (see `features`), and a cell is a position in the flattened latent table.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayeswave.core.limits import check_memory
from bayeswave.core.typing import Array, State
from bayeswave.imputation import faults, features, hyperparameters, segments
from bayeswave.imputation.baseline import Baselines
from bayeswave.imputation.conditioning import FIRST_ROW_SD, PiecewiseAutoregression
from bayeswave.imputation.features import Coordinates
from bayeswave.imputation.segments import BlockSums, SegmentPrior
from bayeswave.time.series import gap_lengths

# The fewest rows in a block. Shorter segments would mostly fit bursts of variance, and would
# estimate their slopes poorly.
_MIN_BLOCK_ROWS = 16
# A wide table has more slopes, so its blocks have at least this many rows for each channel.
_BLOCK_ROWS_PER_CHANNEL = 4
# Within a long gap no data stop a segment's slopes from being explosive. So the density has the
# factor exp(-m / (2 * this^2)), where m is the mean square of the gap's deviations.
_GAP_SD = 3.0
# That mean divides by at least this many rows, so the factor is negligible in a short gap.
_MIN_GAP_ROWS = 32
# The prior variance of a segment's slope on the k-th feature falls as this power of k.
_LAG_DECAY = 3


@dataclass(frozen=True, eq=False)
class ImputationDesign:
    """The data and the fixed parts of the model, which the kernel and the PyMC model both read.

    Attributes
    ----------
    table
        The latent readings over (row, channel), with NaN at the gaps.
    sides
        Where this is -1 or 1, the table holds a bound, and the value lies below or above it.
    sd
        The scale of the deviations, over (row, channel).
    suspects
        The cells whose readings may be faults.
    segment_rows
        The length of a segment that the prior expects.
    penalises_gaps
        Whether the density has the factor that keeps the values in long gaps from exploding.
    """

    table: Array
    sides: Array
    sd: Array
    suspects: Array
    baselines: Baselines
    coordinates: Coordinates
    segment_rows: float
    penalises_gaps: bool

    @property
    def channels(self) -> int:
        """The number of channels, which is also the number of equations."""
        return int(self.table.shape[1])

    @property
    def column_count(self) -> int:
        """The number of columns of the regression table."""
        return len(self.coordinates.whitener)

    @cached_property
    def gaps(self) -> Array:
        """The cells that are missing."""
        return np.flatnonzero(np.isnan(self.table))

    @cached_property
    def censored(self) -> Array:
        """The cells at a bound, except in the first row, which has no equation."""
        return self.channels + np.flatnonzero(self.sides[1:])

    @cached_property
    def censored_sides(self) -> Array:
        """The `sides` of the `censored` cells."""
        return self.sides.ravel()[self.censored].astype(float)

    @cached_property
    def feature_weights(self) -> Array:
        """The weights over (feature, lag) that make the regression table."""
        return features.feature_weights(self.coordinates.memory)

    @cached_property
    def _block_rows(self) -> int:
        return max(_MIN_BLOCK_ROWS, _BLOCK_ROWS_PER_CHANNEL * self.channels)

    @cached_property
    def block_ends(self) -> Array:
        """Zero, and then the row of the regression table at which each block ends.

        The blocks have equal numbers of rows with a reading, so no segment lies wholly in a gap.
        """
        rows = len(self.table) - 1
        observed_rows = np.flatnonzero(~np.isnan(self.table[1:]).all(axis=1))
        if len(observed_rows) <= 1:
            observed_rows = np.arange(rows)
        block_count = max(2, len(observed_rows) // self._block_rows)
        floats = 3 * self.column_count * (block_count * self.column_count + rows)
        check_memory(floats, "The regressions", "Split the series")
        inner_ends = observed_rows[len(observed_rows) * np.arange(1, block_count) // block_count]
        return np.r_[0, inner_ends, rows].astype(np.int64)

    @cached_property
    def penalty(self) -> Array:
        """The `PiecewiseAutoregression.penalty`: the first row's prior, and the gaps' factor."""
        penalty = np.zeros(self.table.shape)
        if self.penalises_gaps:
            lengths = gap_lengths(self.table)
            in_gap = lengths > 0
            penalty[in_gap] = 1 / (_GAP_SD**2 * np.maximum(lengths[in_gap], _MIN_GAP_ROWS))
        penalty[0] = FIRST_ROW_SD**-2
        return penalty

    @property
    def change_rate_prior(self) -> tuple[float, float]:
        """The parameters of the Beta prior of the probability of a change after a block."""
        return 1.0, max(1.0, self.segment_rows / self._block_rows)

    @cached_property
    def ridge_factors(self) -> Array:
        """Each column's `SegmentPrior.ridge`, as a multiple of the slopes' prior sample size.

        As in the Minnesota prior, the slopes on more distant lags vary less between segments. The
        constant and the present values have the factor 1.
        """
        ranks = np.r_[np.arange(1, len(self.feature_weights)), 1]
        return np.r_[1.0, np.repeat(ranks**_LAG_DECAY, self.channels)]

    @cached_property
    def variance_floor(self) -> Array:
        """`Coordinates.floor` on the whitened scale."""
        return np.diag(self.coordinates.whitener)[-self.channels :] ** 2 * self.coordinates.floor

    @cached_property
    def slope_groups(self) -> tuple[Array, Array]:
        """Each common slope's group, and each group's prior scale."""
        return hyperparameters.group_slopes(self.column_count, self.channels)

    @cached_property
    def fault_log_density(self) -> Array:
        """The log density of each suspect's deviation, if its reading is a fault."""
        readings = self.table.ravel()[self.suspects]
        return faults.fault_log_density(readings, self.sd.ravel()[self.suspects])

    @cached_property
    def coords(self) -> dict[str, Any]:
        """The labels of the model's dimensions."""
        groups, prior_scales = self.slope_groups
        return self.baselines.coords | {
            "boundary": self.block_ends[1:-1] + 1,  # the regression table lacks the first row
            "weight": ["slopes", "noise"],
            "slope": np.arange(len(groups)),
            "slope_group": np.arange(len(prior_scales)),
            "gap": self.gaps,
            "censored": self.censored,
            "suspect": self.suspects,
            "cell": np.flatnonzero(~np.isnan(self.table)),
        }

    def censoring_limits(self, channel: int) -> tuple[float, float]:
        """The latent values at which a channel is censored, from below and from above."""
        values, sides = self.table[:, channel], self.sides[:, channel]
        return values[sides < 0].max(initial=-np.inf), values[sides > 0].min(initial=np.inf)

    def baseline(self, state: State) -> Array:
        """The baselines of one state, over (row, channel)."""
        return np.asarray(self.baselines.regressors @ self.baselines.coefficients(state).T)

    def observed_deviations(self, state: State) -> Array:
        """The readings' deviations from one state's baselines, over (row, channel)."""
        return np.ascontiguousarray((self.table - self.baseline(state)) / self.sd)

    def deviations(self, state: State) -> Array:
        """The deviations over (row, channel), completed by one state's unobserved values."""
        deviations = self.observed_deviations(state)
        cells = deviations.ravel()  # a view
        cells[self.gaps] = state.get("gap_values", 0.0)
        cells[self.censored] += self.censored_sides * state.get("depths", 0.0)
        if len(self.suspects):
            readings = cells[self.suspects]
            cells[self.suspects] = np.where(state["fault"], state["true_values"], readings)
        return deviations

    def latent_at(self, posterior: Mapping[Any, Any], rows: Array, channel: int) -> Array:
        """Draws of a channel's latent values at `rows` where it is missing: (chain, draw, row)."""
        gaps = np.searchsorted(self.gaps, rows * self.channels + channel)
        coefficients = self.baselines.coefficients(posterior)[..., channel, :]
        deviations = np.asarray(posterior["gap_values"])[..., gaps]
        baseline = coefficients @ self.baselines.regressors[rows].T
        return np.asarray(baseline + self.sd[rows, channel] * deviations)

    def whitened(self, deviations: Array) -> Array:
        """The whitened regression table, over (row from the second on, column)."""
        table = features.regression_table(deviations, self.feature_weights)
        return np.asarray(table @ self.coordinates.whitener.T)

    def block_sums(self, state: State, whitened: Array) -> BlockSums:
        """The cross-products of a `whitened` table in blocks, with one state's change points.

        If ``state["change"]`` has the type int8 it is not copied, so updates reach the state.
        """
        sums = segments.running_sums(whitened, self.block_ends)
        return BlockSums(sums, self.block_ends, np.asarray(state["change"], "i1"))

    def single_block(self, whitened: Array) -> BlockSums:
        """The cross-products of a `whitened` table as one block, which allows no change point."""
        ends = self.block_ends[[0, -1]]
        return BlockSums(segments.running_sums(whitened, ends), ends, np.zeros(0, "i1"))

    def segment_prior(self, state: State) -> SegmentPrior:
        """The prior that the segments share in one state. Its `noise` is the state's own array."""
        slope_rows, noise_rows = state["prior_rows"]
        centre = hyperparameters.whitened_slopes(
            state["slopes"], self.coordinates.to_white, self.coordinates.from_white, self.channels
        )
        ridge = min(slope_rows, hyperparameters.MAX_SLOPE_ROWS) * self.ridge_factors
        return SegmentPrior(centre, ridge, state["noise"], noise_rows, self.variance_floor)

    def autoregression(self, equations: Array, blocks: BlockSums) -> PiecewiseAutoregression:
        """Express the result of `segments.draw_equations` in the lags of the deviations."""
        segment_count, channels, column_count = equations.shape
        unwhitened = equations.reshape(-1, column_count) @ self.coordinates.whitener
        unwhitened = unwhitened.reshape(equations.shape)
        # The axes are (segment, equation, feature, channel), and then (..., channel, lag).
        by_feature = unwhitened[..., 1:].reshape(segment_count, channels, -1, channels)
        by_lag = np.tensordot(by_feature, self.feature_weights, (2, 0))
        return PiecewiseAutoregression(
            lag_coefficients=np.ascontiguousarray(by_lag.transpose(0, 3, 2, 1)),
            constants=unwhitened[..., 0].copy(),
            stops=blocks.ends[segments.segment_edges(blocks.change)[1:]] + 1,
            penalty=self.penalty,
        )
