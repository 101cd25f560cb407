"""The fit of the imputer: its draws of the gaps in the user's units, and its checks.

Every saved `BayesianImputerFit` needs this. The model, in `model`, describes a standardised latent
table. Its draws of the gaps are mixed with those of a model without change points, widened for the
estimates that were held fixed, and transformed back through `latent`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayeswave.core.limits import check_memory
from bayeswave.core.priors import numbers_in
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array, State
from bayeswave.imputation import bayes
from bayeswave.imputation.kernel import cell_labels, monitored_gaps
from bayeswave.inference.diagnostics import (
    convergence_table,
    measure_convergence,
    pooled_diagnostics,
)
from bayeswave.inference.groups import ArvizExport, normal_log_likelihood, over_time
from bayeswave.inference.opening import Job
from bayeswave.legacy.imputer.features import Centring, Design
from bayeswave.legacy.imputer.latent import Latent, describe
from bayeswave.legacy.retired import RetiredKernel
from bayeswave.seasonality.baseline import Baseline
from bayeswave.time.series import Series

# The default of priors["segment_rows"]: the typical number of rows between change points.
_SEGMENT_ROWS = 200.0


class _Kernel(RetiredKernel):
    """The variables of the model of `design`.

    `table` supplies the times and the names of the columns. `watched` numbers the gaps from which
    some are chosen for the convergence diagnostics.
    """

    numbered_dims = ("gap", "boundary")

    def __init__(self, design: Design, table: Series, watched: Array) -> None:
        self.design, self.table, self.watched = design, table, watched
        self.x, self.gaps, self.coords = design.x, design.gaps, design.coords
        self.channels = design.x.shape[1]
        self.dims: dict[str, tuple[str, ...]] = {
            "change_rate": (),
            "change": ("boundary",),
            "prior_rows": ("weight",),
        }
        if len(self.gaps):
            self.dims["gap_values"] = ("gap",)
        if len(design.censored):
            self.dims["depths"] = ("censored",)

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.legacy.imputer.model import imputation_model

        return imputation_model(self.design, distributions)

    def monitored_quantities(self, posterior: Mapping[Any, Any]) -> dict[str, Array]:  # type: ignore[override]
        if not len(self.watched):
            return {}
        return {
            "gap values": np.asarray(posterior["gap_values"])[..., monitored_gaps(self.watched)]
        }

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        return cell_labels(self.coords, self.table.index, self.table.names)

    def completed(self, state: State) -> Array:
        """The model's table with the gaps and the censored cells filled in from one draw."""
        return self.design.completed(state.get("gap_values", np.zeros(0)), state.get("depths", 0.0))


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianImputerFit(bayes.BayesianImputerFit):
    """An `Imputer` fitted by `bayes`.

    Attributes
    ----------
    baseline
        The level, trend and cycles that were subtracted from each column, and the remainder's sd.
    centring
        The preliminary regression on which the priors are centred.
    latent
        The transformation of the user's table. If it is None, that table was modelled directly.
    baseline_effects
        How far one standard error in each of the baseline's waves moves each of the model's gaps,
        over (wave, gap).
    steady_values
        Draws of the gaps from the model without change points, over (draw, gap). They replace as
        many of the draws in `posterior`.
    widening
        A factor on each draw's distance from the mean. It allows for the priors having been centred
        on the same data.
    """

    baseline: Baseline
    centring: Centring
    latent: Latent | None = None
    baseline_effects: Array | None = None
    steady_values: Array | None = None
    widening: float = 1.0

    @property
    def _job(self) -> Job:
        return Job(self.estimator, self.x, self._new_kernel)

    def _new_kernel(self) -> _Kernel:
        """Rebuild the model's standardised table from the user's, and make its kernel.

        A constant channel would make the covariance singular, so white noise takes its place.
        """
        x, latent, baseline = self.x, self.latent, self.baseline
        linked, sides = (x, np.zeros(x.values.shape)) if latent is None else latent.linked(x)
        values, is_constant = baseline.remove(linked), baseline.scale <= 1e-9 * linked.spread
        if latent is not None:
            values /= latent.spread_at(np.arange(len(x)))
        values[:, is_constant] += np.random.default_rng(0).standard_normal(
            (len(x), int(is_constant.sum()))
        )
        sides = sides * ~is_constant
        segment_rows = numbers_in(self.estimator.priors).get("segment_rows", _SEGMENT_ROWS)
        design = Design(values, self.centring, segment_rows, sides)
        # Convergence is monitored at the user's gaps in channels that are mostly uncensored, or at
        # all gaps if there are none such.
        is_monitored, channels = np.zeros(sides.shape, dtype=bool), len(x.channels)
        is_monitored[:, :channels] = (
            np.isnan(x.values) & (np.mean(sides != 0, axis=0) < 0.5)[:channels]
        )
        monitored = np.flatnonzero(is_monitored.ravel()[design.gaps] | ~is_monitored.any())
        return _Kernel(design, linked, monitored)

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        """The convergence diagnostics, pooled over the two models if both supply draws."""
        kernel, steady = self._kernel, self.steady_values
        with_changes = measure_convergence(kernel.monitored_quantities(self.posterior))
        if steady is None:
            return convergence_table(with_changes)
        without_changes = measure_convergence(
            kernel.monitored_quantities({"gap_values": steady[None]})
        )
        steady_share = len(steady) / self.sampling.total
        return pooled_diagnostics(
            [with_changes, without_changes], np.array([1 - steady_share, steady_share])
        )

    @cached_property
    def _gap_values(self) -> Array:
        """The draws over (draw, gap of the model). Any `steady_values` replace a random subset."""
        count = self.sampling.total
        if "gap_values" not in self.posterior:
            return np.zeros((count, 0))
        values = self.posterior["gap_values"].to_numpy().reshape(count, -1)
        if self.steady_values is not None:
            values, steady_count = values.copy(), len(self.steady_values)
            values[
                np.sort(self.sampling.rng("members").choice(count, steady_count, replace=False))
            ] = self.steady_values
        return values

    @property
    def _circular(self) -> list[int]:
        return [] if self.latent is None else self.latent.circular

    def _gap_fills(self, gaps: Array) -> Array:
        """The draws of some of the user's gaps in the user's units, over (draw, gap)."""
        if self.latent is None:
            return self._fills_about_baseline(self.baseline, self._gap_values, gaps)
        rows, channels = (indices[gaps] for indices in self._gap_cells)
        draws = np.empty((self.sampling.total, len(gaps)))
        for channel in np.unique(channels):
            channel_rows = rows[channels == channel]
            draws[:, channels == channel] = self._channel(
                partial(self._column, channel_rows), channel_rows, int(channel)
            )
        return draws

    def _column(self, rows: Array, column: int) -> Array:
        """The draws at some gaps of one of the model's columns, over (draw, row).

        They are widened by `widening`, and by random errors in the baseline.
        """
        kernel, effects = self._kernel, self.baseline_effects
        assert effects is not None
        gaps = np.searchsorted(kernel.gaps, rows * kernel.channels + column)
        errors = self.sampling.rng(f"baseline {column}").standard_normal(
            (self.sampling.total, len(effects))
        )
        # Both additions are centred, so they widen the interval without moving the mean.
        values = self._gap_values[:, gaps]
        values = values + (self.widening - 1) * (values - values.mean(axis=0))
        return values + (errors - errors.mean(axis=0)) @ effects[:, gaps]

    def _channel(self, column: Callable[[int], Array], rows: Array, p: int) -> Array:
        """The user's channel `p` at these rows, in the user's units.

        ``column(j)`` gives the model's values of its column j there. A direction needs two columns.
        """
        latent = self.latent
        if latent is None:
            return self.baseline.at(rows)[:, p] + self.baseline.scale[p] * column(p)
        values = latent.value(self.baseline, column(p), rows, p)
        if p not in latent.circular:
            return values
        sine = latent.value(self.baseline, column(latent.sine_of(p)), rows, latent.sine_of(p))
        return np.degrees(np.arctan2(sine, values)) % 360

    def _one_step(self, draw: int, rng: np.random.Generator) -> tuple[Array, Array, Array, Array]:
        """The model's completed table at one draw, and the three results of `Design.one_step`."""
        chain_and_draw, kernel = divmod(draw, self.sampling.draws), self._kernel
        state = {name: self.posterior[name].to_numpy()[chain_and_draw] for name in kernel.dims}
        table = kernel.completed(state)
        return table, *kernel.design.one_step(state["change"], state["prior_rows"], table, rng)

    def _arviz_export(self, draws: Array, rng: np.random.Generator) -> ArvizExport:
        """The groups for ArviZ. The likelihood is that of each complete row, given its past.

        Rows with a gap are left out, since ArviZ cannot score them.
        """
        x, design = self.x, self._kernel.design
        check_memory(4 * draws.size * x.values.size, "The whole answer", "Give keep_draws a number")
        rows = np.flatnonzero((~np.isnan(x.values[1:])).all(axis=1)) + 1
        replicates = np.empty((*draws.shape, len(rows), design.x.shape[1]))
        density, jacobian = np.empty(replicates.shape), self._log_jacobian()
        for position in np.ndindex(draws.shape):
            table, scores, sd, replicate = self._one_step(int(draws[position]), rng)
            cells = normal_log_likelihood(scores * sd, sd) + jacobian
            # A censored cell contributes the probability of lying beyond its bound.
            bound_scores = (scores + (design.x - table) / sd).ravel()[design.censored]
            cells.ravel()[design.censored] = special.log_ndtr(-design.sides * bound_scores)
            density[position] = np.where(np.isnan(design.x[rows]), 0, cells[rows])
            replicates[position] = replicate[rows]
        # The sine of a direction is a further column of the model, after the user's channels.
        density, sines = np.split(density, [len(x.channels)], axis=-1)
        density[..., self._circular] += sines
        predictive = [
            self._channel(lambda c: replicates[..., c], rows, channel)
            for channel in range(len(x.channels))
        ]
        keep_draws = True if draws.shape == self.sampling.shape else draws.size
        posterior = {"imputed": self.imputed(keep_draws=keep_draws)["draws"]}
        observed = over_time(x.values[rows], x.index[rows], x.channels)
        return ArvizExport(posterior, observed, np.stack(predictive, axis=-1), density)

    def _log_jacobian(self) -> Array:
        """The term that turns a cell's log density on the model's scale into that on the user's.

        It broadcasts over (row, column). For a direction, the user's scale is its cosine and sine.
        """
        scale, latent = self.baseline.scale, self.latent
        of_scaling = -np.log(np.where(scale > 0, scale, 1))
        if latent is None:
            return of_scaling
        of_links = [
            link.log_slope(column)
            for link, column in zip(latent.links, latent.table(self.x).T, strict=True)
        ]
        return (
            of_scaling + np.transpose(of_links) - np.log(latent.spread_at(np.arange(len(self.x))))
        )

    def _one_step_scores(self) -> Array:
        """The standardised one-step errors under the last draw, with NaN at the gaps."""
        scores = self._one_step(self.sampling.total - 1, self.sampling.rng("check"))[1]
        return np.where(np.isnan(self._kernel.x), np.nan, scores)

    def _findings(self) -> list[str]:
        return [] if self.latent is None else describe(self.latent, self.x)

    def _method_facts(self) -> dict[str, Any]:
        changes = float(self.posterior["change"].to_numpy().sum(axis=2).mean())
        facts: dict[str, Any] = {"memory": self.centring.memory, "change points": changes}
        if self.steady_values is not None:
            facts["weight without change points"] = len(self.steady_values) / self.sampling.total
        return facts | self._sampling_facts()
