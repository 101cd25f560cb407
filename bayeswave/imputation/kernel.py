"""The Gibbs sampler of the imputer's model, and the state from which it starts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.typing import Array, State
from bayeswave.imputation import hyperparameters, segments
from bayeswave.imputation.baseline import CHANNEL_DIM
from bayeswave.imputation.censored_regression import censored_regression
from bayeswave.imputation.conditioning import (
    FIRST_ROW_SD,
    PiecewiseAutoregression,
    draw_depths,
    draw_faults,
    draw_gaps,
)
from bayeswave.imputation.design import ImputationDesign
from bayeswave.imputation.faults import FAULT_RATE, winsorised_table
from bayeswave.imputation.hyperparameters import NOISE_ROWS, PRIOR_ROWS_MEDIANS, SLOPE_ROWS
from bayeswave.imputation.segments import BlockSums
from bayeswave.inference.kernel import Kernel
from bayeswave.time.series import interpolate

# The gaps depend little on any one change point, so a sweep proposes to remove only this share of
# them. It proposes to add one at between a third of this share and this share of other boundaries.
_PROPOSED_SHARE = 0.3
# Both shares are raised if a sweep would visit fewer boundaries than this on average.
_MIN_PROPOSALS = 12
# A baseline costs about as much to update as all the gaps, so a sweep updates this many on average.
_BASELINES_PER_SWEEP = 1
# With more coefficients than this, baselines are updated less often, by the square of the ratio.
_CHEAP_COEFFICIENTS = 60
# Each baseline is still updated in at least this share of the sweeps.
_MIN_BASELINE_CHANCE = 0.08
# A chain begins with this many sweeps without change points. The straight lines that first fill the
# gaps would otherwise look like regimes of their own.
_INITIAL_SWEEPS = 6
# In those sweeps the common slopes are worth this many rows, which ties the one segment to them.
_INITIAL_SLOPE_ROWS = 1e5
# The starting value of the precision of each group of common slopes.
_INITIAL_SLOPE_PRECISION = 10.0
# A censored cell starts beyond its bound, or beyond its fitted value if that lies farther out, by
# an exponential variable with a mean of this many residual sds.
_INITIAL_DEPTH = 0.5
# A suspect starts as a fault if it lies this many of its channel's sds beyond the other readings.
_INITIAL_FAULT_DISTANCE = 3.0
# Convergence is monitored on at most this many gaps.
_MONITORED_GAPS = 30


def monitored_gaps(gaps: Array) -> Array:
    """The few evenly spaced `gaps` on which convergence is monitored."""
    return gaps[len(gaps) // (2 * _MONITORED_GAPS) :: 1 + len(gaps) // _MONITORED_GAPS]


def cell_labels(
    coords: Mapping[str, Any], index: pd.Index, names: Sequence[str]
) -> dict[str, tuple[str, Any]]:
    """The `Kernel.labels`: each boundary's time, and each gap's and reading's time and channel."""
    labels = {"boundary_time": ("boundary", index[coords["boundary"]])}
    for dim in ("gap", "cell"):
        row, channel = np.divmod(coords[dim], len(names))
        labels[f"{dim}_time"] = dim, index[row]
        labels[f"{dim}_channel"] = dim, np.array(names)[channel]
    return labels


def first_guess(design: ImputationDesign, rng: np.random.Generator) -> State:
    """Starting values of the baselines and the unobserved values, from each channel alone.

    Gaps and obvious faults are interpolated linearly about the baselines.
    """
    winsorised = winsorised_table(design.table)
    coefficients, depths = _guess_baselines_and_depths(design, winsorised, rng)
    state = design.baselines.start(coefficients, rng)
    clipped_by = np.abs(design.table - winsorised).ravel()[design.suspects]
    is_fault = clipped_by > _INITIAL_FAULT_DISTANCE
    latent = design.table + design.sides * depths
    deviations = np.ascontiguousarray((latent - design.baseline(state)) / design.sd)
    deviations.ravel()[design.suspects[is_fault]] = np.nan
    filled = interpolate(deviations).ravel()
    return state | {
        "gap_values": filled[design.gaps],
        "depths": (depths / design.sd).ravel()[design.censored],
        "fault": is_fault.astype("i1"),
        "true_values": filled[design.suspects],
    }


def _guess_baselines_and_depths(
    design: ImputationDesign, winsorised: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Fit a censored regression of each `winsorised` channel on the baseline's regressors.

    Returns the coefficients over (channel, coefficient), and over (row, channel) a random depth
    beyond the bound, in latent units. Only the depths of censored cells have a meaning.
    """
    table, sides = design.table, design.sides
    regressors = design.baselines.regressors
    norms = np.r_[1, np.sqrt(np.mean(regressors**2, axis=0)) + 1e-9]
    scaled = np.column_stack([np.ones(len(table)), regressors]) / norms
    coefficients = np.zeros((design.channels, len(norms)))
    depths = np.zeros(table.shape)
    for p, observed in enumerate(~np.isnan(table.T)):
        fit = censored_regression(scaled[observed], winsorised[observed, p], sides[observed, p])
        # With nearly as many regressors as readings, the fit is mostly noise.
        shrinkage = max(1 - len(norms) / observed.sum(), 0)
        coefficients[p] = fit.coefficients / norms * shrinkage
        fitted_depth = sides[:, p] * (scaled @ (coefficients[p] * norms) - table[:, p])
        excess = fit.sd * rng.exponential(_INITIAL_DEPTH, len(table))
        depths[:, p] = np.maximum(fitted_depth, 0) + excess
    # The constant is dropped, since it belongs to the autoregression and not to the baseline.
    return coefficients[:, 1:], depths


class ImputationKernel(Kernel):
    """Gibbs sampling of the autoregression given the completed table, and of the table given that.

    The change points and the hyperparameters are updated with the segments' own parameters
    integrated out. Those are then drawn, used to complete the table, and discarded.

    `informative_gaps` is a mask over (row, channel) of the gaps among which convergence is
    monitored. By default those are all the gaps.
    """

    numbered_dims = ("gap", "boundary")

    def __init__(
        self, design: ImputationDesign, index: pd.Index, informative_gaps: Array | None = None
    ) -> None:
        self.design = design
        self.index = index
        self.coords = design.coords
        self.x = design.table  # the values of the model's observed variable, and NaN elsewhere
        unobserved = {
            "gap_values": "gap",
            "depths": "censored",
            "fault": "suspect",
            "true_values": "suspect",
        }
        self.dims: dict[str, tuple[str, ...]] = {
            "change_rate": (),
            "change": ("boundary",),
            "prior_rows": ("weight",),
            "noise": (CHANNEL_DIM,),
            "slope_precision": ("slope_group",),
            "slopes": ("slope",),
            **design.baselines.dims,
            **{name: (dim,) for name, dim in unobserved.items() if len(self.coords[dim])},
        }
        cost_of_one = max(design.baselines.coefficient_count / _CHEAP_COEFFICIENTS, 1) ** 2
        cost_of_all = cost_of_one * design.channels
        self._baseline_chance = max(_BASELINES_PER_SWEEP / cost_of_all, _MIN_BASELINE_CHANCE)
        gaps = design.gaps
        if informative_gaps is not None:
            gaps = gaps[informative_gaps.ravel()[gaps]]
        self._monitored_gaps = monitored_gaps(gaps)

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.imputation.model import imputation_model

        return imputation_model(self.design, distributions)

    def monitored_quantities(self, posterior: Mapping[Any, Any]) -> dict[str, Array]:
        if not len(self._monitored_gaps):
            return {}
        rows, channels = np.divmod(self._monitored_gaps, self.design.channels)
        by_channel = []
        for p in np.unique(channels):
            latent = self.design.latent_at(posterior, rows[channels == p], p)
            # How far a latent value lies beyond a bound changes no answer.
            by_channel.append(np.clip(latent, *self.design.censoring_limits(p)))
        return {"gap values": np.concatenate(by_channel, axis=-1)}

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        return cell_labels(self.coords, self.index, self.coords[CHANNEL_DIM])

    def start(self, rng: np.random.Generator) -> State:
        state = first_guess(self.design, rng)
        self.sweep_without_changes(state, _INITIAL_SWEEPS, rng)
        alpha, beta = self.design.change_rate_prior
        return state | {
            "change_rate": alpha / (alpha + beta),
            "change": np.zeros(len(self.coords["boundary"]), "i1"),
            "prior_rows": np.array(PRIOR_ROWS_MEDIANS),
        }

    def sweep_without_changes(self, state: State, sweeps: int, rng: np.random.Generator) -> None:
        """Improve a `first_guess` in place, by sweeps of the model without change points.

        The hyperparameters are first set to their starting values.
        """
        design = self.design
        to_white = design.coordinates.to_white
        equations, columns = hyperparameters.slope_positions(design.column_count, design.channels)
        responses = design.column_count - design.channels + equations
        # These are the slopes of least squares, which are zero on the whitened columns.
        state["slopes"] = -to_white[responses, columns] / to_white[responses, responses]
        group_count = len(self.coords["slope_group"])
        state["slope_precision"] = np.full(group_count, _INITIAL_SLOPE_PRECISION)
        state["noise"] = np.ones(design.channels)
        for _ in range(sweeps):
            state["prior_rows"] = np.array([_INITIAL_SLOPE_ROWS, PRIOR_ROWS_MEDIANS[NOISE_ROWS]])
            deviations = design.deviations(state)
            blocks = design.single_block(design.whitened(deviations))
            process = self._draw_autoregression(state, blocks, rng)
            self._update_table(state, deviations, process, np.arange(design.channels), rng)

    def step(self, state: State, rng: np.random.Generator) -> None:
        design = self.design
        # The compiled updates write into these arrays, so each is copied, in the type they expect.
        for name in self.dims.keys() - {"change_rate"}:
            state[name] = np.array(state[name], "i1" if name in ("change", "fault") else float)
        deviations = design.deviations(state)
        blocks = design.block_sums(state, design.whitened(deviations))
        self._update_changes(state, blocks, rng)
        process = self._draw_autoregression(state, blocks, rng)
        channels = np.flatnonzero(rng.random(design.channels) < self._baseline_chance)
        self._update_table(state, deviations, process, channels, rng)

    def _update_changes(self, state: State, blocks: BlockSums, rng: np.random.Generator) -> None:
        """Update the change points, the slopes' prior sample size, and the rate of change."""
        prior = self.design.segment_prior(state)
        evidence = segments.log_evidences(blocks, prior)
        rate = state["change_rate"]
        boundary_count = len(blocks.change)
        birth_chance, death_chance = _proposal_chances(rate, boundary_count)
        segments.update_changes(
            blocks, prior, evidence, float(rate), birth_chance, death_chance, rng
        )

        prior_rows = state["prior_rows"]
        prior_rows[SLOPE_ROWS] = hyperparameters.update_slope_rows(
            blocks, prior, prior_rows[SLOPE_ROWS], evidence.sum(), rng
        )

        changes = int(blocks.change.sum())
        alpha, beta = self.design.change_rate_prior
        state["change_rate"] = rng.beta(alpha + changes, beta + boundary_count - changes)

    def _draw_autoregression(
        self, state: State, blocks: BlockSums, rng: np.random.Generator
    ) -> PiecewiseAutoregression:
        """Update the common noise and slopes in the `state`, and draw each segment's regression."""
        design = self.design
        prior = design.segment_prior(state)
        statistics = segments.segment_statistics(blocks, prior)

        # This also changes `prior.noise`, which is ``state["noise"]``.
        state["prior_rows"][NOISE_ROWS] = hyperparameters.update_noise_prior(
            statistics, prior.noise, prior.noise_rows, rng
        )
        prior = prior._replace(noise_rows=state["prior_rows"][NOISE_ROWS])
        precisions = segments.draw_precisions(statistics, prior, rng)

        groups, prior_scales = design.slope_groups
        slope_precisions = hyperparameters.draw_slope_precisions(
            state["slopes"], groups, state["slope_precision"], prior_scales, rng
        )
        state["slopes"] = hyperparameters.draw_slopes(
            statistics, prior.ridge, precisions, slope_precisions, design.coordinates.to_white, rng
        )

        prior = design.segment_prior(state)  # it is centred on the new common slopes
        equations = segments.draw_equations(statistics, prior, precisions, rng)
        return design.autoregression(equations, blocks)

    def _update_table(
        self,
        state: State,
        deviations: Array,
        process: PiecewiseAutoregression,
        channels: Array,
        rng: np.random.Generator,
    ) -> None:
        """Update the baselines of the given `channels`, and then all the unobserved values."""
        design = self.design
        if design.baselines.coefficient_count:
            design.baselines.update(state, deviations, design.sd, process, channels, rng)
        if len(design.suspects):
            self._update_faults(state, deviations, process, rng)
        if len(design.censored):
            sides = design.censored_sides
            draw_depths(deviations, design.censored, sides, state["depths"], process, rng)
        if len(design.gaps):
            normals = rng.standard_normal(len(design.gaps))
            state["gap_values"] = draw_gaps(deviations, design.gaps, process, normals)

    def _update_faults(
        self,
        state: State,
        deviations: Array,
        process: PiecewiseAutoregression,
        rng: np.random.Generator,
    ) -> None:
        """Draw which suspects are faults, and their true values. `deviations` changes in place."""
        suspects = self.design.suspects
        readings = self.design.observed_deviations(state).ravel()[suspects]
        log_weights = self.design.fault_log_density + np.log(FAULT_RATE / (1 - FAULT_RATE))
        state["fault"] = draw_faults(deviations, suspects, readings, log_weights, process, rng)
        # A valid reading's `true_values` enters no likelihood, so it is drawn from its prior.
        from_prior = FIRST_ROW_SD * rng.standard_normal(len(suspects))
        state["true_values"] = np.where(state["fault"], deviations.ravel()[suspects], from_prior)


def _proposal_chances(rate: float, boundary_count: int) -> tuple[float, float]:
    """The birth and death chances of `segments.update_changes`, given the `rate` of change.

    Within its limits, the birth chance makes proposed births as frequent as proposed deaths.
    """
    balanced = _PROPOSED_SHARE * rate / (1 - rate)
    birth_chance = min(max(balanced, _PROPOSED_SHARE / 3), _PROPOSED_SHARE)
    least = min(_MIN_PROPOSALS / boundary_count, 1.0)
    return float(max(birth_chance, least)), max(_PROPOSED_SHARE, least)
