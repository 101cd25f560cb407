"""The transformation between the user's table and the latent normal table that the model sees.

Every saved `BayesianImputerFit` imports this, and those that have a `latent` use it. For a column::

    value = link(baseline[t] + baseline.scale * spread[phase of t] * the model's value)
"""

from dataclasses import dataclass, replace

import numpy as np

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.legacy.imputer.links import Link
from bayeswave.seasonality.baseline import Baseline
from bayeswave.time.axis import describe_rows
from bayeswave.time.series import Series


@storable
@dataclass(frozen=True, eq=False)
class Latent:
    """How each of the user's channels is transformed.

    Attributes
    ----------
    links
        The `Link` of each column of the latent table.
    circular
        The channels that are directions. Such a channel's column holds its cosine, and its sine is
        a further column after the last channel.
    wild
        The flat positions in the user's table of outliers, which the model treats as missing.
    spread
        A factor on each column's sd at each phase of a cycle, over (phase, column).
    """

    links: list[Link]
    circular: list[int]
    wild: Array
    spread: Array

    def linked(self, x: Series) -> tuple[Series, Array]:
        """The latent table before its baseline is removed, and each cell's `Link.side`."""
        values = self.table(x)
        latent = np.column_stack(
            [link.latent(column) for link, column in zip(self.links, values.T, strict=True)]
        )
        sides = np.column_stack(
            [link.side(column) for link, column in zip(self.links, values.T, strict=True)]
        )
        return replace(x, values=latent, channels=self._channels(x), flat=False), sides * ~np.isnan(
            latent
        )

    def table(self, x: Series) -> Array:
        """The user's values with NaN for the outliers, and with directions as cosine and sine."""
        values = np.array(x.values, order="C")
        values.ravel()[self.wild] = np.nan
        angles = np.radians(values[:, self.circular])
        values[:, self.circular] = np.cos(angles)
        return np.hstack([values, np.sin(angles)])

    def spread_at(self, rows: Array) -> Array:
        """The factor on the sd at these rows, over (row, column)."""
        return self.spread[rows % len(self.spread)]

    def value(self, baseline: Baseline, working: Array, rows: Array, column: int) -> Array:
        """Transform the model's values over (..., row) back to one column of `table`."""
        sd = baseline.scale[column] * self.spread_at(rows)[:, column]
        return self.links[column].value(baseline.at(rows)[:, column] + sd * working, rows)

    def sine_of(self, channel: int) -> int:
        """The column of a circular channel's sine."""
        return len(self.links) - len(self.circular) + self.circular.index(channel)

    def _channels(self, x: Series) -> tuple[str, ...]:
        """The names of the latent table's columns."""
        return (*x.names, *(f"sine of {x.names[p]}" for p in self.circular))


def describe(latent: Latent, x: Series) -> list[str]:
    """A summary's sentences on each channel's bounds, skew, daily pattern and outliers."""
    sentences, is_outlier = [], np.zeros(x.values.shape, dtype=bool)
    is_outlier.ravel()[latent.wild] = True
    for channel, (name, link) in enumerate(zip(x.names, latent.links, strict=False)):
        at_bounds = [
            f"often exactly {bound:g}"
            for bound in (link.low, link.high)
            if np.sum(x.values[:, channel] == bound) > 1
        ]
        traits = {
            "a direction": channel in latent.circular,
            "never negative": link.low == 0 and not at_bounds,
            **dict.fromkeys(at_bounds, True),
            "zero at some times of day": link.amplitude.min() == 0,
            "skewed": link.curved,
            "more variable at some times of day": np.ptp(latent.spread[:, channel]) > 0,
        }
        if any(traits.values()):
            sentences.append(
                f"{name} is {', '.join(trait for trait, applies in traits.items() if applies)}."
            )
        if is_outlier[:, channel].any():
            where = describe_rows(x.index, is_outlier[:, channel])
            sentences.append(f"{name} is wild at {where}. Such values are kept, but inform no gap.")
    return sentences
