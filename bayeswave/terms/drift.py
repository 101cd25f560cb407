"""A steady climb."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayeswave.core.checks import check_number
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.samplers.metropolis import LogNormal
from bayeswave.terms.component import Coefficients, Component
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.term import Term

# Over the whole record a drift typically climbs by one sd of the series. A straight line climbs by
# three and a half, and most series that are steady climb by far less.
_CLIMB, _CLIMB_LOG_SD = 1.0, 1.5


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class Drift(Term):
    """The same climb at every row, which fades past the end.

    Beside it, the slope of a `Trend` swings about the series' long-run growth, and not about zero.
    The climb has a heavy-tailed prior, so a weak one is shrunk and a clear one is kept.

    Parameters
    ----------
    damping
        Past the end, each row's climb is this share of the one before.
    name, shared

    Examples
    --------
    >>> bw.terms.Trend() + bw.terms.Drift(damping=0.9)
    Trend() + Drift(damping=0.9)
    """

    damping: float = 0.99

    PRIORS: ClassVar[tuple[str, ...]] = ("sd",)
    SINGLE: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("damping", self.damping, at_least=0, at_most=1)

    def _component(self, context: Context) -> Component:
        return DriftComponent(str(self.name), context, self.damping)


class DriftComponent(Component):
    """A regression on the rows' numbers, counted from the middle of the fit's rows."""

    def __init__(self, name: str, context: Context, damping: float) -> None:
        super().__init__(name, context)
        self.damping = damping
        usual = LogNormal.about(_CLIMB * context.spread / context.frame.rows, _CLIMB_LOG_SD)
        scales = {self.add_prior("sd", usual): np.ones((1, 1))}
        self.add_coefficients(Coefficients(name, ["climb"], np.ones(1), scales))

    def design(self, frame: Frame, rows: slice) -> list[Array]:
        climbs = np.r_[np.ones(frame.rows), self.damping ** np.arange(1.0, frame.horizon + 1)]
        return [(np.cumsum(climbs) - (frame.rows + 1) / 2)[rows, None]]
