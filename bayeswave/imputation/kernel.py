"""The fast sampler of the imputer's model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.typing import Array, State
from bayeswave.imputation import common, segments
from bayeswave.imputation.baseline import CHANNEL
from bayeswave.imputation.censored_regression import censored_regression
from bayeswave.imputation.conditioning import (
    FIRST_SD,
    Equations,
    draw_depths,
    draw_faults,
    draw_gaps,
)
from bayeswave.imputation.design import FAULT_RATE, Design
from bayeswave.imputation.links import without_tails
from bayeswave.inference.kernel import Kernel
from bayeswave.time.series import interpolate

# The gaps depend little on any one change point. So a sweep tries this share of the changes, and
# down to a third of it among the other boundaries; but about so many, if there are few.
_TRIED, _LEAST_TRIED = 0.3, 12
# A baseline's draw costs about as much as that of all the gaps. So a sweep draws about so many,
# and fewer if they have over so many coefficients; but each is drawn at least in this share.
_BASELINES_A_SWEEP, _CHEAP_COEFFICIENTS, _LEAST_SHARE = 1, 60, 0.08
# A chain begins with so many sweeps without change points, in which the slopes are this stiff.
# Straight lines across the gaps would otherwise look like regimes of their own.
_STEADY_SWEEPS, _STEADY_ROWS = 6, 1e5
# A suspect begins as a fault if it lies so many of its channel's sds beyond the other readings.
_PLAIN_FAULT = 3.0
# Convergence is judged on about so many gaps.
_WATCHED = 30


def some_of(gaps: Array) -> Array:
    """The evenly spaced few of these gaps on which convergence is judged."""
    return gaps[len(gaps) // (2 * _WATCHED) :: 1 + len(gaps) // _WATCHED]


def cell_labels(
    coords: Mapping[str, Any], index: pd.Index, names: Sequence[str]
) -> dict[str, tuple[str, Any]]:
    """The times of the boundaries, and the times and channels of the gaps and the other cells."""
    found = {"boundary_time": ("boundary", index[coords["boundary"]])}
    for dim in ("gap", "cell"):
        row, channel = np.divmod(coords[dim], len(names))
        found[f"{dim}_time"] = dim, index[row]
        found[f"{dim}_channel"] = dim, np.array(names)[channel]
    return found


def first_guess(design: Design, rng: np.random.Generator) -> State:
    """The baselines and all that was not seen, by a regression of each channel alone."""
    table, sides, columns = design.table, design.sides, design.baselines.columns
    within = np.column_stack([without_tails(own) for own in table.T])
    sizes = np.r_[1, np.sqrt(np.mean(columns**2, axis=0)) + 1e-9]
    regressors = np.column_stack([np.ones(len(table)), columns]) / sizes
    coefficients, depths = np.zeros((design.channels, len(sizes))), np.zeros(table.shape)
    for p, seen in enumerate(~np.isnan(table.T)):
        fit = censored_regression(regressors[seen], within[seen, p], sides[seen, p])
        # With nearly as many regressors as values, the fit is mostly noise.
        coefficients[p] = fit.coefficients / sizes * max(1 - len(sizes) / seen.sum(), 0)
        beyond = sides[:, p] * (regressors @ (coefficients[p] * sizes) - table[:, p])
        depths[:, p] = np.maximum(beyond, 0) + fit.sd * rng.exponential(0.5, len(table))
    state = design.baselines.start(coefficients[:, 1:], rng)
    is_fault = np.abs(table - within).ravel()[design.suspects] > _PLAIN_FAULT
    deviations = (table + sides * depths - design.baseline(state)) / design.spread
    deviations = np.ascontiguousarray(deviations)
    deviations.ravel()[design.suspects[is_fault]] = np.nan
    filled = interpolate(deviations).ravel()
    return state | {
        "gap_values": filled[design.gaps],
        "depths": (depths / design.spread).ravel()[design.censored],
        "fault": is_fault.astype("i1"),
        "true_values": filled[design.suspects],
    }


class ImputationKernel(Kernel):
    """Gibbs sampling of the autoregression given the whole table, and of the table given that.

    Change points and the numbers that segments share move with the segments' own parameters
    integrated out.
    """

    numbered_dims = ("gap", "boundary")

    def __init__(self, design: Design, index: pd.Index, answered: Array | None = None) -> None:
        """`answered` marks the cells whose fills reach the answer. By default all gaps do."""
        self.design, self.index, self.coords, self.x = design, index, design.coords, design.table
        optional = {
            "gap_values": "gap",
            "depths": "censored",
            "fault": "suspect",
            "true_values": "suspect",
        }
        self.dims: dict[str, tuple[str, ...]] = {
            "change_rate": (),
            "change": ("boundary",),
            "prior_rows": ("weight",),
            "noise": (CHANNEL,),
            "slope_precision": ("slope_group",),
            "slopes": ("slope",),
            **design.baselines.dims,
            **{name: (dim,) for name, dim in optional.items() if len(self.coords[dim])},
        }
        cost = max(design.baselines.size / _CHEAP_COEFFICIENTS, 1) ** 2 * design.channels
        self._share_of_baselines = max(_BASELINES_A_SWEEP / cost, _LEAST_SHARE)
        gaps = design.gaps
        self.watched = some_of(gaps if answered is None else gaps[answered.ravel()[gaps]])

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.imputation.model import imputation_model

        return imputation_model(self.design, distributions)

    def identified(self, posterior: Mapping[Any, Any]) -> dict[str, Array]:
        if not len(self.watched):
            return {}
        rows, channels = np.divmod(self.watched, self.design.channels)
        # How far a latent value lies beyond a bound changes no answer.
        parts = [
            np.clip(
                self.design.latent_at(posterior, rows[channels == p], p), *self.design.limits(p)
            )
            for p in np.unique(channels)
        ]
        return {"gap values": np.concatenate(parts, axis=-1)}

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        return cell_labels(self.coords, self.index, self.coords[CHANNEL])

    def start(self, rng: np.random.Generator) -> State:
        state = first_guess(self.design, rng)
        self.steady_sweeps(state, _STEADY_SWEEPS, rng)
        return state | {
            "change_rate": 1 / (1 + self.design.rate_prior[1]),
            "change": np.zeros(len(self.coords["boundary"]), "i1"),
            "prior_rows": np.array(common.ROWS_MEDIANS),
        }

    def steady_sweeps(self, state: State, count: int, rng: np.random.Generator) -> None:
        """Move a `first_guess` by so many sweeps of the model without change points."""
        design, ends = self.design, self.design.ends[[0, -1]]
        own, least = design.coordinates, design.slope_groups[1]
        # These are the slopes of least squares, which are zero on the whitened columns.
        rows, columns = common.slope_places(design.size, design.channels)
        rows += design.size - design.channels
        state["slopes"] = -own.to_white[rows, columns] / own.to_white[rows, rows]
        state["slope_precision"] = np.full(len(least), 10.0)
        state["noise"] = np.ones(design.channels)
        for _ in range(count):
            state["prior_rows"] = np.array([_STEADY_ROWS, common.ROWS_MEDIANS[1]])
            deviations = design.deviations(state)
            blocks = design.blocks(state, design.whitened(deviations), ends)
            equations = self._draw_equations(state, blocks, rng)
            self._draw_table(state, deviations, equations, np.arange(design.channels), rng)

    def step(self, state: State, rng: np.random.Generator) -> None:
        design = self.design
        for name in self.dims.keys() - {"change_rate"}:  # these change in place
            state[name] = np.array(state[name], "i1" if name in ("change", "fault") else float)
        deviations = design.deviations(state)
        blocks = design.blocks(state, design.whitened(deviations))
        self._move_changes(state, blocks, rng)
        equations = self._draw_equations(state, blocks, rng)
        channels = np.flatnonzero(rng.random(design.channels) < self._share_of_baselines)
        self._draw_table(state, deviations, equations, channels, rng)

    def _move_changes(
        self, state: State, blocks: segments.Blocks, rng: np.random.Generator
    ) -> None:
        """Move the change points, their rate, and how far the segments' slopes may differ."""
        prior, rate, change = self.design.segment_prior(state), state["change_rate"], blocks.change
        held, least = segments.evidences(blocks, prior), min(_LEAST_TRIED / len(change), 1.0)
        without = min(max(_TRIED * rate / (1 - rate), _TRIED / 3), _TRIED)
        visited = float(max(without, least)), max(_TRIED, least)
        segments.update_changes(blocks, prior, held, float(rate), visited, rng)
        rows = state["prior_rows"]
        rows[0] *= common.slope_rows_factor(blocks, prior, rows[0], held.sum(), rng)
        count, (alpha, beta) = int(change.sum()), self.design.rate_prior
        state["change_rate"] = rng.beta(alpha + count, beta + len(change) - count)

    def _draw_equations(
        self, state: State, blocks: segments.Blocks, rng: np.random.Generator
    ) -> Equations:
        """Move what the segments share, and then draw each one's own regression."""
        design, (groups, least) = self.design, self.design.slope_groups
        prior = design.segment_prior(state)
        summary = segments.summarise(blocks, prior)
        state["prior_rows"][1] = common.move_noise(summary, prior.noise, prior.noise_rows, rng)
        prior = prior._replace(noise_rows=state["prior_rows"][1])
        precisions = segments.draw_precisions(summary, prior, rng)
        of_slopes = common.draw_slope_precisions(
            state["slopes"], groups, state["slope_precision"], least, rng
        )
        state["slopes"] = common.draw_slopes(
            summary, prior.ridge, precisions, of_slopes, design.coordinates.to_white, rng
        )
        drawn = segments.draw_equations(summary, design.segment_prior(state), precisions, rng)
        return design.equations(drawn, blocks)

    def _draw_table(
        self,
        state: State,
        deviations: Array,
        equations: Equations,
        channels: Array,
        rng: np.random.Generator,
    ) -> None:
        """Draw the baselines of some `channels`, and then all that was not seen."""
        design, flat = self.design, deviations.ravel()
        if design.baselines.size:
            design.baselines.move(state, deviations, design.spread, equations, channels, rng)
        if len(suspects := design.suspects):
            readings = ((design.table - design.baseline(state)) / design.spread).ravel()[suspects]
            odds = design.fault_log_density + np.log(FAULT_RATE / (1 - FAULT_RATE))
            state["fault"] = draw_faults(deviations, suspects, readings, odds, equations, rng)
            unused = FIRST_SD * rng.standard_normal(len(suspects))
            state["true_values"] = np.where(state["fault"], flat[suspects], unused)
        if len(design.censored):
            sides = design.censored_sides
            draw_depths(deviations, design.censored, sides, state["depths"], equations, rng)
        if len(design.gaps):
            normals = rng.standard_normal(len(design.gaps))
            state["gap_values"] = draw_gaps(deviations, design.gaps, equations, normals)
