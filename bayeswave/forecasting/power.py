"""The scale on which a forecaster's terms add up: raw, logarithmic, or a Box-Cox power between."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array

#: The power at which a learned scale measures the units of its priors.
MIDWAY = 0.5
# A learned scale adds this share of the median to the values. Otherwise a value that is zero but
# for a rounding error would lie far below all the others.
_OFFSET = 1e-3
# A rare event on the log scale could be a factor of thousands, and rule the paths' mean. So above
# this multiple of the last few values, and above every value, the scale goes on as a straight line.
# One that the user asked to be logarithmic does so far later.
_KNEE, _KNEE_OF_LOG, _LAST_FEW = 3.0, 100.0, 12


@storable
@dataclass(frozen=True)
class PowerScale:
    """z = centre * (((y + offset) / centre)^power - 1) / power / unit, up to the `knee` in y.

    The `centre` is the geometric mean. About it every power has the same slope, so the terms keep
    their sizes as the power changes. A fixed `power` is 0 or 1, and a learned one is None.
    """

    power: float | None
    offset: float
    centre: float
    knee: float
    unit: float = 1.0

    @classmethod
    def of(cls, values: Array, log: bool | None) -> "PowerScale":
        """For values without gaps. Only positive ones leave a choice."""
        if log is False or values.min() <= 0:
            return cls(1.0, 0.0, float(values.mean()), np.inf)
        offset = 0.0 if log else _OFFSET * float(np.median(values))
        centre = float(np.exp(np.log(values + offset).mean()))
        knee = float(
            max((_KNEE_OF_LOG if log else _KNEE) * values[-_LAST_FEW:].mean(), values.max())
        )
        return cls(0.0 if log else None, offset, centre, knee)

    @property
    def name(self) -> str:
        """What a summary calls it."""
        return {None: "learned", 0.0: "log", 1.0: "raw"}[self.power]

    @property
    def usual_power(self) -> float:
        """The fixed power, or else the one at which units are measured."""
        return MIDWAY if self.power is None else self.power

    def in_units_of(self, unit: float) -> "PowerScale":
        """With z divided by this unit."""
        return replace(self, unit=unit)

    def logs(self, y: Array) -> Array:
        """The logarithm of each value over the centre."""
        return np.asarray(np.log((y + self.offset) / self.centre))

    def forward(self, y: Any, power: Any) -> Array:
        """z, for values up to the knee."""
        if self.power == 1:
            return np.asarray((y - self.centre) / self.unit)
        relative = (y + self.offset) / self.centre
        return np.asarray(special.boxcox(relative, power) * self.centre / self.unit)

    def of_limit(self, limit: float) -> float | None:
        """z at one of the series' bounds and the usual power; None if no value could lie there."""
        if not np.isfinite(limit) or (limit <= 0 and self.power != 1):
            return None
        return float(self.forward(limit, self.usual_power))

    def log_slope(self, y: Array, power: Any) -> Any:
        """The log of the derivative of z, which turns a density of z into one of y."""
        return (0 * y if self.power == 1 else (power - 1) * self.logs(y)) - np.log(self.unit)

    def inverse(self, z: Array, power: Any) -> Array:
        """y. Where no positive value has so low a z, it is zero."""
        if self.power == 1:
            return self.centre + self.unit * z
        at_knee = self.forward(self.knee, power)
        relative = np.minimum(z, at_knee) * self.unit / self.centre
        with np.errstate(invalid="ignore", divide="ignore"):
            curved = np.nan_to_num(special.inv_boxcox(relative, power)) * self.centre - self.offset
        beyond = np.maximum(z - at_knee, 0) * np.exp(-self.log_slope(np.array(self.knee), power))
        return np.asarray(np.maximum(curved, 0) + beyond)
