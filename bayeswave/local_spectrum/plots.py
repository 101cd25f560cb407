"""Maps of a local spectrum over time and level."""

from collections.abc import Sequence
from itertools import combinations, islice
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from bayeswave import plotting
from bayeswave.core.typing import Array
from bayeswave.time.series import Series

# A spectrum's map is hatched where the interval's upper end exceeds its lower end by this factor.
_UNSURE_POWER_RATIO = 10
# A coherence's map is hatched where the interval is wider than this, half of the possible range.
_UNSURE_COHERENCE_WIDTH = 1.0
# Unless channels are named, this many are drawn.
_DEFAULT_CHANNELS = 4
# Unless pairs are named, this many are drawn.
_DEFAULT_PAIRS = 3


def spectrum(answer: xr.Dataset, x: Series, channels: Sequence[Any] | None, ax: Any) -> Figure:
    """Draw a panel for each channel's spectrum, with colours on a square-root scale."""
    chosen = x.positions(channels, _DEFAULT_CHANNELS)
    unsure = None
    if "lower" in answer:
        unsure = (answer["upper"] > _UNSURE_POWER_RATIO * answer["lower"]).to_numpy()
    figure, axes = plotting.panels(ax, len(chosen), height=2.6)
    for p, panel in zip(chosen, axes, strict=True):
        _draw_map(panel, answer, x, (p, p), unsure, "power", norm=PowerNorm(0.5))
        panel.set_title(plotting.escape_text(x.names[p]), loc="left")
    _label_panels(axes)
    return figure


def coherence(
    answer: xr.Dataset, x: Series, pairs: Sequence[tuple[Any, Any]] | None, label: str, ax: Any
) -> Figure:
    """Draw a panel for each pair's coherence. A lone channel is paired with itself."""
    default_pairs = list(islice(combinations(x.channels, 2), _DEFAULT_PAIRS))
    if not default_pairs:
        default_pairs = [(x.channels[0], x.channels[0])]
    chosen = [x.positions(pair, 2) for pair in pairs or default_pairs]
    unsure = None
    if "lower" in answer:
        unsure = (answer["upper"] - answer["lower"] > _UNSURE_COHERENCE_WIDTH).to_numpy()
    figure, axes = plotting.panels(ax, len(chosen), height=2.6)
    for (p, q), panel in zip(chosen, axes, strict=True):
        _draw_map(panel, answer, x, (p, q), unsure, label, cmap="RdBu_r", vmin=-1, vmax=1)
        panel.set_title(plotting.escape_text(f"{x.names[p]} with {x.names[q]}"), loc="left")
    _label_panels(axes)
    return figure


def _draw_map(
    panel: Axes,
    answer: xr.Dataset,
    x: Series,
    pair: tuple[int, int],
    unsure: Array | None,
    label: str,
    **style: Any,
) -> None:
    """Map the estimate for one pair of channels. `unsure` has the whole estimate's shape."""
    values = answer["estimate"].to_numpy()[:, :, *pair]
    hatched = None if unsure is None else unsure[:, :, *pair]
    plotting.level_map(panel, x.index, values, label, answer["edge"].to_numpy(), hatched, **style)


def _label_panels(axes: list[Axes]) -> None:
    """Keep the label of time on the last panel only, and explain the shading on the first."""
    for panel in axes[:-1]:
        panel.set_xlabel("")
    axes[0].set_title("hatched: unsure; pale: an end or a gap reaches", loc="right", size="small")
