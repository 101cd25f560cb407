"""A local linear trend with a damped slope.

    level[t] = level[t - 1] + span[t] * slope[t - 1] + Normal(0, level_sd * sqrt(span[t]))
    slope[t] = exp(-1 / fading) * slope[t - 1] + Normal(0, slope_sd * sqrt(span[t]))

    level[0] = 0
    slope[0] ~ Normal(0, 4 * spread / n)
    level_sd ~ LogNormal(median=0.15 * spread / n^0.5, log_sd=2)
    slope_sd ~ LogNormal(median=5 * spread / n^1.5, log_sd=2.5)
    fading ~ LogNormal(median=n, log_sd=2)

Here t counts the n distinct training times, span[t] is the time since the previous one (1 for
evenly spaced rows), and `spread` is the sd of the series. A normal is written with its mean and its
sd. The term's value is the level. It starts at zero, and the predictor's intercept is added to it.

A smooth trend has level_sd = 0. With the prior key `most_slope_sd`, the slope's sd is bounded:

    slope_sd = most_slope_sd * curvature
    curvature ~ Beta(0.25, 1)
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayeswave.core.checks import check_flag
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array, State
from bayeswave.samplers.priors import Beta, LogNormal, Normal
from bayeswave.samplers.state_space import LEVEL, SCALES, SLOPE
from bayeswave.terms.component import ARRAYS, Component, Declare, Variables
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.term import Term

# The prior median of level_sd * n^0.5, in sds of the series. That is about how far the level's
# shocks move the trend over the record.
_LEVEL_CHANGE = 0.15
# The log sd of that prior reaches from a straight line to a series that is all random walk.
_LEVEL_LOG_SD = 2.0
# The prior median of slope_sd * n^1.5, in sds of the series. That is about how far the slope's
# shocks move the trend over the record.
_SLOPE_CHANGE = 5.0
# The log sd of that prior reaches from a straight line to a trend that turns a dozen times.
_SLOPE_LOG_SD = 2.5
# The prior sd of n times the initial slope, in sds of the series. For a straight line it is 3.5.
_FIRST_SLOPE_CHANGE = 4.0
# With this log sd, the slope may decay within a fiftieth of the record, or hardly at all.
_FADING_LOG_SD = 2.0
# Under this prior, a spline's effective degrees of freedom d have a density proportional to d^-0.5.
_CURVATURE_PRIOR = Beta(0.25, 1.0)
# The position of each part of the trend in the state of the Kalman filter.
_STATE_POSITIONS = {"level": LEVEL, "slope": SLOPE}


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class Trend(Term):
    """A local linear trend: a level and a slope, whose shocks have learned sds.

    Either sd may turn out to be negligible. The slope decays towards zero, also in forecasts::

        level[t] = level[t - 1] + slope[t - 1] + Normal(0, level_sd)
        slope[t] = exp(-1 / fading) * slope[t - 1] + Normal(0, slope_sd)

    Parameters
    ----------
    smooth
        Whether to leave out the level's shocks. The trend is then a smoothing spline.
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
    """The trend in non-centred form: its shocks are standard normals, one for each step.

    A step leads from one distinct time to the next. A part is "slope" or, unless the trend is
    smooth, "level".

    Attributes
    ----------
    step_rows, step_spans
        The row at which each step ends, and the time that it covers.
    sds, shocks
        For each part, the names of the variables that set its sd and that hold its shocks.
    fading, first_slope
        The names of those variables.
    """

    def __init__(self, name: str, context: Context, smooth: bool) -> None:
        super().__init__(name, context)
        self.step_rows = np.flatnonzero(context.frame.spans)[1:]
        self.step_spans = context.frame.spans[self.step_rows]
        n = len(self.step_rows) + 1
        spread = context.spread

        self.fading = self.add_prior("fading", LogNormal.about(n, _FADING_LOG_SD))
        self.most_slope_sd = context.numbers.get(f"{name}_most_slope_sd")
        if self.most_slope_sd:
            self.sds = {"slope": self.add_prior("curvature", _CURVATURE_PRIOR)}
        else:
            slope_prior = LogNormal.about(_SLOPE_CHANGE * spread / n**1.5, _SLOPE_LOG_SD)
            self.sds = {"slope": self.add_prior("slope_sd", slope_prior)}
        if not smooth:
            level_prior = LogNormal.about(_LEVEL_CHANGE * spread / n**0.5, _LEVEL_LOG_SD)
            self.sds["level"] = self.add_prior("level_sd", level_prior)
        filter_scales = {"fading": self.fading} | self.sds
        self.filter_slots = {
            variable: SCALES.index(scale) for scale, variable in filter_scales.items()
        }

        self.first_slope = f"{name}_first_slope"
        default_sd = _FIRST_SLOPE_CHANGE * spread / n
        self.first_slope_sd = context.numbers.get(f"{name}_first_slope_sd", default_sd)
        self.state_priors[self.first_slope] = Normal(0.0, self.first_slope_sd)
        self.shocks = {part: f"{name}_{part}_shocks" for part in self.sds}
        for variable in self.shocks.values():
            self.add_dimension(variable, "step", range(1, n))

    def declare(self, pm: Any, variables: dict[str, Any], add: Declare, volatility: Any) -> None:
        for variable in self.shocks.values():
            variables[variable] = add(pm.Normal, variable, self.dims[variable])

    def _shock_sd(self, variables: Variables, part: str) -> Any:
        """Return level_sd or slope_sd: the sd of a part's shock over a span of one."""
        value = variables[self.sds[part]]
        if part == "slope" and self.most_slope_sd:
            return value * self.most_slope_sd
        return value

    def _level_and_slope(
        self, variables: Variables, first_slope: Any, shocks: Variables, spans: Array, ops: Any
    ) -> tuple[Any, Any]:
        """Run the recursion from a level of zero, given each part's standard normal `shocks`.

        Both results are over (..., time), with one time more than there are shocks.
        """
        scaled_shocks = {
            part: self._shock_sd(variables, part)[..., None] * np.sqrt(spans) * shocks[part]
            for part in self.sds
        }
        damping = ops.exp(-1 / variables[self.fading][..., None])
        slope = ops.autoregress(damping, ops.join(first_slope, scaled_shocks["slope"]))
        increments = spans * slope[..., :-1] + scaled_shocks.get("level", 0)
        first_level = 0 * first_slope
        return ops.cumsum(ops.join(first_level, increments)), slope

    def _past_level_and_slope(self, variables: Variables, ops: Any) -> tuple[Any, Any]:
        """Return the level and the slope at the distinct training times."""
        shocks = {part: variables[variable] for part, variable in self.shocks.items()}
        first_slope = variables[self.first_slope][..., None]
        return self._level_and_slope(variables, first_slope, shocks, self.step_spans, ops)

    def values(self, variables: Variables, frame: Frame, ops: Any = ARRAYS) -> Any:
        level, _ = self._past_level_and_slope(variables, ops)
        return level if self.frame.times is None else level[..., self.frame.time_ranks]

    def extended_variables(self) -> list[str]:
        return list(self.shocks.values())

    def ahead(
        self, variables: Variables, frame: Frame, volatility: Array, rng: np.random.Generator
    ) -> Array:
        level, slope = self._past_level_and_slope(variables, ARRAYS)
        shocks = {part: rng.standard_normal((len(level), frame.horizon)) for part in self.sds}
        spans = np.ones(frame.horizon)
        change, _ = self._level_and_slope(variables, slope[:, -1:], shocks, spans, ARRAYS)
        return level[:, -1:] + change[:, 1:]

    def start(self, rng: np.random.Generator) -> State:
        return super().start(rng) | {self.first_slope: 0.0}

    def read_shocks(self, state: State, shocks: Array) -> None:
        state[self.first_slope] = shocks[..., SLOPE, 0]
        for part, variable in self.shocks.items():
            sd = self._shock_sd(state, part) * np.sqrt(self.step_spans)
            state[variable] = shocks[..., _STATE_POSITIONS[part], self.step_rows] / sd

    def write_shocks(self, state: State, shocks: Array, paths: Array) -> None:
        shocks[SLOPE, 0] = state[self.first_slope]
        for part, variable in self.shocks.items():
            sd = self._shock_sd(state, part) * np.sqrt(self.step_spans)
            shocks[_STATE_POSITIONS[part], self.step_rows] = state[variable] * sd
        paths[LEVEL] += self.values_in(state)
