"""Rare outliers, level shifts and temporary episodes, with spike-and-slab priors.

    events[t] = effect[outlier, t] + sum over s <= t of effect[shift, s]
                + sum over s <= t < s + length[s] of effect[episode, s]

An event of kind k starts at row s with probability rate[k]. Where none does, effect[k, s] is zero.
Where one does,

    effect[k, s] ~ Normal(size[k, up], 0.5 * size[k, up])         with probability rising[k]
                   Normal(-size[k, down], 0.5 * size[k, down])    otherwise
    P(length[s] = l) is proportional to 1 / l,    for l = 2, ..., max(n / 2, 4)

    rate[k] ~ Beta(0.25, 50)
    rising[k] ~ Beta(1, 1)
    size[k, sign] ~ LogNormal(median=6 * step, log_sd=1)

Here n is the number of training rows, and `step` is the sd of the series' change from row to row. A
normal is written with its mean and its sd. On a log or logit scale, the median size is at most 0.5,
and its log sd is 0.6.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayeswave.core.checks import check_choice
from bayeswave.core.errors import InputError
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array, State
from bayeswave.samplers.event_births import length_classes
from bayeswave.samplers.event_prior import (
    KINDS,
    OUTLIER,
    RELATIVE_SD,
    SHIFT,
    EventModel,
    EventState,
)
from bayeswave.samplers.priors import Beta, LogNormal
from bayeswave.terms.component import ARRAYS, Component, Declare, Variables, prior_parameters
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.term import Term

#: A flag (see `Context.has_flag`): no shift can start at the first row. Such a shift is a second
#: intercept, and would absorb the level wherever the intercept's prior is not centred on the data.
NO_FIRST_SHIFT = {"no_first_shift": 1.0}
#: A flag (see `Context.has_flag`): the sampler does not add, remove or resize shifts in pairs. The
#: model is unchanged. A staircase of shifts can mimic a whole spline, and moves of pairs would help
#: a chain into that mode.
SINGLE_SHIFTS = {"single_shifts": 1.0}

# The prior of each rate is worth a quarter of an event in 50 rows. It is weak, so a record without
# events forecasts few, and one with many sets its own rate.
_RATE_PRIOR = Beta(0.25, 50.0)
# The prior median of an event's size, in steps. Smaller events are hard to tell from noise.
_SIZE_IN_STEPS = 6.0
# The log sd of that prior. A larger value lets a few events move the size further.
_SIZE_LOG_SD = 1.0
# On a log scale the median is capped. Six steps could be a factor of a thousand, which would
# dominate the mean of every forecast.
_LARGEST_EXPONENT = 0.5
# The prior is also narrower there, for the same reason.
_EXPONENT_LOG_SD = 0.6
# An episode of one row would be an outlier.
_SHORTEST_EPISODE = 2
# However short the record, episodes may last this many rows.
_LEAST_LONGEST_EPISODE = 4
# The signs of the entries "up" and "down".
_SIGNS = np.array([1.0, -1.0])


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class Events(Term):
    """Rare outliers, level shifts, and temporary episodes.

    An outlier moves one row. A shift moves all rows from its start on. An episode lasts from two
    rows up to half the record, and is as likely to last 2 to 4 rows as 20 to 40. Each kind has its
    own learned rate, and its own typical sizes up and down. Forecasts simulate new events with
    those rates and sizes, and end an episode that is under way when its length is up.

    Parameters
    ----------
    kinds
        Which of ``"outlier"``, ``"shift"`` and ``"episode"`` can happen.
    name, shared

    Examples
    --------
    >>> bw.terms.Events(kinds=["outlier"])
    Events(kinds=('outlier',))
    """

    kinds: Sequence[str] = KINDS

    PRIORS: ClassVar[tuple[str, ...]] = ("rate", "rate_rows", "size")
    SINGLE: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        given = [self.kinds] if isinstance(self.kinds, str) else list(self.kinds)
        for kind in given:
            check_choice("Each of kinds", kind, KINDS)
        if not given:
            raise InputError(f"kinds is empty. Name one or more of {KINDS}.")
        object.__setattr__(self, "kinds", tuple(kind for kind in KINDS if kind in given))

    def _component(self, context: Context) -> Component:
        return EventsComponent(str(self.name), context, self.kinds)


def _size_prior(context: Context) -> LogNormal:
    median = _SIZE_IN_STEPS * context.step
    if context.exponential:
        return LogNormal.about(min(median, _LARGEST_EXPONENT), _EXPONENT_LOG_SD)
    return LogNormal.about(median, _SIZE_LOG_SD)


def _rate_prior(name: str, context: Context, kinds: Sequence[str]) -> Beta:
    """Return Beta(count, rows) for each kind, where the context's numbers may set either."""
    numbers = context.numbers
    default_rows = numbers.get(f"{name}_rate_rows", _RATE_PRIOR.beta)
    rows = [numbers.get(f"{name}_{kind}_rate_rows", default_rows) for kind in kinds]
    counts = [numbers.get(f"{name}_{kind}_rate_count", _RATE_PRIOR.alpha) for kind in kinds]
    return Beta(np.array(counts, dtype=float), np.array(rows, dtype=float))


class EventsComponent(Component):
    """The events' variables, and their conversion to and from the compiled sampler's arrays.

    Attributes
    ----------
    kinds, kind_positions
        The kinds that can happen, and their positions in `KINDS`. The variables have only these
        kinds, while the sampler's arrays have all three.
    rate, rising, size, effect, length
        The names of those variables. `effect` is over (kind, starting row). `length` is over the
        starting row, and exists only if there are episodes.
    length_probabilities
        The prior probability of each length of an episode, from 0 rows up.
    """

    def __init__(self, name: str, context: Context, kinds: Sequence[str]) -> None:
        super().__init__(name, context)
        self.kinds = list(kinds)
        self.kind_positions = [KINDS.index(kind) for kind in kinds]
        self.has_episodes = "episode" in kinds
        self.rate = self.add_prior("rate", _rate_prior(name, context, kinds), "kind", self.kinds)
        self.rising = self.add_prior("rising", Beta(1.0, 1.0), "kind", self.kinds)
        self.size = self.add_prior("size", _size_prior(context), "kind", self.kinds)
        self.add_dimension(self.size, "sign", ["up", "down"])
        self.effect = f"{name}_effect"
        self.length = f"{name}_length"
        rows = range(context.frame.rows)
        self.add_dimension(self.effect, "kind", self.kinds)
        self.add_dimension(self.effect, "row", rows)
        if self.has_episodes:
            self.add_dimension(self.length, "row", rows)
        longest = max(self._longest_episode(), _LEAST_LONGEST_EPISODE)
        weights = np.r_[np.zeros(_SHORTEST_EPISODE), 1 / np.arange(_SHORTEST_EPISODE, longest + 1)]
        self.length_probabilities = weights / weights.sum()

    def _longest_episode(self) -> int:
        return self.frame.rows // 2

    def _possible_starts(self) -> Array:
        """Return whether an event can start, over (all kinds, row).

        Of several rows with the same time, only the first can start one.
        """
        possible = np.outer(np.isin(KINDS, self.kinds), self.frame.spans > 0)
        if self.context.has_flag(NO_FIRST_SHIFT):
            possible[SHIFT, 0] = False
        possible[OUTLIER] &= ~np.asarray(self.context.without_outliers)
        return possible

    def declare_probability(self, pm: Any, variables: dict[str, Any], add: Declare) -> Any:
        """Return the probability that an event starts, as a tensor over (..., kind, row or 1).

        A subclass adds to the current ``pm.Model`` any variables that this depends on.
        """
        return variables[self.rate][..., None]

    def declare(self, pm: Any, variables: dict[str, Any], add: Declare, volatility: Any) -> None:
        dims = self.dims[self.effect]
        probability = self.declare_probability(pm, variables, add)
        possible = self._possible_starts()[self.kind_positions]
        if not possible.all():
            probability = probability * possible
        included = add(pm.Bernoulli, f"{self.name}_included", dims, probability)

        rising = variables[self.rising]
        weights = pm.math.stack([rising, 1 - rising], axis=-1)[..., None, :]
        size = variables[self.size][..., None, :]
        means = _SIGNS * size
        slab = add(pm.NormalMixture, f"{self.name}_slab", dims, weights, means, RELATIVE_SD * size)
        variables[self.effect] = add(pm.Deterministic, self.effect, dims, included * slab)
        if self.has_episodes:
            variables[self.length] = add(
                pm.Categorical, self.length, self.dims[self.length], self.length_probabilities
            )

    def _sum_of_events(self, effect: Any, length: Any, rows: int, ops: Any) -> Any:
        """Return events[t] over (..., row), from the effects and the lengths by starting row."""
        total = 0
        for k, kind in enumerate(self.kinds):
            at_starts = effect[..., k, :]
            if kind == "outlier":
                total = total + at_starts
            elif kind == "shift":
                total = total + ops.cumsum(at_starts)
            else:
                # An extra bin collects the episodes that outlast the rows, and is dropped.
                ends = (np.arange(rows) + length).clip(0, rows)
                at_ends = ops.add_at(at_starts, ends, rows + 1)[..., :-1]
                total = total + ops.cumsum(at_starts - at_ends)
        return total

    def values(self, variables: Variables, frame: Frame, ops: Any = ARRAYS) -> Any:
        length = variables.get(self.length)
        return self._sum_of_events(variables[self.effect], length, frame.rows, ops)

    def lasting_change(self, variables: Variables) -> Array:
        """Return each draw's change from the first row to the last due to shifts and episodes."""
        values = self.values(variables, self.frame)
        if "outlier" in self.kinds:
            values = values - variables[self.effect][:, self.kinds.index("outlier")]
        return np.asarray(values[:, -1] - values[:, 0])

    def _draw_slabs(self, variables: Variables, rows: int, rng: np.random.Generator) -> Array:
        """Draw from the prior the effect that an event would have, over (draw, kind, row)."""
        size = variables[self.size]
        rises = rng.random((*size.shape[:2], rows)) < variables[self.rising][..., None]
        mean = np.where(rises, size[..., :1], -size[..., 1:])
        return mean * (1 + RELATIVE_SD * rng.standard_normal(rises.shape))

    def _draw_lengths(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        return rng.choice(len(self.length_probabilities), shape, p=self.length_probabilities)

    def future_probabilities(
        self, variables: Variables, rows: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return the probability that an event starts, over (draw, kind, future row).

        Also return whether each (draw, future row) lies in a disturbance that begins after the
        training rows. Only clustered events have any.
        """
        rate = variables[self.rate]
        return np.repeat(rate[..., None], rows, axis=-1), np.zeros((len(rate), rows), bool)

    def _future_effects(self, variables: Variables, rows: int, rng: np.random.Generator) -> Array:
        """Draw the effects of the events that start in the future, over (draw, kind, row)."""
        slabs = self._draw_slabs(variables, rows, rng)
        is_included = rng.random(slabs.shape) < variables[self.rate][..., None]
        return np.asarray(slabs * is_included)

    def extended_variables(self) -> list[str]:
        names = [f"{self.name}_included", f"{self.name}_slab"]
        return [*names, self.length] if self.has_episodes else names

    def ahead(
        self, variables: Variables, frame: Frame, volatility: Array, rng: np.random.Generator
    ) -> Array:
        future_effects = self._future_effects(variables, frame.horizon, rng)
        effect = ARRAYS.join(variables[self.effect], future_effects)
        length = None
        if self.has_episodes:
            future_lengths = self._draw_lengths((len(effect), frame.horizon), rng)
            length = ARRAYS.join(variables[self.length], future_lengths)
        return self._sum_of_events(effect, length, len(frame.index), ARRAYS)[:, frame.future]

    def omitted_variables(
        self, variables: Variables, rng: np.random.Generator
    ) -> dict[str, tuple[Any, ...]]:
        """Reconstruct the indicators and slabs, and draw the lengths where no episode starts."""
        effect = variables[self.effect]
        dims = self.dims[self.effect]
        is_included = effect != 0
        prior_slabs = self._draw_slabs(variables, self.frame.rows, rng)
        reconstructed = {
            f"{self.name}_included": (dims, is_included.astype("i1")),
            f"{self.name}_slab": (dims, np.where(is_included, effect, prior_slabs)),
        }
        if self.has_episodes:
            starts_episode = is_included[:, self.kinds.index("episode")]
            prior_lengths = self._draw_lengths(starts_episode.shape, rng)
            lengths = np.where(starts_episode, variables[self.length], prior_lengths)
            reconstructed[self.length] = (self.dims[self.length], lengths)
        return reconstructed

    def start(self, rng: np.random.Generator) -> State:
        state = super().start(rng)
        if self.has_episodes:
            state[self.length] = np.full(self.frame.rows, _SHORTEST_EPISODE)
        return state

    def compiled_model(self) -> EventModel:
        """Return the events' prior in the form that the compiled sampler takes."""
        rate_parameters = np.ones((len(KINDS), 2))
        alpha, beta = prior_parameters(self.priors[self.rate])
        rate_parameters[self.kind_positions] = np.column_stack(np.broadcast_arrays(alpha, beta))
        size_parameters = np.array(prior_parameters(self.priors[self.size]), dtype=float)
        edges, classes = length_classes(self.length_probabilities)
        return EventModel(
            self._possible_starts(),
            rate_parameters,
            size_parameters,
            self.length_probabilities,
            edges,
            classes if self.has_episodes else classes[:0],
            in_pairs=not self.context.has_flag(SINGLE_SHIFTS),
        )

    def read(self, state: State) -> EventState:
        """Copy the events' variables from a state into new arrays of the compiled sampler."""
        events = no_events(self.frame.rows)
        events.lengths[:] = state.get(self.length, 0)
        for name, values in self._arrays_over_kinds(events).items():
            values[self.kind_positions] = state[name]
        return events

    def write(self, events: EventState, state: State) -> None:
        """Invert `read`: put the compiled sampler's arrays into the `state`."""
        for name, values in self._arrays_over_kinds(events).items():
            state[name] = values[self.kind_positions]
        if self.has_episodes:
            state[self.length] = events.lengths

    def _arrays_over_kinds(self, events: EventState) -> dict[str, Array]:
        """Return the sampler's arrays whose first axis is the kind, by their variables' names."""
        return {
            self.effect: events.sizes,
            self.rate: events.rate,
            self.rising: events.rising,
            self.size: events.typical_sizes,
        }

    def total(self, events: EventState) -> Array:
        """Return events[t] at the training rows, from the compiled sampler's arrays."""
        rows = self.frame.rows
        outliers, shifts, episodes = events.sizes
        starts = np.flatnonzero(episodes)
        at_ends = np.bincount(starts + events.lengths[starts], episodes[starts], rows)[:rows]
        return outliers + np.cumsum(shifts + episodes - at_ends)


def no_event_model(rows: int) -> EventModel:
    """Return the compiled sampler's prior for a predictor without events.

    No start is possible, and the other fields are placeholders of the right types.
    """
    possible = np.zeros((len(KINDS), rows), bool)
    rate_parameters = np.ones((len(KINDS), 2))
    return EventModel(
        possible, rate_parameters, np.ones(2), np.ones(3), np.ones(2, int), np.ones(1)
    )


def no_events(rows: int) -> EventState:
    """Return a state of the compiled sampler without any event."""
    sizes = np.zeros((len(KINDS), rows))
    lengths = np.zeros(rows, int)
    rate = np.full(len(KINDS), 0.5)
    rising = np.full(len(KINDS), 0.5)
    typical = np.ones((len(KINDS), 2))
    disturbed = np.zeros(rows, int)
    return EventState(sizes, lengths, rate, rising, typical, disturbed)
