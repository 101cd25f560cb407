"""Pictures of an additive model's answers."""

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
from bayeswave.time.series import Series

_MOST_CHANNELS = 4
# More cycles than this would fill a panel with ink, so it shows only the last few.
_MOST_CYCLES, _LAST_CYCLES = 60, 4
# So many of the largest events have their size written beside them.
_MOST_LABELS = 10
_EVENT_COLOURS = {"outlier": plotting.RED, "shift": plotting.GREEN, "episode": plotting.PALETTE[3]}


def components(
    expected: xr.Dataset,
    parts: xr.Dataset,
    noise: xr.Dataset | None,
    y: Series,
    periods: dict[str, float],
    link: str,
    ax: Any,
) -> Figure:
    """The data with their expected values, and then each component on the scale of the `link`.

    `periods` holds each season's length in rows. Of one with many cycles, only the last are shown.
    """
    names = [name for name in parts["component"].to_numpy() if name != "intercept"]
    shown = {
        name: slice(-round(_LAST_CYCLES * rows) - 1, None)
        for name, rows in periods.items()
        if len(y) > _MOST_CYCLES * rows
    }
    count = 1 + len(names) + (noise is not None)
    figure, axes = plotting.panels(ax, count, height=2.1 if shown else 1.8, sharex=not shown)
    plotting.observations(axes[0], y.index, y.column)
    plotting.band(axes[0], expected, "fitted")
    axes[0].set_ylabel(plotting.plain(y.label))
    for one, name in zip(axes[1:], names, strict=False):
        plotting.band(one, parts.sel(component=name).isel(time=shown.get(name, slice(None))), None)
        label = f"{name}, last {_LAST_CYCLES} cycles" if name in shown else name
        one.set_ylabel(plotting.plain(label if link == "identity" else f"{label}\n({link} scale)"))
    if noise is not None:
        plotting.band(axes[-1], noise, None, plotting.RED)
        axes[-1].set(ylabel="noise sd", ylim=(0, None))
    for one in axes[:-1] if shown else []:
        plotting.label_time(one, y.index)
        one.set_xlabel("")
    plotting.label_time(axes[-1], y.index)
    plotting.legend(axes[0])
    return figure


def events(table: pd.DataFrame, expected: xr.Dataset, y: Series, link: str, ax: Any) -> Figure:
    """The data, with a ring on each outlier, a line at each shift and a shade on each episode."""
    figure, (axes,) = plotting.panels(ax)
    plotting.observations(axes, y.index, y.column)
    plotting.band(axes, expected[["estimate"]], "fitted")
    times = plotting.times(y.index)
    for kind, own in table.groupby("kind"):
        starts, colour = y.index.get_indexer(own["start"]), _EVENT_COLOURS[kind]
        if kind == "outlier":
            axes.plot(times[starts], y.column[starts], "o", color=colour, mfc="none", label=kind)
            continue
        ends = starts if kind == "shift" else y.index.get_indexer(own["end"])
        for k, (start, end) in enumerate(zip(times[starts], times[ends], strict=True)):
            style: dict[str, Any] = {"color": colour, "label": None if k else kind, "zorder": 1}
            if kind == "shift":
                axes.axvline(start, ls="--", lw=1.2, **style)
            else:
                axes.axvspan(start, end, alpha=0.3, **style)
    largest = table.iloc[np.sort(np.argsort(-table["estimate"].abs().to_numpy())[:_MOST_LABELS])]
    for k, event in enumerate(largest.itertuples()):
        size = f"{np.expm1(event.estimate):+.0%}" if link == "log" else f"{event.estimate:+.3g}"
        axes.annotate(
            size + (" log odds" if link == "logit" else ""),
            (times[y.index.get_loc(event.start)], 0.97 - 0.07 * (k % 3)),  # neighbours take turns
            xycoords=("data", "axes fraction"),
            xytext=(5, 0),
            textcoords="offset points",
            va="top",
            color=_EVENT_COLOURS[event.kind],
        )
    axes.set_ylabel(plotting.plain(y.label))
    plotting.label_time(axes, y.index)
    plotting.legend(axes)
    return figure


def responses(answers: dict[str, xr.Dataset], quantity: str, step: str, ax: Any) -> Figure:
    """For each covariate, the change in the `quantity` by lag."""
    figure, axes = plotting.panels(ax, len(answers), height=2.8, sharex=False)
    for one, (column, answer) in zip(axes, answers.items(), strict=True):
        interval = f"{100 * answer.attrs['prob']:g}% interval"
        one.axhline(0, color=plotting.GREY, lw=0.8)
        one.vlines(
            answer.lag, answer.lower, answer.upper, plotting.BLUE, lw=4, alpha=0.3, label=interval
        )
        one.plot(answer.lag, answer.estimate, "o-", color=plotting.BLUE, ms=3, lw=1, label="effect")
        one.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        one.set(
            xlabel=f"lag, in steps of {step}", ylabel=plotting.plain(f"{quantity}\nper {column}")
        )
    plotting.legend(axes[0])
    return figure


def impact(
    forecast: xr.Dataset, each: xr.Dataset, total: xr.Dataset, y: Series, after: Series, ax: Any
) -> Figure:
    """What happened beside what was forecast; their difference; and its running sum."""
    figure, axes = plotting.panels(ax, 3, height=2.2)
    past = y.rows(slice(-max(3 * len(after), 48), None))
    index = past.index.append(after.index)
    values = np.r_[past.column, after.column]
    axes[0].plot(plotting.times(index), values, color=plotting.GREY, lw=1, label="observed")
    plotting.band(axes[0], forecast, "forecast")
    axes[0].set_ylabel(plotting.plain(y.label))
    for one, answer, label in zip(axes[1:], (each, total), ("impact", "sum so far"), strict=True):
        one.axhline(0, color=plotting.GREY, lw=0.8)
        plotting.band(one, answer, None, plotting.RED)
        one.set_ylabel(label)
    plotting.label_time(axes[-1], index)
    plotting.legend(axes[0])
    return figure


def usual_horizon(rows: int) -> int:
    """How far a plot looks ahead by default: a tenth of the series."""
    return int(np.clip(rows // 10, 4, 96))


def fan_probabilities(prob: float) -> tuple[float, float]:
    """The probabilities of a fan's wide band and of its narrow one."""
    return prob, min(0.5, prob / 1.5)


def fan_of(fit: Any, horizon: int | None, x: Any, prob: float, ax: Any) -> Figure:
    """A fit's forecast, by default with its covariates held."""
    is_held = x is None and fit.x is not None
    if x is None:
        horizon = usual_horizon(len(fit.y)) if horizon is None else horizon
        x = None if fit.x is None else np.tile(fit.x.interpolated()[-1], (horizon, 1))
    outer, inner = (fit.forecast(horizon, x, prob=own) for own in fan_probabilities(prob))
    shown = replace(
        fit.y, values=fit.y.values[:, :_MOST_CHANNELS], channels=fit.y.channels[:_MOST_CHANNELS]
    )
    return fan(outer, inner, shown, "forecast, with x held" if is_held else "forecast", ax)


def _height(y: Series) -> float:
    """The height of each channel's panel, in inches."""
    return 3.6 if y.flat else 2.4 if len(y.channels) <= _MOST_CHANNELS else 1.7


def _label(y: Series, channel: int) -> str:
    return plotting.plain(y.label if len(y.channels) == 1 else textwrap.fill(y.names[channel], 18))


def each_fitted(expected: xr.Dataset, y: Series, ax: Any) -> Figure:
    """A panel for each channel, with its data and their expected values."""
    figure, axes = plotting.panels(ax, len(y.channels), height=_height(y))
    for channel, one in enumerate(axes):
        plotting.observations(one, y.index, y.values[:, channel])
        plotting.band(one, expected.isel(channel=channel), "fitted")
        one.set_ylabel(_label(y, channel))
    plotting.label_time(axes[-1], y.index)
    plotting.legend(axes[0])
    return figure


def each_response(answer: xr.Dataset, named: list[Any], label: str, step: str, ax: Any) -> Figure:
    """Every channel's response by lag in grey, and the `named` ones in colour with their bands."""
    figure, (axes,) = plotting.panels(ax)
    axes.axhline(0, color=plotting.GREY, lw=0.8)
    axes.plot(answer.lag, answer.estimate, ".-", color=plotting.GREY, ms=2, lw=0.5, alpha=0.3)
    for k, (name, colour) in enumerate(zip(named, cycle(plotting.PALETTE))):
        own = answer.sel(channel=name)
        at = own.lag + 0.4 * (k + 0.5 - len(named) / 2) / len(named)  # the bands stand side by side
        axes.vlines(at, own.lower, own.upper, colour, lw=2, alpha=0.4)
        axes.plot(at, own.estimate, "o-", color=colour, ms=3, lw=1, label=plotting.plain(name))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel=f"lag, in steps of {step}", ylabel=plotting.plain(label))
    plotting.legend(axes)
    return figure


def fan(outer: xr.Dataset, inner: xr.Dataset, y: Series, name: str, ax: Any) -> Figure:
    """For each channel: the recent past, then the forecast within a wide and a narrow band."""
    past = y.rows(slice(-max(5 * outer.sizes["time"], 48), None))
    figure, axes = plotting.panels(ax, len(y.channels), height=_height(y))
    for p, one in enumerate(axes):
        wide, narrow = (answer.isel(channel=p, missing_dims="ignore") for answer in (outer, inner))
        one.plot(
            plotting.times(past.index),
            past.values[:, p],
            color=plotting.GREY,
            lw=1,
            label="observed",
        )
        plotting.band(one, wide, name)
        label, at = f"{narrow.attrs['prob']:.0%} interval", plotting.times(narrow.indexes["time"])
        one.fill_between(
            at, narrow.lower, narrow.upper, color=plotting.BLUE, alpha=0.4, lw=0, label=label
        )
        one.set_ylabel(_label(y, p))
    plotting.label_time(axes[-1], past.index)
    plotting.legend(axes[0])
    return figure
