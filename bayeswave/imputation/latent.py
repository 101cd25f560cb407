"""The table that the model sees in place of the user's, and the way back from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.imputation import meters
from bayeswave.imputation.links import Bound, ChannelLink, find_bounds
from bayeswave.imputation.settings import ImputerSettings, bounds_by_channel, circular_channels
from bayeswave.time.series import Series

_NO_LIMITS = (-np.inf, np.inf)
# A summary calls a channel skewed if its link is this much steeper at one end of its readings.
_SKEWED = np.log(2)


@storable
@dataclass(frozen=True, eq=False)
class LatentColumns:
    """The model's columns, each with its link.

    A `circular` channel's place holds its cosine, and its sine follows the last channel. The place
    of one of the `meters` holds its increments.
    """

    links: list[ChannelLink]
    circular: list[int]
    meters: list[int]

    @classmethod
    def of(cls, estimator: ImputerSettings, x: Series) -> "LatentColumns":
        """With straight links. Nothing is taken from the data if `priors` pins their scale."""
        circular, given = circular_channels(estimator, x), bounds_by_channel(estimator.bounds, x)
        count = len(x.channels) + len(circular)
        limits = given | dict.fromkeys([*circular, *range(len(x.channels), count)], _NO_LIMITS)
        if (scale := (estimator.priors or {}).get("scale")) is not None:
            ends = [limits.get(p, _NO_LIMITS) for p in range(count)]
            return cls(
                [ChannelLink(Bound(a), Bound(b), scale=scale) for a, b in ends], circular, []
            )
        rising = [
            p
            for p, readings in enumerate(x.values.T)
            if limits.get(p) != _NO_LIMITS and meters.is_meter(readings)
        ]
        columns, links = cls([], circular, rising), []
        for p, values in enumerate(columns.table(x).T):
            is_given = p in limits and p not in rising
            low, high = map(Bound, limits[p]) if is_given else find_bounds(values)
            links.append(ChannelLink(low, high).fitted_to(values))
        return replace(columns, links=links)

    def table(self, x: Series) -> Array:
        """Over (row, column), in the user's units."""
        values = np.array(x.values, order="C")
        for p in self.meters:
            values[:, p] = meters.increments_of(values[:, p])
        angles = np.radians(values[:, self.circular])
        values[:, self.circular] = np.cos(angles)
        return np.hstack([values, np.sin(angles)])

    def each(self, method: Callable[[ChannelLink, Array], Array], x: Series) -> Array:
        """Over (row, column): a method of `ChannelLink`, applied to each column of the `table`."""
        pairs = zip(self.links, self.table(x).T, strict=True)
        return np.column_stack([method(link, values) for link, values in pairs])

    def names(self, x: Series) -> list[str]:
        """The columns' names."""
        return [*x.names, *(f"sine of {x.names[p]}" for p in self.circular)]

    def values(self, latent: Callable[[int], Array], channel: int) -> Array:
        """A channel's values or increments over (draw, row), from any column's `latent` ones."""
        values = self.links[channel].value(latent(channel))
        if channel not in self.circular:
            return values
        column = len(self.links) - len(self.circular) + self.circular.index(channel)
        sine = self.links[column].value(latent(column))
        return np.degrees(np.arctan2(sine, values)) % 360

    def describe(self, x: Series) -> list[str]:
        """For a summary: what was found in each channel that is no plain normal series."""
        found, table = [], self.table(x)
        for p, (name, link) in enumerate(zip(x.names, self.links, strict=False)):
            seen = table[~np.isnan(table[:, p]), p]
            met = [end for end in (link.low, link.high) if end.censors(seen).sum() > 1]
            traits = {
                "a direction": p in self.circular,
                "never negative": link.low.at == 0 and not met,
                **{f"often exactly {end.at:g}": True for end in met},
                "skewed": np.ptp(link.log_slope(seen)) > _SKEWED,
            }
            if p in self.meters:
                found.append(f"{name} never falls, and neither do its fills.")
            elif any(traits.values()):
                found.append(f"{name} is {', '.join(key for key, has in traits.items() if has)}.")
        return found
