"""The design matrix: what both methods need of one, and that of the Bayesian method.

Design matrices are over (column, row), so the linear predictor is ``coefficients @ columns``. The
intercept is the first column, and the packets are the last.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from bayeswave.core.limits import check_memory
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.packet_regression.candidates import PacketCandidates
from bayeswave.packet_regression.records import Inputs, Records
from bayeswave.packet_regression.serial_correlation import ar1_parameters, fill_gaps
from bayeswave.packet_regression.smooth_terms import (
    Calendar,
    Surface,
    named_harmonics,
    running_mean,
)
from bayeswave.time.axis import is_dated
from bayeswave.time.years import year_fractions
from bayeswave.wavelets.filters import WaveletLike

# A column whose sd is under this share of its largest value is constant but for rounding error.
_CONSTANT_COLUMN = 1e-12
# A smoothed wind vector shorter than this share of the speed's offset is zero but for rounding
# error, and has no direction.
_ZERO_VECTOR = 1e-9


class DesignBlock(NamedTuple):
    """The design matrix over one stretch of rows.

    Attributes
    ----------
    rows
        The stretch.
    columns
        The values, over (column, row).
    gap_shares
        Over (2, row): the share of the inputs' variance, and then of the direction's, that remains
        unknown where gaps were filled. It is zero where there was no gap.
    """

    rows: slice
    columns: Array
    gap_shares: Array


class RegressionDesign(Protocol):
    """A rule that turns inputs into a design matrix. Each method has its own."""

    def blocks(self, inputs: Inputs, rows: slice) -> Iterator[DesignBlock]:
        """Yield the design matrix at these `rows`, one stretch at a time."""

    def packet_table(self, inputs: Inputs) -> pd.DataFrame:
        """The labels of the packets, which are the last columns."""

    def direction_columns(self, inputs: Inputs) -> slice:
        """The columns that model the effect of the direction."""


def training_columns(design: RegressionDesign, records: Records) -> Array:
    """The design matrix at the training rows, over (column, row)."""
    rows = records.rows
    parts: list[Array] = []
    for block in design.blocks(records.inputs, slice(rows[0], rows[-1] + 1)):
        if not parts:
            count = len(block.columns)
            what = f"{count:,} packets of {len(rows):,} rows"
            check_memory(3 * count * len(rows), what, "Lower levels, or train on fewer rows")
        in_block = rows[(rows >= block.rows.start) & (rows < block.rows.stop)]
        parts.append(block.columns[:, in_block - block.rows.start])
    return np.ascontiguousarray(np.concatenate(parts, axis=1))


class _BaseSeries(NamedTuple):
    """The series from which a `Design` builds its columns. Each field is over (series, row).

    Attributes
    ----------
    sources
        The inputs, with speeds on the log scale; then the east and north components of each input
        that has a direction.
    direction_waves
        The harmonics of each direction in turn.
    surface
        The columns of the `Surface`.
    """

    sources: Array
    direction_waves: Array
    surface: Array


@storable
@dataclass(frozen=True, eq=False)
class Design:
    """The design of the Bayesian regression.

    The columns are, in order: the intercept; the direction's harmonics, alone and times the speed;
    the surface; the calendar; the inputs themselves; and the packets. The direction, the surface
    and the calendar are the three groups of smooth terms.

    Attributes
    ----------
    wavelet, levels, causal
        The settings of the packets.
    harmonics
        The number of harmonics of each direction.
    offsets
        One for each input. A speed enters as log(1 + speed / offset). Other inputs have NaN here,
        and enter as they are.
    memory
        The `ar1_parameters` by which gaps are filled, over (2, series), for all the `_BaseSeries`
        in order. It is None until the design is `trained`.
    centre, scale
        What is subtracted from each column, and what the column is then divided by. They are None
        until the design is `trained`.
    smoothing
        The time constant, in rows, of a running mean of the wind vector. The smooth terms use the
        direction of that mean. Zero means no smoothing.
    surface, calendar
        Those smooth terms, or None where they are left out.
    speed_sd
        The sd of the first input on the log scale, or None if that input is not a speed.
    seasonal
        Whether each input times the year's cosine and sine has packets too, which lets its effects
        vary with the season.
    fades_before_start
        Whether a causal packet that reaches before the first row uses the inputs' AR(1)
        expectations there, rather than their first values.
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
        """Return the design with its gap filling and standardisation learned from the campaign."""
        campaign = slice(records.rows[0], records.rows[-1] + 1)
        series = np.concatenate(self._base_series(records.inputs))[:, campaign]
        speed_sd = float(np.nanstd(series[0])) if records.speeds[0] else None
        design = replace(self, memory=ar1_parameters(series), speed_sd=speed_sd)

        columns = training_columns(design, records)
        centre = columns.mean(axis=1)
        centre[0] = 0.0  # the intercept
        scale = columns.std(axis=1)
        # Smooth terms are not rescaled. If the campaign saw a narrow range of directions, their
        # small sds would make them huge at other directions.
        smooth_count = sum(len(names) for names in design.smooth_terms(records.inputs).values())
        scale[: 1 + smooth_count] = 1.0
        # An infinite scale turns a constant column into zeros.
        is_constant = scale <= _CONSTANT_COLUMN * np.abs(columns).max(axis=1)
        return replace(design, centre=centre, scale=np.where(is_constant, np.inf, scale))

    @property
    def candidates(self) -> PacketCandidates:
        """The trailing packets and, unless the design is causal, the centred ones as well."""
        phases = ("trailing",) if self.causal else ("centred", "trailing")
        backcast = None
        if self.fades_before_start and self.memory is not None:
            backcast = self.memory[:, : len(self.offsets)]
            if self.seasonal:
                # The seasonal sources are products of centred inputs, so their means are zero.
                means, correlations = backcast
                centred = np.array([np.zeros_like(means), correlations])
                backcast = np.hstack([backcast, centred, centred])
        return PacketCandidates(self.wavelet, self.levels, self.causal, phases, backcast)

    def smooth_terms(self, inputs: Inputs) -> dict[str, list[str]]:
        """The names of the columns in each group of smooth terms. Empty groups are left out."""
        waves: list[str] = []
        for name in inputs.names_with_direction:
            waves += named_harmonics(np.zeros(0), self.harmonics, name)
        # Only the names are needed, so the calendar is evaluated at one row of zeros.
        calendar = self._calendar_columns(
            inputs.x.index[:1], np.zeros(1), np.zeros((len(waves), 1))
        )
        groups = {
            "direction": waves + [f"{wave}*speed" for wave in waves],
            "surface": self.surface.names if self.surface else [],
            "calendar": list(calendar),
        }
        return {group: names for group, names in groups.items() if names}

    def direction_columns(self, inputs: Inputs) -> slice:
        groups = self.smooth_terms(inputs)
        count = len(groups.get("direction", ())) + len(groups.get("surface", ()))
        return slice(1, 1 + count)

    def packet_table(self, inputs: Inputs) -> pd.DataFrame:
        source_names = list(inputs.x.names)
        for name in inputs.names_with_direction:
            source_names += [f"{name}.east", f"{name}.north"]
        for wave in self._year_waves(inputs.x.index[:1]):
            source_names += [f"{name}*{wave}" for name in inputs.x.names]
        return self.candidates.table(inputs, source_names)

    def blocks(self, inputs: Inputs, rows: slice) -> Iterator[DesignBlock]:
        assert self.memory is not None
        means, _ = self.memory
        base, gap_shares = self._filled_series(inputs)
        leading = self._leading_columns(inputs, base, means)

        input_count = len(self.offsets)
        centred_inputs = base.sources[:input_count] - means[:input_count, None]
        seasonal = [centred_inputs * wave for wave in self._year_waves(inputs.x.index).values()]
        sources = np.vstack([base.sources, *seasonal])

        for stretch, packets in self.candidates.in_stretches(inputs, sources, rows, len(leading)):
            columns = np.vstack([*(column[stretch] for column in leading), *packets])
            if self.centre is not None and self.scale is not None:
                columns -= self.centre[:, None]
                columns /= self.scale[:, None]
            yield DesignBlock(stretch, columns, gap_shares[:, stretch])

    def _leading_columns(self, inputs: Inputs, base: _BaseSeries, means: Array) -> list[Array]:
        """The columns before the packets, unstandardised. `means` are those of the base series."""
        waves = base.direction_waves
        # Each wave interacts with its own input's relative departure from the mean log speed.
        input_of_wave = np.arange(len(waves)) // max(2 * self.harmonics, 1)
        mean_speeds = np.maximum(means[input_of_wave, None], 1e-12)
        relative_speeds = base.sources[input_of_wave] / mean_speeds - 1
        calendar = self._calendar_columns(inputs.x.index, base.sources[0] - means[0], waves)
        return [
            np.ones(len(inputs.x)),
            *waves,
            *(waves * relative_speeds),
            *base.surface,
            *calendar.values(),
            *base.sources[: len(inputs.linear_names)],
        ]

    def _year_waves(self, index: pd.Index) -> dict[str, Array]:
        """The year's cosine and sine if the design is `seasonal`; zeros for undated rows."""
        if not self.seasonal:
            return {}
        waves = named_harmonics(2 * np.pi * year_fractions(index), 1, "year")
        if not is_dated(index):
            return {name: np.zeros(len(index)) for name in waves}
        return waves

    def _calendar_columns(
        self, index: pd.Index, centred_speed: Array, direction_waves: Array
    ) -> dict[str, Array]:
        """The calendar's columns, which interact with the first input and its direction."""
        if self.calendar is None:
            return {}
        speed = centred_speed / self.speed_sd if self.speed_sd else None
        return self.calendar.columns(index, speed, direction_waves[:2])

    def _filled_series(self, inputs: Inputs) -> tuple[_BaseSeries, Array]:
        """The base series with their gaps filled, and the `gap_shares` of a `DesignBlock`."""
        assert self.memory is not None
        means, correlations = self.memory
        base = self._base_series(inputs)
        unknown = np.empty(base.sources.shape)
        for i, series in enumerate([*base.sources, *base.direction_waves, *base.surface]):
            filled, variance_ratio = fill_gaps(series, means[i], correlations[i], self.causal)
            series[:] = filled
            if i < len(base.sources):
                unknown[i] = variance_ratio

        # The wind's components have gaps wherever the direction has.
        of_inputs, of_components = np.split(unknown, [len(self.offsets)])
        direction_share = of_components.sum(axis=0) / max(len(of_components), 1)
        return base, np.array([of_inputs.mean(axis=0), direction_share])

    def _base_series(self, inputs: Inputs) -> _BaseSeries:
        """Derive the base series from the inputs, whose gaps they keep."""
        x = inputs.x.values.T
        transformed = [
            values if np.isnan(offset) else np.log1p(values / offset)
            for values, offset in zip(x, self.offsets, strict=True)
        ]
        components, waves, surface = [], [], []
        directions = [] if inputs.direction is None else list(inputs.direction.values.T)
        sides = "behind" if self.causal else "both"
        for i, degrees in enumerate(directions):
            speed = x[i]
            angle = np.radians(degrees)
            # A calm has no direction, so its unit vector and its harmonics are zero.
            calm = speed == 0
            unit_east = np.where(calm, 0, np.sin(angle))
            unit_north = np.where(calm, 0, np.cos(angle))
            components += [transformed[i] * unit_east, transformed[i] * unit_north]

            east = running_mean(speed * unit_east, self.smoothing, sides)
            north = running_mean(speed * unit_north, self.smoothing, sides)
            if self.smoothing:
                angle = np.arctan2(east, north)
                calm = np.hypot(east, north) < _ZERO_VECTOR * self.offsets[i]
            harmonics = named_harmonics(angle, self.harmonics, "direction")
            waves += [np.where(calm, 0, wave) for wave in harmonics.values()]
            if i == 0 and self.surface:
                surface = self.surface.columns(east, north, speed, self.causal)

        rows = x.shape[1]
        return _BaseSeries(
            sources=np.array(transformed + components),
            direction_waves=np.reshape(waves, (-1, rows)),
            surface=np.reshape(surface, (-1, rows)),
        )
