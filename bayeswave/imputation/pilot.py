"""What is settled before the imputer samples: its links, its terms and its priors' coordinates.

A few steps of stochastic EM fill the table. Each channel's curve, and how its sd follows the time
of day, are then set to their posterior means in a regression on all channels.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from bayeswave.core.errors import InputError
from bayeswave.core.limits import check_memory, current_limit
from bayeswave.core.priors import numbers_in
from bayeswave.core.process_settings import one_blas_thread
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array, State
from bayeswave.imputation.baseline import Baselines, baseline_terms
from bayeswave.imputation.censored_regression import censored_regression
from bayeswave.imputation.design import Design, find_suspects
from bayeswave.imputation.features import Coordinates, feature_weights
from bayeswave.imputation.kernel import ImputationKernel, first_guess
from bayeswave.imputation.latent import LatentColumns
from bayeswave.imputation.links import ChannelLink, is_far_out, mean_link, without_tails
from bayeswave.imputation.settings import ImputerSettings, circular_channels
from bayeswave.inference.weighing import score_weights
from bayeswave.seasonality.harmonics import cosines_then_sines
from bayeswave.terms.term import Sum
from bayeswave.time.series import Series

# The memory is the longest of these that has at most so many features, with enough rows for each.
# The prior turns off those that the data do not need, so the limit only saves time.
_MEMORIES, _MOST_FEATURES, _ROWS_A_FEATURE = (1, 2, 3, 4, 6, 16, 32), 24, 4
# A second lag gains much, so a wide table may have more features for it.
_MOST_FEATURES_OF_TWO_LAGS = 60
_SEGMENT_ROWS = 200.0
# Time grows with the square of the channels at least. The memory limit is how a user says that a
# large request is meant, so the most channels follow it.
_CHANNELS_A_GIGABYTE = 50
# Steps of stochastic EM, each of so many sweeps.
_EM_STEPS, _SWEEPS = 3, 2
# The prior chance that a link is straight. Its bent rivals share the rest.
_STRAIGHT = 0.8
# The log of the sd has so many harmonics of the time of day. These shares of their least-squares
# estimate are weighed, with this prior.
_SPREAD_HARMONICS = 2
_SHARES, _SHARE_PRIOR = np.array([0, 0.5, 1]), np.array([0.9, 0.05, 0.05])
# Where the baseline fits exactly, the deviations are measured in this share of the sd.
_LEAST_SPREAD = 1e-3
# So many rows, evenly spaced, tell a curve well enough.
_MOST_ROWS = 2000


@storable
@dataclass(frozen=True, eq=False)
class ImputationPlan:
    """All that fixes the model of a table.

    `log_spread` is over (wave, column): the coefficients of the `_waves` in the log of each sd.
    """

    columns: LatentColumns
    terms: Sum
    log_spread: Array
    coordinates: Coordinates


def _waves(baselines: Baselines, x: Series) -> Array:
    """Over (row, wave): a constant, and the first harmonics of any shortest season."""
    waves = np.zeros((len(x), 1 + 2 * _SPREAD_HARMONICS))
    waves[:, 0] = 1
    if (cycle := baselines.cycle()) is not None:
        phase = cycle.phase(x.index, slice(0, len(x)))
        waves[:, 1:] = cosines_then_sines(phase, np.arange(1, _SPREAD_HARMONICS + 1))
    return waves


def design_of(estimator: ImputerSettings, x: Series, plan: ImputationPlan) -> Design:
    """The plan, laid out for these data."""
    columns, numbers = plan.columns, numbers_in(estimator.priors)
    table, sides = columns.each(ChannelLink.latent, x), columns.each(ChannelLink.side, x)
    # The first row has no equation to draw a depth or a true value from. So a bound there counts as
    # a gap, and so does a reading that could be a fault.
    could_be_faults = np.array([is_far_out(own)[0] for own in table.T]) & ("scale" not in numbers)
    table[0, (sides[0] != 0) | could_be_faults], sides[0] = np.nan, 0
    baselines = Baselines(plan.terms, x.index, columns.names(x))
    return Design(
        table,
        sides,
        np.exp(_waves(baselines, x) @ plan.log_spread),
        np.zeros(0, int) if "scale" in numbers else find_suspects(table, sides),
        baselines,
        plan.coordinates,
        numbers.get("segment_rows", _SEGMENT_ROWS),
        is_restrained="scale" not in numbers,
    )


def settle(estimator: ImputerSettings, x: Series) -> ImputationPlan:
    """From the data, unless `priors` pins their scale."""
    n, is_pinned = (
        len(x.channels) + len(circular_channels(estimator, x)),
        "scale" in (estimator.priors or {}),
    )
    memory = estimator.memory or (1 if is_pinned else _longest_memory(len(x), n))
    _require_room(len(x), n, memory)
    columns, flat = LatentColumns.of(estimator, x), np.zeros((1 + 2 * _SPREAD_HARMONICS, n))
    plan = ImputationPlan(columns, Sum(()), flat, Coordinates.plain(memory, n))
    if is_pinned:
        return plan
    with one_blas_thread:
        table = np.column_stack(
            [without_tails(own) for own in columns.each(ChannelLink.latent, x).T]
        )
        plan = replace(plan, terms=baseline_terms(estimator.period, table, x.index))
        design, state = _filled(design_of(estimator, x, plan), x)
        plan = replace(plan, columns=_with_curves(columns, x, design, state))
        design, state = _filled(design_of(estimator, x, plan), x)
        plan = replace(plan, log_spread=_log_spread(design, state, _waves(design.baselines, x)))
        design, state = _filled(design_of(estimator, x, plan), x)
        return replace(plan, coordinates=design.coordinates)


def _longest_memory(rows: int, channels: int) -> int:
    def fits(memory: int) -> bool:
        features = channels * (len(feature_weights(memory)) - 1)
        most = _MOST_FEATURES_OF_TWO_LAGS if memory == 2 else _MOST_FEATURES
        return features <= most and _ROWS_A_FEATURE * max(features, memory) <= rows

    return max(filter(fits, _MEMORIES), default=1)


def _require_room(rows: int, channels: int, memory: int) -> None:
    size = 1 + channels * len(feature_weights(memory))
    wanted = size * (3 * rows + (12 + channels) * size)
    check_memory(wanted, f"{channels:,} channels", "Split the channels into groups")
    if channels > (most := int(_CHANNELS_A_GIGABYTE * max(current_limit(), 1))):
        raise InputError(
            f"x has {channels:,} channels, above the limit of {most:,}. Every channel is regressed "
            "on all the others, so such a fit takes many minutes. Split them into groups that move "
            "together; or raise the limit, which grows with bw.memory_limit(gigabytes)."
        )


def _filled(design: Design, x: Series) -> tuple[Design, State]:
    """The design with the coordinates of its filled table, and the state that fills it."""
    rng, memory = np.random.default_rng(0), design.coordinates.memory
    state = first_guess(design, rng)
    for step in range(_EM_STEPS + 1):
        design = replace(design, coordinates=Coordinates.of(design.deviations(state), memory))
        if step < _EM_STEPS:
            ImputationKernel(design, x.index).steady_sweeps(state, _SWEEPS, rng)
    return design, state


def _weights(
    design: Design,
    deviations: Array,
    p: int,
    candidates: Iterable[tuple[Array, Array]],
    prior: Array,
    others: Array,
) -> Array:
    """The posterior of some transforms of channel p, each given as its values and log Jacobian.

    Each is regressed on its own last two values, on the other channels now and in the last two
    rows, and on any `others`. A transform that would spoil a relation between channels loses.
    """
    rows = 2 + np.flatnonzero(~np.isnan(design.table[2:, p]))
    rows = rows[:: 1 + len(rows) // _MOST_ROWS]
    rest, sides = np.delete(deviations, p, axis=1), design.sides[rows, p]
    fixed = np.column_stack([np.ones(len(rows)), others[rows], *(rest[rows - k] for k in range(3))])
    if len(rows) <= fixed.shape[1] + 2:
        return prior
    fixed /= np.sqrt(np.mean(fixed**2, axis=0)) + 1e-9
    scores = []
    for values, log_slope in candidates:
        regressors = np.column_stack([fixed, values[rows - 1], values[rows - 2]])
        fit = censored_regression(regressors, values[rows], sides)
        scores.append(fit.log_density + log_slope[rows][sides == 0].sum())
    # Only the residual degrees of freedom tell the transforms apart.
    share = 1 - (fixed.shape[1] + 2) / len(rows)
    return score_weights(np.array(scores), prior, share)


def _with_curves(columns: LatentColumns, x: Series, design: Design, state: State) -> LatentColumns:
    """The columns, with each link's curve at its posterior mean."""
    deviations, table, links = design.deviations(state), columns.table(x), list(columns.links)
    latent = design.baseline(state) + deviations
    for p, link in enumerate(columns.links):
        if not (bent := link.bent(table[:, p])):
            continue
        filled = without_tails(link.value(latent[None, :, p])[0])
        candidates = [(own.latent(filled), own.log_slope(filled)) for own in (link, *bent)]
        prior = np.r_[_STRAIGHT, np.full(len(bent), (1 - _STRAIGHT) / len(bent))]
        weights = _weights(design, deviations, p, candidates, prior, design.baselines.columns)
        links[p] = mean_link([link, *bent], weights, table[:, p])
    return replace(columns, links=links)


def _log_spread(design: Design, state: State, waves: Array) -> Array:
    """`ImputationPlan.log_spread`, which gives the deviations a mean square of about one."""
    deviations, cycle = design.deviations(state), waves[:, 1:]
    found = np.zeros((waves.shape[1], design.channels))
    for p, own in enumerate(deviations.T):
        if not np.nanstd(design.table[:, p]) > 0:
            continue
        found[0, p] = np.log(np.mean(own**2) + _LEAST_SPREAD**2) / 2
        if cycle.any():
            sizes = np.abs(own - own.mean())
            relative = np.linalg.lstsq(cycle, sizes / sizes.mean() - 1, rcond=1e-6)[0]
            logs = [share * cycle @ relative for share in _SHARES]
            candidates = [(own / np.exp(log) / own.std(), -log) for log in logs]
            weights = _weights(design, deviations, p, candidates, _SHARE_PRIOR, cycle)
            found[1:, p] = weights @ _SHARES * relative
    return found
