"""The table that the model sees, in place of the user's, and the way back from it."""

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
