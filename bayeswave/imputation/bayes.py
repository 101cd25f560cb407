"""The `bayes` method: its fit, and the answers that rest on its posterior draws."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from bayeswave.core.limits import check_memory
from bayeswave.core.results import time_coordinate
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array, State
from bayeswave.imputation import meters
from bayeswave.imputation.checks import check_imputation
from bayeswave.imputation.design import ImputationDesign
from bayeswave.imputation.fit import ImputerFit
from bayeswave.imputation.kernel import ImputationKernel
from bayeswave.imputation.links import ChannelLink
from bayeswave.imputation.one_step import LatentPrediction, predict_one_step
from bayeswave.imputation.pilot import estimate_plan
from bayeswave.imputation.plan import ImputationPlan
from bayeswave.imputation.settings import UNBOUNDED, ImputerSettings, bounds_by_channel
from bayeswave.inference import checks
from bayeswave.inference.engines import sample
from bayeswave.inference.fit import BayesianFit, until_converged
from bayeswave.inference.groups import ArvizExport, data_groups, normal_log_likelihood, over_time
from bayeswave.inference.opening import Job
from bayeswave.time.axis import describe_rows
from bayeswave.time.series import Series

# Chains that have not converged run up to this many times longer. A long gap and the change points
# around it can mix so slowly that far longer runs would not help.
_MAX_THINNING = 4
# The check for negative fills reads at most this many evenly spaced gaps.
_CHECKED_GAPS = 2000
# The summary mentions an sd that varies over the cycle by more than this factor.
_NOTABLE_SD_RATIO = 1.25


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianImputerFit(ImputerFit, BayesianFit):
    """An `Imputer` fitted by `bayes`.

    Attributes
    ----------
    posterior
        The draws of the model's variables.
    """

    posterior: xr.Dataset

    def change_probability(self) -> xr.DataArray:
        """The posterior probability of a change point, at each row where the model allows one.

        At a change point the autoregression takes new slopes and a new noise variance.

        Returns
        -------
        xarray.DataArray
            Over `time`.
        """
        probability = self.posterior["change"].mean(("chain", "draw"))
        times = time_coordinate(self.x.index[probability["boundary"].to_numpy()])
        return xr.DataArray(probability.to_numpy(), {"time": times}, name="change")

    @property
    def _posterior(self) -> xr.Dataset:
        return self.posterior

    @property
    def _shape(self) -> tuple[int, int]:
        return self.sampling.shape

    def _data_groups(self, kernel: Any, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        cells = kernel.coords["cell"]
        return data_groups("x", xr.DataArray(kernel.x.ravel()[cells], {"cell": cells}))

    @abstractmethod
    def _one_step_scores(self) -> Array:
        """The standardised one-step errors in the last draw, over (row, latent channel).

        They are NaN at the gaps.
        """

    def _run_checks(self) -> list[checks.Check]:
        negative_shares = self._negative_shares()
        scores = self._one_step_scores()[:, : len(self.x.channels)]
        return check_imputation(self.x, scores, negative_shares)

    def _negative_shares(self) -> Array:
        """For each channel, the share of the draws of its fills that lie below zero."""
        _, gap_channels = self._gap_cells
        gaps = self._filled_gaps
        gaps = gaps[:: 1 + len(gaps) // _CHECKED_GAPS]
        share_by_gap = np.mean(self._gap_fills(gaps) < 0, axis=0)
        shares = np.zeros(len(self.x.channels))
        for p in np.unique(gap_channels[gaps]):
            shares[p] = share_by_gap[gap_channels[gaps] == p].mean()
        return shares


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class HierarchicalImputerFit(BayesianImputerFit):
    """A `BayesianImputerFit` whose segments vary about a common regression, which is sampled too.

    Attributes
    ----------
    plan
        What the pilot run estimated.
    """

    plan: ImputationPlan

    @property
    def _job(self) -> Job:
        return job_of(self.estimator, self.x, self.plan)

    @property
    def _design(self) -> ImputationDesign:
        return self._kernel.design  # type: ignore[no-any-return]

    @property
    def _circular(self) -> list[int]:
        return self.plan.columns.circular

    def _gap_fills(self, gaps: Array) -> Array:
        rows, channels = self._rows_and_channels(gaps)
        fills = np.empty((self.sampling.total, len(gaps)))
        for p in np.unique(channels).tolist():
            in_channel = channels == p
            if p in self.plan.columns.meters:
                fills[:, in_channel] = self._meter_readings(rows[in_channel], p)
            else:
                fills[:, in_channel] = self._channel_values(rows[in_channel], p)
        return fills

    def _channel_values(self, rows: Array, channel: int) -> Array:
        """A channel's missing values at these `rows`, or a meter's increments, over (draw, row)."""

        def latent_of(column: int) -> Array:
            return self._design.latent_at(self.posterior, rows, column).reshape(-1, len(rows))

        return self.plan.columns.channel_values(latent_of, channel)

    def _meter_readings(self, rows: Array, channel: int) -> Array:
        """A meter's missing readings at these sorted `rows`, over (draw, row)."""
        readings = self.x.values[:, channel]
        observed = np.flatnonzero(~np.isnan(readings))
        # Whole gaps are filled, from the last reading before these rows to the first after them.
        start = observed[observed < rows[0]].max(initial=0)
        end = observed[observed > rows[-1]].min(initial=len(readings))
        stretch = readings[start : end + 1]
        increments = self._channel_values(start + meters.rows_that_fill(stretch), channel)
        fills = meters.fill_readings(stretch, increments)
        requested = np.searchsorted(start + np.flatnonzero(np.isnan(stretch)), rows)

        low, high = bounds_by_channel(self.estimator.bounds, self.x).get(channel, UNBOUNDED)
        if np.nanmin(readings) >= 0:
            low = max(low, 0)
        return np.clip(fills[:, requested], low, high)

    def _state(self, draw: int) -> State:
        """The sampler's state at one draw. Draws are numbered chain after chain."""
        position = divmod(draw, self.sampling.draws)
        return {name: self.posterior[name].to_numpy()[position] for name in self._kernel.dims}

    def _one_step_scores(self) -> Array:
        state = self._state(self.sampling.total - 1)
        prediction = predict_one_step(self._design, state, self.sampling.rng("check"))
        return np.where(np.isnan(self._design.table), np.nan, prediction.scores)

    def _log_likelihood(self, state: State, prediction: LatentPrediction) -> Array:
        """Each reading's log density given its past, in x's units, over (row, latent channel).

        A censored reading has the log probability of lying beyond its bound.
        """
        design = self._design
        scores, sd = prediction.scores, prediction.sd
        log_density = normal_log_likelihood(scores * sd, sd)
        cells = log_density.ravel()  # a view
        if len(design.suspects):
            if_valid = cells[design.suspects]
            cells[design.suspects] = np.where(state["fault"], design.fault_log_density, if_valid)
        log_slopes = self.plan.columns.map_links(ChannelLink.log_slope, self.x)
        log_density += log_slopes - np.log(design.sd)
        if len(design.censored):
            # The scores are those of the drawn values, which lie these depths beyond the bounds.
            depths = state["depths"] / sd.ravel()[design.censored]
            outward_scores = design.censored_sides * scores.ravel()[design.censored]
            cells[design.censored] = special.log_ndtr(depths - outward_scores)
        return log_density

    def _arviz_export(self, draws: Array, rng: np.random.Generator) -> ArvizExport:
        """The groups for ArviZ, whose `y` holds each complete row given its past.

        Rows with a gap are left out, because ArviZ cannot score them.
        """
        x, design = self.x, self._design
        check_memory(4 * draws.size * x.values.size, "The whole answer", "Give keep_draws a number")
        rows = 1 + np.flatnonzero(~np.isnan(design.table[1:]).any(axis=1))
        latent = np.empty((draws.size, len(rows), design.channels))
        log_density = np.empty(latent.shape)
        for k, draw in enumerate(draws.ravel().tolist()):
            state = self._state(draw)
            prediction = predict_one_step(design, state, rng)
            log_density[k] = self._log_likelihood(state, prediction)[rows]
            latent[k] = prediction.replicate[rows]
        # A direction has the log densities of its cosine and its sine, which follows the channels.
        log_density, of_sines = np.split(log_density, [len(x.channels)], axis=-1)
        log_density[..., self._circular] += of_sines
        predictive = self._replicated_readings(latent, rows)

        keep_draws = True if draws.shape == self.sampling.shape else draws.size
        posterior = {"imputed": self.imputed(keep_draws=keep_draws)["draws"]}
        observed = over_time(x.values[rows], x.index[rows], x.channels)
        shape = (*draws.shape, len(rows), len(x.channels))
        return ArvizExport(
            posterior, observed, predictive.reshape(shape), log_density.reshape(shape)
        )

    def _replicated_readings(self, latent: Array, rows: Array) -> Array:
        """Readings over (draw, row, channel), from one-step `latent` replicates of these `rows`."""
        columns = self.plan.columns
        latent_of = partial(np.take, latent, axis=-1)
        by_channel = [columns.channel_values(latent_of, p) for p in range(len(self.x.channels))]
        readings = np.stack(by_channel, axis=-1)
        # A meter's replicate is an increment on its previous reading.
        readings[..., columns.meters] += self.x.values[rows - 1][:, columns.meters]
        return readings

    def _findings(self) -> list[str]:
        design = self._design
        findings = self.plan.columns.describe(self.x)
        is_fault = np.zeros(design.table.shape, dtype=bool)
        if len(design.suspects):
            probability = self.posterior["fault"].mean(("chain", "draw")).to_numpy()
            is_fault.ravel()[design.suspects] = probability > 1 / 2
        for p, name in enumerate(self.x.names):
            sd = design.sd[:, p]
            if sd.max() > _NOTABLE_SD_RATIO * sd.min():
                findings.append(
                    f"{name} is more variable at some times of its cycle than at others."
                )
            if is_fault[:, p].any():
                where = describe_rows(self.x.index, is_fault[:, p])
                findings.append(
                    f"{name} is wild at {where}. Such values are kept, but inform no gap."
                )
        return findings

    def _method_facts(self) -> dict[str, Any]:
        facts = {
            "baseline": ", ".join(str(term.name) for term in self.plan.terms) or "none",
            "memory": self.plan.coordinates.memory,
            "change points": float(self.posterior["change"].to_numpy().sum(axis=2).mean()),
        }
        return facts | self._sampling_facts()


def job_of(estimator: ImputerSettings, x: Series, plan: ImputationPlan) -> Job:
    """The `Job` that `build` and `fit` share, which makes the kernel of `x` under a `plan`."""

    def kernel_of() -> ImputationKernel:
        design = plan.design(estimator, x, plan.baselines(x))
        # Convergence is not monitored where the draws hardly reach the answer. A mostly censored
        # channel is mostly filled with its bound, and a constant one with its constant.
        is_mostly_exact = np.mean(design.sides != 0, axis=0) < 0.5
        is_varying = np.array([link.scale > 0 for link in plan.columns.links])
        informative_gaps = np.isnan(design.table) & is_mostly_exact & is_varying
        if not informative_gaps.any():
            return ImputationKernel(design, x.index)
        return ImputationKernel(design, x.index, informative_gaps)

    return Job(estimator, x, kernel_of)


def build_model(estimator: ImputerSettings, x: Series) -> Any:
    """Run the pilot, and return the unsampled ``pm.Model``."""
    return job_of(estimator, x, estimate_plan(estimator, x)).model()


def fit_bayes(
    estimator: ImputerSettings, x: Series, sampling: Sampling, model: Any = None
) -> ImputerFit:
    """Run the pilot, and sample the model or the user's edited `model`."""
    plan = estimate_plan(estimator, x)
    job = job_of(estimator, x, plan)
    kernel = job.kernel_of()
    edit = job.edit(model)

    def attempt(run: Sampling, after: xr.Dataset | None) -> HierarchicalImputerFit:
        posterior = sample(kernel, run, "Filling gaps", edit=edit, after=after)
        return HierarchicalImputerFit(
            estimator=estimator, sampling=run, x=x, plan=plan, posterior=posterior, edit=edit
        )

    return until_converged(attempt, sampling, _MAX_THINNING)
