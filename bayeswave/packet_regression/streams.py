"""From series with gaps to packets at any stretch of rows."""

from collections.abc import Sequence

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.wavelets.filters import Wavelet
from bayeswave.wavelets.packets import delays, mirrored, whole_tree, windows
from bayeswave.wavelets.transforms import nwpt


def memory(streams: Array) -> Array:
    """The mean and the lag-one correlation of each row of (stream, time), as (2, stream)."""
    found = np.zeros((2, len(streams)))
    for i, stream in enumerate(streams):
        if not np.isnan(stream).all():
            found[0, i] = np.nanmean(stream)
            found[1, i] = np.clip(lag_one(stream), 0, 0.999)
    return found


def lag_one(values: Array) -> float:
    """The correlation of neighbouring values, over the pairs without a gap."""
    centred = values - np.nanmean(values)
    products = centred[1:] * centred[:-1]
    if np.isnan(products).all() or not np.nanvar(values) > 0:
        return 0.0
    return float(np.nanmean(products) / np.nanvar(values))


def memory_in_rows(values: Array, longest: int) -> int:
    """The first lag, up to the `longest`, at which the autocorrelation is under 1 / e."""
    centred = values - np.nanmean(values)
    for lag in range(1, min(longest, len(values))):
        products = centred[lag:] * centred[:-lag]
        if not np.isnan(products).all() and np.nanmean(products) <= np.nanvar(values) / np.e:
            return lag
    return longest


def spacing(values: Array) -> float:
    """The mean number of rows from one measurement to the next, without the rare outages."""
    steps = np.diff(np.flatnonzero(~np.isnan(values)))
    return float(np.minimum(steps, np.quantile(steps, 0.95)).mean()) if len(steps) else 1.0


def successive(values: Array) -> Array:
    """The series, or if it is sparse its measurements alone, so that they are neighbours."""
    return values if spacing(values) == 1 else values[~np.isnan(values)]


def bridge(stream: Array, mean: float, correlation: float, causal: bool) -> tuple[Array, Array]:
    """Fill gaps with their expectation under an AR(1), and give the share of variance left.

    With `causal`, only the last value before the gap is used.
    """
    gaps, seen = np.flatnonzero(np.isnan(stream)), np.flatnonzero(~np.isnan(stream))
    filled, unknown = stream.copy(), np.zeros(len(stream))
    at = np.concatenate([[-np.inf], seen, [np.inf]])
    known = np.concatenate([[0], stream[seen] - mean, [0]])
    after = np.searchsorted(at, gaps)
    back = correlation ** (gaps - at[after - 1])
    ahead = np.zeros(len(gaps)) if causal else correlation ** (at[after] - gaps)
    both = 1 - (back * ahead) ** 2
    pull = back * (1 - ahead**2) * known[after - 1] + ahead * (1 - back**2) * known[after]
    filled[gaps] = mean + pull / both
    unknown[gaps] = (1 - back**2) * (1 - ahead**2) / both
    return filled, unknown


def packets_at(
    streams: Array,
    rows: slice,
    wavelet: Wavelet,
    levels: int,
    phases: Sequence[str],
    causal: bool,
    fading: Array | None = None,
) -> Array:
    """(stream, phase, node, row) for a stretch of rows, from that stretch and its margins alone.

    A "trailing" packet ends at its row, and a "centred" one is centred on it. Before the start a
    causal stream holds its first value; or that fades to the mean, given each stream's `memory`.
    """
    reach, length, nodes = wavelet.reach(levels), streams.shape[1], whole_tree(levels)
    at = np.arange(rows.start - reach, rows.stop + reach)
    padded = streams[:, np.clip(at, 0, length - 1) if causal else mirrored(at, length)]
    if causal and fading is not None:
        mean, kept = fading[..., None]
        padded[:, at < 0] = mean + (streams[:, :1] - mean) * kept ** -at[at < 0]
    packets = nwpt(padded.T, wavelet.spec, levels).transpose("channel", ...).to_numpy()
    shifts = {"trailing": np.zeros(len(nodes), dtype=int), "centred": delays(wavelet, nodes)}
    count = rows.stop - rows.start
    return np.stack([windows(packets, reach + shifts[phase], count) for phase in phases], axis=1)


def sector_of(direction: Array, sectors: int, first_edge: float = 0.0) -> Array:
    """Each direction's sector, from 0, or -1 where it is missing."""
    turned = (np.nan_to_num(direction) - first_edge) % 360
    return np.where(np.isnan(direction), -1, (turned * sectors // 360) % sectors).astype(int)
