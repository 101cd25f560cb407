"""Rare outliers, lasting shifts, and episodes that end."""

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
from bayeswave.samplers.metropolis import Beta, LogNormal
from bayeswave.terms.component import ARRAYS, Component, Declare, Variables
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.term import Term

# Beforehand, a kind's rate is worth a quarter of an event in 50 rows. A record without events then
# makes them unlikely ahead, and one with many has its own rate.
_RATE = Beta(0.25, 50.0)
# An event is typically six of the series' steps: less would be hard to tell from its noise.
_SIZE, _SIZE_LOG_SD = 6.0, 1.0
# On a log scale that could be a factor of a thousand, and would rule every forecast's mean.
_LARGEST_EXPONENT, _EXPONENT_LOG_SD = 0.5, 0.6
_SIGNS = np.array([1.0, -1.0])
#: Among a model's numbers, this rules out a shift at the first row. That is a second intercept, and
#: would take up the level wherever the first one's prior was not made from the data.
NO_FIRST_SHIFT = {"no_first_shift": 1.0}
#: Among a model's numbers, this keeps its sampler from moving shifts in pairs. A staircase can
#: stand in for a whole spline, and pairs would help a chain into that mode.
SINGLE_SHIFTS = {"single_shifts": 1.0}


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class Events(Term):
    """Rare outliers, lasting shifts, and episodes that end.

    An outlier moves one row. A shift moves all rows from its start on. An episode moves from two
    rows up to half the record, and is as likely to last 2 to 4 rows as 20 to 40. Each kind has its
    own learned rate, and its own typical sizes up and down. Past the end, new events come at those
    rates and sizes, and an episode that is under way ends in its time.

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


class EventsComponent(Component):
    """`effect` holds the events' sizes over (kind, start), and `length` each episode's length."""

    def __init__(self, name: str, context: Context, kinds: Sequence[str]) -> None:
        super().__init__(name, context)
        self.kinds, self.places = list(kinds), [KINDS.index(kind) for kind in kinds]
        size = LogNormal.about(_SIZE * context.step, _SIZE_LOG_SD)
        if context.exponential:
            size = LogNormal.about(min(_SIZE * context.step, _LARGEST_EXPONENT), _EXPONENT_LOG_SD)
        worth = context.numbers.get(f"{name}_rate_rows", _RATE.beta)
        rows_by_kind = [context.numbers.get(f"{name}_{kind}_rate_rows", worth) for kind in kinds]
        counts = [context.numbers.get(f"{name}_{kind}_rate_count", _RATE.alpha) for kind in kinds]
        rate = Beta(np.array(counts, dtype=float), np.array(rows_by_kind, dtype=float))
        self.rate = self.add_prior("rate", rate, "kind", self.kinds)
        self.rising = self.add_prior("rising", Beta(1.0, 1.0), "kind", self.kinds)
        self.size = self.add_prior("size", size, "kind", self.kinds)
        self.add_dimension(self.size, "sign", ["up", "down"])
        self.effect, self.length = f"{name}_effect", f"{name}_length"
        rows = range(context.frame.rows)
        self.add_dimension(self.effect, "kind", self.kinds)
        self.add_dimension(self.effect, "row", rows)
        if "episode" in kinds:
            self.add_dimension(self.length, "row", rows)
        weights = np.r_[0, 0, 1 / np.arange(2, max(self._longest_episode(), 4) + 1)]
        self.length_chances = weights / weights.sum()

    def _longest_episode(self) -> int:
        return self.frame.rows // 2

    def _possible(self) -> Array:
        """Where an event can start, over (kind, row). Of rows with one time, only the first."""
        possible = np.outer(np.isin(KINDS, self.kinds), self.frame.spans > 0)
        possible[SHIFT, 0] &= not NO_FIRST_SHIFT.items() <= self.context.numbers.items()
        possible[OUTLIER] &= ~np.asarray(self.context.without_outliers)
        return possible

    def declare_chance(self, pm: Any, variables: dict[str, Any], add: Declare) -> Any:
        """In the current ``pm.Model``: the chance of an event, over (..., kind, row or 1)."""
        return variables[self.rate][..., None]

    def declare(self, pm: Any, variables: dict[str, Any], add: Declare, volatility: Any) -> None:
        dims, rising = self.dims[self.effect], variables[self.rising]
        chance = self.declare_chance(pm, variables, add)
        if not (possible := self._possible()[self.places]).all():
            chance = chance * possible
        included = add(pm.Bernoulli, f"{self.name}_included", dims, chance)
        shares = pm.math.stack([rising, 1 - rising], axis=-1)[..., None, :]
        size = variables[self.size][..., None, :]
        mixture = shares, _SIGNS * size, RELATIVE_SD * size
        slab = add(pm.NormalMixture, f"{self.name}_slab", dims, *mixture)
        variables[self.effect] = add(pm.Deterministic, self.effect, dims, included * slab)
        if "episode" in self.kinds:
            variables[self.length] = add(pm.Categorical, self.length, dims[1:], self.length_chances)

    def _sum(self, effect: Any, length: Any, rows: int, ops: Any) -> Any:
        """The events' sum at each of so many rows."""
        total, starts = 0, np.arange(rows)
        for k, kind in enumerate(self.kinds):
            sizes = effect[..., k, :]
            if kind == "episode":
                sizes = (
                    sizes - ops.add_at(sizes, (starts + length).clip(0, rows), rows + 1)[..., :-1]
                )
            total = total + (sizes if kind == "outlier" else ops.cumsum(sizes))
        return total

    def values(self, variables: Variables, frame: Frame, ops: Any = ARRAYS) -> Any:
        return self._sum(variables[self.effect], variables.get(self.length), frame.rows, ops)

    def lasting_change(self, variables: Variables) -> Array:
        """For each draw: what shifts and episodes add to the last row, less what to the first."""
        values = self.values(variables, self.frame)
        if "outlier" in self.kinds:
            values = values - variables[self.effect][:, 0]
        return np.asarray(values[:, -1] - values[:, 0])

    def _fresh_sizes(self, variables: Variables, rows: int, rng: np.random.Generator) -> Array:
        """Sizes from their prior, over (draw, kind, row)."""
        size = variables[self.size]
        up = rng.random((*size.shape[:2], rows)) < variables[self.rising][..., None]
        typical = np.where(up, size[..., :1], -size[..., 1:])
        return typical * (1 + RELATIVE_SD * rng.standard_normal(up.shape))

    def chances_ahead(
        self, variables: Variables, rows: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The chance of an event over (draw, kind, future row).

        Also whether each (draw, future row) lies in a disturbance that has yet to begin.
        """
        rate = variables[self.rate]
        return np.repeat(rate[..., None], rows, axis=-1), np.zeros((len(rate), rows), bool)

    def _fresh_events(self, variables: Variables, rows: int, rng: np.random.Generator) -> Array:
        """The sizes of the events that start in so many more rows, over (draw, kind, row)."""
        fresh = self._fresh_sizes(variables, rows, rng)
        return np.asarray(fresh * (rng.random(fresh.shape) < variables[self.rate][..., None]))

    def _fresh_lengths(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        return rng.choice(len(self.length_chances), shape, p=self.length_chances)

    def drawn_afresh(self) -> list[str]:
        return [f"{self.name}_included", f"{self.name}_slab"] + [self.length] * (
            "episode" in self.kinds
        )

    def ahead(
        self, variables: Variables, frame: Frame, volatility: Array, rng: np.random.Generator
    ) -> Array:
        fresh = self._fresh_events(variables, frame.horizon, rng)
        effect, length = ARRAYS.join(variables[self.effect], fresh), None
        if "episode" in self.kinds:
            length = ARRAYS.join(
                variables[self.length], self._fresh_lengths(fresh[:, 0].shape, rng)
            )
        return self._sum(effect, length, len(frame.index), ARRAYS)[:, frame.future]

    def hidden(self, variables: Variables, rng: np.random.Generator) -> dict[str, tuple[Any, ...]]:
        effect, dims = variables[self.effect], self.dims[self.effect]
        unused = self._fresh_sizes(variables, self.frame.rows, rng)
        found = {
            f"{self.name}_included": (dims, (effect != 0).astype("i1")),
            f"{self.name}_slab": (dims, np.where(effect != 0, effect, unused)),
        }
        if "episode" in self.kinds:
            unused = self._fresh_lengths(effect[:, -1].shape, rng)
            found[self.length] = (
                dims[1:],
                np.where(effect[:, -1] != 0, variables[self.length], unused),
            )
        return found

    def start(self, rng: np.random.Generator) -> State:
        state = super().start(rng)
        if "episode" in self.kinds:
            state[self.length] = np.full(self.frame.rows, 2)
        return state

    def compiled_model(self) -> EventModel:
        """Its prior, as the sampler takes it."""
        rate, size = (list(vars(self.priors[name]).values()) for name in (self.rate, self.size))
        rates = np.ones((3, 2))
        rates[self.places] = np.column_stack(np.broadcast_arrays(*rate))
        edges, classes = length_classes(self.length_chances)
        return EventModel(
            self._possible(),
            rates,
            np.array(size, dtype=float),
            self.length_chances,
            edges,
            classes if "episode" in self.kinds else classes[:0],
            in_pairs=not SINGLE_SHIFTS.items() <= self.context.numbers.items(),
        )

    def read(self, state: State) -> EventState:
        """A copy of its part of a state, over all three kinds."""
        found = no_events(self.frame.rows)
        found.lengths[:] = state.get(self.length, 0)
        for name, values in self._by_kind(found).items():
            values[self.places] = state[name]
        return found

    def write(self, moved: EventState, state: State) -> None:
        """The inverse of `read`."""
        state.update({name: values[self.places] for name, values in self._by_kind(moved).items()})
        if "episode" in self.kinds:
            state[self.length] = moved.lengths

    def total(self, events: EventState) -> Array:
        """Its values at the sampler's state."""
        (outliers, shifts, episodes), rows = events.sizes, self.frame.rows
        starts = np.flatnonzero(episodes)
        ends = np.bincount(starts + events.lengths[starts], episodes[starts], rows)[:rows]
        return outliers + np.cumsum(shifts + episodes - ends)

    def _by_kind(self, events: EventState) -> dict[str, Array]:
        names = self.effect, self.rate, self.rising, self.size
        return dict(
            zip(names, (events.sizes, events.rate, events.rising, events.typical), strict=True)
        )


def no_event_model(rows: int) -> EventModel:
    """The sampler's model of the events, where there can be none."""
    nowhere, flat = np.zeros((3, rows), bool), np.ones((3, 2))
    return EventModel(nowhere, flat, np.ones(2), np.ones(3), np.ones(2, int), np.ones(1))


def no_events(rows: int) -> EventState:
    """The sampler's state without any."""
    halves, zeros = np.full(3, 0.5), np.zeros(rows, int)
    return EventState(np.zeros((3, rows)), zeros, halves, halves.copy(), np.ones((3, 2)), 0 * zeros)
