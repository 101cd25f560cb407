"""The moves of the factors' jumps: where they are, how large, and how frequent."""

from itertools import product

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import expit, logit, softmax

from bayeswave.additive.panel.factors import Factors, FactorState
from bayeswave.additive.panel.jumps import Jumps
from bayeswave.core.typing import Array, State
from bayeswave.samplers.disturbances import move_disturbances
from bayeswave.samplers.event_prior import DISTURBED_RATE
from bayeswave.samplers.metropolis import draw_share
from bayeswave.samplers.several_filters import Filters
from bayeswave.terms.events import no_events

# A chain starts with events wherever the typical series steps by so many times its usual step.
_STARTING_STEP = 5.0
# A row is picked in proportion to this power of its typical step, which is counted up to a limit.
_PICKING_POWER, _LARGEST_STEP = 4, 6.0


def start_at_largest_steps(jumps: Jumps, state: FactorState, errors: Array, seen: Array) -> Array:
    """Put events where most series leap, before any factor's scale can grow to suit the leaps.

    `errors` and `seen` are over (series, row). A running median tells outliers from shifts.
    Returns each row's typical step: the median over the series, in each one's median steps.
    """
    smooth, unseen = (
        median_filter(errors, (1, 3), mode="mirror"),
        ~(seen & np.roll(seen, 1, axis=1)),
    )

    def steps_of(values: Array) -> Array:
        return np.diff(values, prepend=values[:, :1])

    usual = np.ma.median(np.ma.array(np.abs(steps_of(errors)), mask=unseen), axis=1, keepdims=True)

    def typical(sizes: Array) -> Array:
        return np.ma.filled(np.ma.median(np.ma.array(np.abs(sizes), mask=unseen) / usual, 0), 0.0)

    sizes = np.array([typical(errors - smooth), typical(steps_of(smooth))])[jumps.timing.places]
    state.jumps["jump_included"][:] = jumps.possible & (sizes > _STARTING_STEP)
    return typical(steps_of(errors))


def pick_two_rows(steps: Array, rng: np.random.Generator) -> int:
    """The first of two rows for `draw_at_rows`. Rows with large typical `steps` come up often."""
    weights = (1 + np.minimum(steps, _LARGEST_STEP)) ** _PICKING_POWER
    weights = weights[1:] + weights[:-1]
    return int(rng.choice(len(weights), p=weights / weights.sum()))


def _log_odds(jumps: Jumps, state: State) -> Array:
    """The prior log odds of an event, over (kind, row)."""
    chance = np.where(state["jump_disturbed"] > 0, DISTURBED_RATE, state["jump_rate"][:, None])
    return np.where(jumps.possible, logit(chance), -np.inf)


def move_timing(jumps: Jumps, state: FactorState, shocks: Array, rng: np.random.Generator) -> None:
    """Given the `shocks`, draw which of them are jumps. Then move the rates and disturbances."""
    ordinary, of_jump, own = state.scale[:, None], state.jumps["jump_scale"][:, None], state.jumps
    gain = np.log(ordinary / of_jump) + shocks**2 * (ordinary**-2 - of_jump**-2) / 2
    chance = expit(_log_odds(jumps, own) + jumps.of_kind.T @ gain)
    own["jump_included"][:] = included = rng.random(chance.shape) < chance

    places, rows = jumps.timing.places, included.shape[1]
    if jumps.is_clustered:
        events = no_events(rows)
        events.sizes[places], events.rate[places] = included, own["jump_rate"]
        move_disturbances(jumps.model, events, np.empty(rows), rng)
        own["jump_rate"], own["jump_disturbed"][:] = events.rate[places], events.disturbed
    else:
        counts = np.column_stack([included.sum(axis=1), (jumps.possible & ~included).sum(axis=1)])
        posteriors = jumps.model.rate[places] + counts
        own["jump_rate"] = np.array([draw_share(alpha, beta, rng) for alpha, beta in posteriors])


def draw_at_rows(
    factors: Factors,
    state: FactorState,
    filters: Filters,
    whitened: Array,
    rng: np.random.Generator,
    first: int,
) -> None:
    """Draw the events of two rows in a row with their shocks integrated out, and then those.

    Given their shocks, two shifts could not turn into the outlier that they add up to.
    """
    jumps = factors.jumps
    assert jumps is not None
    which, rows = np.flatnonzero(jumps.of_kind.any(axis=1)), slice(first, first + 2)
    impulses = np.zeros((2, *state.path.shape))
    impulses[0, :, first] = impulses[1, :, first + 1] = 1.0
    responses, loadings = (
        factors.paths(impulses)[:, which],
        (factors.units * state.loading).T[which],
    )
    added = loadings[:, :, None] * responses[:, :, None, :]
    # One column for each (row, factor), over all the cells.
    columns = np.array([filters.whiten(own).ravel() for pair in added for own in pair])
    information, before = columns @ columns.T, factors.shocks(state.path)[which, rows].T.ravel()
    scores = columns @ whitened.ravel() + information @ before

    # For each choice over (row, kind): the posterior of the standardised shocks, and its evidence.
    kinds = len(jumps.possible)
    choices = np.reshape(list(product([0, 1], repeat=2 * kinds)), (-1, 2, kinds))
    jumping = choices @ jumps.of_kind[which].T > 0
    sds = np.where(jumping, state.jumps["jump_scale"][which], state.scale[which])
    sds = sds.reshape(len(choices), -1)
    roots = np.linalg.cholesky(sds[:, :, None] * information * sds[:, None] + np.eye(len(before)))
    reduced = np.linalg.solve(roots, (sds * scores)[..., None])[..., 0]
    evidence = np.sum(reduced**2 / 2 - np.log(np.einsum("cii->ci", roots)), axis=1)
    evidence += np.where(choices, _log_odds(jumps, state.jumps)[:, rows].T, 0.0).sum(axis=(1, 2))
    if not np.isfinite(evidence.max()):  # under absurd scales, which other moves leave
        return
    chosen = rng.choice(len(choices), p=softmax(evidence))
    changes = sds[chosen] * np.linalg.solve(roots[chosen].T, rng.normal(reduced[chosen])) - before
    state.jumps["jump_included"][:, rows] = choices[chosen].T
    state.path[which] += np.sum(changes.reshape(2, -1, 1) * responses, axis=0)
    whitened -= (changes @ columns).reshape(whitened.shape)
