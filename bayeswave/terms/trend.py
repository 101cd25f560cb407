"""A level and a slope that change."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayeswave.core.checks import check_flag
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array, State
from bayeswave.samplers.metropolis import Beta, LogNormal, Normal
from bayeswave.samplers.state_space import LEVEL, SCALES, SLOPE
from bayeswave.terms.component import ARRAYS, Component, Declare, Variables
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.term import Term

# Over n rows, steps of the level add up to their sd times n^0.5, and those of the slope to their sd
# times n^1.5. The medians below are those sums, in sds of the series. The sds of the logs reach
# from a straight line to a series that is all random walk, or that bends a dozen times.
_LEVEL, _LEVEL_LOG_SD = 0.15, 2.0
_SLOPE, _SLOPE_LOG_SD = 5.0, 2.5
# A straight line climbs by three and a half of its own sds.
_FIRST_SLOPE = 4.0
# A slope typically lasts as long as the record. It may fade in a fiftieth of that, or not at all.
_FADING_LOG_SD = 2.0
# Where the sd of the slope's steps has a limit, this is the prior of its share of that. A spline's
# degrees of freedom then have a density that falls as their square root.
_CURVATURE = Beta(0.25, 1.0)
_PARTS = {"level": LEVEL, "slope": SLOPE}


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class Trend(Term):
    """A level and a slope, each of which changes at a learned rate. Either rate may be nil.

    Past the end it goes on, with the slope fading::

        level[t] = level[t - 1] + slope[t - 1] + Normal(0, level_sd)
        slope[t] = exp(-1 / fading) * slope[t - 1] + Normal(0, slope_sd)

    Parameters
    ----------
    smooth
        Leave out the level's own steps. The trend is then a smoothing spline.
    name, shared

    Examples
    --------
    >>> bw.terms.Trend() + bw.terms.Season("year")
    Trend() + Season('year')
    """

    smooth: bool = False

    PRIORS: ClassVar[tuple[str, ...]] = (
        "level_sd",
        "slope_sd",
        "fading",
        "first_slope_sd",
        "most_slope_sd",
    )
    SINGLE: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("smooth", self.smooth)

    def _component(self, context: Context) -> Component:
        return TrendComponent(str(self.name), context, self.smooth)


class TrendComponent(Component):
    """It is zero at the first row. Its shocks are held as standard normals, one for each step.

    A step leads from one distinct time to the next. Its shocks grow as the root of its span.
    """

    def __init__(self, name: str, context: Context, smooth: bool) -> None:
        super().__init__(name, context)
        #: The rows at which a step ends, and their spans.
        self.steps = np.flatnonzero(context.frame.spans)[1:]
        self.spans = context.frame.spans[self.steps]
        rows, spread = len(self.steps) + 1, context.spread
        usual = _FIRST_SLOPE * spread / rows
        self.first_slope_sd = context.numbers.get(f"{name}_first_slope_sd", usual)
        self.fading = self.add_prior("fading", LogNormal.about(rows, _FADING_LOG_SD))
        self.most_slope_sd = context.numbers.get(f"{name}_most_slope_sd")
        if self.most_slope_sd:
            self.sds = {"slope": self.add_prior("curvature", _CURVATURE)}
        else:
            usual_sd = LogNormal.about(_SLOPE * spread / rows**1.5, _SLOPE_LOG_SD)
            self.sds = {"slope": self.add_prior("slope_sd", usual_sd)}
        if not smooth:
            usual_sd = LogNormal.about(_LEVEL * spread / rows**0.5, _LEVEL_LOG_SD)
            self.sds["level"] = self.add_prior("level_sd", usual_sd)
        slots = {"fading": self.fading} | self.sds
        self.filtered = {variable: SCALES.index(part) for part, variable in slots.items()}
        self.first_slope = f"{name}_first_slope"
        self.state_priors[self.first_slope] = Normal(0.0, self.first_slope_sd)
        self.shocks = {part: f"{name}_{part}_shocks" for part in self.sds}
        for variable in self.shocks.values():
            self.add_dimension(variable, "step", range(1, rows))

    def declare(self, pm: Any, variables: dict[str, Any], add: Declare, volatility: Any) -> None:
        for variable in self.shocks.values():
            variables[variable] = add(pm.Normal, variable, self.dims[variable])

    def _sd(self, variables: Variables, part: str) -> Any:
        """The sd of the level's or the slope's step. With a limit, the variable is its share."""
        limit = self.most_slope_sd if part == "slope" else None
        return variables[self.sds[part]] * limit if limit else variables[self.sds[part]]

    def _paths(
        self, variables: Variables, first_slope: Any, shocks: Variables, spans: Array, ops: Any
    ) -> tuple[Any, Any]:
        """The level from zero and the slope, at one time more than there are standard `shocks`."""
        steps = {
            part: self._sd(variables, part)[..., None] * np.sqrt(spans) * shocks[part]
            for part in self.sds
        }
        kept = ops.exp(-1 / variables[self.fading][..., None])
        slope = ops.autoregress(kept, ops.join(first_slope, steps["slope"]))
        climbs = spans * slope[..., :-1] + steps.get("level", 0)
        return ops.cumsum(ops.join(0 * first_slope, climbs)), slope

    def _past(self, variables: Variables, ops: Any) -> tuple[Any, Any]:
        shocks = {part: variables[variable] for part, variable in self.shocks.items()}
        first_slope = variables[self.first_slope][..., None]
        return self._paths(variables, first_slope, shocks, self.spans, ops)

    def values(self, variables: Variables, frame: Frame, ops: Any = ARRAYS) -> Any:
        level = self._past(variables, ops)[0]
        return level if self.frame.times is None else level[..., self.frame.places]

    def drawn_afresh(self) -> list[str]:
        return list(self.shocks.values())

    def ahead(
        self, variables: Variables, frame: Frame, volatility: Array, rng: np.random.Generator
    ) -> Array:
        level, slope = self._past(variables, ARRAYS)
        shocks = {part: rng.standard_normal((len(level), frame.horizon)) for part in self.sds}
        further = self._paths(variables, slope[:, -1:], shocks, np.ones(frame.horizon), ARRAYS)[0]
        return level[:, -1:] + further[:, 1:]

    def start(self, rng: np.random.Generator) -> State:
        return super().start(rng) | {self.first_slope: 0.0}

    def take_shocks(self, state: State, shocks: Array) -> None:
        state[self.first_slope] = shocks[..., SLOPE, 0]
        for part, variable in self.shocks.items():
            sd = self._sd(state, part) * np.sqrt(self.spans)
            state[variable] = shocks[..., _PARTS[part], self.steps] / sd

    def give_shocks(self, state: State, shocks: Array, paths: Array) -> None:
        shocks[SLOPE, 0] = state[self.first_slope]
        for part, variable in self.shocks.items():
            sd = self._sd(state, part) * np.sqrt(self.spans)
            shocks[_PARTS[part], self.steps] = state[variable] * sd
        paths[LEVEL] += self.values_in(state)
