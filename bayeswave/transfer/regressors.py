"""The regressors of a transfer function: past outputs, present and past inputs, an intercept."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.time.series import Series

# An intercept is added if it lies this many standard errors from zero. Chance does that in one
# series in 16,000.
_INTERCEPT_Z = 4.0


@storable
@dataclass(frozen=True, eq=False)
class Terms:
    """A transfer function's data, and the lagged regressors made from them.

    These are the terms of one regression equation, not the components of `bw.terms`. They come in
    this order: the lags of y, the lags of each input in turn, and any intercept.

    Attributes
    ----------
    y, x
        The output, and the inputs on the same index. An autoregression has no `x`.
    ar
        The number of lags of y.
    lags
        For each input, the lags that are used.
    intercept
        Whether there is an intercept.
    usable
        A mask of the rows that may be fitted, if y and all its regressors are known there.
    """

    y: Series
    x: Series | None
    ar: int
    lags: list[list[int]]
    intercept: bool
    usable: Array

    @property
    def inputs(self) -> list[str]:
        """The names of the inputs."""
        return [] if self.x is None else self.x.names

    @property
    def names(self) -> list[str]:
        """The names of the terms."""
        names = [f"ar{lag}" for lag in range(1, self.ar + 1)]
        for name, lags in zip(self.inputs, self.lags, strict=True):
            names += [f"{name}.lag{lag}" for lag in lags]
        if self.intercept:
            names.append("intercept")
        return names

    def regressors_of(self, y: Array, x: Array | None = None) -> Array:
        """The regressors over (term, time), for an output `y` and inputs `x` over (time, input).

        By default the inputs are the observed ones. Lags before the start read the first value.
        """
        time = np.arange(len(y))
        regressors = [y[np.maximum(time - lag, 0)] for lag in range(1, self.ar + 1)]
        if self.x is not None:
            inputs = self.x.values if x is None else x
            for values, lags in zip(inputs.T, self.lags, strict=True):
                regressors += [values[np.maximum(time - lag, 0)] for lag in lags]
        if self.intercept:
            regressors.append(np.ones(len(y)))
        return np.array(regressors)

    @cached_property
    def regressors(self) -> Array:
        """The regressors of the observed data, over (term, time)."""
        return self.regressors_of(self.y.column)

    @cached_property
    def rows(self) -> Array:
        """The rows that are fitted: the usable ones with a value of y and of every regressor."""
        return np.flatnonzero(self.usable & ~np.isnan(self.y.column + self.regressors.sum(axis=0)))

    def residuals(self, coefficients: Array) -> Array:
        """The one-step errors at the fitted `rows`, under `coefficients` over (term, time)."""
        errors = self.y.column - np.sum(coefficients * self.regressors, axis=0)
        return np.asarray(errors[self.rows])

    def lacks_an_intercept(self) -> bool:
        """Whether there is no intercept, although one would be significant.

        The test uses constant coefficients and White's standard error. An intercept that fails it
        is too small to matter, and is left out to save time.
        """
        too_few_rows = len(self.rows) <= 2 * (len(self.names) + 1)
        if self.intercept or too_few_rows:
            return False
        y = self.y.column[self.rows]
        columns = np.vstack([self.regressors[:, self.rows], np.ones(len(self.rows))]).T
        columns /= np.sqrt(np.mean(columns**2, axis=0)) + 1e-300
        pseudoinverse = np.linalg.pinv(columns)
        errors = y - columns @ (pseudoinverse @ y)
        intercept = pseudoinverse[-1] @ y
        standard_error = np.linalg.norm(pseudoinverse[-1] * errors)
        rounding = 1e-9 * np.std(y)  # an exact fit has a standard error of zero
        return bool(abs(intercept) > _INTERCEPT_Z * standard_error + rounding)
