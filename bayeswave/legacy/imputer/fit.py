"""An imputer's fit, with a mixture of two models and with widened draws."""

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
from bayeswave.imputation.kernel import cell_labels, some_of
from bayeswave.inference.diagnostics import measure, tabulate
from bayeswave.inference.groups import WholeAnswer, normal_log_likelihood, over_time
from bayeswave.inference.mixture import pooled
from bayeswave.inference.opening import Job
from bayeswave.legacy.imputer.features import Centring, Design
from bayeswave.legacy.imputer.latent import Latent, describe
from bayeswave.legacy.retired import RetiredKernel
from bayeswave.seasonality.baseline import Baseline
from bayeswave.time.series import Series

_SEGMENT_ROWS = 200.0


class _Kernel(RetiredKernel):
    """The variables of the model of a standardised `table`."""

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

    def identified(self, posterior: Mapping[Any, Any]) -> dict[str, Array]:  # type: ignore[override]
        if not len(self.watched):
            return {}
        return {"gap values": np.asarray(posterior["gap_values"])[..., some_of(self.watched)]}

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        return cell_labels(self.coords, self.table.index, self.table.names)

    def completed(self, state: State) -> Array:
        """The table at one state."""
        return self.design.completed(state.get("gap_values", np.zeros(0)), state.get("depths", 0.0))


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianImputerFit(bayes.BayesianImputerFit):
    """An `Imputer` fitted by `bayes`.

    A fit that was saved without a `latent` modelled the user's own table. `baseline_effects` is
    over (wave, gap of the model). `steady_values` holds the draws of the gaps that come from the
    model without change points, and take the place of as many of the `posterior`'s.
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
        """Idle noise stands in for a constant channel, which would be singular."""
        x, latent, baseline = self.x, self.latent, self.baseline
        linked, sides = (x, np.zeros(x.values.shape)) if latent is None else latent.linked(x)
        values, flat = baseline.remove(linked), baseline.scale <= 1e-9 * linked.spread
        if latent is not None:
            values /= latent.spread_at(np.arange(len(x)))
        values[:, flat] += np.random.default_rng(0).standard_normal((len(x), int(flat.sum())))
        sides = sides * ~flat
        segment_rows = numbers_in(self.estimator.priors).get("segment_rows", _SEGMENT_ROWS)
        design = Design(values, self.centring, segment_rows, sides)
        telling, n = np.zeros(sides.shape, dtype=bool), len(x.channels)
        telling[:, :n] = np.isnan(x.values) & (np.mean(sides != 0, axis=0) < 0.5)[:n]
        watched = np.flatnonzero(telling.ravel()[design.gaps] | ~telling.any())
        return _Kernel(design, linked, watched)

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        """The diagnostics of the two models together, where both supply draws."""
        kernel, steady = self._kernel, self.steady_values
        own = measure(kernel.identified(self.posterior))
        if steady is None:
            return tabulate(own)
        other = measure(kernel.identified({"gap_values": steady[None]}))
        share = len(steady) / self.sampling.total
        return pooled([own, other], np.array([1 - share, share]))

    @cached_property
    def _gap_values(self) -> Array:
        count = self.sampling.total
        if "gap_values" not in self.posterior:
            return np.zeros((count, 0))
        values = self.posterior["gap_values"].to_numpy().reshape(count, -1)
        if self.steady_values is not None:
            values, own = values.copy(), len(self.steady_values)
            values[np.sort(self.sampling.rng("members").choice(count, own, replace=False))] = (
                self.steady_values
            )
        return values

    @property
    def _circular(self) -> list[int]:
        return [] if self.latent is None else self.latent.circular

    def _in_units(self, gaps: Array) -> Array:
        if self.latent is None:
            return self._about(self.baseline, self._gap_values, gaps)
        rows, channels = (at[gaps] for at in self._gap_cells)
        out = np.empty((self.sampling.total, len(gaps)))
        for p in np.unique(channels):
            own = rows[channels == p]
            out[:, channels == p] = self._channel(partial(self._column, own), own, int(p))
        return out

    def _column(self, rows: Array, column: int) -> Array:
        """The model's values at some gaps of one column, with the errors of what was settled."""
        kernel, effects = self._kernel, self.baseline_effects
        assert effects is not None
        gaps = np.searchsorted(kernel.gaps, rows * kernel.channels + column)
        errors = self.sampling.rng(f"baseline {column}").standard_normal(
            (self.sampling.total, len(effects))
        )
        # Centred, they widen the band and leave its middle alone.
        values = self._gap_values[:, gaps]
        values = values + (self.widening - 1) * (values - values.mean(axis=0))
        return values + (errors - errors.mean(axis=0)) @ effects[:, gaps]

    def _channel(self, column: Callable[[int], Array], rows: Array, p: int) -> Array:
        """One of the user's channels at these rows, from the model's values of any column there."""
        latent = self.latent
        if latent is None:
            return self.baseline.at(rows)[:, p] + self.baseline.scale[p] * column(p)
        values = latent.value(self.baseline, column(p), rows, p)
        if p not in latent.circular:
            return values
        sine = latent.value(self.baseline, column(latent.sine_of(p)), rows, latent.sine_of(p))
        return np.degrees(np.arctan2(sine, values)) % 360

    def _one_step(self, draw: int, rng: np.random.Generator) -> tuple[Array, Array, Array, Array]:
        """The model's table at a draw, and then the three results of `Design.one_step`."""
        at, kernel = divmod(draw, self.sampling.draws), self._kernel
        state = {name: self.posterior[name].to_numpy()[at] for name in kernel.dims}
        table = kernel.completed(state)
        return table, *kernel.design.one_step(state["change"], state["prior_rows"], table, rng)

    def _whole_answer(self, draws: Array, rng: np.random.Generator) -> WholeAnswer:
        """`y` holds each complete row, given its past. ArviZ cannot score a row with a gap."""
        x, design = self.x, self._kernel.design
        check_memory(4 * draws.size * x.values.size, "The whole answer", "Give keep_draws a number")
        rows = np.flatnonzero((~np.isnan(x.values[1:])).all(axis=1)) + 1
        fresh = np.empty((*draws.shape, len(rows), design.x.shape[1]))
        density, jacobian = np.empty(fresh.shape), self._log_jacobian()
        for at in np.ndindex(draws.shape):
            table, scores, sd, again = self._one_step(int(draws[at]), rng)
            cells = normal_log_likelihood(scores * sd, sd) + jacobian
            bound = (scores + (design.x - table) / sd).ravel()[design.censored]
            cells.ravel()[design.censored] = special.log_ndtr(-design.sides * bound)
            density[at] = np.where(np.isnan(design.x[rows]), 0, cells[rows])
            fresh[at] = again[rows]
        # The sine of a direction is a further column of the model, after the user's channels.
        density, sines = np.split(density, [len(x.channels)], axis=-1)
        density[..., self._circular] += sines
        predictive = [
            self._channel(lambda c: fresh[..., c], rows, p) for p in range(len(x.channels))
        ]
        keep_draws = True if draws.shape == self.sampling.shape else draws.size
        posterior = {"imputed": self.imputed(keep_draws=keep_draws)["draws"]}
        observed = over_time(x.values[rows], x.index[rows], x.channels)
        return WholeAnswer(posterior, observed, np.stack(predictive, axis=-1), density)

    def _log_jacobian(self) -> Array:
        """Over (row, column): from the model's table to the user's, or a direction's two parts."""
        scale, latent = self.baseline.scale, self.latent
        total = -np.log(np.where(scale > 0, scale, 1))
        if latent is None:
            return total
        slopes = [
            link.log_slope(v) for link, v in zip(latent.links, latent.table(self.x).T, strict=True)
        ]
        return total + np.transpose(slopes) - np.log(latent.spread_at(np.arange(len(self.x))))

    def _one_step_scores(self) -> Array:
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
