"""The schedule of a chain's warm-up, and the proposals that it adapts.

The parts of a model compete to explain the data. So warm-up starts with a restricted model, and
frees the events, the change of the seasons and the noise's tails in turn.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.samplers.filter_scales import FilterProposals
from bayeswave.samplers.gaussian_sweep import Point, SweepWorkspace
from bayeswave.samplers.working_response import Anchor

# Events are not sampled in this many first sweeps, while the other terms find their rough values.
_SWEEPS_WITHOUT_EVENTS = 6
# The noise's tails and scale are not sampled in this many, so that events get to explain outliers.
_SWEEPS_WITH_PLAIN_NOISE = 24
# In this many first sweeps, any proposal that raises the likelihood is accepted.
_GREEDY_SWEEPS = 16
# A chain that starts in the posterior has only this many such sweeps.
_GREEDY_SWEEPS_IN_POSTERIOR = 3
# The sweeps that have `Phase.sizing_events`, counted from the first in which events are sampled.
_SIZING_SWEEPS = (0, 3, 6, 10, 15, 25)
# The Robbins-Monro gain of the first sweep. A larger value adapts the proposals faster.
_FIRST_GAIN = 0.6
# The gain decays as 1 / sqrt(1 + sweep / this).
_GAIN_DECAY_SWEEPS = 8
# A greedy sweep's weight in the running means. It is large, as the chain is still moving fast.
_GREEDY_WEIGHT = 0.7
# The next sweep has a weight of one over this, and the divisor then grows by one each sweep.
_FIRST_AVERAGE_COUNT = 4
# No weight is below this, so the running means forget the start of a long warm-up.
_LEAST_WEIGHT = 0.02
# The principal axes of the proposals are estimated again after every this many sweeps.
_AXES_INTERVAL = 20
# The best sd of a one-dimensional random-walk proposal for a standard normal target.
_OPTIMAL_WIDTH = 2.4
# This is added to widths that are taken from draws, so that none is zero.
_LEAST_WIDTH = 1e-3


class Phase(NamedTuple):
    """The settings of one sweep. The defaults are those after warm-up.

    Attributes
    ----------
    rate
        The gain with which proposals adapt. At zero nothing is tuned.
    averaging
        The weight of this sweep in the running means.
    greedy
        Whether the sweep is greedy: it accepts any proposal that raises the likelihood, as in
        Newton's method.
    events
        Whether the events are sampled.
    sizing_events
        Whether the events' typical sizes are raised to that of the most evident jump in the
        residuals. An event far larger than its typical size would never be proposed.
    seasons_change
        Whether seasons may change over time. At first that would absorb events.
    noise
        Whether the noise's tails and scale are sampled. At first they would absorb what a steady
        season or an event should explain.
    trend_is_free
        Whether the sds of a forecaster's trend and memory are free of caps. Before the events are
        found, those terms would absorb a shock.
    most_passes
        A limit on the compiled sampler's passes in this sweep.
    steps_per_parameter
        The number of Metropolis steps in a pass, per parameter of the Kalman filter.
    """

    rate: float = 0.0
    averaging: float = 0.0
    greedy: bool = False
    events: bool = True
    sizing_events: bool = False
    seasons_change: bool = True
    noise: bool = True
    trend_is_free: bool = True
    most_passes: int = 8
    steps_per_parameter: float = 2.0


def tuning_phase(
    sweep: int, sweeps: int, starts_in_posterior: bool, greedy_sweeps: int = _GREEDY_SWEEPS
) -> Phase:
    """Return the settings of sweep number `sweep`, from 0, in a warm-up of `sweeps`.

    `starts_in_posterior` says that the chain is warm, so no part of the model is held back.
    """
    if starts_in_posterior:
        without_events = 0
        with_plain_noise = 0
        greedy_sweeps = _GREEDY_SWEEPS_IN_POSTERIOR
    else:
        without_events = min(_SWEEPS_WITHOUT_EVENTS, sweeps // 4)
        with_plain_noise = min(_SWEEPS_WITH_PLAIN_NOISE, sweeps // 2)
    greedy_sweeps = min(greedy_sweeps, sweeps // 3)
    is_greedy = sweep < greedy_sweeps
    if is_greedy:
        weight = _GREEDY_WEIGHT
    else:
        weight = max(1 / (sweep - greedy_sweeps + _FIRST_AVERAGE_COUNT), _LEAST_WEIGHT)
    return Phase(
        rate=_FIRST_GAIN / math.sqrt(1 + sweep / _GAIN_DECAY_SWEEPS),
        averaging=weight,
        greedy=is_greedy,
        events=sweep >= without_events,
        sizing_events=sweep - without_events in _SIZING_SWEEPS and sweep < sweeps / 2,
        # The events get one sweep before the seasons may change.
        seasons_change=sweep > without_events or without_events == 0,
        noise=sweep >= with_plain_noise,
        trend_is_free=sweep >= with_plain_noise,
        most_passes=1 if sweep < without_events else 2,
    )


def tuning_phases(sweeps: int, starts_in_posterior: bool) -> Iterator[Phase]:
    """Yield the `tuning_phase` of each sweep of a warm-up."""
    return (tuning_phase(sweep, sweeps, starts_in_posterior) for sweep in range(sweeps))


@dataclass
class PredictorTuning:
    """One chain's adapted proposals and workspace for one predictor.

    Attributes
    ----------
    workspace
        The compiled sampler's proposals and workspace.
    anchor, offset_limit
        Where the surrogate likelihood is expanded, and the limit on its offset. See
        `samplers.working_response`.
    seasons_change
        `Phase.seasons_change` of the previous sweep.
    """

    workspace: SweepWorkspace
    anchor: Anchor
    offset_limit: float = 2.0
    seasons_change: bool = True
    _history: list[Array] = field(default_factory=list)

    def adapt(self, point: Point, averaging: float) -> None:
        """Update the inclusion frequencies and the proposals' axes after a sweep of warm-up.

        `averaging` is that of the sweep's `Phase`.
        """
        inclusion_frequency = self.workspace.tuning.inclusion_rates
        is_included = point.regression.coefficients != 0
        inclusion_frequency += averaging / 2 * (is_included - inclusion_frequency)
        self._history.append(point.free.copy())
        learn_axes(self.workspace.proposals, self._history)

    def learn_from(self, draws: Array) -> None:
        """Set the proposals of the Kalman filter's parameters from a similar posterior.

        Its `draws` are unconstrained, and over (draw, parameter).
        """
        proposals = self.workspace.proposals
        proposals.widths[: draws.shape[1]] = 2 * draws.std(axis=0) + _LEAST_WIDTH
        _set_principal_axes(proposals, np.atleast_2d(np.cov(draws, rowvar=False)))


def learn_axes(proposals: FilterProposals, history: list[Array]) -> None:
    """At intervals, set the proposals' axes from the later half of a chain's `history`."""
    sweeps = len(history)
    is_due = sweeps % _AXES_INTERVAL == 0 and sweeps > _AXES_INTERVAL
    if is_due and len(history[-1]) > 1:
        _set_principal_axes(proposals, np.cov(history[sweeps // 2 :], rowvar=False))


def _set_principal_axes(proposals: FilterProposals, covariance: Array) -> None:
    """Point the second half of the proposals along the principal axes of the correlation matrix.

    Each is scaled to one posterior sd. The first half go on moving one parameter each.
    """
    count = len(covariance)
    # A tenth of each parameter's own width is added, in case the parameter has not moved.
    covariance = covariance + np.diag((proposals.widths[:count] / 10) ** 2)
    sd = np.sqrt(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
    proposals.directions[count:] = (sd[:, None] * axes * np.sqrt(variances)).T
    proposals.widths[count : 2 * count] = _OPTIMAL_WIDTH
