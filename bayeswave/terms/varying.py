"""Regression with time-varying coefficients.

    varying[t] = sum over j of (effect[j] * (x[t, j] - mean[j]) + f[j](t) * x[t, j])

Here mean[j] and sd[j] are those of covariate j in the training rows. The constant effect[j] has the
prior of `terms.linear`. Each f[j] is an independent sparse wavelet function with the prior of
`terms.wavelet`, in which the covariate's root mean square rescales the size:

    size[j] ~ LogNormal(median=0.5 * spread / sqrt(mean[j]^2 + sd[j]^2), log_sd=1)

`spread` is the sd of the series.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.terms.component import Component, Variables
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.linear import centred_columns, linear_coefficients
from bayeswave.terms.term import ColumnTerm
from bayeswave.terms.wavelet import WaveletComponent, check_wavelet_options
from bayeswave.wavelets.filters import WaveletLike


@storable
@dataclass(frozen=True, kw_only=True, repr=False, init=False)
class Varying(ColumnTerm):
    """Time-varying effects of columns of `x`: each is a constant plus a `Wavelet` function of time.

    The function multiplies the uncentred column. So if the column lies far from zero, a change in
    its effect also moves the level of the series. To avoid that, subtract the column's mean first.

    Parameters
    ----------
    *names
        The names of the columns. By default all are used.
    columns
        The names as a list, in place of `names`.
    wavelet, levels
        The wavelet family and the number of levels, as for `Wavelet`.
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
        check_wavelet_options(self)

    def _component(self, context: Context) -> Component:
        return VaryingComponent(str(self.name), context, self)


class VaryingComponent(WaveletComponent):
    """A regression with two groups of coefficients: the wavelet `details`, then the `constants`."""

    def __init__(self, name: str, context: Context, term: Varying) -> None:
        super().__init__(name, context, term.wavelet, term.levels)
        self.columns = term.columns
        means, sds = self.frame.means_and_sds(self.columns)
        root_mean_squares = np.hypot(means, sds)
        self.add_functions(list(self.columns), context.spread / root_mean_squares)
        self.constants = self.shrunk_if_pooled(linear_coefficients(name, context, self.columns))
        self.add_coefficients(self.constants)

    def multipliers(self, frame: Frame, rows: slice) -> Array:
        return np.array([frame.x[column][rows] for column in self.columns])

    def design(self, frame: Frame, rows: slice) -> list[Array]:
        centred = centred_columns(self.frame, frame, self.columns, rows)
        return [*super().design(frame, rows), centred]

    def _effects_at(self, variables: Variables, rows: slice) -> dict[str, Array]:
        """Return each covariate's coefficient, effect[j] + f[j](t), over (draw, row)."""
        details = np.split(variables[self.details.name], len(self.columns), axis=1)
        constants = variables[self.constants.name]
        basis = self.basis(rows)
        return {
            column: constants[:, [k]] + details[k] @ basis.T
            for k, column in enumerate(self.columns)
        }

    def effects(self, variables: Variables) -> dict[str, Array]:
        return self._effects_at(variables, self.frame.past)

    def responses(self, variables: Variables) -> dict[str, Array]:
        """Return each covariate's coefficient at the last training row, as a response at lag 0."""
        return self._effects_at(variables, slice(self.frame.rows - 1, self.frame.rows))
