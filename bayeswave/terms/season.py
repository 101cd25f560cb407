"""A season of any shape, which changes slowly."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from bayeswave.core.checks import check_choice, check_count, check_flag, check_number
from bayeswave.core.limits import check_memory
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array, State
from bayeswave.samplers.metropolis import LogNormal, Normal
from bayeswave.seasonality.harmonics import paired_waves
from bayeswave.seasonality.spectral_lines import SpectralLines
from bayeswave.terms.component import ARRAYS, Coefficients, Component, Variables
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.cycles import CALENDAR, Cycle
from bayeswave.terms.term import Term

# A season with no more harmonics than this gets them all. A longer one gets the first dozen, and
# as many more as the spectrum shows, since each costs time.
_ALL_HARMONICS, _USUAL_HARMONICS = 32, 12
# So many harmonics change by themselves, and so many may follow the sun. All share in the growth.
_CHANGING, _SOLAR = 12, 48
# An amplitude has a degree for every cycle and a half, which keeps the harmonics apart; up to 8.
_CYCLES_A_DEGREE, _MOST_DEGREES = 1.5, 8
# The first harmonic is typically a third of the series' sd. Sizes then fall with a power of the
# harmonic's number: -1 for a season with steps, -2 for one with corners, and 0 for a spike.
_SIZE, _SIZE_LOG_SD, _DECAY = 1 / 3, 2.0, Normal(-1.0, 1.0)
# Over the whole record: the relative change of each amplitude, and that of the season's size.
_CHANGE, _GROWTH = LogNormal.about(0.3, 1.3), LogNormal.about(0.1, 1.2)
# The log of a further factor on the change at each degree, which all harmonics share.
_ROUGHNESS = Normal(0.0, 1.0)
# While a chain starts, the change is held at a size that shows in no series.
_NO_CHANGE = 1e-5
# Near 0 the season follows the clock, and near 1 the sun.
_SOLAR_SHARE = LogNormal.about(0.3, 1.5)
# The sampler draws harmonics together until their table has about so many entries. That puts all of
# a short series' harmonics, which overlap most, in one block. A block has at least so many columns.
_BLOCK_ENTRIES, _BLOCK_COLUMNS = 40_000, 32
# So many harmonics follow the exact date of a weekly row. The others follow its week of the year.
_SMOOTH = 2
_WAVES = ("cos", "sin")
#: Among a model's numbers, this gives a month all its harmonics. A fit that was saved without it
#: has fewer coefficients.
WHOLE_MONTH = {"whole_month": 1.0}


@storable
@dataclass(frozen=True, repr=False)
class Season(Term):
    """A cycle of any shape, which changes slowly, and goes on changing past the end.

    The amplitudes a and b of each harmonic are like random walks, but the data say how much they
    change at each pace. The growth is a smooth curve::

        season[t] = (1 + growth[t]) * sum over h of a[h, t] cos(2 pi h phase[t]) + b[h, t] sin(...)

    Each harmonic's size is learned, so those that the data do not need vanish. A longer season
    leaves to a shorter one the harmonics that they share.

    Parameters
    ----------
    period
        A number of rows, whole or not. Or ``"day"``, ``"week"``, ``"month"`` or ``"year"``, by the
        calendar: the first and the last of a month keep their places, and so does a date in a leap
        year. Where clocks change, a day follows the local clock or the sun, as the data say.
    harmonics
        The number of the highest harmonic. By default there are enough for any shape; but a period
        of over 64 rows gets 12, and as many more as the spectrum shows.
    steady
        Keep the same shape and size in every cycle.
    name, shared

    Examples
    --------
    >>> bw.terms.Season("week") + bw.terms.Season(365.25, harmonics=4)
    Season('week') + Season(365.25, harmonics=4)
    """

    period: float | str
    _: KW_ONLY
    harmonics: int | None = None
    steady: bool = False

    PRIORS: ClassVar[tuple[str, ...]] = ("size", "change", "growth_sd", "solar_sd")

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.period, str):
            check_choice("period", self.period, CALENDAR)
        else:
            check_number("period", self.period, at_least=2)
        check_count("harmonics", self.harmonics, optional=True)
        check_flag("steady", self.steady)

    def _positional(self) -> Sequence[Any]:
        return [self.period]

    def _default_name(self) -> str:
        return self.period if isinstance(self.period, str) else "season"

    def _settled(self, frame: Frame, working: Any) -> Term:
        cycle = Cycle(self.period, frame.index[frame.past])
        count = self.harmonics or cycle.most_harmonics
        if self.harmonics is None and count > _ALL_HARMONICS:
            shown = (
                _USUAL_HARMONICS
                if working is None
                else SpectralLines(working).harmonics(cycle.rows)[-1]
            )
            count = int(shown)
        return replace(self, harmonics=min(count, cycle.most_harmonics))

    def _component(self, context: Context) -> Component:
        cycle = Cycle(self.period, context.frame.index[context.frame.past])
        return SeasonComponent(str(self.name), context, cycle, self.harmonics or 1, self.steady)


def _own_harmonics(highest: int, cycle: Cycle, context: Context) -> Array:
    """The harmonics that the record can tell from every harmonic of a shorter season.

    Months differ in length, so none of their harmonics keeps step with the week's.
    """
    numbers, period = np.arange(1, highest + 1), cycle.rows
    if cycle.period == "month" and WHOLE_MONTH.items() <= context.numbers.items():
        return numbers
    resolution = min(0.5, period / context.frame.rows)
    for other in (other for other in context.periods if other < period):
        nearest = np.maximum(np.round(numbers * other / period), 1) * period / other
        numbers = numbers[np.abs(numbers - nearest) > resolution]
    return numbers if len(numbers) else np.ones(1, int)


class SeasonComponent(Component):
    """An amplitude's change is held as the coefficients of its series of Legendre polynomials.

    Where the clocks change, further columns hold each harmonic by the sun less itself by the clock.
    """

    def __init__(
        self, name: str, context: Context, cycle: Cycle, highest: int, steady: bool
    ) -> None:
        super().__init__(name, context)
        self.cycle, self.numbers = cycle, _own_harmonics(highest, cycle, context)
        cycles = context.frame.rows / cycle.rows
        most_degrees = context.numbers.get(f"{name}_degrees", _MOST_DEGREES)
        self.degrees = np.arange(1, int(np.clip(cycles / _CYCLES_A_DEGREE, 1, most_degrees)) + 1)
        count = len(self.numbers)
        self.changing = 0 if steady else min(count, _CHANGING)
        self.solar = min(count, _SOLAR) * cycle.has_clock_changes
        columns = 2 * (count + self.changing * len(self.degrees) + self.solar)
        check_memory(
            3 * columns * context.frame.rows, f"The season {name!r}", "Lower its harmonics"
        )

        size = self.add_prior("size", LogNormal.about(_SIZE * context.spread, _SIZE_LOG_SD))
        decay = self.add_prior("decay", _DECAY)
        deviation = self.add_prior("deviation", Normal(0.0, 1.0), "harmonic", self.numbers)
        if not steady:
            self.change = self.add_prior("change", _CHANGE)
            roughness = self.add_prior("roughness", _ROUGHNESS, "degree", self.degrees)
            self.growth_sd = self.add_prior("growth_sd", _GROWTH)
        blocks = self._blocks()

        def add(part: str, harmonics: int, sd: Array, extra: str | None) -> None:
            """Coefficients for both waves of the first harmonics, with these sds for each wave."""
            which = np.repeat(np.arange(harmonics), 2 * len(sd))
            ones = np.ones((1, len(which)))
            scales = {
                size: ones,
                decay: np.log(self.numbers[which] / self.numbers[0])[None],
                deviation: 1.0 * (which == np.arange(count)[:, None]),
            }
            labels = [
                f"{wave} {number}" + (f", degree {k + 1}" if part == "drift" else "")
                for number in self.numbers[:harmonics]
                for wave in _WAVES
                for k in range(len(sd))
            ]
            scales |= {extra: ones} if extra else {}
            if part == "drift":
                scales[roughness] = np.tile(np.eye(len(self.degrees)), 2 * harmonics)
            sds = np.tile(sd, 2 * harmonics)
            self.add_coefficients(
                Coefficients(f"{name}_{part}", labels, sds, scales, blocks[which])
            )

        add("mean", count, np.ones(1), None)
        if not steady:
            # These are about the sds of a random walk whose steps add up to a variance of one.
            add("drift", self.changing, np.sqrt(2) / (np.pi * self.degrees), self.change)
        if self.solar:
            add("solar", self.solar, np.ones(1), self.add_prior("solar_sd", _SOLAR_SHARE))
        if steady:
            return
        growth = Coefficients(
            f"{name}_growth",
            ["line", *(f"degree {k}" for k in self.degrees)],
            np.r_[3.0, self.degrees**-1.5],
            {self.growth_sd: np.ones((1, 1 + len(self.degrees)))},
        )
        self.add_coefficients(growth, as_growth=True)

    def _blocks(self) -> Array:
        """Each harmonic's block. Harmonics are nearly orthogonal, so they can be drawn apart.

        A covariate or a wavelet function can stand in for the first ones, so the first block is
        the one that is common to all terms.
        """
        rank = np.arange(len(self.numbers))
        columns = 2 * (1 + len(self.degrees) * (rank < self.changing) + (rank < self.solar))
        width = max(_BLOCK_ENTRIES // self.frame.rows, _BLOCK_COLUMNS)
        return np.where(rank == 0, 0, (np.cumsum(columns) - 1) // width)

    def _waves(self, phase: Array, harmonics: int) -> Array:
        """Over (row, harmonic and wave)."""
        numbers, stepped = self.numbers[:harmonics], self.cycle.stepped(phase)
        angles = 2 * np.pi * numbers * np.where(numbers > _SMOOTH, stepped[:, None], phase[:, None])
        return paired_waves(angles)

    def _polynomials(self, rows: slice) -> Array:
        """Over (row, degree), each with a mean square of a half. Past the end they stay level."""
        time = np.minimum(self.frame.progress(rows), 1)
        legendre = np.polynomial.legendre.legvander(1 - 2 * time, len(self.degrees))[:, 1:]
        return np.asarray(legendre * np.sqrt(self.degrees + 0.5))

    def design(self, frame: Frame, rows: slice) -> list[Array]:
        phase = self.cycle.phase(frame.index, rows)
        waves = self._waves(phase, len(self.numbers))
        tables = [waves]
        if self.changing:
            drifting = waves[:, : 2 * self.changing, None] * self._polynomials(rows)[:, None]
            tables.append(drifting.reshape(len(waves), -1))
        if self.solar:
            by_sun = self._waves(phase - self.cycle.clock_lead(frame.index, rows), self.solar)
            tables.append(by_sun - waves[:, : 2 * self.solar])
        return tables

    def growth_design(self, frame: Frame, rows: slice) -> Array:
        """Past the end the line goes on ever more slowly, and rises by as much again in all."""
        time = self.frame.progress(rows)
        line = np.where(time > 1, 2 - np.exp(1 - time), time) - 0.5
        return np.column_stack([line, self._polynomials(rows)])

    def stiffened(self) -> State:
        """With few cycles, a changing season could pass through every row, an outlier's too."""
        return dict.fromkeys((self.change, self.growth_sd), _NO_CHANGE) if self.changing else {}

    def _gain(self, variables: Variables, frame: Frame, rows: slice) -> Any:
        assert self.growth is not None
        return 1 + variables[self.growth.name] @ frame.kept(self.growth_design, rows).T

    def values(self, variables: Variables, frame: Frame, ops: Any = ARRAYS) -> Any:
        shape = self.regression(variables, frame, frame.past)
        return shape * self._gain(variables, frame, frame.past) if self.changing else shape

    def ahead(
        self, variables: Variables, frame: Frame, volatility: Array, rng: np.random.Generator
    ) -> Array:
        def walk(sd: Array) -> Array:
            """A random walk that changes by `sd` over as many rows as the fit had."""
            steps = rng.standard_normal((len(sd), frame.horizon)) / np.sqrt(frame.rows)
            return sd[:, None] * steps.cumsum(axis=1)

        shape = self.regression(variables, frame, frame.future)
        if not self.changing:
            return np.asarray(shape)
        sizes = self.coefficient_sd(self.coefficients[0], variables)
        waves = self._waves(self.cycle.phase(frame.index, frame.future), self.changing)
        for size, wave in zip(sizes.T, waves.T, strict=False):
            shape += walk(size * variables[self.change]) * wave
        return shape * (
            self._gain(variables, frame, frame.future) + walk(variables[self.growth_sd])
        )
