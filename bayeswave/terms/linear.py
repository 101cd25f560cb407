"""Plain effects of covariates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.terms.component import Coefficients, Component, Variables
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.term import ColumnTerm

# One sd of a covariate may move the series by more than the series' own sd, if others offset it.
_EFFECT = 2.5
# A covariate that never varied has its prior for an answer, so that must be a plausible effect.
_UNSEEN_EFFECT = 1.0


@storable
@dataclass(frozen=True, kw_only=True, repr=False, init=False)
class Linear(ColumnTerm):
    """Plain effects of columns of `x`. Each is measured from the column's mean.

    Parameters
    ----------
    *names
        The columns. By default all.
    columns
        The same, as a list.
    name, shared

    Examples
    --------
    >>> bw.terms.Linear("price", "promotion")
    Linear('price', 'promotion')
    """

    PRIORS: ClassVar[tuple[str, ...]] = ("sd",)

    def __init__(
        self,
        *names: Any,
        columns: Sequence[Any] = (),
        name: str | None = None,
        shared: bool = False,
    ) -> None:
        super().__init__(names, columns, name=name, shared=shared)

    def _component(self, context: Context) -> Component:
        return LinearComponent(str(self.name), context, self.columns)


def plain_effects(name: str, context: Context, columns: Sequence[str]) -> Coefficients:
    """One coefficient for each column, for one of the column's own units."""
    frame = context.frame
    varied = np.array([np.ptp(frame.x[column][frame.past]) > 0 for column in columns])
    units = np.array([frame.standardising(column)[1] for column in columns])
    sd = np.where(varied, _EFFECT, _UNSEEN_EFFECT) * context.effect / units
    return Coefficients(name, list(columns), 0 * sd + context.numbers.get(f"{name}_sd", sd))


def centred(training: Frame, frame: Frame, columns: Sequence[str], rows: slice) -> Array:
    """Some rows of `frame`, less each column's mean in the `training`, over (row, column)."""
    return np.column_stack([frame.x[c][rows] - training.standardising(c)[0] for c in columns])


class LinearComponent(Component):
    """A regression on the centred columns."""

    def __init__(self, name: str, context: Context, columns: Sequence[str]) -> None:
        super().__init__(name, context)
        self.columns = columns
        self.add_coefficients(self.as_differences(plain_effects(name, context, columns)))

    def design(self, frame: Frame, rows: slice) -> list[Array]:
        return [centred(self.frame, frame, self.columns, rows)]

    def effects(self, variables: Variables) -> dict[str, Array]:
        draws = variables[self.coefficients[0].name]
        return {column: draws[:, [k]] for k, column in enumerate(self.columns)}

    def responses(self, variables: Variables) -> dict[str, Array]:
        return self.effects(variables)
