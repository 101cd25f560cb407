"""Effects of covariates that change over time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.terms.component import Component, Variables
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.linear import centred, plain_effects
from bayeswave.terms.term import ColumnTerm
from bayeswave.terms.wavelet import WaveletComponent, check_functions
from bayeswave.wavelets.filters import WaveletLike


@storable
@dataclass(frozen=True, kw_only=True, repr=False, init=False)
class Varying(ColumnTerm):
    """Effects of columns of `x` that are each a constant plus a `Wavelet` function of time.

    The function multiplies the column as it is. So if the column lies far from zero, a change in
    its effect also moves the level. Subtract its mean first if that is not what you mean.

    Parameters
    ----------
    *names
        The columns. By default all.
    columns
        The same, as a list.
    wavelet, levels
        As for `Wavelet`.
    name, shared

    Examples
    --------
    >>> bw.terms.Varying("market")
    Varying('market')
    """

    wavelet: WaveletLike = "sym6"
    levels: int | None = None

    PRIORS: ClassVar[tuple[str, ...]] = ("sd", "size")

    def __init__(
        self,
        *names: Any,
        columns: Sequence[Any] = (),
        wavelet: WaveletLike = "sym6",
        levels: int | None = None,
        name: str | None = None,
        shared: bool = False,
    ) -> None:
        super().__init__(names, columns, wavelet=wavelet, levels=levels, name=name, shared=shared)
        check_functions(self)

    def _component(self, context: Context) -> Component:
        return VaryingComponent(str(self.name), context, self)


class VaryingComponent(WaveletComponent):
    """The wavelet functions come first among its coefficients, and the constants second."""

    def __init__(self, name: str, context: Context, term: Varying) -> None:
        super().__init__(name, context, term.wavelet, term.levels)
        self.columns = term.columns
        sizes = np.hypot(*np.transpose([self.frame.standardising(c) for c in self.columns]))
        self.add_functions(list(self.columns), context.spread / sizes)
        self.constants = self.as_differences(plain_effects(name, context, self.columns))
        self.add_coefficients(self.constants)

    def carriers(self, frame: Frame, rows: slice) -> Array:
        return np.array([frame.x[column][rows] for column in self.columns])

    def design(self, frame: Frame, rows: slice) -> list[Array]:
        return [*super().design(frame, rows), centred(self.frame, frame, self.columns, rows)]

    def _effects_at(self, variables: Variables, rows: slice) -> dict[str, Array]:
        details = np.split(variables[self.details.name], len(self.columns), axis=1)
        constants, basis = variables[self.constants.name], self.basis(rows)
        return {
            column: constants[:, [k]] + details[k] @ basis.T
            for k, column in enumerate(self.columns)
        }

    def effects(self, variables: Variables) -> dict[str, Array]:
        return self._effects_at(variables, self.frame.past)

    def responses(self, variables: Variables) -> dict[str, Array]:
        """Each effect as it is at the last row."""
        return self._effects_at(variables, slice(self.frame.rows - 1, self.frame.rows))
