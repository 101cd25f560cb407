"""A straight line for each sector of direction, on plain arrays."""

import numpy as np

from bayeswave.core.process_settings import caught_warnings
from bayeswave.core.typing import Array
from bayeswave.packet_regression.records import Inputs, Records
from bayeswave.packet_regression.streams import sector_of

_LEAST_IN_SECTOR = 8
FIELDS = ("intercept", "slope", "sd", "rows", "x_mean", "x_squares")


def _least_squares(x: Array, y: Array) -> tuple[float, float]:
    slope = np.cov(x, y)[0, 1] / x.var(ddof=1)
    return y.mean() - slope * x.mean(), slope


def _robust(x: Array, y: Array) -> tuple[float, float]:
    """Huber's M-estimate."""
    from statsmodels.robust.robust_linear_model import RLM

    with caught_warnings():  # an exact fit has no scale, and needs no reweighting
        design = np.column_stack([np.ones(len(x)), x / x.std()])
        intercept, slope = RLM(y / (y.std() or 1), design).fit().params * (y.std() or 1)
    return (intercept, slope / x.std()) if np.isfinite(slope) else _least_squares(x, y)


def _variance_ratio(x: Array, y: Array) -> tuple[float, float]:
    """The line that gives predictions the mean and the variance of the target."""
    slope = y.std() / x.std()
    return y.mean() - slope * x.mean(), slope


METHODS = {"ols": _least_squares, "robust": _robust, "variance_ratio": _variance_ratio}


def classes_of(inputs: Inputs, sectors: int, first_edge: float) -> Array:
    """Each row's sector; then `sectors` for a calm, and one more for a missing direction."""
    degrees = (
        np.full(len(inputs.x), np.nan) if inputs.direction is None else inputs.direction.column
    )
    sector = sector_of(degrees, sectors, first_edge)
    return np.where(inputs.x.column == 0, sectors, sector % (sectors + 2))


def fit_lines(records: Records, method: str, sectors: int, first_edge: float) -> Array:
    """The `FIELDS` of each class. The last line is that of all rows; one with too few is NaN."""
    rows = records.rows
    speed, target = records.inputs.x.column[rows], records.y.column[rows]
    classes = classes_of(records.inputs, sectors, first_edge)[rows]
    lines = np.full((sectors + 2, len(FIELDS)), np.nan)
    for k in range(len(lines)):
        inside = (classes == k) | (k == len(lines) - 1)
        u, v = speed[inside], target[inside]
        if len(u) >= min(_LEAST_IN_SECTOR, len(rows)) and (np.ptp(u) > 0 or k == sectors):
            a, b = (v.mean(), 0.0) if k == sectors else METHODS[method](u, v)
            sd = np.sqrt(np.sum((v - a - b * u) ** 2) / (len(u) - 2))
            lines[k] = a, b, sd, len(u), u.mean(), len(u) * u.var() or np.inf
    return lines


def on_lines(lines: Array, classes: Array, speed: Array) -> tuple[Array, Array, Array]:
    """Each row's value on its line, its predictive scale and its degrees of freedom."""
    a, b, sd, rows, centre, squares = lines[np.where(np.isnan(lines[classes, 0]), -1, classes)].T
    return a + b * speed, sd * np.sqrt(1 + 1 / rows + (speed - centre) ** 2 / squares), rows - 2
