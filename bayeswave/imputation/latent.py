"""The table that the model sees, in place of the user's, and the way back from it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from bayeswave.core.series import Series, interpolate
from bayeswave.core.storage import storable
from bayeswave.core.timeaxis import calendar_periods, describe_rows, periods_in
from bayeswave.core.typing import Array
from bayeswave.imputation import links
from bayeswave.imputation.links import Link
from bayeswave.imputation.settings import ImputerSettings, bounds_by_channel, circular_channels
from bayeswave.spectra.baseline import Baseline, fit_baseline
from bayeswave.spectra.phases import phase_means, whole_period

# A lone value is a fault if it lies beyond nearly all the others by so many times their range.
_WILD, _NEARLY_ALL = 2.0, 0.99
# A time of day needs so many days to show itself. Its sd has two harmonics.
_LEAST_DAYS, _SPREAD_HARMONICS = 8, 2


@storable
@dataclass(frozen=True, eq=False)
class Latent:
    """Each channel's link, and then its baseline and its `spread` over (phase, channel).

    A `circular` channel's place holds its cosine, and its sine follows the last channel. `wild`
    lists the flat positions in the user's table of values that the model does not see.
    """

    links: list[Link]
    circular: list[int]
    wild: Array
    spread: Array

    def linked(self, x: Series) -> tuple[Series, Array]:
        """The latent table before its baseline is removed, and each cell's `Link.side`."""
        values = self.table(x)
        latent = np.column_stack(
            [link.latent(v) for link, v in zip(self.links, values.T, strict=True)]
        )
        sides = np.column_stack(
            [link.side(v) for link, v in zip(self.links, values.T, strict=True)]
        )
        return replace(x, values=latent, channels=self._channels(x), flat=False), sides * ~np.isnan(
            latent
        )

    def table(self, x: Series) -> Array:
        """The user's values without the wild ones, and with directions as cosine and sine."""
        values = np.array(x.values, order="C")
        values.ravel()[self.wild] = np.nan
        angles = np.radians(values[:, self.circular])
        values[:, self.circular] = np.cos(angles)
        return np.hstack([values, np.sin(angles)])

    def spread_at(self, rows: Array) -> Array:
        """Over (row, channel)."""
        return self.spread[rows % len(self.spread)]

    def value(self, baseline: Baseline, working: Array, rows: Array, column: int) -> Array:
        """One column of `table`, from the model's values over (..., row)."""
        size = baseline.scale[column] * self.spread_at(rows)[:, column]
        return self.links[column].value(baseline.at(rows)[:, column] + size * working, rows)

    def sine_of(self, channel: int) -> int:
        """The column of a circular channel's sine."""
        return len(self.links) - len(self.circular) + self.circular.index(channel)

    def _channels(self, x: Series) -> tuple[str, ...]:
        return (*x.names, *(f"sine of {x.names[p]}" for p in self.circular))


def find_latent(estimator: ImputerSettings, x: Series) -> tuple[Latent, Baseline]:
    """From the data, unless `priors` pins their scale."""
    circular, given = circular_channels(estimator, x), bounds_by_channel(estimator.bounds, x)
    pinned, period = "scale" in (estimator.priors or {}), _time_of_day(estimator, x)
    found, wild = [], np.zeros(x.values.shape, dtype=bool)
    for p, values in enumerate(x.values.T):
        if p in circular or pinned:
            found.append(Link.plain() if p in circular else Link.plain(*given.get(p, ())))
            continue
        wild[:, p] = _wild(values)
        values = np.where(wild[:, p], np.nan, values)
        found.append(links.find_link(values, *given.get(p) or links.find_bounds(values), period))
    found += [Link.plain()] * len(circular)
    n = len(found)
    latent = Latent(found, circular, np.flatnonzero(wild), np.ones((1, n)))
    if pinned:
        scale = np.full(n, float((estimator.priors or {})["scale"]))
        return latent, Baseline(np.zeros(0), np.zeros((2, n)), scale)
    linked, sides = latent.linked(x)
    # A latent value beyond a bound lies about one sd of the table's other values further out.
    usual = np.where(
        [link.curved for link in found] & (np.mean(sides != 0, axis=0) > 0.2),
        1.0,
        0.3 * linked.spread,
    )
    typical = linked.with_values(linked.values + sides * usual)
    baseline = fit_baseline(typical, estimator.period)
    left = baseline.remove(typical)
    spread = [
        _spread_by_phase(own, side == 0, period) for own, side in zip(left.T, sides.T, strict=True)
    ]
    return replace(latent, spread=np.column_stack(spread)), baseline


def describe(latent: Latent, x: Series) -> list[str]:
    """For a summary: what was found in each channel that is no plain normal series."""
    found, wild = [], np.zeros(x.values.shape, dtype=bool)
    wild.ravel()[latent.wild] = True
    for p, (name, link) in enumerate(zip(x.names, latent.links, strict=False)):
        at_bounds = [
            f"often exactly {end:g}"
            for end in (link.low, link.high)
            if np.sum(x.values[:, p] == end) > 1
        ]
        traits = {
            "a direction": p in latent.circular,
            "never negative": link.low == 0 and not at_bounds,
            **dict.fromkeys(at_bounds, True),
            "zero at some times of day": link.amplitude.min() == 0,
            "skewed": link.curved,
            "more variable at some times of day": np.ptp(latent.spread[:, p]) > 0,
        }
        if any(traits.values()):
            found.append(f"{name} is {', '.join(trait for trait, has in traits.items() if has)}.")
        if wild[:, p].any():
            where = describe_rows(x.index, wild[:, p])
            found.append(f"{name} is wild at {where}. Such values are kept, but inform no gap.")
    return found


def _time_of_day(estimator: ImputerSettings, x: Series) -> int:
    """The shortest period, if it is whole and repeats often enough; or else 1."""
    periods = (
        calendar_periods(x.index) if estimator.period is None else periods_in(estimator.period)
    )
    day = whole_period(periods)
    return day if len(x) >= _LEAST_DAYS * day else 1


def _wild(x: Array) -> Array:
    """Lone values far outside a channel's range. One that is mostly constant has no range."""
    low, middle, high = np.nanquantile(x, [1 - _NEARLY_ALL, 0.5, _NEARLY_ALL])
    if np.mean(x[~np.isnan(x)] == middle) > 0.5:
        return np.zeros(len(x), dtype=bool)
    far = np.maximum(x - high, low - x) > _WILD * (high - low)
    usual = ndimage.median_filter(interpolate(x), 7, mode="mirror")
    return far & (np.abs(x - usual) > _WILD * (high - low))


def _spread_by_phase(left: Array, counted: Array, period: int) -> Array:
    """A smooth sd over the phases, if dividing by it fits better; or else ones."""
    sizes, rows = phase_means(np.abs(left), period), np.arange(len(left)) % period
    if not sizes.min() > 0 or period == 1:
        return np.ones(period)
    spread = np.exp(
        np.fft.irfft(np.fft.rfft(np.log(sizes / sizes.mean()))[: _SPREAD_HARMONICS + 1], period)
    )
    plain, scaled = (
        links.log_likelihood(left / own[rows], -np.log(own[rows]), counted, period)
        for own in (np.ones(period), spread)
    )
    worthwhile = scaled - plain > max(links.LEAST_GAIN[0] * counted.sum(), links.LEAST_GAIN[1])
    return spread if worthwhile else np.ones(period)
