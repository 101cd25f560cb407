"""Pictures of a packet or sector regression."""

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


def prediction(answer: xr.Dataset, y: Series | None, shown: slice, label: str, ax: Any) -> Figure:
    """The predicted target with its band, over what was observed."""
    answer = answer.isel(time=shown)
    figure, (axes,) = plotting.panels(ax)
    plotting.band(axes, answer, "predicted")
    if y is not None:
        plotting.observations(axes, answer.indexes["time"], y.column[shown])
    plotting.label_time(axes, answer.indexes["time"])
    axes.set_ylabel(plotting.plain(label))
    plotting.legend(axes)
    return figure


def inclusion(packets: xr.Dataset, index: pd.Index, ax: Any) -> Figure:
    """A tile for each level and band, shaded by the chance that any of its packets is in."""
    levels = int(packets["level"].max())
    chance = np.zeros((levels, 2**levels))
    used = packets["draws"].to_numpy() != 0
    nodes = np.column_stack([packets["level"], packets["band"]])
    for level, band in np.unique(nodes[packets["inclusion"].to_numpy() > 0], axis=0):
        width, inside = 2 ** (levels - level), (nodes == (level, band)).all(axis=1)
        chance[level - 1, band * width : (band + 1) * width] = used[..., inside].any(axis=2).mean()
    figure, (axes,) = plotting.panels(ax)
    size, unit = time_unit(index)
    edges = np.linspace(0, 0.5 / size, 2**levels + 1)
    mesh = axes.pcolormesh(edges, np.arange(levels + 1) + 0.5, chance, cmap="Blues", vmin=0, vmax=1)
    for level in range(1, min(levels, 6) + 1):
        axes.vlines(edges[:: 2 ** (levels - level)], level - 0.5, level + 0.5, "0.8", lw=0.4)
    axes.hlines(np.arange(levels) + 0.5, 0, edges[-1], "0.8", lw=0.4)
    spans = [describe_span(index, 2**level) for level in range(1, levels + 1)]
    axes.set_yticks(range(1, levels + 1), spans)
    axes.set(xlabel=f"frequency (cycles per {unit[:-1]})", ylabel="time scale")
    figure.colorbar(mesh, ax=axes, label="inclusion probability")
    return figure


def waveforms(packets: xr.Dataset, wavelet: WaveletLike, index: pd.Index, ax: Any) -> Figure:
    """Each packet's weights, with the sign of its effect, around the row that it predicts."""
    figure, (axes,) = plotting.panels(ax)
    size, unit = time_unit(index)
    labels = []
    for place in range(packets.sizes["packet"]):
        packet = packets.isel(packet=place)
        wave = waveform(int(packet["level"]), int(packet["band"]), wavelet)
        newest = wave.attrs["delay"] if packet["phase"] == "centred" else 0
        heights = 0.4 * (np.sign(packet["effect"].item()) or 1) * wave / np.abs(wave).max()
        edges = (newest + 0.5 - np.arange(len(wave) + 1)) * size
        axes.stairs(heights - place, edges, baseline=-place, fill=True, color=plotting.BLUE)
        axes.axhline(-place, color="0.8", lw=0.6, zorder=0)
        chance = f"\nP = {packet['inclusion']:.2f}" if "inclusion" in packets else ""
        labels.append(plotting.plain(packet["packet"].item() + chance))
    axes.axvline(0, color=plotting.GREY, lw=0.8, ls=":")
    axes.set_yticks(-np.arange(len(labels)), labels, fontsize="small")
    axes.set(xlabel=f"{unit} from the predicted time", ylim=(0.4 - max(len(labels), 1), 0.6))
    return figure


def distribution(paths: Array, seen: Array, quantity: str, label: str, ax: Any) -> Figure:
    """Histograms of predicted paths over (path, time), over the histogram of what was `seen`."""
    seen = seen[~np.isnan(seen)]
    edges = _bin_edges(seen, *np.quantile(paths, [0.0005, 0.9995]))
    heights = np.array([np.histogram(path, edges, density=True)[0] for path in paths])
    figure, (axes,) = plotting.panels(ax)
    axes.hist(seen, edges.tolist(), density=True, color="0.82", label=label)
    lower, middle, upper = np.quantile(heights, [0.05, 0.5, 0.95], axis=0)
    axes.stairs(upper, edges, baseline=lower, fill=True, color=plotting.BLUE, alpha=0.3)
    axes.stairs(middle, edges, color=plotting.BLUE, lw=1.3, label="predicted")
    axes.set(xlabel=plotting.plain(quantity), ylabel="density")
    plotting.legend(axes)
    return figure


def _bin_edges(seen: Any, low: float, high: float) -> Any:
    """About 20 bins, each a whole number of the instrument's steps wide, so that none aliases."""
    low, high = min(low, seen.min()), max(high, seen.max())
    step = np.median(np.diff(np.unique(seen))) if np.ptp(seen) > 0 else high - low or 1.0
    width = step * max(1, round((high - low) / 20 / step))
    return np.arange(low - step / 2, high + width, width)
