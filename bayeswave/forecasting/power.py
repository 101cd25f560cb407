"""The scale on which a forecaster's terms add up: raw, logarithmic, or a Box-Cox power between."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array

# When the power is learned, the unit of the priors is measured at this power.
_REFERENCE_POWER = 0.5
# When the power is learned, this share of the median is added to the values. Otherwise a value that
# is zero but for a rounding error would be transformed to far below all the others.
_OFFSET_SHARE = 1e-3
# Near the log scale a rare event could multiply a path by thousands, and dominate the paths' mean.
# So the back-transformation is linear above a knee, at this multiple of the recent mean.
_KNEE_MULTIPLE = 3.0
# If the user asked for the log scale, the knee is at this far larger multiple.
_KNEE_MULTIPLE_FOR_LOG = 100.0
# The recent mean is that of this many last values.
_RECENT_VALUES = 12


@storable
@dataclass(frozen=True)
class PowerScale:
    """A normalised Box-Cox transformation from the data y to the values z that the terms model::

        z = centre / unit * (((y + offset) / centre)^power - 1) / power

    At the centre the slope dz/dy is 1 / unit for every power. So the sizes of the terms hardly
    change with the power, and one set of priors serves all powers.

    Attributes
    ----------
    power
        0 for the logarithm, 1 for the raw scale, or None if it is learned. The methods take the
        power of each draw as an argument.
    offset
        A small number added to the values when the power is learned, and otherwise zero.
    centre
        The geometric mean of y + offset. On the raw scale it is the arithmetic mean.
    knee
        The value of y above which the back-transformation continues along its tangent. No observed
        value lies above it.
    unit
        The change in y, near the centre, that changes z by one.
    """

    power: float | None
    offset: float
    centre: float
    knee: float
    unit: float = 1.0

    @classmethod
    def of(cls, values: Array, log: bool | None) -> "PowerScale":
        """The scale for values without gaps. It is raw unless all of them are positive."""
        if log is False or values.min() <= 0:
            return cls(power=1.0, offset=0.0, centre=float(values.mean()), knee=np.inf)
        offset = 0.0 if log else _OFFSET_SHARE * float(np.median(values))
        centre = float(np.exp(np.log(values + offset).mean()))
        multiple = _KNEE_MULTIPLE_FOR_LOG if log else _KNEE_MULTIPLE
        knee = float(max(multiple * values[-_RECENT_VALUES:].mean(), values.max()))
        return cls(power=0.0 if log else None, offset=offset, centre=centre, knee=knee)

    @property
    def name(self) -> str:
        """The name of the scale in summaries, and in the settings of a fit's member."""
        return {None: "learned", 0.0: "log", 1.0: "raw"}[self.power]

    @property
    def reference_power(self) -> float:
        """The power at which priors and bounds are set: the fixed power, or else one half."""
        return _REFERENCE_POWER if self.power is None else self.power

    def with_unit(self, unit: float) -> "PowerScale":
        """A copy with another `unit`."""
        return replace(self, unit=unit)

    def log_relative(self, y: Array) -> Array:
        """log((y + offset) / centre)."""
        return np.asarray(np.log((y + self.offset) / self.centre))

    def forward(self, y: Any, power: Any) -> Array:
        """Transform y to z. The values must not lie above the knee."""
        if self.power == 1:
            return np.asarray((y - self.centre) / self.unit)
        relative = (y + self.offset) / self.centre
        return np.asarray(special.boxcox(relative, power) * self.centre / self.unit)

    def forward_bound(self, bound: float) -> float | None:
        """Transform a bound on y at the reference power. It is None if no value could reach it."""
        if not np.isfinite(bound) or (bound <= 0 and self.power != 1):
            return None
        return float(self.forward(bound, self.reference_power))

    def log_jacobian(self, y: Array, power: Any) -> Any:
        """log(dz/dy), which turns a log density of z into one of y."""
        if self.power == 1:
            return np.full(np.shape(y), -np.log(self.unit))
        return (power - 1) * self.log_relative(y) - np.log(self.unit)

    def inverse(self, z: Array, power: Any) -> Array:
        """Back-transform z to y. Except on the raw scale, a z too low for any y gives zero."""
        if self.power == 1:
            return self.centre + self.unit * z
        z_at_knee = self.forward(self.knee, power)
        box_cox = np.minimum(z, z_at_knee) * self.unit / self.centre
        with np.errstate(invalid="ignore", divide="ignore"):
            relative = np.nan_to_num(special.inv_boxcox(box_cox, power))
            up_to_knee = relative * self.centre - self.offset
        slope_at_knee = np.exp(-self.log_jacobian(np.array(self.knee), power))
        beyond_knee = np.maximum(z - z_at_knee, 0) * slope_at_knee
        return np.asarray(np.maximum(up_to_knee, 0) + beyond_knee)
