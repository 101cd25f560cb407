"""The summary and the plots that every fit of several series has."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.additive.panel.answers import PanelAnswers
from bayeswave.additive.panel.groups import TOTAL, series_in_groups
from bayeswave.core.summary import Summary, format_number
from bayeswave.inference.diagnostics import convergence_failure
from bayeswave.time.series import Series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# By default a plot shows the total and this many of the largest series.
_MOST_PLOTTED = 5
# The summary's table lists this many of the largest series.
_MOST_LISTED = 10
# The probability of the intervals that are computed for the plot of events.
_EVENTS_PROB = 0.9


class SeriesParts(NamedTuple):
    """One series' `fitted` values, its `components` and its `observed` values, for a plot."""

    fitted: xr.Dataset
    components: xr.Dataset
    observed: Series


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PanelFit(PanelAnswers):
    """Several series, fitted in one model."""

    def summary(self) -> Summary:
        """Report how strongly the series move together, with a table of the largest series.

        Returns
        -------
        Summary
            Text, with its parts in `facts`, `findings` and `tables`.
        """
        panel = self._panel
        facts = self.y.facts() | {"terms": ", ".join(panel.component_names())}
        facts["shared"] = ", ".join(term.name for term in panel.shared.components) or "none"
        findings = [self._correlation_finding()]
        if fault := convergence_failure(self._diagnostics):
            findings.insert(0, f"Caution: the chains may not have converged: {fault}.")
        largest = self._largest(_MOST_LISTED)
        caption = "Series" if len(largest) == len(self.y.channels) else "The largest series"
        return self._summary_of(facts, findings, {caption: self._table_of_series(largest)})

    def _table_of_series(self, numbers: list[int]) -> pd.DataFrame:
        """For each of these series: its count of values, their mean, and any median loading."""
        values = self.y.values[:, numbers]
        table = pd.DataFrame(
            {"values": np.sum(~np.isnan(values), axis=0), "mean": np.nanmean(values, axis=0)},
            pd.Index([self.y.channels[series] for series in numbers], name="channel"),
        )
        common_draws = self._by_series().common_draws
        if "loading" in common_draws:
            table["loading"] = np.median(common_draws["loading"][:, numbers], axis=0)
        return table

    def _correlation_finding(self) -> str:
        """Compare the total's 90% interval, one step ahead, with that of independent series.

        The width under independence is taken as the root of the sum of the series' squared widths.
        """
        _, paths_of = self._simulate_future(1, self._last_covariates_held(1), None)
        draws = np.array([paths_of(series)[:, 0] for series in range(len(self.y.channels))])
        ends = np.quantile([draws.sum(axis=0), *draws], [0.05, 0.95], axis=1)
        total_width, *widths = np.ptp(ends, axis=0)
        ratio = total_width / (np.linalg.norm(widths) or np.inf)
        return (
            "One step ahead, the band of the series' total is "
            f"{format_number(round(ratio, 1))} times as wide as if they were independent."
        )

    def plot_forecast(
        self,
        horizon: int | None = None,
        x: Any = None,
        *,
        channels: Any = None,
        prob: float = 0.9,
        ax: Any = None,
    ) -> "Figure":
        """Plot the forecasts of some series as fan charts.

        By default they look ahead by a tenth of the rows, with any covariates held at their last
        values.

        Parameters
        ----------
        horizon, x
            As for `forecast`.
        channels, prob, ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.additive import plots

        groups = self._plotted_groups(channels)
        label = "forecast"
        if x is None:
            if horizon is None:
                horizon = plots.default_horizon(len(self.y))
            x = self._last_covariates_held(horizon)
            if self.x:
                label += ", with x held"
        outer, inner = (
            self.forecast(horizon, x, groups=groups, prob=p) for p in plots.fan_probabilities(prob)
        )
        figure = plots.fan(outer, inner, self._observed_sums(groups), label, ax)
        return self._with_title(figure, channels, ax)

    def plot_components(self, channel: Any, *, prob: float = 0.9, ax: Any = None) -> "Figure":
        """Plot one series with the sum of its `components`, and each component on its own axes.

        Parameters
        ----------
        channel
            The series' name.
        prob, ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.additive import plots

        parts = self._parts_of(channel, prob)
        periods = self._panel.compositions[0].mean.season_rows() | self._panel.shared.season_rows()
        return plots.components(
            parts.fitted, parts.components, None, parts.observed, periods, self._link, ax
        )

    def plot_events(self, channel: Any, *, ax: Any = None) -> "Figure":
        """Plot one series with its `events` marked, and with the sizes of the largest.

        Parameters
        ----------
        channel
            The series' name.
        ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.additive import plots

        parts = self._parts_of(channel, _EVENTS_PROB)
        draws = self._by_series()[self.y.channels.index(channel)]
        events = self._events_of(draws, _EVENTS_PROB)
        return plots.events(events, parts.fitted, parts.observed, self._link, ax)

    @property
    def _link(self) -> str:
        """The name of the scale on which the components add up."""
        return "identity"

    def _parts_of(self, channel: Any, prob: float) -> SeriesParts:
        """The parts of one series, whose fitted values are the sum of its components' estimates."""
        group = {channel: [channel]}
        components = self._summarise_parts(
            "component", self._components_of, group, prob, keep_draws=False, units=None
        ).isel(channel=0, drop=True)
        fitted = components[["estimate"]].sum("component", keep_attrs=True)
        # A forecaster may have fitted only the latest rows.
        observed = self._observed_sums(group).rows(slice(-components.sizes["time"], None))
        return SeriesParts(fitted, components, observed)

    def _last_covariates_held(self, horizon: int) -> Any:
        """An argument `x` for `forecast`, in which every covariate stays at its last value."""
        tables = [np.tile(table.interpolated()[-1], (horizon, 1)) for table in self.x]
        if len(tables) > 1:
            return dict(zip(self.y.channels, tables, strict=True))
        return tables[0] if tables else None

    def _largest(self, count: int) -> list[int]:
        """The numbers of the `count` series of largest mean absolute value, in increasing order."""
        magnitudes = np.nanmean(np.abs(self.y.values), axis=0)
        return sorted(np.argsort(-magnitudes)[:count].tolist())

    def _plotted_groups(self, channels: Any) -> dict[Any, list[Any]]:
        """A plot's argument `channels`, as the `groups` of an answer."""
        names = self.y.channels
        if channels is None:
            largest = [names[series] for series in self._largest(_MOST_PLOTTED)]
            return {TOTAL: list(names)} | {name: [name] for name in largest}
        if not pd.api.types.is_list_like(channels):
            channels = [channels]
        groups = {}
        for name in channels:
            means_all = name == TOTAL and name not in names  # a series may itself be so named
            groups[name] = list(names) if means_all else [name]
        return groups

    def _observed_sums(self, groups: Any, table: Series | None = None) -> Series:
        """Each group's sum in a `table`, by default the fit's. A gap in any series makes a gap."""
        table = table or self.y
        series_in = series_in_groups(groups, self.y.channels)
        sums = [table.values[:, numbers].sum(axis=1) for numbers in series_in.values()]
        return Series(
            values=np.column_stack(sums),
            index=table.index,
            channels=tuple(series_in),
            argument="y",
            flat=False,
            named=True,
            stamped=True,
            units=table.units,
        )

    def _with_title(self, figure: "Figure", channels: Any, ax: Any) -> "Figure":
        """Say in a title what a default plot leaves out, unless the user chose channels or axes."""
        if channels is not None or ax is not None:
            return figure
        count = len(self.y.channels)
        lines = []
        if count > _MOST_PLOTTED:
            lines.append(f"The total of {count:,} series, and the {_MOST_PLOTTED} largest")
        if np.isnan(self.y.values).any():
            lines.append("The observed total has a gap wherever a series has")
        if lines:
            figure.suptitle("\n".join(lines))
        return figure

    def _method_facts(self) -> dict[str, Any]:
        return self._sampling_facts()
