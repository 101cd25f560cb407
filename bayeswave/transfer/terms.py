"""The regressors of a transfer function: past outputs, present and past inputs, an intercept."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.time.series import Series

# Chance gives an intercept of so many standard errors once in 16,000 series.
_SHOWN = 4.0


@storable
@dataclass(frozen=True, eq=False)
class Terms:
    """The data on one index, and the orders. `lags` holds the lags of each input.

    `usable` marks the rows that may be fitted, if their regressors are known.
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
        lagged = [
            f"{name}.lag{j}"
            for name, lags in zip(self.inputs, self.lags, strict=True)
            for j in lags
        ]
        return [f"ar{i}" for i in range(1, self.ar + 1)] + lagged + ["intercept"] * self.intercept

    def regressors_of(self, y: Array, x: Array) -> Array:
        """(term, time) for these values. Before the start, each series holds its first value."""
        time = np.arange(len(y))
        rows = [y[np.maximum(time - i, 0)] for i in range(1, self.ar + 1)]
        rows += [x[np.maximum(time - j, 0), k] for k, lags in enumerate(self.lags) for j in lags]
        return np.array(rows + [np.ones(len(y))] * self.intercept)

    @cached_property
    def regressors(self) -> Array:
        """(term, time) for the training data."""
        return self.regressors_of(self.y.column, np.zeros(0) if self.x is None else self.x.values)

    @cached_property
    def rows(self) -> Array:
        """The rows that are fitted: those with a value and all its regressors."""
        return np.flatnonzero(self.usable & ~np.isnan(self.y.column + self.regressors.sum(axis=0)))

    def lacks_an_intercept(self) -> bool:
        """Whether a regression with constant coefficients shows one, by White's standard error.

        An intercept that it does not show is too small to matter, and is left out to save time.
        """
        if self.intercept or len(self.rows) <= 2 * len(self.names) + 2:
            return False
        columns = np.vstack([self.regressors[:, self.rows], np.ones(len(self.rows))]).T
        columns /= np.sqrt(np.mean(columns**2, axis=0)) + 1e-300
        solver, y = np.linalg.pinv(columns), self.y.column[self.rows]
        errors = y - columns @ (solver @ y)
        rounding = 1e-9 * np.std(y)
        return bool(abs(solver[-1] @ y) > _SHOWN * np.linalg.norm(solver[-1] * errors) + rounding)


@jit
def recurse(y: Array, ar: Array, drive: Array, wanted: Array) -> None:
    """Fill y[t] = drive[t] + sum of ar[i, t] y[t - 1 - i], in order, at the rows `wanted`."""
    for t in wanted:
        y[t] = drive[t]
        for i in range(len(ar)):
            y[t] += ar[i, t] * y[max(t - 1 - i, 0)]
