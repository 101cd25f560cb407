"""Maps of a local spectrum over time and level."""

from collections.abc import Sequence
from itertools import combinations, islice
from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from bayeswave.core import plotting

if TYPE_CHECKING:
    from bayeswave.local_spectrum.fit import SpectrumFit


def spectrum(fit: "SpectrumFit", channels: Sequence[Any] | None, ax: Any) -> Figure:
    """A panel for each channel, on a square-root scale."""
    chosen, values = fit.x.positions(channels, 4), fit.spectrum()["estimate"].to_numpy()
    figure, axes = plotting.panels(ax, len(chosen), height=2.6)
    for p, one in zip(chosen, axes, strict=True):
        plotting.level_map(one, fit.x.index, values[:, :, p, p], "power", norm=PowerNorm(0.5))
        one.set_title(plotting.plain(fit.x.names[p]), loc="left")
    return _time_once(figure, axes)


def coherence(
    fit: "SpectrumFit", pairs: Sequence[tuple[Any, Any]] | None, partial: bool, ax: Any
) -> Figure:
    """A panel for each pair of channels."""
    usual = list(islice(combinations(fit.x.channels, 2), 3)) or [2 * fit.x.channels]
    chosen = [fit.x.positions(pair, 2) for pair in pairs or usual]
    values = (fit.partial_coherence() if partial else fit.coherence())["estimate"].to_numpy()
    figure, axes = plotting.panels(ax, len(chosen), height=2.6)
    for (p, q), one in zip(chosen, axes, strict=True):
        label = "partial coherence" if partial else "coherence"
        plotting.level_map(
            one, fit.x.index, values[:, :, p, q], label, cmap="RdBu_r", vmin=-1, vmax=1
        )
        one.set_title(plotting.plain(f"{fit.x.names[p]} with {fit.x.names[q]}"), loc="left")
    return _time_once(figure, axes)


def _time_once(figure: Figure, axes: list[Axes]) -> Figure:
    for one in axes[:-1]:
        one.set_xlabel("")
    return figure
