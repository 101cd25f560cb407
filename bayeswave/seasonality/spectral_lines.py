"""Detecting the seasons of a series as lines in its spectrum.

The series is detrended, prewhitened by an AR(1) filter and tapered. Its periodogram is then divided
by a running median, which estimates the continuous background spectrum. A line is a peak at which
that ratio is significant. Because the background is local, neither a trend nor autocorrelated noise
is mistaken for a season.

Frequencies are in cycles per row. The Fourier frequencies are the multiples of 1 / rows.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import ndimage, optimize, special, stats

from bayeswave.core.typing import Array
from bayeswave.time.series import interpolate

#: A series with fewer rows than this is too short to be searched for seasons.
MIN_SEARCH_ROWS = 24

# The periodogram and its background.
# The prewhitening coefficient is capped here, so that the filter never removes frequency zero.
_MAX_AR_COEFFICIENT = 0.98
# The cosine taper covers this share of the rows at each end.
_TAPERED_SHARE = 0.1
# Zero-padding gives the periodogram this many frequencies for each Fourier frequency.
_OVERSAMPLING = 8
# The running median's window extends at least this many Fourier frequencies to each side.
_MIN_HALF_WINDOW = 8
# At higher frequencies, it extends to each side by the frequency divided by this.
_HALF_WINDOW_DIVISOR = 8
# The running median is computed at about this many frequencies in an octave, and interpolated.
_MEDIANS_PER_OCTAVE = 24
# The median of a window is as precise as the mean of about this share of it.
_MEDIAN_EFFICIENCY = 0.5
# The background is at least this share of the greatest power. Otherwise a series without noise
# would have a background of rounding errors, against which anything is a line.
_MIN_BACKGROUND_SHARE = 1e-9
# This keeps divisors and the arguments of logarithms above zero.
_TINY = 1e-300

# The tests for lines.
# The probability that a search of all frequencies finds a season in a series that has none.
_SEARCH_LEVEL = 0.005
# The significance level for one period that is named in advance, as those of the calendar are.
_CANDIDATE_LEVEL = 0.05
# A line found by the search must repeat about this often. A slower wave is part of the trend.
_MIN_CYCLES = 6
# A line with less than this share of the strongest line's power is dropped. The taper's side lobes,
# and slow changes in a season's amplitude, surround a line with such weak ones.
_MIN_LINE_SHARE = 1e-3

# From lines to periods and harmonics.
# A search returns at most this many periods.
_MAX_PERIODS = 3
# This many harmonics of a period are tested, and are kept whatever their power.
_BASE_HARMONICS = 12
# No harmonic with a higher number than this is considered.
_MAX_HARMONICS = 200
# Further harmonics are kept if on average they have more than this many times the background power.
_HARMONIC_PENALTY = 2.0
# In that average, the ratio of any one harmonic is capped at this.
_MAX_HARMONIC_RATIO = 50
# A line belongs to a harmonic if it lies within this share of the fundamental frequency from it.
_HARMONIC_TOLERANCE = 0.04
# That tolerance is never less than this many Fourier frequencies.
_MIN_HARMONIC_TOLERANCE = 1.5
# The strongest line may be a harmonic of the true period, up to this number.
_MAX_MULTIPLE = _BASE_HARMONICS // 2
# A multiple up to this needs one more line in its support, and a higher multiple needs two.
_MAX_LOW_MULTIPLE = 4
# A period is first refined on a grid of this many frequencies.
_GRID_POINTS = 81
# The grid spans half a Fourier frequency to each side, but at most this share of the frequency.
_MAX_GRID_SHARE = 0.1
# A whole-number period is preferred if it has this share of the best period's power.
_WHOLE_PERIOD_SHARE = 0.9
# It may fall short of that share by this much for sampling error, in units of the background.
_WHOLE_PERIOD_ALLOWANCE = 3


class SpectralLines:
    """The periodogram of one series and its background. Gaps are filled by linear interpolation."""

    def __init__(self, values: Array) -> None:
        self.rows = len(values)
        self._whitened, self._ar_coefficient = _prewhiten(interpolate(values))
        self._power = np.abs(np.fft.rfft(self._whitened, _OVERSAMPLING * self.rows)) ** 2
        fourier_power = self._power[::_OVERSAMPLING]
        self._fourier_frequencies = np.arange(len(fourier_power)) / self.rows
        # The median of an exponential distribution is log 2 times its mean.
        self._fourier_background = np.maximum(
            _running_median(fourier_power) / np.log(2),
            _MIN_BACKGROUND_SHARE * fourier_power.max() + _TINY,
        )

    def _whitened_background(self, frequencies: Array | float) -> Array:
        """Interpolate the background spectrum of the prewhitened series."""
        return np.interp(frequencies, self._fourier_frequencies, self._fourier_background)

    def _power_ratio(self, frequencies: Array) -> Array:
        """The periodogram divided by its background: about standard exponential without a line."""
        nearest = np.round(frequencies * _OVERSAMPLING * self.rows)
        indices = np.minimum(nearest, len(self._power) - 1).astype(int)
        return self._power[indices] / self._whitened_background(frequencies)

    def background(self, frequency: float) -> float:
        """The spectral density of the original series at this frequency, excluding its lines.

        It is scaled so that for white noise it equals the variance.
        """
        whitening_gain = abs(1 - self._ar_coefficient * np.exp(2j * np.pi * frequency)) ** 2
        return float(self._whitened_background(frequency) / whitening_gain)

    @property
    def innovation_sd(self) -> float:
        """The sd of the AR(1) innovations, excluding any lines, from the median background."""
        return float(np.sqrt(np.median(self._fourier_background)))

    def p_values(self, frequencies: Array) -> Array:
        """The p-value of the power at each frequency, under the background alone.

        The background is itself an estimate, so the ratio is referred to an F distribution.
        """
        half_window = np.maximum(_MIN_HALF_WINDOW, frequencies * self.rows / _HALF_WINDOW_DIVISOR)
        effective_count = _MEDIAN_EFFICIENCY * 2 * half_window
        effective_count = np.minimum(effective_count, _MEDIAN_EFFICIENCY * self.rows / 2)
        return stats.f.sf(self._power_ratio(frequencies), 2, 2 * effective_count)

    def has_season(self, period: float, shorter: Sequence[float] = ()) -> bool:
        """Test for a season of this period, on harmonics that the `shorter` periods do not have.

        There are two tests, each at half the level. One uses the lowest harmonic alone, and the
        other combines the first twelve by Fisher's method.
        """
        numbers = distinct_harmonics(period, shorter)[:_BASE_HARMONICS]
        if not len(numbers):
            return False
        p_values = np.maximum(self.p_values(numbers / period), _TINY)
        combined = special.chdtrc(2 * len(numbers), -2 * np.log(p_values).sum())
        return bool(min(combined, p_values[0]) < _CANDIDATE_LEVEL / 2)

    def harmonics(self, period: float, shorter: Sequence[float] = ()) -> Array:
        """The numbers of the harmonics with which to model a season of this period.

        The first twelve are always kept. Further ones are kept up to the point that maximises the
        sum of their power ratios, less a penalty for each.
        """
        numbers = distinct_harmonics(period, shorter)
        ratios = self._power_ratio(numbers[_BASE_HARMONICS:] / period)
        net_gains = np.cumsum(np.minimum(ratios, _MAX_HARMONIC_RATIO) - _HARMONIC_PENALTY)
        further = int(np.argmax(np.r_[0, net_gains]))
        return numbers[: _BASE_HARMONICS + further]

    def periods(self, known: Sequence[float] = ()) -> tuple[float, ...]:
        """Find periods whose harmonics account for the significant lines, shortest first.

        Lines that are harmonics of the `known` periods are left out.
        """
        lines = self._significant_lines()
        for period in known:
            lines = lines[~self._is_harmonic(period, lines)]
        periods: list[float] = []
        while len(lines) and len(periods) < _MAX_PERIODS:
            period = self._fundamental_period(lines)
            periods.append(period)
            lines = lines[~self._is_harmonic(period, lines)]
        return tuple(sorted(periods))

    def peaks(self) -> Array:
        """The frequencies at which the power is the greatest within two Fourier frequencies.

        Frequencies that repeat too few times within the series to be a season are left out.
        """
        frequencies = np.arange(len(self._power)) / (_OVERSAMPLING * self.rows)
        is_peak = self._power == ndimage.maximum_filter1d(self._power, 4 * _OVERSAMPLING + 1)
        repeats_enough = frequencies * self.rows >= _MIN_CYCLES - 0.5
        return np.asarray(frequencies[is_peak & repeats_enough])

    def _significant_lines(self) -> Array:
        """The frequencies of the peaks that pass a Bonferroni test, the strongest first."""
        peaks = self.peaks()
        lines = peaks[self.p_values(peaks) < _SEARCH_LEVEL / self.rows]
        # Strength is the power before prewhitening, in which a season's low harmonics are largest.
        power = self._power_ratio(lines) * [self.background(line) for line in lines]
        order = np.argsort(-power)
        return lines[order][power[order] > _MIN_LINE_SHARE * power.max(initial=0)]

    def _is_harmonic(self, period: float, lines: Array) -> Array:
        """Mark the lines that are harmonics of the period, or side bands from their slow change."""
        nearest_number = np.maximum(np.round(lines * period), 1)
        tolerance = max(_HARMONIC_TOLERANCE / period, _MIN_HARMONIC_TOLERANCE / self.rows)
        return np.abs(lines - nearest_number / period) < tolerance

    def _fundamental_period(self, lines: Array) -> float:
        """The period of the strongest line, or a multiple of it that accounts for more lines."""
        strongest = lines[0]
        best = self._refine_period(1 / strongest)
        for multiple in range(2, _MAX_MULTIPLE + 1):
            if multiple / strongest * (_MIN_CYCLES - 0.5) <= self.rows:
                period = self._refine_period(multiple / strongest)
                explained = self._is_harmonic(period, lines).sum()
                explained_by_best = self._is_harmonic(best, lines).sum()
                required = 1 if multiple <= _MAX_LOW_MULTIPLE else 2
                if explained - explained_by_best >= required:
                    best = period
        return best

    def _refine_period(self, period: float) -> float:
        """Find the nearby period whose harmonics have the most power relative to the background.

        A grid search is followed by a bounded maximisation. The nearest whole number is returned
        instead if it does nearly as well.
        """
        # The 0.1 keeps the Nyquist harmonic of an even period that was estimated slightly short.
        numbers = np.arange(1, np.clip(int(period / 2 + 0.1), 1, _BASE_HARMONICS) + 1)
        relative_range = min(0.5 * period / self.rows, _MAX_GRID_SHARE)
        grid = (1 + np.linspace(-1, 1, _GRID_POINTS) * relative_range) / period
        best_on_grid = grid[np.argmax(self._power_ratio(np.outer(grid, numbers)).sum(axis=1))]
        background = self._whitened_background(best_on_grid * numbers)
        time = np.arange(self.rows)

        def total_ratio(frequency: float) -> float:
            waves = np.exp(2j * np.pi * frequency * np.outer(numbers, time))
            return float(np.sum(np.abs(waves @ self._whitened) ** 2 / background))

        radius = 2 / (_OVERSAMPLING * self.rows)
        best_frequency = optimize.minimize_scalar(
            lambda frequency: -total_ratio(frequency),
            bounds=(best_on_grid - radius, best_on_grid + radius),
            options={"xatol": radius / 100},
        ).x
        whole = max(round(1 / best_frequency), 2)
        required = _WHOLE_PERIOD_SHARE * total_ratio(best_frequency) - _WHOLE_PERIOD_ALLOWANCE
        if total_ratio(1 / whole) > required or best_frequency > 0.5:
            return float(whole)
        return float(1 / best_frequency)


def significant_periods(
    candidates: Iterable[float], spectra: Sequence[SpectralLines]
) -> list[float]:
    """Select the candidate periods that are significant in at least one of the series.

    The `candidates` must come shortest first. Each is tested only on the harmonics that it does not
    share with those already selected.
    """
    selected: list[float] = []
    for period in candidates:
        if any(spectrum.has_season(period, selected) for spectrum in spectra):
            selected.append(period)
    return selected


def distinct_harmonics(period: float, shorter: Sequence[float] = ()) -> Array:
    """The numbers k of the harmonics k / period that are distinct from those of `shorter` periods.

    A harmonic is dropped if a shorter period has one within half of 1 / period from it. So with
    hourly rows, a week beside a day loses its harmonics 7, 14, 21 and so on.
    """
    numbers = np.arange(1, min(int(period / 2), _MAX_HARMONICS) + 1)
    for other in shorter:
        nearest = np.maximum(np.round(numbers * other / period), 1) * period / other
        numbers = numbers[np.abs(numbers - nearest) > 0.5]
    return numbers


def _prewhiten(values: Array) -> tuple[Array, float]:
    """Return the tapered AR(1) innovations of the detrended values, and the AR(1) coefficient.

    The innovations have a flatter spectrum, so less power leaks between frequencies. The taper has
    unit norm, so that the periodogram of white noise has its variance as its mean.
    """
    time = np.arange(len(values))
    values = values - np.polynomial.Legendre.fit(time, values, 1)(time)
    correlation = values[1:] @ values[:-1] / max(values @ values, _TINY)
    ar_coefficient = float(np.clip(correlation, 0, _MAX_AR_COEFFICIENT))
    innovations = np.r_[0, values[1:] - ar_coefficient * values[:-1]]
    distance_to_end = np.minimum(time + 0.5, time[::-1] + 0.5)
    ramp = np.minimum(distance_to_end / (_TAPERED_SHARE * len(time)), 1)
    taper = np.sin(np.pi / 2 * ramp) ** 2
    return (innovations - innovations.mean()) * taper / np.sqrt(taper @ taper), ar_coefficient


def _running_median(power: Array) -> Array:
    """The median of the periodogram in a window that widens with the frequency.

    It is computed at geometrically spaced frequencies, and interpolated linearly between them.
    """
    last = len(power) - 1
    count = _MEDIANS_PER_OCTAVE * last.bit_length()
    centres = np.unique(np.geomspace(1, last, count).round().astype(int))
    half_windows = np.maximum(_MIN_HALF_WINDOW, centres // _HALF_WINDOW_DIVISOR)
    # A window keeps its width at the highest frequencies, and never includes frequency zero.
    starts = np.maximum(np.minimum(centres - half_windows, last - 2 * half_windows), 1)
    stops = centres + half_windows + 1
    medians = [np.median(power[start:stop]) for start, stop in zip(starts, stops, strict=True)]
    return np.interp(np.arange(len(power)), centres, medians)
