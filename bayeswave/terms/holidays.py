"""Days that move from year to year."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayeswave.core.errors import InputError
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.samplers.metropolis import LogNormal
from bayeswave.terms.component import Coefficients, Component, Variables
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.term import Term
from bayeswave.time.holidays import as_holidays, holiday_columns

# A holiday is a rare day, so its effect may be several sds of the series; and so may the difference
# between two holidays.
_USUAL, _DIFFERENCE, _DIFFERENCE_LOG_SD = 3.0, 0.5, 1.2


@storable
@dataclass(frozen=True, repr=False)
class Holidays(Term):
    """An effect for each holiday, about a usual effect that they share.

    A holiday that the fit never saw gets the usual effect, with the doubt of how much holidays
    differ. Holidays that fall on one day share it. A row of a week or a month counts its days.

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
    """The usual effect multiplies the sum of all the holidays' columns."""

    def __init__(self, name: str, context: Context, calendar: Any) -> None:
        super().__init__(name, context)
        self.calendar = calendar
        usual = context.numbers.get(f"{name}_usual_sd", _USUAL * context.spread)
        sd = self.add_prior("sd", LogNormal.about(_DIFFERENCE * context.spread, _DIFFERENCE_LOG_SD))
        ones = np.ones(len(calendar))
        of_any = Coefficients(f"{name}_usual", ["any holiday"], np.array([usual]))
        self.add_coefficients(self.as_differences(of_any))
        self.add_coefficients(Coefficients(name, list(calendar), ones, {sd: ones[None]}))

    def design(self, frame: Frame, rows: slice) -> list[Array]:
        columns = holiday_columns(self.calendar, frame.index)[rows]
        return [columns.sum(axis=1, keepdims=True), columns]

    def seen_effects(self, variables: Variables) -> dict[str, Array]:
        """For each holiday that the fit's rows hold: the draws of its effect."""
        effects: Any = sum(variables[own.name] for own in self.coefficients)
        is_seen = self.design(self.frame, self.frame.past)[1].any(axis=0)
        return {name: effects[:, k] for k, name in enumerate(self.calendar) if is_seen[k]}
