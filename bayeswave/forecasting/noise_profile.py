"""How the size of a forecaster's noise changes: over the history, and within a cycle."""

from dataclasses import dataclass

import numpy as np

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.seasonality.harmonics import cosines_then_sines
from bayeswave.terms.component import Coefficients, Component
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.cycles import Cycle
from bayeswave.terms.term import Term

# The knots, as shares of the history. They halve towards its end, as the Haar wavelets do that
# touch the last row, since a forecast rests on the recent past.
_KNOTS = np.array([0, 1 / 2, 3 / 4, 7 / 8, 1])
# Two harmonics can tell day from night, and a morning's rush from an evening's.
_HARMONICS = 2


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class NoiseProfile(Term):
    """For the log of the noise's sd: a random walk through five knots, and a smooth season.

    Past the end the walk fades to its mean, in about the time between the last two knots.
    Without a `period` there is no season.
    """

    period: float | str | None = None

    def _component(self, context: Context) -> Component:
        return NoiseProfileComponent(str(self.name), context, self.period)


class NoiseProfileComponent(Component):
    """The numbers ``{name}_wander`` and ``{name}_season`` are the sds of the two parts."""

    def __init__(self, name: str, context: Context, period: float | str | None) -> None:
        super().__init__(name, context)
        self.cycle = None if period is None else Cycle(period, self.frame.index[self.frame.past])
        steps = context.numbers[f"{name}_wander"] * np.sqrt(np.diff(_KNOTS))
        self.add_coefficients(Coefficients(f"{name}_wander", np.arange(len(steps)), steps))
        if self.cycle is not None:
            self.numbers = np.arange(1, min(_HARMONICS, self.cycle.most_harmonics) + 1)
            labels = [f"{wave} {number}" for wave in ("cos", "sin") for number in self.numbers]
            sds = context.numbers[f"{name}_season"] / np.tile(self.numbers, 2)
            self.add_coefficients(Coefficients(f"{name}_season", labels, sds))

    def design(self, frame: Frame, rows: slice) -> list[Array]:
        starts, lengths = _KNOTS[:-1], np.diff(_KNOTS)
        progress = self.frame.progress(rows)[:, None]
        ramps = np.clip((progress - starts) / lengths, 0, 1)
        fading = np.exp(-np.maximum(progress - 1, 0) / lengths[-1])
        tables = [
            (ramps - (1 - starts - lengths / 2)) * fading
        ]  # with means of zero in the history
        if self.cycle is not None:
            tables.append(cosines_then_sines(self.cycle.phase(frame.index, rows), self.numbers))
        return tables
