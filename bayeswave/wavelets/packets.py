"""Undecimated packets on arrays: any nodes of the tree, with any boundary.

A node is (level, band), with bands in order of frequency. The MODWT's detail of level j is the
node (j, 1) and its smooth is (j, 0).
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from typing import TypeAlias

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.wavelets.buffers import output
from bayeswave.wavelets.filters import Wavelet
from bayeswave.wavelets.threads import both, worth_sharing
from bayeswave.wavelets.undecimated import merge, packets_into

Node: TypeAlias = tuple[int, int]


@lru_cache(maxsize=8)
def whole_tree(levels: int) -> tuple[Node, ...]:
    """Every node, level by level."""
    return tuple((level, band) for level in range(1, levels + 1) for band in range(2**level))


def modwt_nodes(levels: int) -> tuple[Node, ...]:
    """The details, finest first, then the smooth."""
    return (*((level, 1) for level in range(1, levels + 1)), (levels, 0))


def period_of(level: Array | int, band: Array | int = 1) -> Array:
    """The period, in time steps, at the middle of a node's band of frequencies."""
    return np.asarray(2.0 ** (np.asarray(level) + 1) / (np.asarray(band) + 0.5))


def children(node: Node) -> tuple[Node, Node]:
    """The low-pass and the high-pass child. An odd band is mirrored in frequency, so they swap."""
    level, band = node
    return (level + 1, 2 * band + band % 2), (level + 1, 2 * band + 1 - band % 2)


def scaled_taps(wavelet: Wavelet) -> tuple[Array, Array]:
    """The taps at the MODWT's scale, which keeps the energy of each level's parent."""
    return wavelet.low / np.sqrt(2), wavelet.high / np.sqrt(2)


def mirrored(rows: Array, length: int) -> Array:
    """The row that stands in for each of `rows` when a series is reflected at both ends."""
    return np.minimum(rows % (2 * length), (-1 - rows) % (2 * length))


def pad(x: Array, before: int, after: int, boundary: str) -> Array:
    """Continue (channel, time) past its ends: mirrored, or for `causal` held at the end values."""
    widths = ((0, 0), (before, after))
    return np.pad(x, widths, "symmetric") if boundary == "reflect" else np.pad(x, widths, "edge")


def periodic_packets(x: Array, wavelet: Wavelet, nodes: Sequence[Node]) -> Array:
    """The nodes as (channel, node, time). Only their ancestors are computed on the way."""
    plan, spares = _plan(tuple(nodes))
    out = output(len(x), len(nodes), x.shape[1])
    source = np.require(x, np.float64, ["C", "W"])
    spare, taps = np.empty((spares, x.shape[1])), scaled_taps(wavelet)

    def run(steps: Array) -> None:
        packets_into(source, *taps, steps, out, spare)

    branches = np.flatnonzero(plan[:, 0] == 2)
    if not spares and len(branches) == 2 and worth_sharing(out.size):
        run(plan[:1])
        both(partial(run, plan[1 : branches[1]]), partial(run, plan[branches[1] :]))
    else:
        run(plan)
    return out


def extended_packets(x: Array, wavelet: Wavelet, nodes: Sequence[Node], boundary: str) -> Array:
    """The nodes at every row, and at the rows after the end whose filters still see the series."""
    reach = wavelet.reach(max(level for level, _ in nodes))
    return periodic_packets(pad(x, reach, reach, boundary), wavelet, nodes)[:, :, reach:]


def windows(rows: Array, shifts: Array, length: int) -> Array:
    """`length` columns of each node of (channel, node, time), from its shift on, wrapping round."""
    if not shifts.any():
        return rows[:, :, :length]
    out = np.empty((*rows.shape[:2], length))
    for node, shift in enumerate(shifts % rows.shape[2]):
        head = min(length, rows.shape[2] - shift)
        out[:, node, :head] = rows[:, node, shift : shift + head]
        out[:, node, head:] = rows[:, node, : length - head]
    return out


def uncovered(nodes: Sequence[Node]) -> Node | None:
    """A band of frequencies that none of the nodes holds, if there is one."""
    present, above = set(nodes), _ancestors(nodes)

    def search(node: Node) -> Node | None:
        if node in present:
            return None
        if node not in above:
            return node
        low, high = children(node)
        return search(low) or search(high)

    return search((0, 0))


def rebuild(rows: Mapping[Node, Array], wavelet: Wavelet) -> Array:
    """Invert periodic packets of one channel, from the deepest nodes that cover each band."""
    above, taps = _ancestors(list(rows)), scaled_taps(wavelet)

    def build(node: Node) -> Array | None:
        if node in above:
            low, high = map(build, children(node))
            if low is not None and high is not None:
                out = np.empty(len(low))
                merge(low, high, *taps, 2 ** node[0], out)
                return out
        return np.array(rows[node], dtype=np.float64) if node in rows else None

    series = build((0, 0))
    assert series is not None, "the caller checks the cover"
    return series


def impulse_responses(wavelet: Wavelet, nodes: Sequence[Node]) -> Array:
    """Each node's weights on the present row, the one before, and so on."""
    impulse = np.zeros((1, wavelet.reach(max(level for level, _ in nodes)) + 1))
    impulse[0, 0] = 1
    return periodic_packets(impulse, wavelet, nodes)[0]


@lru_cache(maxsize=32)
def delays(wavelet: Wavelet, nodes: tuple[Node, ...]) -> Array:
    """How many rows each node lags the series: the centre of its filter's energy, rounded up."""
    found = []
    for start in range(0, len(nodes), 256):
        energy = impulse_responses(wavelet, nodes[start : start + 256]) ** 2
        found.append(energy @ np.arange(energy.shape[1]) / energy.sum(axis=1))
    shifts = np.floor(np.concatenate(found) + 0.5 + 1e-6).astype(np.int64)
    shifts.flags.writeable = False
    return shifts


def _ancestors(nodes: Sequence[Node]) -> set[Node]:
    found: set[Node] = set()
    for level, band in nodes:
        while level > 0 and (level - 1, band // 2) not in found:
            level, band = level - 1, band // 2
            found.add((level, band))
    return found


@lru_cache(maxsize=32)
def _plan(nodes: tuple[Node, ...]) -> tuple[Array, int]:
    """The splits for `packets_into`, depth first, so that two spare rows a level suffice."""
    wanted = {node: slot for slot, node in enumerate(nodes)}
    above = _ancestors(nodes)
    plan, spares = [], 0
    stack = [((0, 0), -1)]
    while stack:
        node, slot = stack.pop()
        pair = children(node)
        slots = [wanted.get(child, -2 - 2 * node[0] - side) for side, child in enumerate(pair)]
        spares = max(spares, -1 - min(slots))
        plan.append((2 ** node[0], slot, *slots))
        stack += [(child, at) for child, at in zip(pair, slots, strict=True) if child in above]
    return np.array(plan), spares
