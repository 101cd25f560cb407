"""Predictions of a forecaster's own history by the Kalman filter, given a draw of its model.

The filter integrates out the trend and the memory, so its prediction of those uses only the earlier
rows. The scales, the regression coefficients and the events are the draw's, and so rest on all
rows. Everything here is on the Box-Cox scale.
"""

from typing import NamedTuple

import numpy as np

from bayeswave.additive.chain import AdditiveChain
from bayeswave.additive.kernel import in_double_precision
from bayeswave.core.typing import Array, State
from bayeswave.forecasting.sweep import ForecastSweeper
from bayeswave.samplers.event_prior import OUTLIER
from bayeswave.samplers.gaussian_sweep import WHITENED
from bayeswave.samplers.hindcasts import simulate_from_origins
from bayeswave.samplers.state_space import INVERSE_SD
from bayeswave.terms.component import Variables

# This many paths give a 90% interval that is accurate enough for an average over many rows.
_PATHS_PER_ORIGIN = 60


class Hindcasts(NamedTuple):
    """Forecasts from origins within the history, and the values to compare them with.

    Attributes
    ----------
    values
        The series minus its events, with NaN at gaps.
    paths
        The simulated continuations of those values, over (origin, path, step).
    """

    values: Array
    paths: Array


class OneStepPrediction(NamedTuple):
    """The normal distribution of each row given the earlier rows. Arrays are over (draw, row).

    Attributes
    ----------
    mean
        The predictive mean, including the `outliers`. At a gap it is the draw's predictor.
    sd
        The predictive sd. At a gap it is interpolated between the neighbouring rows.
    outliers
        The draw's outliers. Subtract them from `mean` for a prediction that does not know them.
    """

    mean: Array
    sd: Array
    outliers: Array


def select_draws(variables: Variables, draws: Array | int) -> State:
    """Index the first axis of every variable, and convert the result to double precision."""
    return in_double_precision({name: values[draws] for name, values in variables.items()})


def _run_filter(
    sweeper: ForecastSweeper, state: State, rng: np.random.Generator
) -> tuple[AdditiveChain, Array]:
    """Run the Kalman filter at one draw.

    Returns a chain whose workspace holds the filter's output, and the values that were filtered.
    Among those, each censored value has been drawn from beyond its bound.
    """
    chain = sweeper.chain_at(state, starts_in_posterior=True)
    z = sweeper.impute_censored(chain, rng)
    sweeper.mean.filter(chain.mean, z, sweeper.noise.unweighted_rows(chain), chain.mean_tuning)
    return chain, z


def predict_one_step(
    sweeper: ForecastSweeper, variables: Variables, rng: np.random.Generator
) -> OneStepPrediction:
    """The one-step predictions of every row, for draws over (draw, ...).

    Draws from one sweep differ only in the trend and the memory, which the filter integrates out.
    So the filter runs once for each sweep.
    """
    seen = sweeper.composition.observed_rows
    starts_sweep = _starts_a_sweep(sweeper, variables)
    by_sweep = []
    for draw in np.flatnonzero(starts_sweep):
        chain, z = _run_filter(sweeper, select_draws(variables, int(draw)), rng)
        workspace = chain.mean_tuning.workspace
        sd = np.interp(np.arange(len(z)), seen, 1 / workspace.kalman.table[seen, INVERSE_SD])
        innovations = workspace.residuals[WHITENED] * sd
        mean = np.where(sweeper.observed, z - innovations, chain.mean.total)
        by_sweep.append(OneStepPrediction(mean, sd, chain.mean.events.sizes[OUTLIER]))
    sweep_of_draw = np.cumsum(starts_sweep) - 1
    mean, sd, outliers = np.swapaxes(np.array(by_sweep)[sweep_of_draw], 0, 1)
    return OneStepPrediction(mean, sd, outliers)


def _starts_a_sweep(sweeper: ForecastSweeper, variables: Variables) -> Array:
    """Whether each draw differs from the one before in the filter's parameters or in any effect."""
    parameters = np.column_stack(
        [draws for name, draws in variables.items() if name in sweeper.mean.priors]
    )
    effects = [
        draws.reshape(len(draws), -1)
        for name, draws in variables.items()
        if name.endswith("_effect")
    ]
    changes = np.diff(np.hstack([parameters, *effects]), axis=0)
    return np.r_[True, changes.any(axis=1)]


def simulate_hindcasts(
    sweeper: ForecastSweeper, state: State, origins: Array, steps: int, rng: np.random.Generator
) -> Hindcasts:
    """Simulate paths of `steps` rows from each origin, at one draw.

    `origins` holds the first row of each forecast, in increasing order.
    """
    chain, z = _run_filter(sweeper, state, rng)
    workspace = chain.mean_tuning.workspace
    # The filter's input is the series minus its regression and its events.
    filter_input = workspace.residuals[0]
    paths = rng.standard_normal((len(origins), _PATHS_PER_ORIGIN, steps))
    simulate_from_origins(workspace.kalman, filter_input, origins, paths)

    assert sweeper.mean.events is not None
    values = z - sweeper.mean.events.total(chain.mean.events)
    regression = (values - filter_input)[origins[:, None] + np.arange(steps)]
    return Hindcasts(np.where(sweeper.observed, values, np.nan), paths + regression[:, None])
