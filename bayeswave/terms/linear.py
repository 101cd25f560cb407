"""Linear regression on covariates.

    linear[t] = sum over j of effect[j] * (x[t, j] - mean[j])
    effect[j] ~ Normal(0, 2.5 * spread / sd[j])

Here mean[j] and sd[j] are those of covariate j in the training rows, and `spread` is the sd of the
series. A covariate that was constant there has the factor 1 in place of 2.5. A normal is written
with its mean and its sd.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.terms.component import CoefficientGroup, Component, Variables
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.term import ColumnTerm

# The prior sd of a standardised effect. It exceeds 1, since correlated covariates can offset each
# other.
_EFFECT_SD = 2.5
# The prior sd for a covariate that never varied. Its posterior is its prior, so the prior must hold
# only plausible effects.
_CONSTANT_COLUMN_EFFECT_SD = 1.0


@storable
@dataclass(frozen=True, kw_only=True, repr=False, init=False)
class Linear(ColumnTerm):
    """Linear effects of columns of `x`. Each column is centred on its mean.

    Parameters
    ----------
    *names
        The names of the columns. By default all are used.
    columns
        The names as a list, in place of `names`.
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


def linear_coefficients(name: str, context: Context, columns: Sequence[str]) -> CoefficientGroup:
    """Return one coefficient for each column: the effect of one unit of that covariate.

    The prior key ``{name}_sd`` replaces the default prior sd of them all.
    """
    frame = context.frame
    has_varied = np.array([np.ptp(frame.x[column][frame.past]) > 0 for column in columns])
    _, column_sds = frame.means_and_sds(columns)
    standardised_sd = np.where(has_varied, _EFFECT_SD, _CONSTANT_COLUMN_EFFECT_SD)
    default_sd = standardised_sd * context.effect_unit / column_sds
    sd = np.full(len(columns), context.numbers.get(f"{name}_sd", default_sd), dtype=float)
    return CoefficientGroup(name, list(columns), sd)


def centred_columns(training: Frame, frame: Frame, columns: Sequence[str], rows: slice) -> Array:
    """Return some covariates of `frame` minus their `training` means, over (row, column)."""
    means, _ = training.means_and_sds(columns)
    return np.column_stack([frame.x[column][rows] for column in columns]) - means


class LinearComponent(Component):
    """A regression on the centred columns."""

    def __init__(self, name: str, context: Context, columns: Sequence[str]) -> None:
        super().__init__(name, context)
        self.columns = columns
        coefficients = linear_coefficients(name, context, columns)
        self.add_coefficients(self.shrunk_if_pooled(coefficients))

    def design(self, frame: Frame, rows: slice) -> list[Array]:
        return [centred_columns(self.frame, frame, self.columns, rows)]

    def effects(self, variables: Variables) -> dict[str, Array]:
        draws = variables[self.coefficients[0].name]
        return {column: draws[:, [k]] for k, column in enumerate(self.columns)}

    def responses(self, variables: Variables) -> dict[str, Array]:
        return self.effects(variables)
