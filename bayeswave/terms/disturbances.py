"""Events whose rate is switched by a hidden two-state Markov chain.

The model is that of `terms.events`, with an indicator disturbed[t] at each row:

    P(disturbed[t] = 1 | disturbed[t - 1] = 0) = 1 / (1 + calm_rows),         calm_rows = 500
    P(disturbed[t] = 0 | disturbed[t - 1] = 1) = 1 / (1 + disturbed_rows),    disturbed_rows = 10
    P(an event of kind k starts at row t) = 0.12 if disturbed[t], and otherwise rate[k]

The chain starts in its stationary distribution. A disturbance is a run of disturbed rows. An
episode lasts at most 1.5 * disturbed_rows rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array, State
from bayeswave.samplers.event_prior import DISTURBED_RATE, RELATIVE_SD, EventModel, EventState
from bayeswave.terms.component import Component, Declare, Variables, prior_parameters
from bayeswave.terms.context import Context
from bayeswave.terms.events import Events, EventsComponent

# By default a calm stretch lasts about this many rows on average.
_CALM_ROWS = 500.0
# By default a disturbance lasts about this many rows on average.
_DISTURBED_ROWS = 10.0
# The longest episode, as a multiple of `disturbed_rows`. Two shifts can represent a longer one.
_LONGEST_EPISODE = 1.5


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class ClusteredEvents(Events):
    """`Events`, with rare disturbed stretches in which events are frequent.

    It takes several events to describe a lockdown or a panic. Here they count as one disturbance,
    and do not raise the rates of calm times. So a shock that has ended does not widen the
    forecast, while recurring spikes still do. The events of a future disturbance have the prior's
    typical size, whatever the size of past ones.

    Parameters
    ----------
    kinds
        The kinds of event that can happen, as for `Events`.
    name, shared

    Examples
    --------
    >>> bw.terms.Trend() + bw.terms.ClusteredEvents()
    Trend() + ClusteredEvents()
    """

    PRIORS: ClassVar[tuple[str, ...]] = (*Events.PRIORS, "calm_rows", "disturbed_rows")

    def _default_name(self) -> str:
        return "events"

    def _component(self, context: Context) -> Component:
        return ClusteredEventsComponent(str(self.name), context, self.kinds)


class _FutureDisturbances(NamedTuple):
    """A simulated future of the Markov chain.

    Attributes
    ----------
    event_probability
        The probability that an event starts, over (draw, kind, row).
    is_disturbed, is_new
        Over (draw, row): whether the row lies in any disturbance, and whether it lies in one that
        begins after the training rows.
    """

    event_probability: Array
    is_disturbed: Array
    is_new: Array


class ClusteredEventsComponent(EventsComponent):
    """The events' variables, and the Markov chain over the rows in the variable `disturbed`."""

    def __init__(self, name: str, context: Context, kinds: Sequence[str]) -> None:
        # The base class needs this for `_longest_episode`.
        self.disturbed_rows = context.numbers.get(f"{name}_disturbed_rows", _DISTURBED_ROWS)
        super().__init__(name, context, kinds)
        self.entry_probability = 1 / (1 + context.numbers.get(f"{name}_calm_rows", _CALM_ROWS))
        self.exit_probability = 1 / (1 + self.disturbed_rows)
        self.disturbed = f"{name}_disturbed"
        self.add_dimension(self.disturbed, "row", range(context.frame.rows))

    def _longest_episode(self) -> int:
        """Keep episodes short. A long one could mimic a shift, and then end within a forecast."""
        return min(super()._longest_episode(), round(_LONGEST_EPISODE * self.disturbed_rows))

    def _next_probability(self, disturbed: Any) -> Any:
        """Return the probability that the next row is disturbed, given this row's indicator."""
        return disturbed * (1 - self.exit_probability) + (1 - disturbed) * self.entry_probability

    def _simulate_chain(
        self, first_probability: Any, shape: tuple[int, ...], rng: np.random.Generator
    ) -> Array:
        """Draw the indicators over (..., row), given the probability that the first is one."""
        uniforms = rng.random(shape)
        disturbed = np.zeros(shape, dtype=np.int64)
        probability = first_probability
        for row in range(shape[-1]):
            disturbed[..., row] = uniforms[..., row] < probability
            probability = self._next_probability(disturbed[..., row])
        return disturbed

    def declare_probability(self, pm: Any, variables: dict[str, Any], add: Declare) -> Any:
        stationary = self.entry_probability / (self.entry_probability + self.exit_probability)

        def logp(disturbed: Any) -> Any:
            later = self._next_probability(disturbed[..., :-1].clip(0, 1))
            first = 0 * later[..., :1] + stationary
            probabilities = pm.math.concatenate([first, later], axis=-1)
            return pm.logp(pm.Bernoulli.dist(probabilities), disturbed)

        def random(rng: Any = None, size: Any = None) -> Array:
            return self._simulate_chain(stationary, tuple(size), rng)

        dims = self.dims[self.disturbed]
        disturbed = add(
            pm.CustomDist, self.disturbed, dims, logp=logp, random=random, dtype="int64"
        )
        variables[self.disturbed] = disturbed
        calm_rate = super().declare_probability(pm, variables, add)
        return pm.math.where(disturbed[..., None, :] > 0, DISTURBED_RATE, calm_rate)

    def future_probabilities(
        self, variables: Variables, rows: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        future = self._future_disturbances(variables, rows, rng)
        return future.event_probability, future.is_new

    def _future_disturbances(
        self, variables: Variables, rows: int, rng: np.random.Generator
    ) -> _FutureDisturbances:
        """Continue each draw's Markov chain from the last training row."""
        last = variables[self.disturbed][:, -1]
        disturbed = self._simulate_chain(self._next_probability(last), (len(last), rows), rng)
        probability = np.where(disturbed[:, None], DISTURBED_RATE, variables[self.rate][..., None])
        ongoing = last[:, None] * disturbed.cumprod(axis=1)
        return _FutureDisturbances(probability, disturbed > 0, is_new=disturbed > ongoing)

    def _future_effects(self, variables: Variables, rows: int, rng: np.random.Generator) -> Array:
        """Draw the effects of the events that start in the future, over (draw, kind, row).

        In a disturbance an event is as likely to rise as to fall. In a new one, its typical size is
        the median of the prior.
        """
        future = self._future_disturbances(variables, rows, rng)
        shape = future.event_probability.shape
        draw, kind, row = np.nonzero(rng.random(shape) < future.event_probability)
        count = len(draw)

        falls = rng.random(count) > variables[self.rising][draw, kind]
        learned_size = variables[self.size][draw, kind, falls.astype(int)]
        log_prior_median, _ = prior_parameters(self.priors[self.size])
        size = np.where(future.is_new[draw, row], np.exp(log_prior_median), learned_size)
        falls = np.where(future.is_disturbed[draw, row], rng.random(count) < 0.5, falls)

        effects = np.zeros(shape)
        effects[draw, kind, row] = np.where(falls, -size, size) * rng.normal(1, RELATIVE_SD, count)
        return effects

    def start(self, rng: np.random.Generator) -> State:
        return super().start(rng) | {self.disturbed: np.zeros(self.frame.rows, dtype=np.int64)}

    def compiled_model(self) -> EventModel:
        switching = (self.entry_probability, self.exit_probability)
        return super().compiled_model()._replace(switching=switching)

    def read(self, state: State) -> EventState:
        events = super().read(state)
        events.disturbed[:] = state[self.disturbed]
        return events

    def write(self, events: EventState, state: State) -> None:
        super().write(events, state)
        state[self.disturbed] = events.disturbed
