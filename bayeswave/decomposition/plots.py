"""Pictures of a decomposition."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from bayeswave.core import plotting
from bayeswave.core.timeaxis import describe_span
from bayeswave.decomposition.splitting import centres
from bayeswave.wavelets.filters import get_wavelet

if TYPE_CHECKING:
    from bayeswave.decomposition.fit import DecompositionFit


def components(fit: "DecompositionFit", prob: float, ax: Any) -> Figure:
    """The trend over the data, then the season and the noise."""
    parts, (figure, axes) = fit.components(prob=prob), plotting.panels(ax, 3, height=2.2)
    plotting.observations(axes[0], fit.y.index, fit.y.column)
    plotting.band(axes[0], parts.sel(component="trend"), "trend")
    plotting.band(axes[1], parts.sel(component="seasonal"), None, plotting.GREEN)
    plotting.observations(axes[2], fit.y.index, parts["estimate"].to_numpy()[2], None)
    for one, label in zip(axes, (fit.y.label, "seasonal", "noise"), strict=True):
        one.set_ylabel(plotting.plain(label))
    plotting.label_time(axes[2], fit.y.index)
    plotting.legend(axes[0])
    return figure


def scalogram(fit: "DecompositionFit", prob: float, ax: Any) -> Figure:
    """Energy by period, on a square-root scale so that small peaks show."""
    energy, (figure, (axes,)) = fit.scalogram(prob=prob), plotting.panels(ax)
    if "lower" in energy:
        axes.fill_between(
            energy.level, energy.lower, energy.upper, color=plotting.BLUE, alpha=0.25, lw=0
        )
    axes.plot(energy.level, energy.estimate, "o-", color=plotting.BLUE, ms=4, label="energy")
    peaks = energy["estimate"].sel(level=list(fit.peaks))
    axes.plot(peaks.level, peaks, "^", color=plotting.RED, ms=9, label="peak")
    if fit.split:
        axes.axvline(fit.split, color=plotting.GREY, ls="--", lw=1, label="split: season | trend")
    axes.set_yscale(
        "function", functions=(lambda v: np.sign(v) * np.sqrt(abs(v)), lambda v: v * abs(v))
    )
    spans = [
        describe_span(fit.y.index, period).replace(" ", "\n") for period in energy.period.values
    ]
    axes.set_xticks(energy.level, spans, fontsize="small")
    axes.set(xlabel="period", ylabel="energy", ylim=(0, None))
    plotting.legend(axes)
    return figure


def energy(fit: "DecompositionFit", ax: Any) -> Figure:
    """The squared coefficients, each spread over the rows that it stands for."""
    wavelet, rows, maps = get_wavelet(fit.estimator.wavelet), len(fit.y), []
    for levels, shift in fit._pyramids():
        size, image = 2 * levels[0].shape[1], []
        for level, values in enumerate(levels[:-1], 1):
            spread = np.repeat(np.mean(values**2, axis=0) / 2**level, 2**level)
            start = centres(wavelet, level, size)[0] - 2 ** (level - 1) - shift
            image.append(np.roll(spread, start)[-rows:])
        maps.append(image)
    figure, (axes,) = plotting.panels(ax)
    plotting.level_map(
        axes, fit.y.index, np.mean(maps, axis=0), "energy per row", norm=PowerNorm(0.5)
    )
    if fit.split:
        axes.axhline(fit.split, color="white", ls="--", lw=1)
    return figure
