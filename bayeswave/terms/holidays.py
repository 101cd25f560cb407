"""Holiday effects, partially pooled towards a common mean.

    holidays[t] = sum over j of (usual_effect + effect[j]) * days[t, j]

    usual_effect ~ Normal(0, 3 * spread)
    effect[j] ~ Normal(0, sd)
    sd ~ LogNormal(median=0.5 * spread, log_sd=1.2)

Here days[t, j] counts the days of holiday j in row t, and `spread` is the sd of the series.
Holidays that fall on the same day each count as an equal fraction of it. A normal is written with
its mean and its sd.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayeswave.core.errors import InputError
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.samplers.priors import LogNormal
from bayeswave.terms.component import CoefficientGroup, Component, Variables
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.term import Term
from bayeswave.time.holidays import as_holidays, holiday_columns

# The prior sd of the mean effect, in sds of the series. Holidays are rare, so they can have large
# effects and add little to the series' sd.
_MEAN_EFFECT_SD = 3.0
# The prior median of the sd between holidays, in sds of the series.
_BETWEEN_SD = 0.5
# The log sd of that prior, wide enough for holidays to differ by several sds of the series.
_BETWEEN_LOG_SD = 1.2


@storable
@dataclass(frozen=True, repr=False)
class Holidays(Term):
    """An effect for each holiday, shrunk towards the mean effect of all holidays.

    A holiday that is not in the training data gets the mean effect, with the added uncertainty of
    how much holidays differ. Holidays that fall on the same day each count as a fraction of it. A
    weekly or monthly row counts the holidays within it.

    Parameters
    ----------
    calendar
        A list of dates, a dict of such lists by name, or a calendar of the `holidays` package.
    name, shared

    Examples
    --------
    >>> bw.terms.Holidays({"Easter": ["2024-03-31", "2025-04-20"]})
    Holidays(['Easter'])
    """

    calendar: Any

    PRIORS: ClassVar[tuple[str, ...]] = ("usual_sd", "sd")

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.calendar, str) and self.calendar.isalpha():
            raise InputError(
                f"Holidays takes dates, not the code {self.calendar!r}. For a country, install the "
                f"holidays package and give holidays.country_holidays({self.calendar!r})."
            )
        object.__setattr__(self, "calendar", as_holidays(self.calendar))
        if not self.calendar:
            raise InputError("Holidays needs a calendar with at least one date.")

    def _positional(self) -> Sequence[Any]:
        return [list(self.calendar)]

    def _component(self, context: Context) -> Component:
        return HolidaysComponent(str(self.name), context, self.calendar)


class HolidaysComponent(Component):
    """A regression with two groups of coefficients: the mean effect, then deviations from it."""

    def __init__(self, name: str, context: Context, calendar: Any) -> None:
        super().__init__(name, context)
        self.calendar = calendar
        sd = self.add_prior("sd", LogNormal.about(_BETWEEN_SD * context.spread, _BETWEEN_LOG_SD))
        mean_effect_sd = context.numbers.get(f"{name}_usual_sd", _MEAN_EFFECT_SD * context.spread)
        mean_effect = CoefficientGroup(f"{name}_usual", ["any holiday"], np.array([mean_effect_sd]))
        self.add_coefficients(self.shrunk_if_pooled(mean_effect))
        ones = np.ones(len(calendar))
        self.add_coefficients(CoefficientGroup(name, list(calendar), ones, {sd: ones[None]}))

    def design(self, frame: Frame, rows: slice) -> list[Array]:
        columns = holiday_columns(self.calendar, frame.index)[rows]
        return [columns.sum(axis=1, keepdims=True), columns]

    def seen_effects(self, variables: Variables) -> dict[str, Array]:
        """Return the draws of the total effect of each holiday that occurs in the training rows."""
        effects: Any = sum(variables[group.name] for group in self.coefficients)
        _, days = self.design(self.frame, self.frame.past)
        is_seen = days.any(axis=0)
        return {name: effects[:, k] for k, name in enumerate(self.calendar) if is_seen[k]}
