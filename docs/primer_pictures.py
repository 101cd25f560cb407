"""The pictures of the primer. `pictures.py` saves them."""

import matplotlib.pyplot as plt
import numpy as np
import pywt
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import bayeswave as bw
from bayeswave.plotting import BLUE, GREY, RED


def wavelets() -> Figure:
    """The weights of two wavelets at three levels."""
    figure, axes = plt.subplots(2, 3, figsize=(9, 3.6), sharex="row", layout="constrained")
    for row, name in zip(axes, ("haar", "sym4"), strict=True):
        for panel, level in zip(row, (1, 2, 3), strict=True):
            weights = bw.waveform(level, 1, name)
            panel.vlines(weights.lag, 0, weights, color=BLUE, lw=2)
            panel.axhline(0, color=GREY, lw=0.6)
            panel.set(title=f"{name}, level {level}", ylim=(-0.65, 0.65))
        row[0].set_ylabel("weight")
    figure.supxlabel("lag (rows)", fontsize="medium")
    return figure


def levels() -> Figure:
    """Three weeks of wind, and the parts of it that each level holds."""
    speed = bw.datasets.nyc_wind().JFK_speed.interpolate()["2013-07-01":"2013-07-21"]
    parts = bw.mra(speed, "sym4", levels=5, boundary="reflect")
    curves = {"speed": speed}
    for level in range(1, 6):
        curves[f"level {level}\n{2**level} to {2 ** (level + 1)} h"] = parts.detail.sel(level=level)
    curves["smooth"] = parts.smooth
    figure, axes = plt.subplots(7, figsize=(9, 6.5), sharex=True, layout="constrained")
    for panel, (label, values) in zip(axes, curves.items(), strict=True):
        is_detail = label.startswith("level")
        panel.plot(speed.index, values, color=BLUE if is_detail else GREY, lw=1)
        panel.set_ylim((-3, 3) if is_detail else (0, 13))
        panel.set_ylabel(label, rotation=0, ha="right", va="center")
    axes[0].set_title("Hourly wind speed at JFK airport, m/s")
    figure.autofmt_xdate()
    return figure


def tilings() -> Figure:
    """The stretch of time and the band of frequencies to which each coefficient belongs."""
    rows = 16
    octaves = [(0, 1 / 16, 8), (1 / 16, 1 / 8, 8), (1 / 8, 1 / 4, 4), (1 / 4, 1 / 2, 2)]
    # Each band is its lowest and highest frequency, and the rows between its coefficients.
    transforms = {
        "DWT": octaves,
        "MODWT": [(low, high, 1) for low, high, _ in octaves],
        "NWPT, level 3": [(band / 16, (band + 1) / 16, 1) for band in range(8)],
    }
    figure, axes = plt.subplots(1, 3, figsize=(9, 3), sharey=True, layout="constrained")
    for panel, (title, bands) in zip(axes, transforms.items(), strict=True):
        for low, high, step in bands:
            for start in range(0, rows, step):
                panel.add_patch(Rectangle((start, low), step, high - low, fill=False, ec=BLUE))
        panel.set(title=title, xlim=(0, rows), ylim=(0, 0.5), xlabel="time (rows)")
    axes[0].set_ylabel("frequency (cycles a row)")
    return figure


def sparsity() -> Figure:
    """A noisy signal with jumps, its coefficients, and the posterior under a sparse prior."""
    truth = pywt.data.demo_signal("Piece-Regular", 512)
    truth *= 5 / truth.std()
    y = truth + np.random.default_rng(0).normal(size=len(truth))
    signal = bw.Shrinkage().fit(y, seed=0).signal()
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
    axes[0].plot(y, ".", color=GREY, ms=2)
    axes[0].set(title="A signal in noise of sd 1", xlabel="row")
    for values, colour, label in ((truth, BLUE, "signal"), (y - truth, RED, "noise")):
        coefficients = bw.dwt(values, "sym4")
        sizes = np.abs(coefficients[coefficients.kind == "detail"].to_numpy())
        axes[1].plot(np.sort(sizes)[::-1], color=colour, label=label)
    axes[1].set(title="Their coefficients, largest first", xlabel="rank", ylabel="size")
    axes[1].set_ylim(0, 12)
    axes[1].legend(frameon=False)
    axes[2].fill_between(signal.time, signal.lower, signal.upper, color=BLUE, alpha=0.3, lw=0)
    axes[2].plot(signal.estimate, color=BLUE, lw=1)
    axes[2].set(title="Posterior mean and 90% band", xlabel="row", ylim=axes[0].get_ylim())
    return figure


PICTURES = {f"primer-{draw.__name__}": draw for draw in (wavelets, levels, tilings, sparsity)}
