"""A Fourier series whose amplitudes and overall size change slowly.

    season[t] = (1 + growth(u)) * sum over waves w of amplitude[w](u) * wave[w, t]
    amplitude[w](u) = mean[w] + sum over k of drift[w, k] * P[k](u)
    growth(u) = g[0] * (u - 0.5) + sum over k of g[k] * P[k](u)

The waves are cos(2 pi h phase[t]) and sin(2 pi h phase[t]) for each harmonic h. u is the time of
row t, rescaled to run from 0 to 1 over the training rows. P[k] is the Legendre polynomial of degree
k >= 1 on that interval, with a mean square of a half. For a wave of harmonic h the priors are

    mean[w] ~ Normal(0, sd[h]),    sd[h] = size * (h / lowest h)^decay * exp(deviation[h])
    drift[w, k] ~ Normal(0, sd[h] * change * exp(roughness[k]) * sqrt(2) / (pi * k))
    g[0] ~ Normal(0, 3 * growth_sd),    g[k] ~ Normal(0, growth_sd * k^-1.5)

    size ~ LogNormal(median=spread / 3, log_sd=2)
    change ~ LogNormal(median=0.3, log_sd=1.3)
    growth_sd ~ LogNormal(median=0.1, log_sd=1.2)
    decay ~ Normal(-1, 1),    deviation[h] ~ Normal(0, 1),    roughness[k] ~ Normal(0, 1)

where `spread` is the sd of the series, and a normal is written with its mean and its sd. A steady
season has no drift and no growth. Where clocks change, the sum has a further part, which lets the
season follow solar time:

    solar[w] * (wave[w, t] without the clock's change - wave[w, t])
    solar[w] ~ Normal(0, sd[h] * solar_sd),    solar_sd ~ LogNormal(median=0.3, log_sd=1.5)
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from bayeswave.core.checks import check_choice, check_count, check_flag, check_number
from bayeswave.core.limits import check_memory
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array, State
from bayeswave.samplers.priors import LogNormal, Normal
from bayeswave.seasonality.harmonics import paired_waves
from bayeswave.seasonality.spectral_lines import SpectralLines
from bayeswave.terms.component import (
    ARRAYS,
    CoefficientGroup,
    Component,
    Variables,
    indicator_loadings,
)
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.cycles import CALENDAR, Cycle
from bayeswave.terms.term import Term

#: A flag (see `Context.has_flag`): a monthly season keeps the harmonics that lie close to those of
#: a shorter season. New fits set it. A fit that was saved without it has fewer coefficients.
WHOLE_MONTH = {"whole_month": 1.0}

# A season with at most this many harmonics gets them all. Others are screened, as each costs time.
_MOST_UNSCREENED_HARMONICS = 32
# A longer season gets this many if there is no spectrum by which to screen them.
_DEFAULT_HARMONICS = 12
# The amplitudes of at most this many harmonics drift. The growth multiplies all of them.
_MOST_DRIFTING_HARMONICS = 12
# At most this many harmonics may follow solar time.
_MOST_SOLAR_HARMONICS = 48
# For weekly rows, harmonics up to this one follow the exact date. Higher ones follow the week.
_HIGHEST_DATED_HARMONIC = 2
# Each polynomial degree needs this many cycles, or a drifting harmonic could mimic its neighbours.
_CYCLES_PER_DEGREE = 1.5
# The highest degree, unless the number ``{name}_degrees`` sets it. More allow faster change.
_MOST_DEGREES = 8

# The prior median of the first harmonic's sd, in sds of the series.
_SIZE = 1 / 3
# The log sd of that prior. A larger value makes it easier for a season to vanish.
_SIZE_LOG_SD = 2.0
# The exponent is -1 for a shape with steps, -2 for one with corners, and 0 for a spike.
_DECAY_PRIOR = Normal(-1.0, 1.0)
# The log of each harmonic's own factor on that power law.
_DEVIATION_PRIOR = Normal(0.0, 1.0)
# The relative change of each amplitude over the whole record.
_CHANGE_PRIOR = LogNormal.about(0.3, 1.3)
# The log of a further factor on the drift of each degree, which all harmonics share.
_ROUGHNESS_PRIOR = Normal(0.0, 1.0)
# The relative change of the whole season over the record.
_GROWTH_PRIOR = LogNormal.about(0.1, 1.2)
# The prior sd of the growth's linear part, as a multiple of `growth_sd`.
_LINEAR_GROWTH_SD = 3.0
# Near 0 the season follows the clock, and near 1 it can follow the sun.
_SOLAR_PRIOR = LogNormal.about(0.3, 1.5)
# The prior median of `change` and `growth_sd` at the start of warm-up: too small to have an effect.
_NEGLIGIBLE_CHANGE = 1e-5

# Harmonics share a block of the sampler until its design matrix has about this many entries. So a
# short series, whose harmonics are the most correlated, has them all in one block.
_BLOCK_ENTRIES = 40_000
# A block has about this many columns even if the series is so long that they exceed those entries.
_BLOCK_COLUMNS = 32


@storable
@dataclass(frozen=True, repr=False)
class Season(Term):
    """A seasonal cycle of any shape, which changes slowly, also in forecasts.

    The amplitudes a and b of each harmonic resemble random walks, but how much they vary on each
    time scale is learned. The growth is a smooth curve::

        season[t] = (1 + growth[t]) * sum over h of a[h, t] cos(2 pi h phase[t]) + b[h, t] sin(...)

    Each harmonic's size is learned, so those that the data do not need are shrunk to zero. A
    harmonic that two seasons have in common belongs to the shorter one.

    Parameters
    ----------
    period
        A number of rows, whole or not. Or ``"day"``, ``"week"``, ``"month"`` or ``"year"``, which
        follow the calendar: the first and the last day have the same phase in every month, and so
        has a date in every year. Where clocks change, the data decide whether a daily pattern
        follows the local clock or the sun.
    harmonics
        The number of the highest harmonic. By default there are enough for any shape; but a period
        of over 64 rows gets 12, and as many more as the spectrum shows.
    steady
        Whether to keep the same shape and size in every cycle.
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

    def _resolved(self, frame: Frame, working: Any) -> Term:
        cycle = Cycle(self.period, frame.index[frame.past])
        if self.harmonics is not None:
            highest = self.harmonics
        elif cycle.most_harmonics <= _MOST_UNSCREENED_HARMONICS:
            highest = cycle.most_harmonics
        elif working is None:
            highest = _DEFAULT_HARMONICS
        else:
            highest = int(SpectralLines(working).harmonics(cycle.rows)[-1])
        return replace(self, harmonics=min(highest, cycle.most_harmonics))

    def _component(self, context: Context) -> Component:
        cycle = Cycle(self.period, context.frame.index[context.frame.past])
        return SeasonComponent(str(self.name), context, cycle, self.harmonics or 1, self.steady)


def _identifiable_harmonics(highest: int, cycle: Cycle, context: Context) -> Array:
    """Return the harmonics up to `highest` that can be told from all those of shorter seasons.

    If there are none, the first is kept.
    """
    harmonics = np.arange(1, highest + 1)
    # Months differ in length, so none of their harmonics stays in phase with one of the week's.
    if cycle.period == "month" and context.has_flag(WHOLE_MONTH):
        return harmonics
    # Frequencies are in cycles per period of this season. Two can be told apart if they differ by
    # more than one cycle over the record.
    period = cycle.rows
    resolution = min(0.5, period / context.frame.rows)
    for other_period in context.periods:
        if other_period < period:
            nearest_harmonic = np.maximum(np.round(harmonics * other_period / period), 1)
            nearest_frequency = nearest_harmonic * period / other_period
            harmonics = harmonics[np.abs(harmonics - nearest_frequency) > resolution]
    return harmonics if len(harmonics) else np.ones(1, int)


class SeasonComponent(Component):
    """A regression with the groups "mean", "drift" and "solar", times one plus the growth.

    Attributes
    ----------
    harmonics, degrees
        The harmonics h and the polynomial degrees k that the season has.
    drifting_count, solar_count
        How many of the first harmonics have drift coefficients, and how many have solar ones.
    size, decay, deviation, change, roughness, growth_sd
        The names of those variables. A steady season lacks the last three.
    """

    def __init__(
        self, name: str, context: Context, cycle: Cycle, highest: int, steady: bool
    ) -> None:
        super().__init__(name, context)
        self.cycle = cycle
        self.steady = steady
        self.harmonics = _identifiable_harmonics(highest, cycle, context)
        cycles = context.frame.rows / cycle.rows
        most_degrees = context.numbers.get(f"{name}_degrees", _MOST_DEGREES)
        highest_degree = int(np.clip(cycles / _CYCLES_PER_DEGREE, 1, most_degrees))
        self.degrees = np.arange(1, highest_degree + 1)
        count = len(self.harmonics)
        self.drifting_count = 0 if steady else min(count, _MOST_DRIFTING_HARMONICS)
        self.solar_count = min(count, _MOST_SOLAR_HARMONICS) if cycle.has_clock_changes else 0
        design_size = int(self._columns_per_harmonic().sum()) * context.frame.rows
        check_memory(3 * design_size, f"The season {name!r}", "Lower its harmonics")

        self.size = self.add_prior("size", LogNormal.about(_SIZE * context.spread, _SIZE_LOG_SD))
        self.decay = self.add_prior("decay", _DECAY_PRIOR)
        self.deviation = self.add_prior("deviation", _DEVIATION_PRIOR, "harmonic", self.harmonics)
        if not steady:
            self.change = self.add_prior("change", _CHANGE_PRIOR)
            self.roughness = self.add_prior("roughness", _ROUGHNESS_PRIOR, "degree", self.degrees)
            self.growth_sd = self.add_prior("growth_sd", _GROWTH_PRIOR)

        self.add_coefficients(self._wave_coefficients("mean", count))
        if not steady:
            self.add_coefficients(self._drift_coefficients())
        if self.solar_count:
            self.add_coefficients(
                self._solar_coefficients(self.add_prior("solar_sd", _SOLAR_PRIOR))
            )
        if not steady:
            self.add_coefficients(self._growth_coefficients(), as_growth=True)

    def _wave_coefficients(
        self, group: str, count: int, label_suffixes: Sequence[str] = ("",)
    ) -> CoefficientGroup:
        """Return coefficients with the prior sd[h] for the waves of the first `count` harmonics.

        Each wave has one coefficient for each of the `label_suffixes`.
        """
        labels = [
            f"{wave} {harmonic}{suffix}"
            for harmonic in self.harmonics[:count]
            for wave in ("cos", "sin")
            for suffix in label_suffixes
        ]
        # The position in `harmonics` of each coefficient's harmonic.
        ranks = np.repeat(np.arange(count), 2 * len(label_suffixes))
        scales = {
            self.size: np.ones((1, len(ranks))),
            self.decay: np.log(self.harmonics[ranks] / self.harmonics[0])[None],
            self.deviation: indicator_loadings(ranks, len(self.harmonics)),
        }
        blocks = self._harmonic_blocks()[ranks]
        return CoefficientGroup(f"{self.name}_{group}", labels, np.ones(len(ranks)), scales, blocks)

    def _drift_coefficients(self) -> CoefficientGroup:
        """Return the coefficients drift[w, k], with the degree k varying fastest."""
        suffixes = [f", degree {k}" for k in self.degrees]
        group = self._wave_coefficients("drift", self.drifting_count, suffixes)
        waves = 2 * self.drifting_count
        # These are about the sds of the coefficients of a random walk with a final variance of one.
        sd_by_degree = np.sqrt(2) / (np.pi * self.degrees)
        scales = {
            **group.scales,
            self.change: np.ones((1, len(group.sd))),
            self.roughness: np.tile(np.eye(len(self.degrees)), waves),
        }
        return replace(group, sd=np.tile(sd_by_degree, waves), scales=scales)

    def _solar_coefficients(self, solar_sd: str) -> CoefficientGroup:
        """Return the coefficients solar[w], given the name of their scale."""
        group = self._wave_coefficients("solar", self.solar_count)
        return replace(group, scales={**group.scales, solar_sd: np.ones((1, len(group.sd)))})

    def _growth_coefficients(self) -> CoefficientGroup:
        """Return the coefficients g[0], g[1], and so on."""
        return CoefficientGroup(
            f"{self.name}_growth",
            labels=["line", *(f"degree {k}" for k in self.degrees)],
            sd=np.r_[_LINEAR_GROWTH_SD, self.degrees**-1.5],
            scales={self.growth_sd: np.ones((1, 1 + len(self.degrees)))},
        )

    def _columns_per_harmonic(self) -> Array:
        """Count each harmonic's columns in the design matrices."""
        per_wave = np.ones(len(self.harmonics), dtype=int)
        per_wave[: self.drifting_count] += len(self.degrees)
        per_wave[: self.solar_count] += 1
        return 2 * per_wave

    def _harmonic_blocks(self) -> Array:
        """Assign each harmonic to a block of the Gibbs sampler.

        Harmonics are nearly orthogonal, so they can be drawn separately. The lowest may be
        confounded with a covariate or a wavelet function, so they go into the common block 0.
        """
        block_width = max(_BLOCK_ENTRIES // self.frame.rows, _BLOCK_COLUMNS)
        blocks = (np.cumsum(self._columns_per_harmonic()) - 1) // block_width
        blocks[0] = 0
        return blocks

    def _waves(self, phase: Array, count: int) -> Array:
        """Return the cosine and the sine of the first `count` harmonics, over (row, wave)."""
        harmonics = self.harmonics[:count]
        rounded = self.cycle.rounded_to_week(phase)
        phases = np.where(harmonics > _HIGHEST_DATED_HARMONIC, rounded[:, None], phase[:, None])
        return paired_waves(2 * np.pi * harmonics * phases)

    def _polynomials(self, rows: slice) -> Array:
        """Return P[k](u) over (row, degree). In the future they keep their final values."""
        time = np.minimum(self.frame.rescaled_time(rows), 1)
        legendre = np.polynomial.legendre.legvander(1 - 2 * time, len(self.degrees))[:, 1:]
        return np.asarray(legendre * np.sqrt(self.degrees + 0.5))

    def design(self, frame: Frame, rows: slice) -> list[Array]:
        phase = self.cycle.phase(frame.index, rows)
        waves = self._waves(phase, len(self.harmonics))
        designs = [waves]
        if not self.steady:
            drifting = waves[:, : 2 * self.drifting_count, None] * self._polynomials(rows)[:, None]
            designs.append(drifting.reshape(len(waves), -1))
        if self.solar_count:
            solar_phase = phase - self.cycle.clock_lead(frame.index, rows)
            solar_waves = self._waves(solar_phase, self.solar_count)
            designs.append(solar_waves - waves[:, : 2 * self.solar_count])
        return designs

    def growth_design(self, frame: Frame, rows: slice) -> Array:
        """Return the line and the polynomials, over (row, column).

        In the future the line is damped, so that it rises by at most as much again.
        """
        time = self.frame.rescaled_time(rows)
        line = np.where(time > 1, 2 - np.exp(1 - time), time) - 0.5
        return np.column_stack([line, self._polynomials(rows)])

    def warm_up_medians(self) -> State:
        """Start as a steady season. With few cycles, a changing one could fit even an outlier."""
        if self.steady:
            return {}
        return {self.change: _NEGLIGIBLE_CHANGE, self.growth_sd: _NEGLIGIBLE_CHANGE}

    def _growth_factor(self, variables: Variables, frame: Frame, rows: slice) -> Any:
        """Return 1 + growth(u), over (..., row)."""
        assert self.growth is not None
        return 1 + variables[self.growth.name] @ frame.cached_design(self.growth_design, rows).T

    def values(self, variables: Variables, frame: Frame, ops: Any = ARRAYS) -> Any:
        pattern = self.regression(variables, frame, frame.past)
        if self.steady:
            return pattern
        return pattern * self._growth_factor(variables, frame, frame.past)

    def ahead(
        self, variables: Variables, frame: Frame, volatility: Array, rng: np.random.Generator
    ) -> Array:
        """Continue the season, adding random walks to the drifting amplitudes and the growth."""
        pattern = self.regression(variables, frame, frame.future)
        if self.steady:
            return np.asarray(pattern)
        wave_sds = self.coefficient_sd(self.coefficients[0], variables)
        waves = self._waves(self.cycle.phase(frame.index, frame.future), self.drifting_count)
        for w, wave in enumerate(waves.T):
            pattern += _future_walk(wave_sds[:, w] * variables[self.change], frame, rng) * wave
        growth_factor = self._growth_factor(variables, frame, frame.future)
        return pattern * (growth_factor + _future_walk(variables[self.growth_sd], frame, rng))


def _future_walk(sd: Array, frame: Frame, rng: np.random.Generator) -> Array:
    """Draw random walks over (draw, future row), with this `sd` after `frame.rows` steps."""
    steps = rng.standard_normal((len(sd), frame.horizon)) / np.sqrt(frame.rows)
    return sd[:, None] * steps.cumsum(axis=1)
