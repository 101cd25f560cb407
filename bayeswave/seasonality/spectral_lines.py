"""Which seasons a series has: lines in its spectrum that stand above their own background.

The background is the running median of the periodogram, so neither a trend nor noise with memory
passes for a season.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import ndimage, optimize, special, stats

from bayeswave.core.typing import Array
from bayeswave.time.series import interpolate

#: Fewer rows than this cannot show a season of their own.
ROWS_FOR_A_SEARCH = 24
# The chance that a series without a season is given one, from the data and from its calendar.
_FALSE_ALARM, _CALENDAR_LEVEL = 0.005, 0.05
# A line found in the data must repeat this often. A slower wave is part of the trend.
_LEAST_CYCLES = 6
# The periodogram is taken at so many frequencies for each independent one.
_PADDING = 8
# The background's window reaches this many independent frequencies to each side, or an eighth of
# the frequency itself.
_LEAST_REACH = 8
# The median of a window is as precise as the mean of about this share of it.
_MEDIAN_EFFICIENCY = 0.5
_MOST_PERIODS, _USUAL_HARMONICS, _MOST_HARMONICS = 3, 12, 200
# A harmonic pays for itself if it holds this many times the background's power.
_WORTHWHILE = 2.0
# A whole period is taken if it holds this share of the best one's power, give or take chance.
_WHOLE_SHARE = 0.9


class SpectralLines:
    """The periodogram of a series with gaps, over its background. Frequencies are per row."""

    def __init__(self, values: Array) -> None:
        self.rows = len(values)
        self.whitened, self.carry = _prewhitened(interpolate(values))
        self.power = np.abs(np.fft.rfft(self.whitened, _PADDING * self.rows)) ** 2
        plain = self.power[::_PADDING]
        # A series without noise has a background of rounding errors, in which anything is a line.
        background = np.maximum(_running_median(plain) / np.log(2), 1e-9 * plain.max() + 1e-300)
        self._background = background, np.arange(len(plain)) / self.rows

    def ratio(self, frequencies: Array) -> Array:
        """The power over the background's. Without a line it is about standard exponential."""
        places = np.minimum(np.round(frequencies * _PADDING * self.rows), len(self.power) - 1)
        return self.power[places.astype(int)] / np.interp(frequencies, *self._background[::-1])

    def background(self, frequency: float) -> float:
        """The series' spectral density there, but for its lines. White noise has its variance."""
        gain = abs(1 - self.carry * np.exp(2j * np.pi * frequency)) ** 2
        return float(np.interp(frequency, *self._background[::-1]) / gain)

    @property
    def innovation_sd(self) -> float:
        """The sd of what neither lines nor the row before explain, from the background."""
        return float(np.sqrt(np.median(self._background[0])))

    def sd_above(self, frequency: float) -> float:
        """The sd of the background's part that is faster than this frequency."""
        whitened, frequencies = self._background
        gain = np.abs(1 - self.carry * np.exp(2j * np.pi * frequencies)) ** 2
        return float(np.sqrt(np.mean(whitened / gain * (frequencies >= frequency))))

    def chance(self, frequencies: Array) -> Array:
        """That the background alone gives so much power. Its own error makes the ratio an F."""
        count = _MEDIAN_EFFICIENCY * 2 * np.maximum(_LEAST_REACH, frequencies * self.rows / 8)
        count = np.minimum(count, _MEDIAN_EFFICIENCY * self.rows / 2)
        return stats.f.sf(self.ratio(frequencies), 2, 2 * count)

    def shows(self, period: float, shorter: Sequence[float] = ()) -> bool:
        """Whether there is a season of this period, by its first harmonic or by all together."""
        numbers = own_harmonics(period, shorter)[:_USUAL_HARMONICS]
        if not len(numbers):
            return False
        chances = np.maximum(self.chance(numbers / period), 1e-300)
        together = special.chdtrc(2 * len(numbers), -2 * np.log(chances).sum())
        return bool(min(together, chances[0]) < _CALENDAR_LEVEL / 2)

    def harmonics(self, period: float, shorter: Sequence[float] = ()) -> Array:
        """The numbers of the first twelve harmonics, and of as many more as pay for themselves."""
        numbers = own_harmonics(period, shorter)
        gains = np.cumsum(
            np.minimum(self.ratio(numbers[_USUAL_HARMONICS:] / period), 50) - _WORTHWHILE
        )
        return numbers[: _USUAL_HARMONICS + int(np.argmax(np.r_[0, gains]))]

    def periods(self, known: Sequence[float] = ()) -> tuple[float, ...]:
        """The periods that explain the significant lines, but for `known` ones; shortest first."""
        lines = self._significant()
        for period in known:
            lines = lines[~self._explains(period, lines)]
        found: list[float] = []
        while len(lines) and len(found) < _MOST_PERIODS:
            period = self._fundamental(lines)
            found.append(period)
            lines = lines[~self._explains(period, lines)]
        return tuple(sorted(found))

    def peaks(self) -> Array:
        """The frequencies of the power's peaks, if they repeat often enough for a line."""
        frequencies = np.arange(len(self.power)) / (_PADDING * self.rows)
        top = self.power == ndimage.maximum_filter1d(self.power, 4 * _PADDING + 1)
        return np.asarray(frequencies[top & (frequencies * self.rows >= _LEAST_CYCLES - 0.5)])

    def _significant(self) -> Array:
        """The frequencies of the lines, the strongest first."""
        tried = self.peaks()
        lines = tried[self.chance(tried) < _FALSE_ALARM / self.rows]
        # By power in the series itself, where a season's low harmonics are the largest.
        power = self.ratio(lines) * [self.background(line) for line in lines]
        order = np.argsort(-power)
        # The taper's side lobes, and a slow change of size, flank a line with far weaker ones.
        return lines[order][power[order] > 1e-3 * power.max(initial=0)]

    def _explains(self, period: float, lines: Array) -> Array:
        """Which lines are harmonics of the period, or lie near enough to be their slow change."""
        numbers = np.maximum(np.round(lines * period), 1)
        return np.abs(lines - numbers / period) < np.clip(0.04 / period, 1.5 / self.rows, None)

    def _fundamental(self, lines: Array) -> float:
        """The period of the strongest line, or a multiple of it that has other lines too."""
        best = self._refined(1 / lines[0])
        for multiple in range(2, _USUAL_HARMONICS // 2 + 1):
            if multiple / lines[0] * (_LEAST_CYCLES - 0.5) <= self.rows:
                period = self._refined(multiple / lines[0])
                gained = self._explains(period, lines).sum() - self._explains(best, lines).sum()
                best = period if gained >= 1 + (multiple > 4) else best
        return best

    def _refined(self, period: float) -> float:
        """The nearby period whose harmonics hold most power: a whole number, if that is as good."""
        numbers = np.arange(1, np.clip(int(period / 2 + 0.1), 1, _USUAL_HARMONICS) + 1)
        tried = (1 + np.linspace(-1, 1, 81) * min(0.5 * period / self.rows, 0.1)) / period
        best = tried[np.argmax(self.ratio(np.outer(tried, numbers)).sum(axis=1))]
        background, time = np.interp(best * numbers, *self._background[::-1]), np.arange(self.rows)

        def evidence(frequency: float) -> float:
            waves = np.exp(2j * np.pi * frequency * np.outer(numbers, time))
            return float(np.sum(np.abs(waves @ self.whitened) ** 2 / background))

        step = 2 / (_PADDING * self.rows)
        best = optimize.minimize_scalar(
            lambda f: -evidence(f), bounds=(best - step, best + step), options={"xatol": step / 100}
        ).x
        whole = max(round(1 / best), 2)
        as_good = evidence(1 / whole) > _WHOLE_SHARE * evidence(best) - 3
        return float(whole if as_good or best > 0.5 else 1 / best)


def periods_shown(candidates: Iterable[float], spectra: Sequence[SpectralLines]) -> list[float]:
    """The `candidates`, shortest first, that some series shows beyond the shorter ones."""
    shown: list[float] = []
    for period in candidates:
        if any(lines.shows(period, shown) for lines in spectra):
            shown.append(period)
    return shown


def own_harmonics(period: float, shorter: Sequence[float] = ()) -> Array:
    """The numbers of a period's harmonics that no `shorter` period has, or comes near."""
    numbers = np.arange(1, min(int(period / 2), _MOST_HARMONICS) + 1)
    for other in shorter:
        nearest = np.maximum(np.round(numbers * other / period), 1) * period / other
        numbers = numbers[np.abs(numbers - nearest) > 0.5]
    return numbers


def _prewhitened(values: Array) -> tuple[Array, float]:
    """The tapered innovations of an AR(1), whose flatter spectrum leaks less; and its slope."""
    time = np.arange(len(values))
    values = values - np.polynomial.Legendre.fit(time, values, 1)(time)
    carry = float(np.clip(values[1:] @ values[:-1] / max(values @ values, 1e-300), 0, 0.98))
    left = np.r_[0, values[1:] - carry * values[:-1]]
    taper = (
        np.sin(
            np.pi / 2 * np.minimum(np.minimum(time + 0.5, time[::-1] + 0.5) / (0.1 * len(time)), 1)
        )
        ** 2
    )
    return (left - left.mean()) * taper / np.sqrt(taper @ taper), carry


def _running_median(power: Array) -> Array:
    """At a few dozen frequencies in each octave, and linear between them."""
    last = len(power) - 1
    centres = np.unique(np.geomspace(1, last, 24 * last.bit_length()).round().astype(int))
    reaches = np.maximum(_LEAST_REACH, centres // 8)
    starts = np.maximum(np.minimum(centres - reaches, last - 2 * reaches), 1)
    medians = [
        np.median(power[a : c + r + 1]) for a, c, r in zip(starts, centres, reaches, strict=True)
    ]
    return np.interp(np.arange(len(power)), centres, medians)
