"""The answers that every fit of several series has: forecasts, components, events and updates."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.additive.covariates import future_covariates
from bayeswave.additive.panel.common_parts import CommonParts, Future
from bayeswave.additive.panel.each_series import covariates_of, for_each_series
from bayeswave.additive.panel.groups import summarise_groups
from bayeswave.additive.panel.posterior import PanelPosterior
from bayeswave.additive.panel.series_draws import SeriesDraws
from bayeswave.additive.panel.tables import as_panel_argument, covariates_by_series, table_after
from bayeswave.core.checks import check_count, check_prob
from bayeswave.core.errors import InputError, SettingWarning
from bayeswave.core.limits import check_memory
from bayeswave.core.results import KeepDraws, chosen_draws, summarize, time_coordinate
from bayeswave.core.sampling import Seed, resolve_seed
from bayeswave.core.typing import Array
from bayeswave.terms.context import Frame
from bayeswave.terms.covariates import warn_of_extrapolation

# A forecast needs about this many floats for each draw of each future row, beside its components.
_FORECAST_FLOATS = 30
# Each component adds about this many floats to that.
_FLOATS_PER_COMPONENT = 2


def join_event_tables(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate tables of events. Empty ones are left out, since they could change the dtypes."""
    return pd.concat([table for table in tables if len(table)] or tables[:1])


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PanelAnswers(PanelPosterior):
    """The labelled answers of several series. Each has the dimension `channel`."""

    @abstractmethod
    def _components_of(self, draws: SeriesDraws) -> Iterable[tuple[str, Array]]:
        """The name of each component of one series, with its values over (draw, row)."""

    @abstractmethod
    def _events_of(self, draws: SeriesDraws, prob: float) -> pd.DataFrame:
        """One series' table of events."""

    @abstractmethod
    def _paths_of(self, draws: SeriesDraws, rng: np.random.Generator) -> Array:
        """Simulate one series at the future rows of its frame, over (draw, row)."""

    @property
    def _units_of_components(self) -> str | None:
        return self.y.units

    def forecast(
        self,
        horizon: int | None = None,
        x: Any = None,
        *,
        groups: Any = None,
        prob: float = 0.9,
        keep_draws: KeepDraws = False,
        seed: Seed = None,
    ) -> xr.Dataset:
        """Forecast the next `horizon` values of every series, or of sums of series.

        Each draw is one joint future of all the series. So the interval of a sum reflects their
        correlation, and the `estimate` of a total is the sum of the series' estimates.

        Parameters
        ----------
        horizon
            How many rows ahead. By default as many as `x` has.
        x
            The future values of any covariates, in the same form as they were given to the fit.
        groups, prob, keep_draws, seed

        Returns
        -------
        xarray.Dataset
            `estimate`, `median`, `sd`, `lower` and `upper`, over (time, channel).
        """
        check_prob(prob)
        index, paths_of = self._simulate_future(horizon, x, seed)
        self._require_memory(keep_draws, len(index), groups)

        def summarise(paths: Array) -> xr.Dataset:
            answer = self._summarise_over_time(paths, index, prob, keep_draws)
            return answer.assign(median=answer["estimate"].copy(data=np.median(paths, axis=0)))

        return summarise_groups(groups, self.y.channels, paths_of, summarise)

    def components(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """Each term of each series, on the same scale as in a fit of a single series.

        A shared term is given as it enters each series, so times that series' size and loading. A
        series' trend and memory include the movements that it has in common with the others.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over (component, time, channel).
        """
        return self._summarise_parts(
            "component", self._components_of, None, prob, keep_draws, self._units_of_components
        )

    def events(self, *, prob: float = 0.9) -> pd.DataFrame:
        """The outliers, shifts and episodes whose posterior probability is over one half.

        Parameters
        ----------
        prob

        Returns
        -------
        pandas.DataFrame
            The table of a single series' fit, with `channel` as a first column. An event that is
            common to several series has a row for each of them.
        """
        by_series = self._by_series()
        names = np.array(self.y.channels, dtype=object)
        tables = [self._events_of(by_series[series], prob) for series in range(len(names))]
        events = join_event_tables(tables)
        events.insert(0, "channel", np.repeat(names, [len(table) for table in tables]))
        return events.sort_index(kind="stable")

    def update(self, y_new: Any, x_new: Any = None, *, seed: Seed = None) -> Self:
        """Fit the old rows and some new ones together, with the same settings.

        Parameters
        ----------
        y_new, x_new
            Some or all of the series, and any covariates, at rows that follow the fit's.
        seed
            The seed of the new fit. By default it is derived from this fit's.

        Returns
        -------
        PanelFit
            A new fit. This one is left as it is.
        """
        new = table_after(y_new, "y_new", self.y)
        index = self.y.index.append(new.index)
        new_covariates = self._future_covariates(x_new, len(new), allow_gaps=True)
        y = replace(self.y, values=np.vstack([self.y.values, new.values]), index=index)
        # Without covariates, `self.x` is empty while `new_covariates` holds one empty table.
        x = tuple(
            replace(table, values=np.vstack([table.values, new_rows]), index=index)
            for table, new_rows in zip(self.x, new_covariates, strict=False)
        )
        options = asdict(self.sampling) | {"seed": self.sampling.rng("update", seed)}
        del options["thin"]
        estimator: Any = self.estimator
        # The first fit has already given any warnings about the settings.
        with warnings.catch_warnings(action="ignore", category=SettingWarning):
            return estimator.fit(as_panel_argument(y), x or None, **options)

    def _future_covariates(
        self, x: Any, horizon: int | None, allow_gaps: bool = False
    ) -> list[Array]:
        """Read the user's `x` as arrays over (future row, column): one in all, or one a series."""

        def read(given: Any, series: int) -> Array:
            past = covariates_of(self.x, series)
            return future_covariates(given, past, self.y.index, horizon, allow_gaps)

        parts = covariates_by_series(x, self.y, are_own=len(self.x) > 1)
        if parts is None:
            return [read(x, 0)]
        tables = for_each_series(self.y.channels, lambda series: read(parts[series], series))
        if len(set(map(len, tables))) > 1:
            raise InputError("x reaches further ahead for some series than others. Give a horizon.")
        return tables

    def _simulate_future(
        self, horizon: int | None, x: Any, seed: Seed
    ) -> tuple[pd.Index, Callable[[int], Array]]:
        """Simulate the future of the common part, on which each series' paths are conditional.

        Returns the future's time stamps, and a function from a series' number to its paths over
        (draw, row). Each series has its own random stream, so its paths do not depend on which
        other series are asked for.
        """
        check_count("horizon", horizon, optional=x is not None)
        panel = self._panel
        by_series = self._by_series(self._stored_draw_numbers)
        floats = _FORECAST_FLOATS + _FLOATS_PER_COMPONENT * len(panel.component_names())
        check_memory(floats * self.sampling.total * (horizon or 0), "The paths", "Lower horizon")
        covariates = self._future_covariates(x, horizon)
        first_frame = panel.compositions[0].frame.extended(covariates[0])
        future = Future(first_frame, self.sampling.rng("common future", seed))
        common = CommonParts(panel, by_series.common_draws, future)
        root_seed = resolve_seed(self.sampling.rng("forecast", seed))

        def paths_of(series: int) -> Array:
            frame = first_frame
            if len(covariates) > 1:
                frame = panel.compositions[series].frame.extended(covariates[series])
            warn_of_extrapolation(self._without_borrowed_covariates(frame))
            rng = np.random.default_rng([root_seed, series])
            return self._paths_of(by_series.on_frame(series, frame, common), rng)

        return first_frame.index[first_frame.future], paths_of

    def _without_borrowed_covariates(self, frame: Frame) -> Frame:
        """A series' frame, less the covariates that were constant in its past but varied in others.

        Their effects were learned from the other series, so a new value calls for no warning.
        """
        typical = self._panel.effects.predictor.frame.x
        x = {}
        for column, values in frame.x.items():
            is_borrowed = np.ptp(values[frame.past]) == 0 and np.ptp(typical[column]) != 0
            if not is_borrowed:
                x[column] = values
        return replace(frame, x=x)

    def _require_memory(
        self, keep_draws: KeepDraws, values_per_series: int, groups: Any = None
    ) -> None:
        """Refuse to keep more of every series' draws than fit in memory. Groups are not checked."""
        chosen = chosen_draws(keep_draws, self.sampling.shape)
        if chosen is not None and groups is None:
            # The draws are held twice while the channels are stacked.
            floats = 2 * chosen.size * values_per_series * len(self.y.channels)
            check_memory(floats, "The draws of every series", "Give keep_draws a smaller number")

    def _by_chain(self, draws: Array) -> Array:
        """Reshape draws over (draw, ...) to (chain, draw, ...), as many as `sampling` says.

        If there is only one for each stored draw, they are repeated to make up that number.
        """
        if len(draws) != self.sampling.total:
            draws = draws[self._stored_draw_numbers]
        return draws.reshape(*self.sampling.shape, *draws.shape[1:])

    def _summarise_over_time(
        self, draws: Array, index: pd.Index, prob: float, keep_draws: KeepDraws
    ) -> xr.Dataset:
        """Summarise draws over (draw, time) in the series' own units. NaN marks a gap."""
        coords = {"time": time_coordinate(index)}
        gaps = np.isnan(draws).all(axis=0)
        by_chain = self._by_chain(draws)
        return summarize(by_chain, ["time"], coords, prob, keep_draws, self.y.units, gaps)

    def _summarise_parts(
        self,
        dim: str,
        parts_of: Callable[[SeriesDraws], Iterable[tuple[str, Array]]],
        groups: Any,
        prob: float,
        keep_draws: KeepDraws,
        units: str | None,
    ) -> xr.Dataset:
        """Summarise some named quantities of each series, over (`dim`, time, channel).

        `parts_of` gives one series' names, each with its values over (draw, row or 1). The names of
        the first series label `dim`.
        """
        by_series = self._by_series()
        index = self._panel.compositions[0].frame.index
        names = [name for name, _ in parts_of(by_series[0])]
        self._require_memory(keep_draws, len(names) * len(index), groups)
        coords = {dim: pd.Index(names, dtype=object), "time": time_coordinate(index)}
        stored = self.common.sizes["chain"] * self.common.sizes["draw"]

        def draws_of(series: int) -> Array:
            draws = np.zeros((stored, len(names), len(index)))
            for name, values in parts_of(by_series[series]):
                draws[:, names.index(name)] = values
            return draws

        def summarise(draws: Array) -> xr.Dataset:
            return summarize(self._by_chain(draws), [dim, "time"], coords, prob, keep_draws, units)

        return summarise_groups(groups, self.y.channels, draws_of, summarise)
