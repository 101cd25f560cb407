"""Updates of the factors' jumps: where they are, how large, and how frequent.

`jumps.py` gives their model.
"""

from itertools import product

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import expit, logit, softmax

from bayeswave.additive.panel.factors import Factors, FactorState
from bayeswave.additive.panel.jumps import Jumps
from bayeswave.core.typing import Array, State
from bayeswave.samplers.disturbances import move_disturbances
from bayeswave.samplers.event_prior import DISTURBED_RATE
from bayeswave.samplers.metropolis import draw_beta
from bayeswave.samplers.several_filters import KalmanFilters
from bayeswave.terms.events import no_events

# A chain starts with an event wherever the median series changes by this many of its median steps.
_STARTING_STEP = 5.0
# A row is picked with a weight of one plus its typical step, raised to this power.
_PICKING_POWER = 4
# Larger typical steps count as this one, which bounds the ratio of two rows' weights.
_LARGEST_STEP = 6.0


def start_at_largest_steps(
    jumps: Jumps, state: FactorState, residuals: Array, observed: Array
) -> Array:
    """Start a chain with events at the rows where most series change abruptly.

    Otherwise a factor's scale could grow to explain those changes before any event is found.
    `residuals` and `observed` are over (series, row). Returns each row's typical step: the median
    over the series of the absolute change, measured in each series' median absolute change.
    """
    lacks_step = ~(observed & np.roll(observed, 1, axis=1))

    def steps_of(values: Array) -> Array:
        return np.diff(values, prepend=values[:, :1])

    def magnitudes(values: Array) -> Array:
        return np.ma.array(np.abs(values), mask=lacks_step)

    median_step = np.ma.median(magnitudes(steps_of(residuals)), axis=1, keepdims=True)

    def typical_size(changes: Array) -> Array:
        return np.ma.filled(np.ma.median(magnitudes(changes) / median_step, axis=0), 0.0)

    # A running median of three rows removes an outlier and keeps a shift.
    smooth = median_filter(residuals, (1, 3), mode="mirror")
    outlier_sizes = typical_size(residuals - smooth)
    shift_sizes = typical_size(steps_of(smooth))
    sizes = np.array([outlier_sizes, shift_sizes])[jumps.timing.kind_positions]
    state.jumps["jump_included"][:] = jumps.possible & (sizes > _STARTING_STEP)
    return typical_size(steps_of(residuals))


def pick_adjacent_rows(typical_steps: Array, rng: np.random.Generator) -> int:
    """Pick two adjacent rows at random, favouring large typical steps, and return the first."""
    row_weights = (1 + np.minimum(typical_steps, _LARGEST_STEP)) ** _PICKING_POWER
    pair_weights = row_weights[1:] + row_weights[:-1]
    return int(rng.choice(len(pair_weights), p=pair_weights / pair_weights.sum()))


def _prior_log_odds(jumps: Jumps, variables: State) -> Array:
    """The log odds of an event given the rates and any disturbances, over (kind, row)."""
    is_disturbed = variables["jump_disturbed"] > 0
    chance = np.where(is_disturbed, DISTURBED_RATE, variables["jump_rate"][:, None])
    return np.where(jumps.possible, logit(chance), -np.inf)


def move_timing(jumps: Jumps, state: FactorState, shocks: Array, rng: np.random.Generator) -> None:
    """Draw which of the `shocks` are jumps, and then update the rates and any disturbances."""
    variables = state.jumps
    ordinary_sd = state.scale[:, None]
    jump_sd = variables["jump_scale"][:, None]
    # Each shock's log likelihood ratio, as a jump against an ordinary shock.
    log_ratio = np.log(ordinary_sd / jump_sd) + shocks**2 * (ordinary_sd**-2 - jump_sd**-2) / 2
    chance = expit(_prior_log_odds(jumps, variables) + jumps.factor_by_kind.T @ log_ratio)
    included = rng.random(chance.shape) < chance
    variables["jump_included"][:] = included

    kinds = jumps.timing.kind_positions  # the jumps' kinds, among all kinds of event
    if jumps.is_clustered:
        # The sampler of one series' disturbances serves, with events of size one.
        rows = included.shape[1]
        events = no_events(rows)
        events.sizes[kinds] = included
        events.rate[kinds] = variables["jump_rate"]
        move_disturbances(jumps.event_model, events, np.empty(rows), rng)
        variables["jump_rate"] = events.rate[kinds]
        variables["jump_disturbed"][:] = events.disturbed
    else:
        # Each rate has a conjugate Beta prior.
        excluded = jumps.possible & ~included
        counts = np.column_stack([included.sum(axis=1), excluded.sum(axis=1)])
        posteriors = jumps.event_model.rate_prior[kinds] + counts
        rates = [draw_beta(alpha, beta, rng) for alpha, beta in posteriors]
        variables["jump_rate"] = np.array(rates)


def draw_at_rows(
    factors: Factors,
    state: FactorState,
    filters: KalmanFilters,
    whitened: Array,
    rng: np.random.Generator,
    first_row: int,
) -> None:
    """Draw the events of two adjacent rows with their shocks integrated out; then those shocks.

    Every configuration of events in the two rows is enumerated. Conditional on their shocks, two
    opposite shifts could never turn into the one outlier that they add up to. The `whitened`
    residuals, over (series, row), are updated in place.
    """
    jumps = factors.jumps
    assert jumps is not None
    jumping = np.flatnonzero(jumps.factor_by_kind.any(axis=1))  # the factors that can jump
    rows = slice(first_row, first_row + 2)

    # The unknowns are the shocks over (the two rows, jumping factor), flattened in that order.
    responses = _impulse_responses(factors, first_row)[:, jumping]
    loadings = (factors.units * state.loading).T[jumping]
    added = loadings[:, :, None] * responses[:, :, None, :]
    tables = added.reshape(-1, *whitened.shape)  # what each unknown adds, over (series, row)
    columns = np.array([filters.whiten(table).ravel() for table in tables])
    information = columns @ columns.T
    current_shocks = factors.shocks(state.path)[jumping, rows].T.ravel()
    scores = columns @ whitened.ravel() + information @ current_shocks  # at shocks of zero

    # A configuration says whether there is an event, over (the two rows, kind).
    kinds = len(jumps.possible)
    configurations = np.reshape(list(product([0, 1], repeat=2 * kinds)), (-1, 2, kinds))
    is_jump = configurations @ jumps.factor_by_kind[jumping].T > 0
    sds = np.where(is_jump, state.jumps["jump_scale"][jumping], state.scale[jumping])
    sds = sds.reshape(len(configurations), -1)

    # Each has a normal posterior of the standardised shocks, and so a marginal likelihood.
    precisions = sds[:, :, None] * information * sds[:, None] + np.eye(len(current_shocks))
    roots = np.linalg.cholesky(precisions)
    whitened_scores = np.linalg.solve(roots, (sds * scores)[..., None])[..., 0]
    log_evidence = np.sum(whitened_scores**2 / 2 - np.log(np.einsum("cii->ci", roots)), axis=1)
    log_odds = _prior_log_odds(jumps, state.jumps)[:, rows].T
    log_posterior = log_evidence + np.where(configurations, log_odds, 0.0).sum(axis=(1, 2))
    if not np.isfinite(log_posterior.max()):  # under extreme scales, which other updates leave
        return

    chosen = rng.choice(len(configurations), p=softmax(log_posterior))
    standardised = np.linalg.solve(roots[chosen].T, rng.normal(whitened_scores[chosen]))
    changes = sds[chosen] * standardised - current_shocks
    state.jumps["jump_included"][:, rows] = configurations[chosen].T
    state.path[jumping] += np.sum(changes.reshape(2, -1, 1) * responses, axis=0)
    whitened -= (changes @ columns).reshape(whitened.shape)


def _impulse_responses(factors: Factors, first_row: int) -> Array:
    """Each factor's path after a unit shock at this row, or at the next, over (2, factor, row)."""
    impulses = np.zeros((2, len(factors.labels), factors.rows))
    impulses[0, :, first_row] = 1.0
    impulses[1, :, first_row + 1] = 1.0
    return factors.paths(impulses)
