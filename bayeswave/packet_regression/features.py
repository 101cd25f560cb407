"""The columns of the Bayesian regression: smooth terms, the inputs, and their packets."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.core.limits import check_memory
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.packet_regression.records import Inputs, Records
from bayeswave.packet_regression.streams import bridge, memory, packets_at
from bayeswave.packet_regression.terms import Calendar, Surface, harmonics_of, running_mean
from bayeswave.time.axis import is_dated
from bayeswave.time.years import year_fractions
from bayeswave.wavelets.filters import WaveletLike, get_wavelet
from bayeswave.wavelets.packets import period_of, whole_tree

_BLOCK_FLOATS = 2_000_000


class Columns(Protocol):
    """A method's way from inputs to the columns of its regression."""

    def blocks(self, inputs: Inputs, rows: slice) -> Iterator[tuple[slice, Array, Array]]:
        """Yield stretches of rows, their (column, row) values, and what gaps leave unknown.

        That is over (2, row): a share of the variance of the inputs, and of the direction.
        """

    def packet_table(self, inputs: Inputs) -> pd.DataFrame:
        """The labels of the packets, which are the last columns."""

    def turning(self, inputs: Inputs) -> slice:
        """The columns that rest on the direction."""


def choose_depth(
    levels: int | None, wavelet: WaveletLike, records: Records, usual: int, spare: int = 0
) -> int:
    """The depth asked for, or else `usual` if the training rows allow `spare` levels more."""
    if records.inputs.labels is not None:
        return max(level for level, _ in records.inputs.labels.nodes)
    rows = len(records.y)
    deepest, span = rows.bit_length() - 1, int(np.ptp(records.rows)) + 1
    if levels is None:
        return max(1, min(usual, get_wavelet(wavelet).depth(span) - spare))
    if levels > deepest:
        raise InputError(
            f"levels={levels} is too deep for the {rows} rows of x, which allow at most "
            f"{deepest}. Lower it, or give more rows."
        )
    return levels


def stretches(rows: slice, columns: int, reach: int) -> Iterator[slice]:
    """Cut rows into stretches whose columns fit in a few megabytes."""
    size = max(_BLOCK_FLOATS // columns, 2 * reach, 256)
    check_memory(4 * columns * (size + 2 * reach), f"{columns:,} packets", "Lower levels")
    for start in range(rows.start, rows.stop, size):
        yield slice(start, min(start + size, rows.stop))


def training_columns(design: Columns, records: Records) -> Array:
    """(column, row) at the rows that the regression is trained on."""
    rows = records.rows
    parts: list[Array] = []
    for stretch, block, _ in design.blocks(records.inputs, slice(rows[0], rows[-1] + 1)):
        if not parts:
            what = f"{len(block):,} packets of {len(rows):,} rows"
            check_memory(3 * len(block) * len(rows), what, "Lower levels, or train on fewer rows")
        parts.append(
            block[:, rows[(rows >= stretch.start) & (rows < stretch.stop)] - stretch.start]
        )
    return np.ascontiguousarray(np.concatenate(parts, axis=1))


@dataclass(frozen=True)
class Packets:
    """Which packets a method takes of its sources, unless the inputs are coefficients already.

    `fading` is as in `packets_at`.
    """

    wavelet: WaveletLike
    levels: int
    causal: bool
    phases: tuple[str, ...]
    fading: Array | None = None

    def table(self, inputs: Inputs, sources: list[str]) -> pd.DataFrame:
        """Their labels, in the order of `in_stretches`."""
        if inputs.labels is None:
            return _label_packets(sources, self.phases, self.levels)
        table = inputs.labels.table()
        table.insert(1, "phase", "centred" if inputs.labels.align else "trailing")
        return table

    def in_stretches(
        self, inputs: Inputs, sources: Array, rows: slice, other_columns: int = 0
    ) -> Iterator[tuple[slice, Array]]:
        """Stretches of rows, and the packets there over (source, packet, row)."""
        given, wavelet = inputs.labels is not None, get_wavelet(self.wavelet)
        each = 1 if given else len(self.phases) * len(whole_tree(self.levels))
        reach = 0 if given else wavelet.reach(self.levels)
        for stretch in stretches(rows, other_columns + len(sources) * each, reach):
            if given or each == 0:
                yield stretch, sources[:, None, stretch][:, :each]
            else:
                found = packets_at(
                    sources, stretch, wavelet, self.levels, self.phases, self.causal, self.fading
                )
                yield stretch, found.reshape(len(sources), each, -1)


def _label_packets(sources: list[str], phases: tuple[str, ...], levels: int) -> pd.DataFrame:
    labels = [(s, p, *node) for s in sources for p in phases for node in whole_tree(levels)]
    table = pd.DataFrame(labels, columns=["source", "phase", "level", "band"])
    return table.assign(period=period_of(table["level"].to_numpy(), table["band"].to_numpy()))


@storable
@dataclass(frozen=True, eq=False)
class Design:
    """How inputs become standardised columns: intercept, smooth terms, inputs, packets.

    A speed enters as log(1 + speed / offset); other inputs have NaN for an offset and enter as they
    are. With a direction, that log speed also gives an east and a north component. The smooth
    terms take the direction of the wind's running mean over `smoothing` rows. `speed_sd` is that of
    the first input, if it is a speed. With `seasonal`, each input times the year's cosine and its
    sine has packets too, so that its effects can follow the season. With `fades_before_start`,
    a causal packet that reaches before the first row sees the inputs' AR(1) expectations there.
    """

    wavelet: WaveletLike
    levels: int
    causal: bool
    harmonics: int
    offsets: Array
    memory: Array | None = None
    centre: Array | None = None
    scale: Array | None = None
    smoothing: float = 0.0
    surface: Surface | None = None
    calendar: Calendar | None = None
    speed_sd: float | None = None
    seasonal: bool = False
    fades_before_start: bool = False

    def trained(self, records: Records) -> "Design":
        """Learn how to fill gaps and standardise from the training rows, and from no others."""
        rows = records.rows
        span = np.concatenate(self._streams(records.inputs))[:, rows[0] : rows[-1] + 1]
        speed_sd = float(np.nanstd(span[0])) if records.speeds[0] else None
        design = replace(self, memory=memory(span), speed_sd=speed_sd)
        columns = training_columns(design, records)
        centre, scale = columns.mean(axis=1), columns.std(axis=1)
        # Smooth terms keep their natural size, so that a narrow range of directions in training
        # does not make them explode elsewhere.
        terms = 1 + sum(map(len, design.smooth_terms(records.inputs).values()))
        scale[:terms], centre[0] = 1.0, 0.0
        flat = scale <= 1e-12 * np.abs(columns).max(axis=1)
        return replace(design, centre=centre, scale=np.where(flat, np.inf, scale))

    @property
    def packets(self) -> Packets:
        """Those that end at the row they predict and, unless causal, those centred on it."""
        phases = ("trailing",) if self.causal else ("centred", "trailing")
        fading = None
        if self.fades_before_start and self.memory is not None:
            plain = self.memory[:, : len(self.offsets)]
            fading = np.hstack([plain, *[plain * [[0], [1]]] * (2 * self.seasonal)])
        return Packets(self.wavelet, self.levels, self.causal, phases, fading)

    def smooth_terms(self, inputs: Inputs) -> dict[str, list[str]]:
        """The names of the terms in each group that has any. A group shares one prior variance."""
        pairs = 0 if inputs.direction is None else len(inputs.direction.channels)
        waves = [f"{f}{k}" for k in range(1, self.harmonics + 1) for f in ("cos", "sin")]
        names = [f"{name}.{wave}" for name in inputs.x.names[:pairs] for wave in waves]
        calendar = self._calendar_terms(inputs.x.index[:1], np.zeros(1), np.zeros((len(names), 1)))
        groups = {
            "direction": names + [f"{name}*speed" for name in names],
            "surface": self.surface.names if self.surface else [],
            "calendar": list(calendar),
        }
        return {group: terms for group, terms in groups.items() if terms}

    def turning(self, inputs: Inputs) -> slice:
        groups = self.smooth_terms(inputs)
        return slice(1, 1 + sum(len(groups.get(name, ())) for name in ("direction", "surface")))

    def packet_table(self, inputs: Inputs) -> pd.DataFrame:
        names = inputs.x.names
        pairs = 0 if inputs.direction is None else len(inputs.direction.channels)
        vectors = [f"{name}.{part}" for name in names[:pairs] for part in ("east", "north")]
        seasons = [f"{name}*{wave}" for wave in self._year(inputs.x.index[:1]) for name in names]
        return self.packets.table(inputs, names + vectors + seasons)

    def blocks(self, inputs: Inputs, rows: slice) -> Iterator[tuple[slice, Array, Array]]:
        assert self.memory is not None
        streams = self._streams(inputs)
        shares = np.empty(streams[0].shape)
        for i, stream in enumerate(stream for part in streams for stream in part):
            stream[:], share = bridge(stream, self.memory[0, i], self.memory[1, i], self.causal)
            shares[i : i + 1] = share
        (sources, waves, surface), count = streams, len(self.offsets)
        paired = np.arange(len(waves)) // max(2 * self.harmonics, 1)
        speeds = sources[paired] / np.maximum(self.memory[0, paired, None], 1e-12) - 1
        calendar = self._calendar_terms(inputs.x.index, sources[0] - self.memory[0, 0], waves)
        themselves = sources[: len(inputs.plain_names)]
        plain = [
            np.ones(len(inputs.x)),
            *waves,
            *waves * speeds,
            *surface,
            *calendar.values(),
            *themselves,
        ]
        turning = shares[count : len(sources)].sum(axis=0) / max(len(sources) - count, 1)
        unknown = np.array([shares[:count].mean(axis=0), turning])
        centred = sources[:count] - self.memory[0, :count, None]
        sources = np.vstack([sources, *(centred * w for w in self._year(inputs.x.index).values())])
        for stretch, packets in self.packets.in_stretches(inputs, sources, rows, len(plain)):
            block = np.vstack([*(column[stretch] for column in plain), *packets])
            if self.centre is not None and self.scale is not None:
                block -= self.centre[:, None]
                block /= self.scale[:, None]
            yield stretch, block, unknown[:, stretch]

    def _year(self, index: pd.Index) -> dict[str, Array]:
        """The waves that effects may follow. Rows without dates get their mean, zero."""
        if not self.seasonal:
            return {}
        waves = harmonics_of(2 * np.pi * year_fractions(index), 1, "year")
        return {name: wave * is_dated(index) for name, wave in waves.items()}

    def _calendar_terms(self, index: pd.Index, speed: Array, waves: Array) -> dict[str, Array]:
        if self.calendar is None:
            return {}
        return self.calendar.terms(
            index, speed / self.speed_sd if self.speed_sd else None, waves[:2]
        )

    def _streams(self, inputs: Inputs) -> tuple[Array, Array, Array]:
        """The series that packets are taken of, the directions' harmonics, and the surface."""
        x, sides = inputs.x.values.T, "behind" if self.causal else "both"
        levels = [
            row if np.isnan(offset) else np.log1p(row / offset)
            for row, offset in zip(x, self.offsets, strict=True)
        ]
        vectors, waves, surface = [], [], []
        for i, degrees in enumerate([] if inputs.direction is None else inputs.direction.values.T):
            angle, calm = np.radians(degrees), x[i] == 0
            unit = [np.where(calm, 0, f(angle)) for f in (np.sin, np.cos)]
            vectors += [levels[i] * part for part in unit]
            east, north = (running_mean(x[i] * part, self.smoothing, sides) for part in unit)
            if self.smoothing:
                angle, calm = (
                    np.arctan2(east, north),
                    np.hypot(east, north) < 1e-9 * self.offsets[i],
                )
            waves += [
                np.where(calm, 0, w) for w in harmonics_of(angle, self.harmonics, "").values()
            ]
            if i == 0 and self.surface:
                surface = self.surface.streams(east, north, x[0], self.causal)
        rows = x.shape[1]
        return (
            np.array(levels + vectors),
            np.reshape(waves, (-1, rows)),
            np.reshape(surface, (-1, rows)),
        )
