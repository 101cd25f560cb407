"""A straight line from the reference's speed to the site's, for each sector of direction.

Every row belongs to one class. With n sectors, classes 0 to n - 1 are the sectors, class n holds
the reference's calms, and class n + 1 the rows without a direction. A table of lines has a row for
each class, and the columns of `FIELDS`. Its last line is the pooled one, fitted to all rows.
"""

from typing import NamedTuple

import numpy as np

from bayeswave.core.process_settings import caught_warnings
from bayeswave.core.typing import Array
from bayeswave.packet_regression.directions import NO_SECTOR, sector_of
from bayeswave.packet_regression.records import Inputs, Records

#: The columns of a table of lines. `sd` is that of the residuals and `rows` is their number.
#: `x_mean` is the reference's mean, and `x_squares` its sum of squares about that mean.
FIELDS = ("intercept", "slope", "sd", "rows", "x_mean", "x_squares")
# A class with fewer training rows has no line of its own, and uses the pooled one.
_MIN_ROWS_IN_CLASS = 8


class LinePrediction(NamedTuple):
    """The parameters of the Student-t predictive distribution at each row."""

    centre: Array
    scale: Array
    freedom: Array


def _least_squares(x: Array, y: Array) -> tuple[float, float]:
    slope = np.cov(x, y)[0, 1] / x.var(ddof=1)
    return y.mean() - slope * x.mean(), slope


def _robust(x: Array, y: Array) -> tuple[float, float]:
    """Huber's M-estimate of the line, or least squares where that fails."""
    from statsmodels.robust.robust_linear_model import RLM

    y_unit = y.std() or 1
    with caught_warnings():  # an exact fit has no scale, and needs no reweighting
        design = np.column_stack([np.ones(len(x)), x / x.std()])
        intercept, slope = RLM(y / y_unit, design).fit().params * y_unit
    if not np.isfinite(slope):
        return _least_squares(x, y)
    return intercept, slope / x.std()


def _variance_ratio(x: Array, y: Array) -> tuple[float, float]:
    """The line whose predictions have the mean and the variance of the target."""
    slope = y.std() / x.std()
    return y.mean() - slope * x.mean(), slope


#: Each method takes the two speeds, and returns the intercept and the slope.
METHODS = {"ols": _least_squares, "robust": _robust, "variance_ratio": _variance_ratio}


def classes_of(inputs: Inputs, sectors: int, first_edge: float) -> Array:
    """The class of each row, by the first input and its direction."""
    calm_class, pooled_class = sectors, sectors + 1
    if inputs.direction is None:
        classes = np.full(len(inputs.x), pooled_class)
    else:
        sector = sector_of(inputs.direction.column, sectors, first_edge)
        classes = np.where(sector == NO_SECTOR, pooled_class, sector)
    return np.where(inputs.x.column == 0, calm_class, classes)


def fit_lines(records: Records, method: str, sectors: int, first_edge: float) -> Array:
    """Fit the table of lines. A class with too few rows, or a constant reference, has NaN.

    The reference is always zero in the class of calms, so that line is flat at the target's mean.
    """
    rows = records.rows
    reference = records.inputs.x.column[rows]
    target = records.y.column[rows]
    classes = classes_of(records.inputs, sectors, first_edge)[rows]
    calm_class, pooled_class = sectors, sectors + 1

    lines = np.full((sectors + 2, len(FIELDS)), np.nan)
    for k in range(len(lines)):
        in_class = slice(None) if k == pooled_class else classes == k
        x, y = reference[in_class], target[in_class]
        if len(x) < min(_MIN_ROWS_IN_CLASS, len(rows)):
            continue
        if k == calm_class:
            intercept, slope = float(y.mean()), 0.0
        elif np.ptp(x) > 0:
            intercept, slope = METHODS[method](x, y)
        else:
            continue
        sd = np.sqrt(np.sum((y - intercept - slope * x) ** 2) / (len(x) - 2))
        # For the calms, an infinite sum of squares leaves the slope without uncertainty.
        x_squares = len(x) * x.var() or np.inf
        lines[k] = intercept, slope, sd, len(x), x.mean(), x_squares
    return lines


def predict_from_lines(lines: Array, classes: Array, speed: Array) -> LinePrediction:
    """Predict from the reference's `speed` by the formulas of simple linear regression.

    Each row uses the line of its class, or the pooled line if its class has none.
    """
    lacks_line = np.isnan(lines[classes, 0])
    pooled_class = len(lines) - 1
    line_of_row = lines[np.where(lacks_line, pooled_class, classes)]
    intercept, slope, sd, rows, x_mean, x_squares = line_of_row.T
    return LinePrediction(
        centre=intercept + slope * speed,
        scale=sd * np.sqrt(1 + 1 / rows + (speed - x_mean) ** 2 / x_squares),
        freedom=rows - 2,
    )
