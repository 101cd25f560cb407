"""The term for the log of a forecaster's noise sd, which varies over time and within a cycle.

    log sd[t] = log sigma + walk[t] + season[t]

The walk is linear between five knots, and its values at the knots are a random walk. The season has
at most two harmonics.
"""

from dataclasses import dataclass

import numpy as np

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.seasonality.harmonics import cosines_then_sines
from bayeswave.terms.component import CoefficientGroup, Component
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.cycles import Cycle
from bayeswave.terms.term import Term

# The knots, as fractions of the history. Their spacing halves toward the end, like the supports of
# the Haar wavelets that touch the last row, because a forecast depends most on the recent past.
_KNOTS = np.array([0, 1 / 2, 3 / 4, 7 / 8, 1])
# Two harmonics can tell day from night, and a morning's rush from an evening's.
_MAX_HARMONICS = 2


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class NoiseProfile(Term):
    """A term for the log of the noise's sd: a random walk through five knots, and a smooth season.

    Past the end the walk decays exponentially to its mean, with a time constant equal to the
    distance between the last two knots. Without a `period` there is no season.
    """

    period: float | str | None = None

    def _component(self, context: Context) -> Component:
        return NoiseProfileComponent(str(self.name), context, self.period)


class NoiseProfileComponent(Component):
    """A `NoiseProfile` as a regression whose coefficients have fixed normal priors.

    The hyperparameter ``{name}_wander`` is the sd of the walk's change over the whole history.
    ``{name}_season`` is the sd of the first harmonic's coefficients. Harmonic h has 1 / h of that.
    """

    def __init__(self, name: str, context: Context, period: float | str | None) -> None:
        super().__init__(name, context)
        self.cycle = None if period is None else Cycle(period, self.frame.index[self.frame.past])
        step_sds = context.numbers[f"{name}_wander"] * np.sqrt(np.diff(_KNOTS))
        self.add_coefficients(
            CoefficientGroup(f"{name}_wander", np.arange(len(step_sds)), step_sds)
        )
        if self.cycle is not None:
            self.harmonics = np.arange(1, min(_MAX_HARMONICS, self.cycle.most_harmonics) + 1)
            labels = [f"cos {h}" for h in self.harmonics] + [f"sin {h}" for h in self.harmonics]
            sds = context.numbers[f"{name}_season"] / np.tile(self.harmonics, 2)
            self.add_coefficients(CoefficientGroup(f"{name}_season", labels, sds))

    def design(self, frame: Frame, rows: slice) -> list[Array]:
        """The walk has a column for each pair of knots: a ramp from 0 to 1, less its mean."""
        starts = _KNOTS[:-1]
        lengths = np.diff(_KNOTS)
        progress = self.frame.rescaled_time(rows)[:, None]
        ramps = np.clip((progress - starts) / lengths, 0, 1)
        means_in_history = 1 - starts - lengths / 2
        decay = np.exp(-np.maximum(progress - 1, 0) / lengths[-1])
        designs = [(ramps - means_in_history) * decay]
        if self.cycle is not None:
            designs.append(cosines_then_sines(self.cycle.phase(frame.index, rows), self.harmonics))
        return designs
