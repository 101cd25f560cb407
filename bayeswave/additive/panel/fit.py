"""What every fit of several series shows: its summary and its plots."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.additive.panel.answers import PanelAnswers
from bayeswave.additive.panel.groups import TOTAL, members_of
from bayeswave.core.summary import Summary, number
from bayeswave.inference.diagnostics import fault_in
from bayeswave.time.series import Series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A plot has panels for so many series by default, and a summary has rows for so many.
_MOST_PANELS, _MOST_ROWS = 5, 10


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PanelFit(PanelAnswers):
    """Several series, fitted in one model."""

    def summary(self) -> Summary:
        """How far the series go together, and a row for each of the largest.

        Returns
        -------
        Summary
            Text, with its parts in `facts`, `findings` and `tables`.
        """
        panel, members, largest = self._panel, self._members(), self._largest(_MOST_ROWS)
        facts = self.y.facts() | {"terms": ", ".join(panel.component_names())}
        facts["shared"] = ", ".join(own.name for own in panel.shared.components) or "none"
        values = self.y.values[:, largest]
        table = pd.DataFrame(
            {"values": np.sum(~np.isnan(values), axis=0), "mean": np.nanmean(values, axis=0)},
            pd.Index([self.y.channels[k] for k in largest], name="channel"),
        )
        if "loading" in members.draws:
            table["loading"] = np.median(members.draws["loading"][:, largest], axis=0)
        findings = [self._correlation_finding()]
        if fault := fault_in(self._diagnostics):
            findings.insert(0, f"Caution: the chains may not have converged: {fault}.")
        caption = "Series" if len(largest) == len(self.y.channels) else "The largest series"
        return self._summary_of(facts, findings, {caption: table})

    def _correlation_finding(self) -> str:
        """How much of a total's error, one step ahead, comes from the series' going together."""
        paths = self._future(
            1, self._in_the_fits_form([own.interpolated()[-1:] for own in self.x]), None
        )[1]
        draws = np.array([paths(series)[:, 0] for series in range(len(self.y.channels))])
        widths = np.ptp(np.quantile([draws.sum(axis=0), *draws], [0.05, 0.95], axis=1), axis=0)
        ratio = widths[0] / (np.linalg.norm(widths[1:]) or np.inf)
        return (
            f"One step ahead, the band of the series' total is {number(round(ratio, 1))} times as "
            "wide as if they were independent."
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
        """Fan charts. By default they look a tenth of the rows ahead, with covariates held.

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

        name, groups = "forecast", self._shown(channels)
        if x is None:
            horizon = plots.usual_horizon(len(self.y)) if horizon is None else horizon
            held = [np.tile(own.interpolated()[-1], (horizon, 1)) for own in self.x]
            x = self._in_the_fits_form(held)
            name += ", with x held" * bool(held)
        outer, inner = (
            self.forecast(horizon, x, groups=groups, prob=p) for p in plots.fan_probabilities(prob)
        )
        return self._titled(plots.fan(outer, inner, self._sums(groups), name, ax), channels, ax)

    def plot_components(self, channel: Any, *, prob: float = 0.9, ax: Any = None) -> "Figure":
        """One series with the sum of its `components`, and then each in a panel of its own.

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

        fitted, parts, y = self._parts_of(channel, prob)
        periods = self._panel.compositions[0].mean.season_rows() | self._panel.shared.season_rows()
        return plots.components(fitted, parts, None, y, periods, self._link, ax)

    def plot_events(self, channel: Any, *, ax: Any = None) -> "Figure":
        """One series, with its `events` marked, and the sizes of the largest.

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

        fitted, _, y = self._parts_of(channel, 0.9)
        table = self._events_of(self._members()[self.y.channels.index(channel)], 0.9)
        return plots.events(table, fitted, y, self._link, ax)

    @property
    def _link(self) -> str:
        """The scale of the components."""
        return "identity"

    def _parts_of(self, channel: Any, prob: float) -> tuple[xr.Dataset, xr.Dataset, Series]:
        """A series' expected values, its components, and its values at their rows."""
        alone = {channel: [channel]}
        parts = self._stacked("component", self._components_of, alone, prob, False, None)
        parts, y = parts.isel(channel=0, drop=True), self._sums(alone)
        total = parts[["estimate"]].sum("component", keep_attrs=True)
        return total, parts, y.rows(slice(-parts.sizes["time"], None))

    def _in_the_fits_form(self, tables: list[Any]) -> Any:
        """An argument `x`, from a table for each entry of the fit's `x`."""
        if len(tables) > 1:
            return dict(zip(self.y.channels, tables, strict=True))
        return tables[0] if tables else None

    def _largest(self, most: int) -> list[int]:
        """The numbers of so many series, in the table's order."""
        return sorted(np.argsort(-np.nanmean(np.abs(self.y.values), axis=0))[:most].tolist())

    def _shown(self, channels: Any) -> dict[Any, list[Any]]:
        """The groups that a plot shows."""
        names = self.y.channels
        if channels is None:
            return {TOTAL: list(names)} | {
                names[k]: [names[k]] for k in self._largest(_MOST_PANELS)
            }
        wanted = channels if pd.api.types.is_list_like(channels) else [channels]
        return {own: list(names) if own == TOTAL and own not in names else [own] for own in wanted}

    def _sums(self, groups: Any, table: Series | None = None) -> Series:
        """Each group's observed sum, which has a gap wherever one of its series has."""
        table, members = table or self.y, members_of(groups, self.y.channels)
        values = np.column_stack([table.values[:, own].sum(axis=1) for own in members.values()])
        return Series(values, table.index, tuple(members), "y", False, True, True, table.units)

    def _titled(self, figure: "Figure", channels: Any, ax: Any) -> "Figure":
        if channels is not None or ax is not None:
            return figure
        count, lines = len(self.y.channels), []
        if count > _MOST_PANELS:
            lines.append(f"The total of {count:,} series, and the {_MOST_PANELS} largest")
        if np.isnan(self.y.values).any():
            lines.append("The observed total has a gap wherever a series has")
        if lines:
            figure.suptitle("\n".join(lines))
        return figure

    def _method_facts(self) -> dict[str, Any]:
        return self._sampling_facts()
