"""The candidate packets of a regression: their depth, their labels and their values.

A candidate is one node (level, band) of the non-decimated wavelet packet transform of a source
series, in one of two phases. A "trailing" packet ends at the row that it predicts, and a "centred"
one is centred on that row. A source is an input, or a series derived from the inputs.

A long reference has too many values of its packets to hold in memory, so they are computed for one
stretch of rows at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.core.limits import check_memory
from bayeswave.core.typing import Array
from bayeswave.packet_regression.records import Inputs, Records
from bayeswave.wavelets.filters import WaveletLike, get_wavelet
from bayeswave.wavelets.packets import (
    delays,
    period_of,
    reflected_rows,
    shifted_windows,
    whole_tree,
)
from bayeswave.wavelets.transforms import nwpt

# The columns of one stretch hold about this many values, which take 16 MB.
_VALUES_PER_STRETCH = 2_000_000
# However many columns there are, a stretch has this many rows, since each has a fixed overhead.
_MIN_STRETCH_ROWS = 256


def choose_depth(
    levels: int | None, wavelet: WaveletLike, records: Records, default: int, margin: int = 0
) -> int:
    """The number of levels of packets.

    If x holds coefficients, it is their depth. Otherwise it is `levels`, if the user gave that. If
    not, it is the `default`, reduced if need be to `margin` levels less than the deepest whose
    filter fits in the campaign.
    """
    if records.inputs.labels is not None:
        return max(level for level, _ in records.inputs.labels.nodes)
    if levels is None:
        campaign_rows = int(np.ptp(records.rows)) + 1
        return max(1, min(default, get_wavelet(wavelet).depth(campaign_rows) - margin))
    rows = len(records.y)
    deepest = rows.bit_length() - 1
    if levels > deepest:
        raise InputError(
            f"levels={levels} is too deep for the {rows} rows of x, which allow at most "
            f"{deepest}. Lower it, or give more rows."
        )
    return levels


@dataclass(frozen=True)
class PacketCandidates:
    """Every node down to `levels`, in each of the `phases`, of each source.

    If the inputs are coefficients already, those are the candidates and nothing is transformed.

    Attributes
    ----------
    causal
        Whether a source is extended before its first row without the use of later rows. It then
        holds its first value there. Otherwise it is reflected at both ends.
    backcast
        The sources' `ar1_parameters`, over (2, source). If they are given, a causal source is
        extended by its AR(1) expectation, which decays from the first value to the mean.
    """

    wavelet: WaveletLike
    levels: int
    causal: bool
    phases: tuple[str, ...]
    backcast: Array | None = None

    def table(self, inputs: Inputs, source_names: list[str]) -> pd.DataFrame:
        """Each candidate's source, phase, level, band and period, in the order of their values."""
        if inputs.labels is not None:
            table = inputs.labels.table()
            table.insert(1, "phase", "centred" if inputs.labels.align else "trailing")
            return table
        labels = [
            (source, phase, level, band)
            for source in source_names
            for phase in self.phases
            for level, band in whole_tree(self.levels)
        ]
        table = pd.DataFrame(labels, columns=["source", "phase", "level", "band"])
        return table.assign(period=period_of(table["level"].to_numpy(), table["band"].to_numpy()))

    def in_stretches(
        self, inputs: Inputs, sources: Array, rows: slice, other_columns: int = 0
    ) -> Iterator[tuple[slice, Array]]:
        """Yield each stretch of `rows`, and the candidates' values over (source, packet, row).

        `sources` is over (source, row) and has no gaps. The stretches are short enough to leave
        memory for so many `other_columns` beside the packets.
        """
        are_coefficients = inputs.labels is not None
        if are_coefficients:
            per_source, reach = 1, 0
        else:
            per_source = len(self.phases) * len(whole_tree(self.levels))
            reach = get_wavelet(self.wavelet).reach(self.levels)
        for stretch in _stretches(rows, other_columns + len(sources) * per_source, reach):
            if are_coefficients:
                yield stretch, sources[:, None, stretch]
            elif per_source == 0:  # the pilot compares designs without packets
                yield stretch, np.empty((len(sources), 0, stretch.stop - stretch.start))
            else:
                packets = self._transform(sources, stretch)
                yield stretch, packets.reshape(len(sources), per_source, -1)

    def _transform(self, sources: Array, stretch: slice) -> Array:
        """The packets over (source, phase, node, row), from the stretch and its margins alone."""
        wavelet = get_wavelet(self.wavelet)
        reach = wavelet.reach(self.levels)
        padded = self._extended(sources, np.arange(stretch.start - reach, stretch.stop + reach))
        packets = nwpt(padded.T, wavelet.spec, self.levels).transpose("channel", ...).to_numpy()

        nodes = whole_tree(self.levels)
        shifts = {"trailing": np.zeros(len(nodes), dtype=int), "centred": delays(wavelet, nodes)}
        length = stretch.stop - stretch.start
        by_phase = [
            shifted_windows(packets, reach + shifts[phase], length) for phase in self.phases
        ]
        return np.stack(by_phase, axis=1)

    def _extended(self, sources: Array, rows: Array) -> Array:
        """The sources at these `rows`, which may lie beyond either end."""
        length = sources.shape[1]
        if not self.causal:
            return sources[:, reflected_rows(rows, length)]
        extended = sources[:, np.clip(rows, 0, length - 1)]
        if self.backcast is not None:
            mean, correlation = self.backcast[..., None]
            before_start = rows < 0
            decay = correlation ** -rows[before_start]
            extended[:, before_start] = mean + (sources[:, :1] - mean) * decay
        return extended


def packet_names(table: pd.DataFrame) -> Array:
    """A name such as ``x[3,1].centred`` for each candidate in the `table`."""
    names = [
        f"{packet.source}[{packet.level},{packet.band}].{packet.phase}"
        for packet in table.itertuples()
    ]
    return np.array(names, dtype=str)


def _stretches(rows: slice, columns: int, reach: int) -> Iterator[slice]:
    """Cut `rows` into stretches whose `columns` fit in memory.

    Each is transformed with a margin of `reach` rows on either side. It is at least as long as its
    two margins, so that they at most double the work.
    """
    length = max(_VALUES_PER_STRETCH // columns, 2 * reach, _MIN_STRETCH_ROWS)
    check_memory(4 * columns * (length + 2 * reach), f"{columns:,} packets", "Lower levels")
    for start in range(rows.start, rows.stop, length):
        yield slice(start, min(start + length, rows.stop))
