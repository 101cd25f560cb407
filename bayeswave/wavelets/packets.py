"""Undecimated wavelet packets on plain arrays, for any nodes of the tree and any boundary.

A node is a pair (level, band). Level j divides the frequencies from 0 to 1/2 cycle a row into 2^j
equal bands, which are numbered from 0 in order of frequency. The series itself is the root (0, 0).
The MODWT's detail of level j is the node (j, 1), and its smooth is (j, 0).
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from typing import TypeAlias

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.wavelets.buffers import empty_output
from bayeswave.wavelets.filters import WaveletFilters
from bayeswave.wavelets.threads import run_in_two_threads, worth_two_threads
from bayeswave.wavelets.undecimated import merge, packets_into

Node: TypeAlias = tuple[int, int]

_ROOT: Node = (0, 0)
# The slot by which `packets_into` refers to the series itself.
_SERIES_SLOT = -1
# `delays` holds the impulse responses of at most this many nodes in memory at a time.
_NODES_PER_BATCH = 256
# A delay of exactly half a row, such as Haar's, must round up whatever its rounding error.
_TIE_TOLERANCE = 1e-6


@lru_cache(maxsize=8)
def whole_tree(levels: int) -> tuple[Node, ...]:
    """Every node below the root, ordered by level and then by band."""
    return tuple((level, band) for level in range(1, levels + 1) for band in range(2**level))


def modwt_nodes(levels: int) -> tuple[Node, ...]:
    """The nodes of the MODWT: the details, finest first, and then the smooth."""
    return (*((level, 1) for level in range(1, levels + 1)), (levels, 0))


def period_of(level: Array | int, band: Array | int = 1) -> Array:
    """The period, in time steps, at the middle of a node's band of frequencies."""
    return np.asarray(2.0 ** (np.asarray(level) + 1) / (np.asarray(band) + 0.5))


def _children(node: Node) -> tuple[Node, Node]:
    """The low-pass and the high-pass child of a node.

    An odd band is mirrored in frequency, so its low-pass child is the higher of the two bands.
    """
    level, band = node
    lower, upper = (level + 1, 2 * band), (level + 1, 2 * band + 1)
    return (upper, lower) if band % 2 else (lower, upper)


def scaled_taps(wavelet: WaveletFilters) -> tuple[Array, Array]:
    """The low-pass and high-pass taps divided by sqrt(2).

    With these taps the energies of a node's two undecimated children add up to its own.
    """
    return wavelet.low / np.sqrt(2), wavelet.high / np.sqrt(2)


def reflected_rows(rows: Array, length: int) -> Array:
    """Map positions, which may lie outside a series, to its rows by reflection at both ends."""
    return np.minimum(rows % (2 * length), (-1 - rows) % (2 * length))


def pad_ends(x: Array, before: int, after: int, boundary: str) -> Array:
    """Extend values over (channel, time) by `before` and `after` rows.

    The boundary "reflect" mirrors the series. Any other repeats its first and last values.
    """
    widths = ((0, 0), (before, after))
    return np.pad(x, widths, "symmetric") if boundary == "reflect" else np.pad(x, widths, "edge")


def periodic_packets(x: Array, wavelet: WaveletFilters, nodes: Sequence[Node]) -> Array:
    """The packets of (channel, time) with a periodic boundary, over (channel, node, time).

    Only the ancestors of the `nodes` are split, so a few deep packets are cheap to compute.
    """
    plan, workspace_slots = _plan_splits(tuple(nodes))
    out = empty_output(len(x), len(nodes), x.shape[1])
    source = np.require(x, np.float64, ["C", "W"])
    workspace = np.empty((workspace_slots, x.shape[1]))
    taps = scaled_taps(wavelet)

    def run(splits: Array) -> None:
        packets_into(source, *taps, splits, out, workspace)

    # A split with step 2 begins the subtree of a node of level 1. The two subtrees can run in two
    # threads, unless they would share the workspace.
    subtree_starts = np.flatnonzero(plan[:, 0] == 2)
    if not workspace_slots and len(subtree_starts) == 2 and worth_two_threads(out.size):
        second = subtree_starts[1]
        run(plan[:1])
        run_in_two_threads(partial(run, plan[1:second]), partial(run, plan[second:]))
    else:
        run(plan)
    return out


def extended_packets(
    x: Array, wavelet: WaveletFilters, nodes: Sequence[Node], boundary: str
) -> Array:
    """The packets with the boundary "reflect" or "causal", over (channel, node, time).

    Time runs on past the end for as long as the deepest filter still overlaps the series.
    """
    reach = _deepest_reach(wavelet, nodes)
    return periodic_packets(pad_ends(x, reach, reach, boundary), wavelet, nodes)[:, :, reach:]


def shifted_windows(coefficients: Array, shifts: Array, length: int) -> Array:
    """Take `length` times from each node of (channel, node, time), starting at the node's shift.

    A window wraps around at the end. If all shifts are zero, the result is a view and not a copy.
    """
    if not shifts.any():
        return coefficients[:, :, :length]
    out = np.empty((*coefficients.shape[:2], length))
    for node, shift in enumerate(shifts % coefficients.shape[2]):
        unwrapped = min(length, coefficients.shape[2] - shift)
        out[:, node, :unwrapped] = coefficients[:, node, shift : shift + unwrapped]
        out[:, node, unwrapped:] = coefficients[:, node, : length - unwrapped]
    return out


def uncovered_band(nodes: Sequence[Node]) -> Node | None:
    """Find a band of frequencies that none of the nodes covers, or None if all are covered."""
    present = set(nodes)
    ancestors = _ancestors(nodes)

    def search(node: Node) -> Node | None:
        if node in present:
            return None
        if node not in ancestors:
            return node
        low, high = _children(node)
        return search(low) or search(high)

    return search(_ROOT)


def invert_packets(packets: Mapping[Node, Array], wavelet: WaveletFilters) -> Array:
    """Rebuild one channel from periodic packets, which must cover all frequencies.

    A node's own coefficients are used only if its descendants do not cover its band.
    """
    ancestors = _ancestors(list(packets))
    taps = scaled_taps(wavelet)

    def rebuild(node: Node) -> Array | None:
        if node in ancestors:
            low, high = map(rebuild, _children(node))
            if low is not None and high is not None:
                level, _ = node
                out = np.empty(len(low))
                merge(low, high, *taps, 2**level, out)
                return out
        return np.array(packets[node], dtype=np.float64) if node in packets else None

    series = rebuild(_ROOT)
    assert series is not None, "the caller checks the cover"
    return series


def impulse_responses(wavelet: WaveletFilters, nodes: Sequence[Node]) -> Array:
    """The filter of each node over (node, lag): the weight that it gives to x[t - lag]."""
    impulse = np.zeros((1, _deepest_reach(wavelet, nodes) + 1))
    impulse[0, 0] = 1
    return periodic_packets(impulse, wavelet, nodes)[0]


@lru_cache(maxsize=32)
def delays(wavelet: WaveletFilters, nodes: tuple[Node, ...]) -> Array:
    """The number of rows by which each node lags the series.

    This is the centre of the energy of the node's filter, to the nearest row. A half rounds up.
    """
    centres = []
    for start in range(0, len(nodes), _NODES_PER_BATCH):
        energy = impulse_responses(wavelet, nodes[start : start + _NODES_PER_BATCH]) ** 2
        centres.append(energy @ np.arange(energy.shape[1]) / energy.sum(axis=1))
    shifts = np.floor(np.concatenate(centres) + 0.5 + _TIE_TOLERANCE).astype(np.int64)
    shifts.flags.writeable = False  # the cache hands the same array to every caller
    return shifts


def _deepest_reach(wavelet: WaveletFilters, nodes: Sequence[Node]) -> int:
    """The number of earlier rows on which the deepest of the nodes depends."""
    return wavelet.reach(max(level for level, _ in nodes))


def _ancestors(nodes: Sequence[Node]) -> set[Node]:
    """The nodes that must be split to reach the given ones, including the root."""
    ancestors: set[Node] = set()
    for level, band in nodes:
        while level > 0 and (level - 1, band // 2) not in ancestors:
            level, band = level - 1, band // 2
            ancestors.add((level, band))
    return ancestors


@lru_cache(maxsize=32)
def _plan_splits(nodes: tuple[Node, ...]) -> tuple[Array, int]:
    """The plan by which `packets_into` computes the nodes, and how many workspace slots it uses.

    A child that is not among the `nodes` is stored in the workspace. The tree is visited depth
    first, so two workspace slots for each level suffice.
    """
    output_slots = {node: slot for slot, node in enumerate(nodes)}
    ancestors = _ancestors(nodes)
    plan = []
    workspace_slots = 0
    stack = [(_ROOT, _SERIES_SLOT)]
    while stack:
        parent, parent_slot = stack.pop()
        level, _ = parent
        child_slots = []
        for side, child in enumerate(_children(parent)):
            if child in output_slots:
                slot = output_slots[child]
            else:
                position = 2 * level + side
                slot = -2 - position
                workspace_slots = max(workspace_slots, position + 1)
            child_slots.append(slot)
            if child in ancestors:
                stack.append((child, slot))
        plan.append((2**level, parent_slot, *child_slots))
    return np.array(plan), workspace_slots
