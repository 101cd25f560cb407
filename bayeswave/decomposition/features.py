"""What happens before the transform: the logarithm, the polynomial (equation 17), the padding."""

import numpy as np

from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.decomposition.peaks import Reading, read_scalogram
from bayeswave.decomposition.settings import DecompositionSettings
from bayeswave.time.axis import steps_per_year
from bayeswave.time.series import Series

_WORTHWHILE = 0.7


def prepare(y: Series, log: bool, degree: int | None) -> tuple[Array, int, Array]:
    """The working values, the polynomial's degree, and the polynomial.

    By default the degree is the highest, up to 2, that takes away 30% of the remaining variance.
    """
    if log:
        y.refuse(y.values <= 0, "is not positive", "log=True needs positive values: turn it off.")
    values = np.log(y.column) if log else y.column
    time, seen = np.arange(len(y)), ~np.isnan(values)
    if degree is not None and degree > seen.sum() // 4:
        raise InputError(f"trend_degree={degree} is too high for {seen.sum()} values. Lower it.")
    centre = np.median(values[seen])
    fits = {
        k: centre + np.polynomial.Legendre.fit(time[seen], values[seen] - centre, k)(time)
        for k in (range(3) if degree is None else [degree])
    }
    if degree is None:
        left, degree = [np.nanvar(values - fit) for fit in fits.values()], 0
        for k in (1, 2):
            degree = (
                k
                if left[k] < _WORTHWHILE * left[degree] and left[degree] > 1e-20 * left[0]
                else degree
            )
    return values, degree, fits[degree]


def read(
    estimator: DecompositionSettings,
    y: Series,
    energy: Array,
    noise_sd: float,
    periods: tuple[float, ...] = (),
) -> Reading:
    """Find the peaks and the split that the user left open. The longest period acts as the year."""
    asked = max([estimator.split or 0, *(estimator.peaks or ())])
    if asked > len(energy):
        raise InputError(
            f"split or peaks names level {asked}, but {len(y)} rows have levels 1 to {len(energy)}."
        )
    # Rounding error is not signal.
    rounding = len(y) * (1e-9 * (1.0 if estimator.log else np.nanmax(np.abs(y.column)))) ** 2
    floor = max(4 * np.log(len(y)) * noise_sd**2, rounding)
    year = periods[-1] if periods else steps_per_year(y.index)
    return read_scalogram(energy, floor, len(y), year, estimator.peaks, estimator.split)
