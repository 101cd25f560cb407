"""The latent table that the model sees in place of the user's, and the map back from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.imputation import meters
from bayeswave.imputation.bounds import Bound, find_bounds
from bayeswave.imputation.links import ChannelLink
from bayeswave.imputation.settings import (
    UNBOUNDED,
    ImputerSettings,
    bounds_by_channel,
    circular_channels,
    fixed_scale,
)
from bayeswave.time.series import Series

# The summary calls a channel skewed if the log slope of its link has a range above this.
_SKEWED_LOG_SLOPE_RANGE = np.log(2)


@storable
@dataclass(frozen=True, eq=False)
class LatentColumns:
    """How the user's channels become the columns of the latent table.

    Attributes
    ----------
    links
        The link of each column.
    circular
        The channels that are directions. The column of each holds its cosine, and the sines are
        further columns after the last channel.
    meters
        The channels that never fall. The column of each holds its increments.
    """

    links: list[ChannelLink]
    circular: list[int]
    meters: list[int]

    @classmethod
    def of(cls, estimator: ImputerSettings, x: Series) -> "LatentColumns":
        """The columns of `x`, with linear links.

        Meters, bounds that are not given, centres and scales are estimated from the data, unless
        `priors` fixes the scale.
        """
        circular = circular_channels(estimator, x)
        column_count = len(x.channels) + len(circular)
        sines = range(len(x.channels), column_count)
        known_bounds = bounds_by_channel(estimator.bounds, x)
        known_bounds |= dict.fromkeys([*circular, *sines], UNBOUNDED)

        links = []
        scale = fixed_scale(estimator)
        if scale is not None:
            for p in range(column_count):
                low, high = map(Bound, known_bounds.get(p, UNBOUNDED))
                links.append(ChannelLink(low, high, scale=scale))
            return cls(links, circular, [])

        meter_channels = [
            p
            for p, readings in enumerate(x.values.T)
            if known_bounds.get(p) != UNBOUNDED and meters.is_meter(readings)
        ]
        columns = cls([], circular, meter_channels)
        for p, values in enumerate(columns.table(x).T):
            # A meter's given bounds are for its readings, not for its increments.
            if p in known_bounds and p not in meter_channels:
                low, high = map(Bound, known_bounds[p])
            else:
                low, high = find_bounds(values)
            links.append(ChannelLink(low, high).fitted_to(values))
        return replace(columns, links=links)

    def table(self, x: Series) -> Array:
        """The columns over (row, column), before their links are applied."""
        values = np.array(x.values, order="C")
        for p in self.meters:
            values[:, p] = meters.increments_of(values[:, p])
        angles = np.radians(values[:, self.circular])
        values[:, self.circular] = np.cos(angles)
        return np.hstack([values, np.sin(angles)])

    def map_links(self, method: Callable[[ChannelLink, Array], Array], x: Series) -> Array:
        """Apply a `method` of each column's link to that column. The result is (row, column)."""
        pairs = zip(self.links, self.table(x).T, strict=True)
        return np.column_stack([method(link, values) for link, values in pairs])

    def names(self, x: Series) -> list[str]:
        """The columns' names."""
        return [*x.names, *(f"sine of {x.names[p]}" for p in self.circular)]

    def channel_values(self, latent_of: Callable[[int], Array], channel: int) -> Array:
        """A channel's values over (draw, row), or a meter's increments.

        ``latent_of(column)`` gives a column's latent values over (draw, row). A direction reads
        two columns.
        """
        values = self.links[channel].from_latent(latent_of(channel))
        if channel not in self.circular:
            return values
        sine_column = len(self.links) - len(self.circular) + self.circular.index(channel)
        sine = self.links[sine_column].from_latent(latent_of(sine_column))
        return np.degrees(np.arctan2(sine, values)) % 360

    def describe(self, x: Series) -> list[str]:
        """The summary's sentences about the channels that are not plain normal series."""
        table = self.table(x)
        sentences = []
        for p, name in enumerate(x.names):
            if p in self.meters:
                sentences.append(f"{name} never falls, and neither do its fills.")
            elif traits := self._traits(p, table[:, p]):
                sentences.append(f"{name} is {', '.join(traits)}.")
        return sentences

    def _traits(self, channel: int, values: Array) -> list[str]:
        """The phrases that say how a channel departs from a normal series."""
        link = self.links[channel]
        readings = values[~np.isnan(values)]
        reached = [bound for bound in (link.low, link.high) if bound.censors(readings).sum() > 1]
        traits = []
        if channel in self.circular:
            traits.append("a direction")
        if link.low.at == 0 and not reached:
            traits.append("never negative")
        # Two bounds that print alike are named once.
        traits += dict.fromkeys(f"often exactly {bound.at:g}" for bound in reached)
        if np.ptp(link.log_slope(readings)) > _SKEWED_LOG_SLOPE_RANGE:
            traits.append("skewed")
        return traits
