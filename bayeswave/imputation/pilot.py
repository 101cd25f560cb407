"""The pilot run, which estimates the `ImputationPlan` before the imputer samples.

It estimates in turn the baselines' terms, each channel's link, how each channel's sd varies over
the shortest season, and the priors' coordinates. Before each of the last three, a few steps of
stochastic EM complete the table. A link or an sd is the posterior mean of a few candidates, which
are compared by how well the channel is then predicted from its past and from the other channels.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from bayeswave.core.errors import InputError
from bayeswave.core.limits import check_memory, current_limit
from bayeswave.core.process_settings import one_blas_thread
from bayeswave.core.typing import Array, State
from bayeswave.imputation.baseline import baseline_terms
from bayeswave.imputation.censored_regression import censored_regression
from bayeswave.imputation.design import ImputationDesign
from bayeswave.imputation.faults import winsorised, winsorised_table
from bayeswave.imputation.features import Coordinates, feature_weights, regression_columns
from bayeswave.imputation.kernel import ImputationKernel, first_guess
from bayeswave.imputation.latent import LatentColumns
from bayeswave.imputation.links import ChannelLink, mean_link
from bayeswave.imputation.plan import LOG_SD_COEFFICIENTS, ImputationPlan, log_sd_regressors
from bayeswave.imputation.settings import ImputerSettings, circular_channels, fixed_scale
from bayeswave.inference.weighing import score_weights
from bayeswave.terms.term import Sum
from bayeswave.time.series import Series

# The default memory is the longest of these that meets the three limits below.
_MEMORIES = (1, 2, 3, 4, 6, 16, 32)
# The most features of all channels together. The prior shrinks away those that the data do not
# need, so this limit only saves time.
_MAX_FEATURES = 24
# A second lag gains much, so a wide table may have this many features to afford it.
_MAX_FEATURES_OF_TWO_LAGS = 60
# The series must have this many rows for each feature, and for each row of memory.
_ROWS_PER_FEATURE = 4
# Time grows at least with the square of the channels. Raising the memory limit is how a user says
# that a large request is meant, so the limit on channels is proportional to it.
_CHANNELS_PER_GIGABYTE = 50
# The steps of stochastic EM that complete the table, each time that it is completed.
_EM_STEPS = 3
# The sweeps of the sampler in each of those steps.
_SWEEPS_PER_EM_STEP = 2
# The prior probability that a link is linear. Its curved alternatives share the rest equally.
_LINEAR_LINK_PRIOR = 0.8
# The candidates for the seasonal part of a log sd are these multiples of its estimate.
_SD_SHRINKAGES = np.array([0, 0.5, 1])
# Their prior probabilities, which favour a constant sd.
_SD_SHRINKAGE_PRIOR = np.array([0.9, 0.05, 0.05])
# The least sd of the deviations, in latent units. It matters where the baseline fits exactly.
_MIN_SD = 1e-3
# Candidates are compared on at most this many evenly spaced rows, which are enough to choose.
_MAX_SCORED_ROWS = 2000
# The regressions that compare candidates have this many lags of every channel.
_SCORED_LAGS = 2


def estimate_plan(estimator: ImputerSettings, x: Series) -> ImputationPlan:
    """Estimate the plan from the data. If `priors` fixes the scale, no pilot run is made."""
    channels = len(x.channels) + len(circular_channels(estimator, x))
    has_fixed_scale = fixed_scale(estimator) is not None
    default_memory = 1 if has_fixed_scale else _longest_memory(len(x), channels)
    memory = estimator.memory or default_memory
    _check_size(len(x), channels, memory)
    plan = ImputationPlan(
        columns=LatentColumns.of(estimator, x),
        terms=Sum(()),
        log_spread=np.zeros((LOG_SD_COEFFICIENTS, channels)),
        coordinates=Coordinates.identity(memory, channels),
    )
    if has_fixed_scale:
        return plan
    with one_blas_thread:
        table = winsorised_table(plan.columns.map_links(ChannelLink.to_latent, x))
        plan = replace(plan, terms=baseline_terms(estimator.period, table, x.index))
        baselines = plan.baselines(x)

        design, state = _stochastic_em(plan.design(estimator, x, baselines), x)
        plan = replace(plan, columns=_estimate_links(plan.columns, x, design, state))

        design, state = _stochastic_em(plan.design(estimator, x, baselines), x)
        plan = replace(plan, log_spread=_estimate_log_sd(x, design, state))

        design, _ = _stochastic_em(plan.design(estimator, x, baselines), x)
        return replace(plan, coordinates=design.coordinates)


def _longest_memory(rows: int, channels: int) -> int:
    """The default memory of a table of this shape."""

    def is_affordable(memory: int) -> bool:
        features = channels * (len(feature_weights(memory)) - 1)
        limit = _MAX_FEATURES_OF_TWO_LAGS if memory == 2 else _MAX_FEATURES
        return features <= limit and _ROWS_PER_FEATURE * max(features, memory) <= rows

    return max(filter(is_affordable, _MEMORIES), default=1)


def _check_size(rows: int, channels: int, memory: int) -> None:
    """Raise if the fit would need too much storage, or has so many channels that it is too slow."""
    column_count = regression_columns(memory, channels)
    # A few copies of the regression table, and square matrices: one an equation, and some more.
    floats = column_count * (3 * rows + (12 + channels) * column_count)
    check_memory(floats, f"{channels:,} channels", "Split the channels into groups")
    limit = int(_CHANNELS_PER_GIGABYTE * max(current_limit(), 1))
    if channels > limit:
        raise InputError(
            f"x has {channels:,} channels, above the limit of {limit:,}. Every channel is "
            "regressed on all the others, so such a fit takes many minutes. Split them into groups "
            "that move together; or raise the limit, which grows with bw.memory_limit(gigabytes)."
        )


def _stochastic_em(design: ImputationDesign, x: Series) -> tuple[ImputationDesign, State]:
    """Alternate between estimating the coordinates and drawing the unobserved values.

    Returns the design with the last coordinates, and the state that completes its table.
    """
    # A fixed seed makes the plan a function of the data, so `build` and `fit` agree on it.
    rng = np.random.default_rng(0)
    state = first_guess(design, rng)
    design = _with_estimated_coordinates(design, state)
    for _ in range(_EM_STEPS):
        ImputationKernel(design, x.index).sweep_without_changes(state, _SWEEPS_PER_EM_STEP, rng)
        design = _with_estimated_coordinates(design, state)
    return design, state


def _with_estimated_coordinates(design: ImputationDesign, state: State) -> ImputationDesign:
    coordinates = Coordinates.of(design.deviations(state), design.coordinates.memory)
    return replace(design, coordinates=coordinates)


def _transform_probabilities(
    design: ImputationDesign,
    deviations: Array,
    channel: int,
    candidates: Iterable[tuple[Array, Array]],
    prior: Array,
    covariates: Array,
) -> Array:
    """The approximate posterior probabilities of some transforms of one channel.

    Each candidate is the transformed values and their log Jacobian, both over the rows. It is
    regressed on its own lags, on the other channels' present values and lags, and on the
    `covariates`. So a transform that would spoil a linear relation between channels scores badly.
    """
    rows = _SCORED_LAGS + np.flatnonzero(~np.isnan(design.table[_SCORED_LAGS:, channel]))
    rows = rows[:: 1 + len(rows) // _MAX_SCORED_ROWS]
    sides = design.sides[rows, channel]
    other_channels = np.delete(deviations, channel, axis=1)
    other_lags = [other_channels[rows - lag] for lag in range(_SCORED_LAGS + 1)]
    shared = np.column_stack([np.ones(len(rows)), covariates[rows], *other_lags])
    regressor_count = shared.shape[1] + _SCORED_LAGS
    if len(rows) <= regressor_count:
        return prior
    shared /= np.sqrt(np.mean(shared**2, axis=0)) + 1e-9

    log_scores = []
    for values, log_jacobian in candidates:
        lagged = [values[rows - lag] for lag in range(1, _SCORED_LAGS + 1)]
        fit = censored_regression(np.column_stack([shared, *lagged]), values[rows], sides)
        log_scores.append(fit.log_density + log_jacobian[rows][sides == 0].sum())
    # Only the residual degrees of freedom tell the transforms apart.
    tempering = 1 - regressor_count / len(rows)
    return score_weights(np.array(log_scores), prior, tempering)


def _estimate_links(
    columns: LatentColumns, x: Series, design: ImputationDesign, state: State
) -> LatentColumns:
    """Replace each linear link by the posterior mean of itself and its curved alternatives."""
    deviations = design.deviations(state)
    latent = design.baseline(state) + deviations  # the sd is still 1 at this stage
    table = columns.table(x)
    links = list(columns.links)
    for p, linear in enumerate(columns.links):
        curved = linear.curved_alternatives(table[:, p])
        if not curved:
            continue
        compared = [linear, *curved]
        completed = winsorised(linear.from_latent(latent[None, :, p])[0])
        candidates = [(link.to_latent(completed), link.log_slope(completed)) for link in compared]
        curved_prior = np.full(len(curved), (1 - _LINEAR_LINK_PRIOR) / len(curved))
        prior = np.r_[_LINEAR_LINK_PRIOR, curved_prior]
        probabilities = _transform_probabilities(
            design, deviations, p, candidates, prior, design.baselines.regressors
        )
        links[p] = mean_link(compared, probabilities, table[:, p])
    return replace(columns, links=links)


def _estimate_log_sd(x: Series, design: ImputationDesign, state: State) -> Array:
    """Estimate `ImputationPlan.log_spread`, so that the deviations get a mean square near one.

    The seasonal part comes from a regression of the relative absolute deviations on the harmonics,
    and is shrunk towards zero.
    """
    deviations = design.deviations(state)
    harmonics = log_sd_regressors(design.baselines, x.index)[:, 1:]
    coefficients = np.zeros((LOG_SD_COEFFICIENTS, design.channels))
    for p, values in enumerate(deviations.T):
        if not np.nanstd(design.table[:, p]) > 0:
            continue
        coefficients[0, p] = np.log(np.mean(values**2) + _MIN_SD**2) / 2
        if not harmonics.any():
            continue
        absolute = np.abs(values - values.mean())
        estimate = np.linalg.lstsq(harmonics, absolute / absolute.mean() - 1, rcond=1e-6)[0]
        log_sds = [shrinkage * harmonics @ estimate for shrinkage in _SD_SHRINKAGES]
        candidates = [(values / np.exp(log_sd) / values.std(), -log_sd) for log_sd in log_sds]
        probabilities = _transform_probabilities(
            design, deviations, p, candidates, _SD_SHRINKAGE_PRIOR, harmonics
        )
        coefficients[1:, p] = probabilities @ _SD_SHRINKAGES * estimate
    return coefficients
