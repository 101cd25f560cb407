"""The figures of an additive model, drawn from its labelled answers.

The forecaster and the models of several series use them too. `ax` is the user's axes, or None.
"""

import textwrap
from dataclasses import replace
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayeswave import plotting
from bayeswave.additive.event_table import largest_events
from bayeswave.core.typing import Array
from bayeswave.time.series import Series

# A fit's fan chart shows at most this many channels. Figures with more get shorter panels.
_MAX_CHANNELS = 4
# A season with more cycles than this is too dense to read, so its panel shows only the last ones.
_MAX_CYCLES = 60
# The number of cycles that such a panel shows.
_LAST_CYCLES = 4
# At most this many events have their size written beside them.
_MAX_EVENT_LABELS = 10
# However short a forecast is, its plot shows up to this many rows of the past.
_MIN_PAST_ROWS = 48
# The shortest and the longest horizon that a plot takes by default.
_DEFAULT_HORIZONS = (4, 96)
# A channel's name is wrapped at this many characters.
_LABEL_WIDTH = 18
_EVENT_COLOURS = {"outlier": plotting.RED, "shift": plotting.GREEN, "episode": plotting.PALETTE[3]}


def components(
    fitted: xr.Dataset,
    parts: xr.Dataset,
    noise: xr.Dataset | None,
    y: Series,
    periods: dict[str, float],
    link: str,
    ax: Any,
) -> Figure:
    """Plot the data with their fitted values, each component, and any `noise` sd, in panels.

    `parts` holds the components on the scale of the `link`. `periods` holds each season's length in
    rows. Of a season with many cycles, only the last few are shown.
    """
    names = [name for name in parts["component"].to_numpy() if name != "intercept"]
    zoomed = {
        name: slice(-round(_LAST_CYCLES * period) - 1, None)
        for name, period in periods.items()
        if len(y) > _MAX_CYCLES * period
    }
    panel_count = 1 + len(names)
    if noise is not None:
        panel_count += 1
    figure, axes = plotting.panels(
        ax, panel_count, height=2.1 if zoomed else 1.8, sharex=not zoomed
    )

    _plot_fitted(axes[0], y.index, y.column, fitted)
    axes[0].set_ylabel(plotting.escape_text(y.label))
    for panel, name in zip(axes[1:], names, strict=False):
        rows = zoomed.get(name, slice(None))
        plotting.band(panel, parts.sel(component=name).isel(time=rows), None)
        label = f"{name}, last {_LAST_CYCLES} cycles" if name in zoomed else name
        if link != "identity":
            label = f"{label}\n({link} scale)"
        panel.set_ylabel(plotting.escape_text(label))
    if noise is not None:
        plotting.band(axes[-1], noise, None, plotting.RED)
        axes[-1].set(ylabel="noise sd", ylim=(0, None))

    if zoomed:  # the panels do not share their time axis, so each needs its own ticks
        for panel in axes[:-1]:
            plotting.label_time(panel, y.index)
            panel.set_xlabel("")
    plotting.label_time(axes[-1], y.index)
    plotting.legend(axes[0])
    return figure


def _plot_fitted(panel: Any, index: pd.Index, values: Array, fitted: xr.Dataset) -> None:
    plotting.observations(panel, index, values)
    plotting.band(panel, fitted, "fitted")


def events(table: pd.DataFrame, fitted: xr.Dataset, y: Series, link: str, ax: Any) -> Figure:
    """Plot the data and the fitted values, with the events of an `event_table` marked."""
    figure, (panel,) = plotting.panels(ax)
    _plot_fitted(panel, y.index, y.column, fitted[["estimate"]])
    for kind, events_of_kind in table.groupby("kind"):
        _mark_events(panel, kind, events_of_kind, y)
    _label_event_sizes(panel, largest_events(table, _MAX_EVENT_LABELS), y, link)
    panel.set_ylabel(plotting.escape_text(y.label))
    plotting.label_time(panel, y.index)
    plotting.legend(panel)
    return figure


def _mark_events(panel: Any, kind: str, table: pd.DataFrame, y: Series) -> None:
    """Mark events of one kind: outliers by rings, shifts by lines, and episodes by shading."""
    times = plotting.time_coordinates(y.index)
    starts = y.index.get_indexer(table["start"])
    colour = _EVENT_COLOURS[kind]
    if kind == "outlier":
        panel.plot(times[starts], y.column[starts], "o", color=colour, mfc="none", label=kind)
        return
    ends = starts if kind == "shift" else y.index.get_indexer(table["end"])
    for number, (start, end) in enumerate(zip(times[starts], times[ends], strict=True)):
        legend_label = kind if number == 0 else None
        style: dict[str, Any] = {"color": colour, "label": legend_label, "zorder": 1}
        if kind == "shift":
            panel.axvline(start, ls="--", lw=1.2, **style)
        else:
            panel.axvspan(start, end, alpha=0.3, **style)


def _label_event_sizes(panel: Any, table: pd.DataFrame, y: Series, link: str) -> None:
    """Write each event's size at the top of the panel. Under a log link it is a percentage."""
    times = plotting.time_coordinates(y.index)
    for number, event in enumerate(table.itertuples()):
        if link == "log":
            size = f"{np.expm1(event.estimate):+.0%}"
        elif link == "logit":
            size = f"{event.estimate:+.3g} log odds"
        else:
            size = f"{event.estimate:+.3g}"
        # The labels cycle through three heights, so that neighbours do not overlap.
        height = 0.97 - 0.07 * (number % 3)
        panel.annotate(
            size,
            (times[y.index.get_loc(event.start)], height),
            xycoords=("data", "axes fraction"),
            xytext=(5, 0),
            textcoords="offset points",
            va="top",
            color=_EVENT_COLOURS[event.kind],
        )


def responses(answers: dict[str, xr.Dataset], quantity: str, step: str, ax: Any) -> Figure:
    """Plot each covariate's impulse response in a panel of its own.

    `quantity` names what responds, and `step` names the time between rows.
    """
    figure, axes = plotting.panels(ax, len(answers), height=2.8, sharex=False)
    for panel, (column, answer) in zip(axes, answers.items(), strict=True):
        lags = answer.lag
        interval = f"{100 * answer.attrs['prob']:g}% interval"
        panel.axhline(0, color=plotting.GREY, lw=0.8)
        panel.vlines(
            lags, answer.lower, answer.upper, plotting.BLUE, lw=4, alpha=0.3, label=interval
        )
        panel.plot(lags, answer.estimate, "o-", color=plotting.BLUE, ms=3, lw=1, label="effect")
        _label_lag_axes(panel, step, f"{quantity}\nper {column}")
    plotting.legend(axes[0])
    return figure


def _label_lag_axes(panel: Any, step: str, ylabel: str) -> None:
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    panel.set(xlabel=f"lag, in steps of {step}", ylabel=plotting.escape_text(ylabel))


def impact(
    forecast: xr.Dataset,
    pointwise: xr.Dataset,
    cumulative: xr.Dataset,
    y: Series,
    after: Series,
    ax: Any,
) -> Figure:
    """Plot the values `after` the fit with their forecast, the difference, and its running sum."""
    figure, axes = plotting.panels(ax, 3, height=2.2)
    past = _recent_past(y, 3 * len(after))
    index = past.index.append(after.index)
    values = np.r_[past.column, after.column]
    axes[0].plot(
        plotting.time_coordinates(index), values, color=plotting.GREY, lw=1, label="observed"
    )
    plotting.band(axes[0], forecast, "forecast")
    axes[0].set_ylabel(plotting.escape_text(y.label))
    differences = {"impact": pointwise, "sum so far": cumulative}
    for panel, (label, answer) in zip(axes[1:], differences.items(), strict=True):
        panel.axhline(0, color=plotting.GREY, lw=0.8)
        plotting.band(panel, answer, None, plotting.RED)
        panel.set_ylabel(label)
    plotting.label_time(axes[-1], index)
    plotting.legend(axes[0])
    return figure


def _recent_past(y: Series, rows: int) -> Series:
    return y.rows(slice(-max(rows, _MIN_PAST_ROWS), None))


def default_horizon(rows: int) -> int:
    """Return how far a plot looks ahead by default: a tenth of the series, within limits."""
    return int(np.clip(rows // 10, *_DEFAULT_HORIZONS))


def fan_probabilities(prob: float) -> tuple[float, float]:
    """Return the probabilities of a fan chart's outer band and of its inner one."""
    return prob, min(0.5, prob / 1.5)


def forecast_fan(fit: Any, horizon: int | None, x: Any, prob: float, ax: Any) -> Figure:
    """Forecast from a fit and draw the `fan`. Without `x`, covariates keep their last values."""
    label = "forecast"
    if x is None:
        if horizon is None:
            horizon = default_horizon(len(fit.y))
        if fit.x is not None:
            x = np.tile(fit.x.interpolated()[-1], (horizon, 1))
            label = "forecast, with x held"
    outer_prob, inner_prob = fan_probabilities(prob)
    outer = fit.forecast(horizon, x, prob=outer_prob)
    inner = fit.forecast(horizon, x, prob=inner_prob)
    first_channels = replace(
        fit.y, values=fit.y.values[:, :_MAX_CHANNELS], channels=fit.y.channels[:_MAX_CHANNELS]
    )
    return fan(outer, inner, first_channels, label, ax)


def fan(outer: xr.Dataset, inner: xr.Dataset, y: Series, label: str, ax: Any) -> Figure:
    """Draw a fan chart for each channel: the recent past, then the forecast with two intervals."""
    past = _recent_past(y, 5 * outer.sizes["time"])
    figure, axes = plotting.panels(ax, len(y.channels), height=_panel_height(y))
    for channel, panel in enumerate(axes):
        wide = outer.isel(channel=channel, missing_dims="ignore")
        narrow = inner.isel(channel=channel, missing_dims="ignore")
        panel.plot(
            plotting.time_coordinates(past.index),
            past.values[:, channel],
            color=plotting.GREY,
            lw=1,
            label="observed",
        )
        plotting.band(panel, wide, label)
        panel.fill_between(
            plotting.time_coordinates(narrow.indexes["time"]),
            narrow.lower,
            narrow.upper,
            color=plotting.BLUE,
            alpha=0.4,
            lw=0,
            label=f"{narrow.attrs['prob']:.0%} interval",
        )
        panel.set_ylabel(_channel_label(y, channel))
    plotting.label_time(axes[-1], past.index)
    plotting.legend(axes[0])
    return figure


def _panel_height(y: Series) -> float:
    """Return the height of each channel's panel, in inches."""
    if y.flat:
        return 3.6
    return 2.4 if len(y.channels) <= _MAX_CHANNELS else 1.7


def _channel_label(y: Series, channel: int) -> str:
    if len(y.channels) == 1:
        return plotting.escape_text(y.label)
    return plotting.escape_text(textwrap.fill(y.names[channel], _LABEL_WIDTH))


def fitted_by_channel(fitted: xr.Dataset, y: Series, ax: Any) -> Figure:
    """Plot each channel's data and fitted values in a panel of its own."""
    figure, axes = plotting.panels(ax, len(y.channels), height=_panel_height(y))
    for channel, panel in enumerate(axes):
        _plot_fitted(panel, y.index, y.values[:, channel], fitted.isel(channel=channel))
        panel.set_ylabel(_channel_label(y, channel))
    plotting.label_time(axes[-1], y.index)
    plotting.legend(axes[0])
    return figure


def response_by_channel(
    answer: xr.Dataset, highlighted: list[Any], label: str, step: str, ax: Any
) -> Figure:
    """Plot every channel's impulse response in grey, and some in colour with their intervals."""
    figure, (panel,) = plotting.panels(ax)
    panel.axhline(0, color=plotting.GREY, lw=0.8)
    panel.plot(answer.lag, answer.estimate, ".-", color=plotting.GREY, ms=2, lw=0.5, alpha=0.3)
    count = len(highlighted)
    for number, (name, colour) in enumerate(zip(highlighted, cycle(plotting.PALETTE))):
        response = answer.sel(channel=name)
        # Each channel is shifted a little sideways, so that the intervals do not overlap.
        lags = response.lag + 0.4 * (number + 0.5 - count / 2) / count
        panel.vlines(lags, response.lower, response.upper, colour, lw=2, alpha=0.4)
        panel.plot(
            lags,
            response.estimate,
            "o-",
            color=colour,
            ms=3,
            lw=1,
            label=plotting.escape_text(name),
        )
    _label_lag_axes(panel, step, label)
    plotting.legend(panel)
    return figure
