"""The `bayes` method: its fit and the answers that rest on its draws."""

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
from bayeswave.imputation.design import Design
from bayeswave.imputation.fit import ImputerFit
from bayeswave.imputation.kernel import ImputationKernel
from bayeswave.imputation.links import ChannelLink
from bayeswave.imputation.pilot import ImputationPlan, design_of, settle
from bayeswave.imputation.settings import ImputerSettings, bounds_by_channel
from bayeswave.inference import checks
from bayeswave.inference.engines import sample
from bayeswave.inference.fit import BayesianFit, until_converged
from bayeswave.inference.groups import WholeAnswer, data_groups, normal_log_likelihood, over_time
from bayeswave.inference.opening import Job
from bayeswave.time.axis import describe_rows
from bayeswave.time.series import Series

# Long gaps can hold the change points around them in place, which far longer runs do not mend.
_MOST_THIN = 4
_CHECKED_GAPS = 2000
# A summary mentions an sd that varies over the cycle by more than this factor.
_NOTABLE_SPREAD = 1.25


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianImputerFit(ImputerFit, BayesianFit):
    """An `Imputer` fitted by `bayes`."""

    posterior: xr.Dataset

    def change_probability(self) -> xr.DataArray:
        """The probability that the dependence changes at each row where the model lets it.

        Returns
        -------
        xarray.DataArray
            Over `time`.
        """
        chance = self.posterior["change"].mean(("chain", "draw"))
        times = time_coordinate(self.x.index[chance["boundary"].to_numpy()])
        return xr.DataArray(chance.to_numpy(), {"time": times}, name="change")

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
        """In the last draw, each reading's error as a normal score, over (row, model's column)."""

    def _run_checks(self) -> list[checks.Check]:
        x, n = self.x, len(self.x.channels)
        channels, negative = self._gap_cells[1], np.zeros(n)
        wanted = np.flatnonzero(self._filled[np.isnan(x.values)])
        wanted = wanted[:: 1 + len(wanted) // _CHECKED_GAPS]
        below = np.mean(self._in_units(wanted) < 0, axis=0)
        for p in np.unique(channels[wanted]):
            negative[p] = below[channels[wanted] == p].mean()
        return check_imputation(x, self._one_step_scores()[:, :n], negative)


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class HierarchicalImputerFit(BayesianImputerFit):
    """A `BayesianImputerFit` whose segments vary about one regression, which is sampled too."""

    plan: ImputationPlan

    @property
    def _job(self) -> Job:
        return job_of(self.estimator, self.x, self.plan)

    @property
    def _design(self) -> Design:
        return self._kernel.design  # type: ignore[no-any-return]

    @property
    def _circular(self) -> list[int]:
        return self.plan.columns.circular

    def _in_units(self, gaps: Array) -> Array:
        rows, channels = (at[gaps] for at in self._gap_cells)
        out = np.empty((self.sampling.total, len(gaps)))
        for p in np.unique(channels).tolist():
            fill = self._readings if p in self.plan.columns.meters else self._values
            out[:, channels == p] = fill(rows[channels == p], p)
        return out

    def _values(self, rows: Array, channel: int) -> Array:
        """A channel's values over (draw, row), or a meter's increments, at rows that lack them."""

        def latent(column: int) -> Array:
            return self._design.latent_at(self.posterior, rows, column).reshape(-1, len(rows))

        return self.plan.columns.values(latent, channel)

    def _readings(self, rows: Array, channel: int) -> Array:
        """A meter's missing readings over (draw, row)."""
        readings = self.x.values[:, channel]
        seen = np.flatnonzero(~np.isnan(readings))
        # The stretch from the last reading before these rows to the first one after them.
        start = seen[seen < rows[0]].max(initial=0)
        stretch = readings[start : seen[seen > rows[-1]].min(initial=len(readings)) + 1]
        increments = self._values(start + meters.rows_that_fill(stretch), channel)
        filled = meters.fill_readings(stretch, increments)
        wanted = np.searchsorted(start + np.flatnonzero(np.isnan(stretch)), rows)
        limits = bounds_by_channel(self.estimator.bounds, self.x).get(channel, (-np.inf, np.inf))
        floor = 0 if np.nanmin(readings) >= 0 else -np.inf
        return np.clip(filled[:, wanted], max(limits[0], floor), limits[1])

    def _state(self, draw: int) -> State:
        at = divmod(draw, self.sampling.draws)
        return {name: self.posterior[name].to_numpy()[at] for name in self._kernel.dims}

    def _one_step_scores(self) -> Array:
        state = self._state(self.sampling.total - 1)
        scores = self._design.one_step(state, self.sampling.rng("check"))[0]
        return np.where(np.isnan(self._design.table), np.nan, scores)

    def _log_likelihood(self, state: State, scores: Array, sd: Array) -> Array:
        """Of each cell of the model's table given its past, over (row, column), in x's units."""
        design, cells = self._design, normal_log_likelihood(scores * sd, sd)
        flat, censored = cells.ravel(), design.censored
        if len(design.suspects):
            own = flat[design.suspects]
            flat[design.suspects] = np.where(state["fault"], design.fault_log_density, own)
        cells += self.plan.columns.each(ChannelLink.log_slope, self.x) - np.log(design.spread)
        if len(censored):
            depths = state["depths"] / sd.ravel()[censored]
            flat[censored] = special.log_ndtr(
                depths - design.censored_sides * scores.ravel()[censored]
            )
        return cells

    def _whole_answer(self, draws: Array, rng: np.random.Generator) -> WholeAnswer:
        """`y` holds each complete row, given its past. ArviZ cannot score a row with a gap."""
        x, design, columns = self.x, self._design, self.plan.columns
        check_memory(4 * draws.size * x.values.size, "The whole answer", "Give keep_draws a number")
        rows = 1 + np.flatnonzero(~np.isnan(design.table[1:]).any(axis=1))
        latent, density = np.empty((2, draws.size, len(rows), design.channels))
        for k, draw in enumerate(draws.ravel().tolist()):
            state = self._state(draw)
            scores, sd, fresh = design.one_step(state, rng)
            density[k] = self._log_likelihood(state, scores, sd)[rows]
            latent[k] = (design.baseline(state) + design.spread * fresh)[rows]
        # The sine of a direction is a further column of the model, after the user's channels.
        density, sines = np.split(density, [len(x.channels)], axis=-1)
        density[..., columns.circular] += sines
        column = partial(np.take, latent, axis=-1)
        predictive = np.stack([columns.values(column, p) for p in range(len(x.channels))], axis=-1)
        predictive[..., columns.meters] += x.values[rows - 1][:, columns.meters]
        keep_draws = True if draws.shape == self.sampling.shape else draws.size
        posterior = {"imputed": self.imputed(keep_draws=keep_draws)["draws"]}
        observed = over_time(x.values[rows], x.index[rows], x.channels)
        shape = (*draws.shape, len(rows), len(x.channels))
        return WholeAnswer(posterior, observed, predictive.reshape(shape), density.reshape(shape))

    def _findings(self) -> list[str]:
        design, found = self._design, self.plan.columns.describe(self.x)
        is_fault = np.zeros(design.table.shape, dtype=bool)
        if len(design.suspects):
            chance = self.posterior["fault"].mean(("chain", "draw")).to_numpy()
            is_fault.ravel()[design.suspects] = chance > 1 / 2
        for name, spread, faults in zip(self.x.names, design.spread.T, is_fault.T, strict=False):
            if spread.max() > _NOTABLE_SPREAD * spread.min():
                found.append(f"{name} is more variable at some times of its cycle than at others.")
            if faults.any():
                where = describe_rows(self.x.index, faults)
                found.append(f"{name} is wild at {where}. Such values are kept, but inform no gap.")
        return found

    def _method_facts(self) -> dict[str, Any]:
        facts = {
            "baseline": ", ".join(str(term.name) for term in self.plan.terms) or "none",
            "memory": self.plan.coordinates.memory,
            "change points": float(self.posterior["change"].to_numpy().sum(axis=2).mean()),
        }
        return facts | self._sampling_facts()


def job_of(estimator: ImputerSettings, x: Series, plan: ImputationPlan) -> Job:
    """The job, whose convergence is judged on the gaps that reach its answer."""

    def kernel_of() -> ImputationKernel:
        design = design_of(estimator, x, plan)
        # A gap among mostly censored cells has only a depth to learn, which changes no answer.
        telling = np.mean(design.sides != 0, axis=0) < 0.5
        telling &= [link.scale > 0 for link in plan.columns.links]
        answered = np.isnan(design.table) & telling
        return ImputationKernel(design, x.index, answered if answered.any() else None)

    return Job(estimator, x, kernel_of)


def build_model(estimator: ImputerSettings, x: Series) -> Any:
    """The unsampled ``pm.Model``."""
    return job_of(estimator, x, settle(estimator, x)).model()


def fit_bayes(
    estimator: ImputerSettings, x: Series, sampling: Sampling, model: Any = None
) -> ImputerFit:
    """Settle the plan, and sample."""
    plan = settle(estimator, x)
    job = job_of(estimator, x, plan)
    kernel, edit = job.kernel_of(), job.edit(model)

    def attempt(how: Sampling, after: xr.Dataset | None) -> HierarchicalImputerFit:
        posterior = sample(kernel, how, "Filling gaps", edit=edit, after=after)
        return HierarchicalImputerFit(
            estimator=estimator, sampling=how, x=x, plan=plan, posterior=posterior, edit=edit
        )

    return until_converged(attempt, sampling, _MOST_THIN)
