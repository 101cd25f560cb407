"""How a chain tunes its proposals: the phases that it goes through, and what it learns."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.samplers.filter_scales import Proposals
from bayeswave.samplers.gaussian_sweep import Point, Room
from bayeswave.samplers.working_response import Anchor

# The sweeps of tuning before events move, before the noise's tails and scale do, and in which a
# chain climbs to the posterior.
_WITHOUT_EVENTS, _WITH_PLAIN_NOISE, _CLIMBING = 6, 24, 16
# The sweeps after that at which the largest step sets the size of events.
_SEARCHING = (0, 3, 6, 10, 15, 25)
# The directions of the filter's steps are learned again after every so many sweeps.
_WINDOW = 20


class Phase(NamedTuple):
    """Where a chain is in its tuning. Once that is over, every field has its default.

    Attributes
    ----------
    rate
        How fast proposals adapt.
    averaging
        The weight of this sweep in a running mean.
    climbing
        Whether every proposal passes that raises the likelihood, as in Newton's method.
    events, searching
        Whether events move, which they should not before the other terms have found their places;
        and whether the largest step sets their typical size.
    changing, noise
        Whether seasons change; and whether the noise's tails and scale move. At first those would
        take up what a steady season or an event should explain.
    bending
        Whether a forecaster's level moves freely. Before the events have settled, it would bend
        to follow a shock.
    most_passes
        A limit on the kernel's passes in this sweep.
    steps_each
        The Metropolis steps of a pass, for each of the filter's numbers.
    """

    rate: float = 0.0
    averaging: float = 0.0
    climbing: bool = False
    events: bool = True
    searching: bool = False
    changing: bool = True
    noise: bool = True
    bending: bool = True
    most_passes: int = 8
    steps_each: float = 2.0


def tuning_phase(sweep: int, sweeps: int, is_settled: bool, climbing: int = _CLIMBING) -> Phase:
    """One of so many sweeps of tuning. A chain that `is_settled` has found the posterior."""
    quiet = 0 if is_settled else min(_WITHOUT_EVENTS, sweeps // 4)
    plain = 0 if is_settled else min(_WITH_PLAIN_NOISE, sweeps // 2)
    climbing = min(3 if is_settled else climbing, sweeps // 3)
    return Phase(
        rate=0.6 / math.sqrt(1 + sweep / 8),
        averaging=0.7 if sweep < climbing else max(1 / (sweep - climbing + 4), 0.02),
        climbing=sweep < climbing,
        most_passes=1 if sweep < quiet else 2,
        events=sweep >= quiet,
        changing=sweep > quiet or not quiet,
        noise=sweep >= plain,
        bending=sweep >= plain,
        searching=sweep - quiet in _SEARCHING and sweep < sweeps / 2,
    )


def tuning_phases(sweeps: int, is_settled: bool) -> Iterator[Phase]:
    """Each `tuning_phase` in turn."""
    return (tuning_phase(sweep, sweeps, is_settled) for sweep in range(sweeps))


@dataclass
class Tuning:
    """What one chain learns about one predictor.

    `anchor` and `offset` are its surrogate's. `changing` is that of its last sweep's `Phase`.
    """

    room: Room
    anchor: Anchor
    offset: float = 2.0
    changing: bool = True
    _history: list[Array] = field(default_factory=list)

    def note(self, point: Point, averaging: float) -> None:
        """Learn from one more sweep, which has this weight in a running mean."""
        usage, history = self.room.tuning.usage, self._history
        usage += averaging / 2 * ((point.regression.coefficients != 0) - usage)
        history.append(point.free.copy())
        learn_axes(self.room.proposals, history)

    def learn_from(self, free: Array) -> None:
        """Learn from a similar posterior of the filter's numbers, over (draw, number)."""
        self.room.proposals.widths[: free.shape[1]] = 2 * free.std(axis=0) + 1e-3
        _follow_axes(self.room.proposals, np.atleast_2d(np.cov(free, rowvar=False)))


def learn_axes(proposals: Proposals, history: list[Array]) -> None:
    """Now and then, turn some steps to the axes of the later half of a chain's `history`."""
    if len(history[-1]) > 1 and len(history) % _WINDOW == 0 and len(history) > _WINDOW:
        _follow_axes(proposals, np.cov(history[len(history) // 2 :], rowvar=False))


def _follow_axes(proposals: Proposals, covariance: Array) -> None:
    """Half of the steps move one number. Turn the others to the principal axes."""
    count, (directions, widths) = len(covariance), proposals
    # A number that has not moved keeps a share of its own step.
    covariance = covariance + np.diag((widths[:count] / 10) ** 2)
    sd = np.sqrt(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
    directions[count:] = (sd[:, None] * axes * np.sqrt(variances)).T
    widths[count : 2 * count] = 2.4  # the best for a normal posterior of unit variance
