"""The base of every fit of several series: its stored draws, its checks and its ArviZ groups."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.additive.panel.chains import PanelDraws
from bayeswave.additive.panel.series_draws import DrawsBySeries, SeriesDraws
from bayeswave.additive.panel.sharing import Sharing
from bayeswave.additive.panel.structure import Panel
from bayeswave.core.errors import InputError
from bayeswave.core.limits import check_memory
from bayeswave.core.priors import distributions_in
from bayeswave.core.sampling import Sampling
from bayeswave.core.typing import Array
from bayeswave.inference.checks import Check
from bayeswave.inference.diagnostics import Convergence, convergence_table
from bayeswave.inference.fit import SampledFit
from bayeswave.inference.groups import ArvizExport, over_draws, trace_groups
from bayeswave.time.series import Series

# ArviZ's groups need about this many floats for each draw of each value: three arrays, each of
# which is copied once as the series are joined.
_ARVIZ_FLOATS = 6


def require_unedited(estimator: Any, model: Any = None, sampling: Sampling | None = None) -> None:
    """Refuse what only a single series supports: an edited model or prior, or the PyMC engine."""
    if model is not None or distributions_in(estimator.priors):
        edit = "an edited model" if model is not None else "a distribution in priors"
        raise InputError(
            f"A fit of several series cannot follow {edit}. Give priors numbers, or write the "
            "model with bw.blocks.additive(..., dims=('site', 'time')) and use pm.sample()."
        )
    if sampling is not None and sampling.engine != "direct":
        raise InputError("engine='pymc' takes one series. Leave it out for several.")


def stored_draw_numbers(sampling: Sampling, stored: int) -> Array:
    """For each draw that `sampling` asks for, the number of the stored draw that stands for it.

    Each chain has `stored` draws, which are repeated as evenly as possible if they are fewer. Both
    kinds of draw are numbered with the chains end to end.
    """
    within_chain = np.arange(sampling.draws) * stored // sampling.draws
    chain_starts = stored * np.arange(sampling.chains)
    return (chain_starts[:, None] + within_chain).ravel()


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PanelPosterior(SampledFit):
    """The data and the posterior draws of several series.

    The fit may store fewer draws than `sampling` says. Each is then used several times.

    Attributes
    ----------
    y
        The series, over (time, channel).
    x
        The covariates: none, one table that is common to all series, or one table for each.
    sharing
        The specification of the common part of the model.
    posterior
        The draws of the series' own variables, over (chain, draw, channel, ...).
    common
        The draws of the common variables, over (chain, draw, ...).
    convergence
        The diagnostics of each series, followed by those of the common quantities.
    """

    y: Series
    x: tuple[Series, ...]
    sharing: Sharing
    posterior: xr.Dataset
    common: xr.Dataset
    convergence: list[Convergence]

    @property
    @abstractmethod
    def _panel(self) -> Panel:
        """The model on the fit's data. It is slow to set up, so subclasses cache it."""

    @abstractmethod
    def _model(self) -> Any:
        """Build the ``pm.Model`` of the panel."""

    @abstractmethod
    def _checks_of(self, draws: SeriesDraws) -> list[Check]:
        """The predictive checks of one series."""

    @cached_property
    def pymc_model(self) -> Any:
        """The ``pm.Model`` whose posterior was sampled. Each series is a submodel of it."""
        return self._model()

    @cached_property
    def idata(self) -> Any:
        """The draws of the free variables of `pymc_model`, in the installed ArviZ's container."""
        from bayeswave.additive.panel.model import draws_of_model
        from bayeswave.core.stack import as_idata

        shape = self.common.sizes["chain"], self.common.sizes["draw"]
        rng = self.sampling.rng("unused slabs")
        return as_idata(trace_groups(draws_of_model(self._by_series(), self.y, shape, rng)))

    def _by_series(self, chosen: Array | None = None) -> DrawsBySeries:
        """All the stored draws, or those with the `chosen` numbers, for one series at a time."""
        return DrawsBySeries(self._panel, PanelDraws(self.posterior, self.common), chosen)

    @property
    def _stored_draw_numbers(self) -> Array:
        return stored_draw_numbers(self.sampling, self.common.sizes["draw"])

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        """One table of the common quantities, and then of each series' under its name."""
        *by_series, common = self.convergence
        rows = dict(common)
        for channel, convergence in zip(self.y.channels, by_series, strict=True):
            rows |= {f"{channel}: {name}": figures for name, figures in convergence.items()}
        return convergence_table(rows)

    def _run_checks(self) -> list[Check]:
        """The checks of all series, each prefixed with its series' name."""
        by_series = self._by_series()
        checks = []
        for series, channel in enumerate(self.y.channels):
            for check in self._checks_of(by_series[series]):
                name = f"{channel}: {check.name}"
                checks.append(check._replace(name=name, fault=f"{channel}: {check.fault}"))
        return checks

    def _cautions(self) -> list[str]:
        """One caution for each kind of failed check, which names the first series to fail it."""
        failed: dict[str, list[Check]] = {}
        for check in self._checks:
            if not check.ok:
                _, _, kind = check.name.rpartition(": ")
                failed.setdefault(kind, []).append(check)
        cautions = []
        for first, *others in failed.values():
            more = f" That also holds for {len(others):,} more series." if others else ""
            cautions.append(f"{first.fault}{more} {first.remedy}")
        return cautions

    def _arviz_export(self, draws: Array, rng: np.random.Generator) -> ArvizExport:
        """The predictors, predictive draws and log likelihood, at the draws with these numbers.

        `draws` is over (chain, draw). The observations lie along one dimension, `cell`, which runs
        through the observed rows of each series in turn.
        """
        panel = self._panel
        by_series = self._by_series(self._stored_draw_numbers[draws.ravel()])
        floats = _ARVIZ_FLOATS * draws.size * len(self.y.channels) * panel.rows
        check_memory(floats, "The whole answer", "Give keep_draws a number")
        predictors = []
        predictive = []
        log_likelihood = []
        for series, composition in enumerate(panel.compositions):
            series_draws = by_series[series]
            variables = series_draws.variables
            term_values = composition.values(variables)
            predictors.append(composition.mean.total(variables, term_values))
            predictive.append(series_draws.simulate(rng)[:, composition.observed_rows])
            log_likelihood.append(composition.log_density(variables, term_values))

        index = panel.compositions[0].frame.index
        coords = {"time": index.rename("time"), "channel": list(self.y.channels)}
        predictor = np.stack(predictors, axis=-1).reshape(*draws.shape, len(index), -1)
        return ArvizExport(
            {"predictor": over_draws(predictor, ("time", "channel"), coords)},
            self._observed_cells(),
            np.hstack(predictive).reshape(*draws.shape, -1),
            np.hstack(log_likelihood).reshape(*draws.shape, -1),
        )

    def _observed_cells(self) -> xr.DataArray:
        """All observed values, series after series, each labelled with its time and its channel."""
        compositions = self._panel.compositions
        values = np.concatenate([composition.observed_values() for composition in compositions])
        rows = [composition.observed_rows for composition in compositions]
        coords = {
            "cell_time": ("cell", compositions[0].frame.index[np.concatenate(rows)]),
            "cell_channel": ("cell", np.repeat(list(self.y.channels), list(map(len, rows)))),
            "cell": np.arange(len(values)),
        }
        return xr.DataArray(values, coords, "cell")
