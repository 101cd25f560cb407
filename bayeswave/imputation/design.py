"""The fixed parts of the imputer's model, laid out for one table."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage, stats

from bayeswave.core.limits import check_memory
from bayeswave.core.typing import Array, State
from bayeswave.imputation import common, segments
from bayeswave.imputation.baseline import Baselines
from bayeswave.imputation.conditioning import FIRST_SD, Equations
from bayeswave.imputation.features import Coordinates, feature_weights, summaries
from bayeswave.imputation.links import is_far_out
from bayeswave.time.series import gap_lengths, interpolate

#: The prior chance that a reading is a fault.
FAULT_RATE = 1e-4
# A fault's distance from the channel's mean, in its sds, has a Levy distribution with this scale.
# That has no upper limit, and next to no mass among the sound readings: a real jump is no fault.
_FAULT_SCALE = 60.0
# Faults are looked for among so many readings of a channel, and one more for each so many rows.
_LEAST_SUSPECTS, _ROWS_A_SUSPECT = 3, 100
# A running median over so many rows passes over up to three faults in a row.
_MEDIAN_ROWS = 7
# A block has at least so many rows, and so many for each channel. Shorter segments would mostly
# follow bursts of variance, and learn their slopes poorly.
_LEAST_BLOCK, _BLOCK_ROWS_A_CHANNEL = 16, 4
# Where nothing is seen, a segment's slopes can explode. So the mean square of a gap's deviations
# has an exponential factor, which allows about so many of their usual sds. A gap counts as at
# least so many rows long, so that the factor does nothing in a short one.
_GAP_SDS, _LEAST_GAP_ROWS = 3.0, 32
# The prior variance of a segment's own slope on the k-th feature falls as this power of k.
_DECAY = 3


def find_suspects(table: Array, sides: Array) -> Array:
    """The flat positions of the readings that lie farthest from their channel's running median.

    Any that are `is_far_out` join them. Only these get a variable for being a fault. That saves
    time and memory: the others plainly need none.
    """
    usual = ndimage.median_filter(interpolate(table), (_MEDIAN_ROWS, 1), mode="mirror")
    is_exact = ~np.isnan(table) & (sides == 0)
    is_exact[0] = False
    distance = np.where(is_exact, np.abs(table - usual), 0)
    count, n = _LEAST_SUSPECTS + len(table) // _ROWS_A_SUSPECT, table.shape[1]
    cells = (np.argsort(-distance, axis=0, kind="stable")[:count] * n + np.arange(n)).ravel()
    far_out = is_exact & np.column_stack([is_far_out(own) for own in table.T])
    return np.union1d(cells[distance.ravel()[cells] > 0], np.flatnonzero(far_out))


@dataclass(frozen=True, eq=False)
class Design:
    """The latent table is ``baseline + spread * deviation``, and the deviations are autoregressive.

    Attributes
    ----------
    table, spread
        Over (row, channel). The table is NaN at the gaps.
    sides
        Where this is -1 or 1, the table holds a bound, and the value lies below or above it.
    suspects
        The flat positions of the readings that may be faults.
    segment_rows
        The prior's expected length of a segment.
    is_restrained
        Whether long gaps have the factor that keeps their values from exploding.
    """

    table: Array
    sides: Array
    spread: Array
    suspects: Array
    baselines: Baselines
    coordinates: Coordinates
    segment_rows: float
    is_restrained: bool

    @property
    def channels(self) -> int:
        """The number of the table's columns."""
        return int(self.table.shape[1])

    @property
    def size(self) -> int:
        """The number of columns of the `summaries`."""
        return len(self.coordinates.whitener)

    @cached_property
    def gaps(self) -> Array:
        """The flat positions of the missing values."""
        return np.flatnonzero(np.isnan(self.table))

    @cached_property
    def censored(self) -> Array:
        """The flat positions of the values at a bound. The first row has no equation, and none."""
        return self.channels + np.flatnonzero(self.sides[1:])

    @cached_property
    def censored_sides(self) -> Array:
        """The `sides` of the `censored` cells."""
        return self.sides.ravel()[self.censored].astype(float)

    @cached_property
    def weights(self) -> Array:
        """The `feature_weights`."""
        return feature_weights(self.coordinates.memory)

    @cached_property
    def _block_rows(self) -> int:
        return max(_LEAST_BLOCK, _BLOCK_ROWS_A_CHANNEL * self.channels)

    @cached_property
    def ends(self) -> Array:
        """Where the blocks end among the rows with an equation. Changes come between blocks.

        Blocks hold equal numbers of rows that have a value, so no segment lies wholly in a gap.
        """
        rows = len(self.table) - 1
        seen = np.flatnonzero(~np.isnan(self.table[1:]).all(axis=1))
        seen = seen if len(seen) > 1 else np.arange(rows)
        count = max(2, len(seen) // self._block_rows)
        check_memory(
            3 * self.size * (count * self.size + rows), "The regressions", "Split the series"
        )
        return np.r_[0, seen[len(seen) * np.arange(1, count) // count], rows].astype(np.int64)

    @cached_property
    def restraint(self) -> Array:
        """Each cell's `Equations.restraint`: the first row's prior, and the gaps' factor."""
        lengths = gap_lengths(self.table) * self.is_restrained
        found = (lengths > 0) / (_GAP_SDS**2 * np.maximum(lengths, _LEAST_GAP_ROWS))
        found[0] = FIRST_SD**-2
        return np.ascontiguousarray(found)

    @property
    def rate_prior(self) -> tuple[float, float]:
        """The Beta prior of the chance of a change after a block."""
        return 1.0, max(1.0, self.segment_rows / self._block_rows)

    @cached_property
    def stiffness(self) -> Array:
        """For each column, the factor on the rows that the common slope is worth.

        As in the Minnesota prior, the slope on a later feature varies less.
        """
        ranks = np.r_[np.arange(1, len(self.weights)), 1]
        return np.r_[1.0, np.repeat(ranks**_DECAY, self.channels)]

    @cached_property
    def floor(self) -> Array:
        """`Coordinates.floor` on the whitened scale."""
        return np.diag(self.coordinates.whitener)[-self.channels :] ** 2 * self.coordinates.floor

    @cached_property
    def slope_groups(self) -> tuple[Array, Array]:
        """Each common slope's group, and each group's least scale."""
        groups, kinds = common.slope_groups(self.size, self.channels)
        return groups, np.array(common.LEAST_SCALES)[kinds]

    @cached_property
    def fault_log_density(self) -> Array:
        """Of each suspect's deviation, if it is a fault."""
        readings, spread = (own.ravel()[self.suspects] for own in (self.table, self.spread))
        return np.asarray(
            stats.levy.logpdf(np.abs(readings) + 1e-3, 0, _FAULT_SCALE) + np.log(spread / 2)
        )

    @cached_property
    def coords(self) -> dict[str, Any]:
        """The labels of the model's dimensions."""
        groups, least = self.slope_groups
        return self.baselines.coords | {
            "boundary": self.ends[1:-1] + 1,
            "weight": ["slopes", "noise"],
            "slope": np.arange(len(groups)),
            "slope_group": np.arange(len(least)),
            "gap": self.gaps,
            "censored": self.censored,
            "suspect": self.suspects,
            "cell": np.flatnonzero(~np.isnan(self.table)),
        }

    def limits(self, channel: int) -> tuple[float, float]:
        """The latent values at which a channel is censored, from below and from above."""
        values, sides = self.table[:, channel], self.sides[:, channel]
        return values[sides < 0].max(initial=-np.inf), values[sides > 0].min(initial=np.inf)

    def baseline(self, state: State) -> Array:
        """Over (row, channel)."""
        return np.asarray(self.baselines.columns @ self.baselines.coefficients(state).T)

    def deviations(self, state: State) -> Array:
        """The deviations of one state over (row, channel), with all that was not seen."""
        out = np.ascontiguousarray((self.table - self.baseline(state)) / self.spread)
        flat = out.ravel()
        flat[self.gaps] = state.get("gap_values", 0.0)
        flat[self.censored] += self.censored_sides * state.get("depths", 0.0)
        if len(self.suspects):
            flat[self.suspects] = np.where(
                state["fault"], state["true_values"], flat[self.suspects]
            )
        return out

    def latent_at(self, posterior: Mapping[Any, Any], rows: Array, channel: int) -> Array:
        """Draws of a channel's latent values at some of its gaps, over (chain, draw, row)."""
        gaps = np.searchsorted(self.gaps, rows * self.channels + channel)
        coefficients = self.baselines.coefficients(posterior)[..., channel, :]
        deviations = np.asarray(posterior["gap_values"])[..., gaps]
        baseline = coefficients @ self.baselines.columns[rows].T
        return np.asarray(baseline + self.spread[rows, channel] * deviations)

    def whitened(self, deviations: Array) -> Array:
        """The table of the regressions, over (row from the second on, column)."""
        return np.asarray(summaries(deviations, self.weights) @ self.coordinates.whitener.T)

    def blocks(self, state: State, whitened: Array, ends: Array | None = None) -> segments.Blocks:
        """The sums of a `whitened` table. With other `ends`, it has no change points."""
        change = np.asarray(state["change"] if ends is None else [], "i1")
        ends = self.ends if ends is None else ends
        sums = segments.running_sums(whitened, ends)
        return segments.Blocks(sums, ends, change)

    def segment_prior(self, state: State) -> segments.SegmentPrior:
        """What the segments share in this state."""
        own, (slope_rows, noise_rows) = self.coordinates, state["prior_rows"]
        centre = common.centre_of(state["slopes"], own.to_white, own.from_white, self.channels)
        ridge = min(slope_rows, common.MOST_ROWS) * self.stiffness
        return segments.SegmentPrior(centre, ridge, state["noise"], noise_rows, self.floor)

    def equations(self, on_white: Array, blocks: segments.Blocks) -> Equations:
        """From the result of `segments.draw_equations`."""
        count, n, size = on_white.shape
        on_summaries = (on_white.reshape(-1, size) @ self.coordinates.whitener).reshape(
            count, n, -1
        )
        by_lag = np.tensordot(on_summaries[..., 1:].reshape(count, n, -1, n), self.weights, (2, 0))
        return Equations(
            np.ascontiguousarray(by_lag.transpose(0, 3, 2, 1)),
            on_summaries[..., 0].copy(),
            blocks.ends[segments.boundaries(blocks.change)[1:]] + 1,
            self.restraint,
        )

    def one_step(self, state: State, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Each row of the deviations given its past, under one draw of the segments' regressions.

        Returns, over (time, channel), each value's error as a normal score given the channels
        before it; that error's sd; and a fresh draw of the row. The first row has no error.
        """
        fresh, prior, n = self.deviations(state), self.segment_prior(state), self.channels
        table = self.whitened(fresh)
        blocks = self.blocks(state, table)
        summary = segments.summarise(blocks, prior)
        precisions = segments.draw_precisions(summary, prior, rng)
        drawn = segments.draw_equations(summary, prior, precisions, rng)
        cuts, (scores, sd) = (
            self.ends[segments.boundaries(blocks.change)],
            np.full((2, *fresh.shape), np.nan),
        )
        for equation, start, stop in zip(drawn, cuts[:-1], cuts[1:], strict=True):
            rows, on_row = (
                slice(start + 1, stop + 1),
                (equation @ self.coordinates.whitener)[:, -n:],
            )
            scores[rows], sd[rows] = table[start:stop] @ equation.T, 1 / np.diag(on_row)
            changes = rng.standard_normal((stop - start, n)) - scores[rows]
            fresh[rows] += np.linalg.solve(on_row, changes.T).T
        return scores, sd, fresh
