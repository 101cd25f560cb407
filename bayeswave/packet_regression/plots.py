"""Plots of a regression's predictions and of its packets."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bayeswave import plotting
from bayeswave.core.typing import Array
from bayeswave.time.axis import describe_span, time_unit
from bayeswave.time.series import Series
from bayeswave.wavelets.filters import WaveletLike
from bayeswave.wavelets.transforms import waveform

# Deeper levels have tiles too narrow for lines between them.
_DEEPEST_RULED_LEVEL = 6
# The largest height of a waveform, where neighbouring ones are one unit apart.
_WAVEFORM_HEIGHT = 0.4
# A histogram has about this many bins.
_BINS = 20
# It spans all observed values, and the simulated ones between these quantiles.
_SHOWN_QUANTILES = (0.0005, 0.9995)


def prediction(answer: xr.Dataset, y: Series | None, rows: slice, label: str, ax: Any) -> Figure:
    """Plot these `rows` of a prediction with its band, and of the observations `y` if given."""
    answer = answer.isel(time=rows)
    figure, (axes,) = plotting.panels(ax)
    plotting.band(axes, answer, "predicted")
    if y is not None:
        plotting.observations(axes, answer.indexes["time"], y.column[rows])
    plotting.label_time(axes, answer.indexes["time"])
    axes.set_ylabel(plotting.escape_text(label))
    plotting.legend(axes)
    return figure


def inclusion(packets: xr.Dataset, index: pd.Index, ax: Any) -> Figure:
    """Plot a tile for each level and band, shaded by the probability that it is in the model."""
    probabilities = _tile_probabilities(packets)
    levels = len(probabilities)
    figure, (axes,) = plotting.panels(ax)
    step, unit = time_unit(index)
    frequency_edges = np.linspace(0, 0.5 / step, 2**levels + 1)
    level_edges = np.arange(levels + 1) + 0.5
    mesh = axes.pcolormesh(
        frequency_edges, level_edges, probabilities, cmap="Blues", vmin=0, vmax=1
    )
    for level in range(1, min(levels, _DEEPEST_RULED_LEVEL) + 1):
        band_edges = frequency_edges[:: 2 ** (levels - level)]
        axes.vlines(band_edges, level - 0.5, level + 0.5, "0.8", lw=0.4)
    axes.hlines(level_edges[:-1], 0, frequency_edges[-1], "0.8", lw=0.4)
    spans = [describe_span(index, 2**level) for level in range(1, levels + 1)]
    axes.set_yticks(range(1, levels + 1), spans)
    axes.set(xlabel=f"frequency (cycles per {unit[:-1]})", ylabel="time scale")
    figure.colorbar(mesh, ax=axes, label="inclusion probability")
    return figure


def _tile_probabilities(packets: xr.Dataset) -> Array:
    """The probability that the model has a packet of each node, of any source and phase.

    The result is over (level, band of the deepest level), so a shallower node fills several cells.
    """
    levels = int(packets["level"].max())
    is_included = packets["draws"].to_numpy() != 0
    nodes = np.column_stack([packets["level"], packets["band"]])
    probabilities = np.zeros((levels, 2**levels))
    for level, band in np.unique(nodes[packets["inclusion"].to_numpy() > 0], axis=0):
        at_node = (nodes == (level, band)).all(axis=1)
        width = 2 ** (levels - level)
        cells = slice(band * width, (band + 1) * width)
        probabilities[level - 1, cells] = is_included[..., at_node].any(axis=2).mean()
    return probabilities


def waveforms(packets: xr.Dataset, wavelet: WaveletLike, index: pd.Index, ax: Any) -> Figure:
    """Plot each packet's filter, signed as its effect is, against time from the predicted row."""
    figure, (axes,) = plotting.panels(ax)
    step, unit = time_unit(index)
    labels = []
    for rank in range(packets.sizes["packet"]):
        packet = packets.isel(packet=rank)
        wave = waveform(int(packet["level"]), int(packet["band"]), wavelet)
        # The filter's first weight is on its latest row, which for a centred packet lies ahead.
        latest_row = wave.attrs["delay"] if packet["phase"] == "centred" else 0
        edges = (latest_row + 0.5 - np.arange(len(wave) + 1)) * step
        sign = np.sign(packet["effect"].item()) or 1
        heights = _WAVEFORM_HEIGHT * sign * wave / np.abs(wave).max()
        axes.stairs(heights - rank, edges, baseline=-rank, fill=True, color=plotting.BLUE)
        axes.axhline(-rank, color="0.8", lw=0.6, zorder=0)
        probability = f"\nP = {packet['inclusion']:.2f}" if "inclusion" in packets else ""
        labels.append(plotting.escape_text(packet["packet"].item() + probability))
    axes.axvline(0, color=plotting.GREY, lw=0.8, ls=":")
    axes.set_yticks(-np.arange(len(labels)), labels, fontsize="small")
    axes.set(xlabel=f"{unit} from the predicted time", ylim=(0.4 - max(len(labels), 1), 0.6))
    return figure


def distribution(
    paths: Array, observed: Array, quantity: str, observed_label: str, ax: Any
) -> Figure:
    """Plot the histogram of the `observed` values, and a 90% band for that of a simulated path.

    `paths` is over (path, time), and `quantity` labels the horizontal axis.
    """
    observed = observed[~np.isnan(observed)]
    edges = _bin_edges(observed, *np.quantile(paths, _SHOWN_QUANTILES))
    densities = np.array([np.histogram(path, edges, density=True)[0] for path in paths])
    lower, median, upper = np.quantile(densities, [0.05, 0.5, 0.95], axis=0)
    figure, (axes,) = plotting.panels(ax)
    axes.hist(observed, edges.tolist(), density=True, color="0.82", label=observed_label)
    axes.stairs(upper, edges, baseline=lower, fill=True, color=plotting.BLUE, alpha=0.3)
    axes.stairs(median, edges, color=plotting.BLUE, lw=1.3, label="predicted")
    axes.set(xlabel=plotting.escape_text(quantity), ylabel="density")
    plotting.legend(axes)
    return figure


def _bin_edges(observed: Array, low: float, high: float) -> Array:
    """The edges of bins that cover the `observed` values and the range from `low` to `high`.

    Each bin spans a whole number of the instrument's steps. Otherwise some bins would hold more of
    the possible readings than others, and the histogram would be jagged.
    """
    low = min(low, observed.min())
    high = max(high, observed.max())
    if np.ptp(observed) > 0:
        resolution = np.median(np.diff(np.unique(observed)))
    else:
        resolution = (high - low) or 1.0
    width = resolution * max(1, round((high - low) / _BINS / resolution))
    return np.arange(low - resolution / 2, high + width, width)
