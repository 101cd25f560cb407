"""A linear trend that is damped in forecasts.

    drift[t] = effect * (t - (n + 1) / 2)                for the training rows t = 1, ..., n
    drift[n + h] = drift[n + h - 1] + effect * damping^h    for h = 1, 2, ...

    effect ~ Normal(0, sd)
    sd ~ LogNormal(median=spread / n, log_sd=1.5)

Here `effect` is the change per row, and `spread` is the sd of the series.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayeswave.core.checks import check_number
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.samplers.priors import LogNormal
from bayeswave.terms.component import CoefficientGroup, Component
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.term import Term

# The typical change over the whole record, in sds of the series. A straight line changes by 3.5 of
# its sds, and a series without a clear trend by far less.
_TOTAL_CHANGE = 1.0
# The log sd of that prior. A larger value shrinks weak drifts more, and strong ones less.
_TOTAL_CHANGE_LOG_SD = 1.5


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class Drift(Term):
    """A constant change per row, which is damped in forecasts.

    With a drift, the slope of a `Trend` reverts to the series' long-run growth, and not to zero.
    The drift has a heavy-tailed prior, so a weak one is shrunk and a clear one is kept.

    Parameters
    ----------
    damping
        In a forecast, each row's change is this fraction of the one before.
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
    """A regression on the row number, centred on the middle of the training rows."""

    def __init__(self, name: str, context: Context, damping: float) -> None:
        super().__init__(name, context)
        self.damping = damping
        median = _TOTAL_CHANGE * context.spread / context.frame.rows
        sd = self.add_prior("sd", LogNormal.about(median, _TOTAL_CHANGE_LOG_SD))
        self.add_coefficients(CoefficientGroup(name, ["climb"], np.ones(1), {sd: np.ones((1, 1))}))

    def design(self, frame: Frame, rows: slice) -> list[Array]:
        damped = self.damping ** np.arange(1.0, frame.horizon + 1)
        increments = np.r_[np.ones(frame.rows), damped]
        centred_time = np.cumsum(increments) - (frame.rows + 1) / 2
        return [centred_time[rows, None]]
