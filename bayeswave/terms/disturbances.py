"""Events that come in clusters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array, State
from bayeswave.samplers.event_prior import DISTURBED_RATE, RELATIVE_SD, EventModel, EventState
from bayeswave.terms.component import Component, Declare, Variables
from bayeswave.terms.context import Context
from bayeswave.terms.events import Events, EventsComponent

# By default a disturbance starts once in so many rows, and lasts for so many on average.
_CALM_ROWS, _DISTURBED_ROWS = 500.0, 10.0
# An episode lasts at most so many times that average. Two shifts draw a longer one.
_LONGEST_EPISODE = 1.5


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class ClusteredEvents(Events):
    """`Events`, with rare disturbed stretches in which they come thick and fast.

    A lockdown or a panic takes several events to draw. Here they count as one disturbance, and
    leave the rates of calm times as they were. So a shock that has ended does not widen the
    forecast, while spikes that keep coming still do. One disturbance tells nothing of the size of
    the next, whose events have the prior's typical size.

    Parameters
    ----------
    kinds
        As for `Events`.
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


class ClusteredEventsComponent(EventsComponent):
    """`disturbed` is a Markov chain of zeros and ones over the rows, which starts as stationary."""

    def __init__(self, name: str, context: Context, kinds: Sequence[str]) -> None:
        self.disturbed_rows = context.numbers.get(f"{name}_disturbed_rows", _DISTURBED_ROWS)
        super().__init__(name, context, kinds)
        self.entering = 1 / (1 + context.numbers.get(f"{name}_calm_rows", _CALM_ROWS))
        self.leaving = 1 / (1 + self.disturbed_rows)
        self.disturbed = f"{name}_disturbed"
        self.add_dimension(self.disturbed, "row", range(context.frame.rows))

    def _longest_episode(self) -> int:
        """A longer one could pass for a shift, and then end in a forecast long after its cause."""
        return min(super()._longest_episode(), round(_LONGEST_EPISODE * self.disturbed_rows))

    def _next(self, disturbed: Any) -> Any:
        """The chance that the next row is disturbed."""
        return disturbed * (1 - self.leaving) + (1 - disturbed) * self.entering

    def _walk(self, first: Any, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """The chain over (..., row), given the chance that its `first` row is disturbed."""
        uniforms, chance = rng.random(shape), first
        found = np.zeros(shape, dtype=np.int64)
        for row in range(shape[-1]):
            found[..., row] = uniforms[..., row] < chance
            chance = self._next(found[..., row])
        return found

    def declare_chance(self, pm: Any, variables: dict[str, Any], add: Declare) -> Any:
        first = self.entering / (self.entering + self.leaving)

        def logp(disturbed: Any) -> Any:
            later = self._next(disturbed[..., :-1].clip(0, 1))
            chances = pm.math.concatenate([0 * later[..., :1] + first, later], axis=-1)
            return pm.logp(pm.Bernoulli.dist(chances), disturbed)

        def random(rng: Any = None, size: Any = None) -> Array:
            return self._walk(first, tuple(size), rng)

        law, dims = {"logp": logp, "random": random, "dtype": "int64"}, self.dims[self.disturbed]
        variables[self.disturbed] = disturbed = add(pm.CustomDist, self.disturbed, dims, **law)
        calm = super().declare_chance(pm, variables, add)
        return pm.math.where(disturbed[..., None, :] > 0, DISTURBED_RATE, calm)

    def chances_ahead(
        self, variables: Variables, rows: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        return self._future(variables, rows, rng)[:2]

    def _future(
        self, variables: Variables, rows: int, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """What `chances_ahead` returns, and whether each (draw, future row) is disturbed at all."""
        last = variables[self.disturbed][:, -1]
        disturbed = self._walk(self._next(last), (len(last), rows), rng)
        chance = np.where(disturbed[:, None], DISTURBED_RATE, variables[self.rate][..., None])
        goes_on = last[:, None] * disturbed.cumprod(axis=1)
        return chance, disturbed > goes_on, disturbed > 0

    def _fresh_events(self, variables: Variables, rows: int, rng: np.random.Generator) -> Array:
        """In a disturbance an event is as likely to rise as to fall."""
        chance, new, disturbed = self._future(variables, rows, rng)
        draw, kind, row = places = np.nonzero(rng.random(chance.shape) < chance)
        is_disturbed, is_new, prior = disturbed[draw, row], new[draw, row], self.priors[self.size]
        falls = rng.random(len(draw)) > variables[self.rising][draw, kind]
        typical = np.where(
            is_new, np.exp(vars(prior)["mu"]), variables[self.size][draw, kind, 1 * falls]
        )
        falls = np.where(is_disturbed, rng.random(len(draw)) < 0.5, falls)
        fresh = np.zeros(chance.shape)
        fresh[places] = (1 - 2 * falls) * typical * rng.normal(1, RELATIVE_SD, len(draw))
        return fresh

    def start(self, rng: np.random.Generator) -> State:
        return super().start(rng) | {self.disturbed: np.zeros(self.frame.rows, dtype=np.int64)}

    def compiled_model(self) -> EventModel:
        return super().compiled_model()._replace(switching=(self.entering, self.leaving))

    def read(self, state: State) -> EventState:
        found = super().read(state)
        found.disturbed[:] = state[self.disturbed]
        return found

    def write(self, moved: EventState, state: State) -> None:
        super().write(moved, state)
        state[self.disturbed] = moved.disturbed
