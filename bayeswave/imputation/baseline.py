"""Each channel's baseline: a drift and steady seasons from `bw.terms`, and its Gibbs update.

    baseline[:, p] = regressors @ coefficients[p]

All channels share the regressors. Each has its own coefficients, and its own scales for their
normal priors. The errors of the regression are the autoregression of `conditioning`, so its update
is a Bayesian generalised least squares.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.jit import jit, vectorised
from bayeswave.core.typing import Array, State
from bayeswave.imputation.conditioning import PiecewiseAutoregression, standardised_errors
from bayeswave.samplers import regression
from bayeswave.samplers.regression import RegressionState, RegressionTuning, ScalePrior
from bayeswave.samplers.regression_scales import draw_unidentified_directions, move_in_block
from bayeswave.seasonality.spectral_lines import MIN_SEARCH_ROWS, SpectralLines, significant_periods
from bayeswave.terms import Drift, Season
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.cycles import CALENDAR_TOLERANCE, Cycle, by_calendar
from bayeswave.terms.predictor import Predictor
from bayeswave.terms.regression_layout import RegressionLayout
from bayeswave.terms.term import Sum
from bayeswave.time.axis import calendar_periods, periods_in

#: The name of the model's dimension that runs over the channels of the latent table.
CHANNEL_DIM = "column"
# The most periods that are taken from the periodograms, besides those of the calendar.
_MAX_DETECTED_PERIODS = 2


def baseline_terms(period: float | Sequence[float] | None, table: Array, index: pd.Index) -> Sum:
    """A drift plus a steady season for each period, for a `table` over (row, channel).

    If `period` is None, the periods are detected in the table. Each season gets as many harmonics
    as the channel that needs the most.
    """
    frame = Frame(index, {}, len(index))
    varying_channels = [values for values in table.T if np.nanstd(values) > 0]
    if period is None:
        periods = _detect_periods(varying_channels, index)
    else:
        periods = [by_calendar(rows, index) for rows in periods_in(period)]
    seasons = []
    for length in periods:
        season = Season(length, steady=True)
        by_channel = [season._resolved(frame, values) for values in varying_channels]
        if by_channel:
            seasons.append(max(by_channel, key=lambda term: vars(term)["harmonics"]))
    return Sum.of([Drift(), *seasons])._named()


def _detect_periods(channels: Sequence[Array], index: pd.Index) -> list[float | str]:
    """The periods with significant lines in some channel's periodogram, the calendar's first.

    A calendar period that no channel shows is left out only to save time.
    """
    rows = len(index)
    spectra = [SpectralLines(values) for values in channels] if rows >= MIN_SEARCH_ROWS else []
    seen_twice = [period for period in calendar_periods(index) if rows >= 2 * period]
    calendar = significant_periods(seen_twice, spectra)
    detected: list[float] = []
    for lines in spectra:
        if len(detected) < _MAX_DETECTED_PERIODS:
            detected += lines.periods(calendar + detected)
    named = [by_calendar(period, index, CALENDAR_TOLERANCE) for period in calendar]
    return [*named, *detected[:_MAX_DETECTED_PERIODS]]


class Baselines:
    """The same `terms` for every channel of the latent table, each with its own variables.

    Attributes
    ----------
    regressors
        The terms' regressors over (row, coefficient).
    coefficient_count
        The number of coefficients of one channel.
    dims, coords
        The dimensions of the terms' variables, of which `CHANNEL_DIM` comes first, and their
        labels.
    """

    def __init__(self, terms: Sum, index: pd.Index, names: Sequence[str]) -> None:
        # The latent series have sds near one, so the priors need no units.
        context = Context(Frame(index, {}, len(index)), spread=1.0, step=1.0, exponential=False)
        self.predictor = Predictor(terms, context, None)
        self.channels = len(names)
        self.layout = RegressionLayout(self.predictor.components, len(index))
        self.regressors = np.ascontiguousarray(self.layout.columns.values.T)
        self.coefficient_count = self.regressors.shape[1]
        term_dims = self.predictor.dims
        self.dims = {
            name: (CHANNEL_DIM, *term_dims.get(name, ()))
            for name in self.predictor.variable_names()
        }
        self.coords: dict[str, Any] = {CHANNEL_DIM: list(names), **self.predictor.coords}

    def shortest_cycle(self) -> Cycle | None:
        """The cycle of the shortest season, such as the time of day, or None without a season."""
        components = self.predictor.components
        cycles = [component.cycle for component in components if hasattr(component, "cycle")]
        return min(cycles, key=lambda cycle: cycle.rows, default=None)

    def coefficients(self, variables: Mapping[Any, Any]) -> Array:
        """Join the terms' coefficients into one array over (..., channel, coefficient)."""
        by_variable = [np.asarray(variables[name]) for name in self.layout.coefficients.places]
        if not by_variable:
            return np.zeros((self.channels, 0))
        return np.concatenate(by_variable, axis=-1)

    def as_variables(self, coefficients: Array) -> State:
        """Split coefficients over (channel, coefficient) into the terms' named variables."""
        places = self.layout.coefficients.places
        return {name: coefficients[:, place].copy() for name, place in places.items()}

    def start(self, coefficients: Array, rng: np.random.Generator) -> State:
        """A state with these coefficients, and with random scales."""
        starts = [self.predictor.start(rng) for _ in range(self.channels)]
        state = {name: np.array([start[name] for start in starts]) for name in self.dims}
        return state | self.as_variables(coefficients)

    def update(
        self,
        state: State,
        deviations: Array,
        sd: Array,
        process: PiecewiseAutoregression,
        channels: Array,
        rng: np.random.Generator,
    ) -> None:
        """Update the scales and coefficients of the given `channels` in turn.

        `deviations` is ``(latent - baseline) / sd`` over (row, channel). The latent values stay
        fixed, so it changes in place along with the `state`.
        """
        layout = self.layout
        prior = layout.scale_prior
        for p in channels.tolist():
            variables = {name: state[name][p] for name in self.dims}
            coefficients = layout.coefficients.gather(variables)
            log_scales = layout.log_scales(variables)
            regressors = self.regressors / sd[:, p, None]
            _update_channel(
                deviations, p, regressors, process, prior, coefficients, log_scales, rng
            )
            updated = layout.coefficients.scatter(coefficients) | layout.scales_at(log_scales)
            for name, value in updated.items():
                state[name][p] = value


@vectorised
def _add_segment_precision(
    lag_coefficients: Array,
    lag_products: Array,
    errors: Array,
    start: int,
    stop: int,
    band: Array,
    gradient: Array,
) -> None:
    """Add the equations of the rows from `start` up to `stop` to one channel's conditional.

    `lag_coefficients` are that channel's, over (lag, equation), and `lag_products` holds their
    inner products over (lag, lag). ``band[t, k]`` accumulates the entry (t, t - k) of the precision
    matrix, and `gradient` the gradient of minus the log density.
    """
    lags = len(lag_coefficients)
    for t in range(start, stop):
        for lag in range(lags):
            row = max(t - lag, 0)
            gradient[row] += regression.dot(errors[t], lag_coefficients[lag])
            if t >= lags - 1:
                regression.add_multiple(band[row, : lags - lag], 1.0, lag_products[lag, lag:])
                continue
            for other in range(lags):  # lags before the start all read the first row
                other_row = max(t - other, 0)
                if other_row <= row:
                    band[row, row - other_row] += lag_products[lag, other]


@vectorised
def _add_triangle_product(band: Array, regressors: Array, product: Array) -> None:
    """Add ``H @ regressors`` to `product`, where H + H' is the precision matrix in `band`.

    H is the lower triangle with half the diagonal.
    """
    for t in range(len(product)):
        for lag in range(min(band.shape[1], t + 1)):
            weight = band[t, lag] if lag else band[t, 0] / 2
            regression.add_multiple(product[t], weight, regressors[t - lag])


@jit
def normal_equations(
    deviations: Array, channel: int, regressors: Array, process: PiecewiseAutoregression
) -> tuple[Array, Array]:
    """The information and the score of b at zero, if ``regressors @ b`` is taken off a channel.

    Given the other channels, that channel is normal with a banded precision matrix Q. With X the
    regressors and g the gradient of minus the log density, the results are X'QX and X'g.
    """
    lag_coefficients, _, stops, penalty = process
    errors = standardised_errors(deviations, process)
    rows = len(deviations)
    band = np.zeros((rows, lag_coefficients.shape[1]))
    band[:, 0] = penalty[:, channel]
    gradient = penalty[:, channel] * deviations[:, channel]
    start = 1
    for segment in range(len(stops)):
        by_lag = np.ascontiguousarray(lag_coefficients[segment, :, channel])
        stop = min(stops[segment], rows)
        _add_segment_precision(by_lag, by_lag @ by_lag.T, errors, start, stop, band, gradient)
        start = stops[segment]
    triangle_product = np.zeros(regressors.shape)
    _add_triangle_product(band, regressors, triangle_product)
    half_information = regressors.T @ triangle_product
    return half_information + half_information.T, gradient @ regressors


@jit
def _update_channel(
    deviations: Array,
    channel: int,
    regressors: Array,
    process: PiecewiseAutoregression,
    prior: ScalePrior,
    coefficients: Array,
    log_scales: Array,
    rng: np.random.Generator,
) -> None:
    """Make a Metropolis step in each of one channel's scales, and then draw its coefficients.

    `deviations`, `coefficients` and `log_scales` change in place.
    """
    information, scores = normal_equations(deviations, channel, regressors, process)
    count = len(coefficients)
    previous = coefficients.copy()
    scores_at_zero = scores + information @ coefficients

    # The steps in the scales read the scores at the current coefficients from the last row.
    system = np.zeros((count + 1, count + 1))
    system[:count, :count] = information
    system[count, :count] = scores
    sd = prior.base_sd * np.exp(log_scales @ prior.loadings)
    state = RegressionState(coefficients, log_scales, np.zeros(0), sd, np.zeros((0, 0)))
    diagonal = np.diag(information) + 1e-12  # a regressor may be zero throughout
    estimates = scores_at_zero / diagonal
    # The proposals' widths are half the prior sds, and an adaptation rate of zero keeps them so.
    tuning = RegressionTuning(prior.sd / 2, diagonal, estimates, np.zeros(0), np.zeros(0))
    for k in range(len(log_scales)):
        move_in_block(prior, state, tuning, k, np.arange(count), system, 0.0, rng)
    draw_unidentified_directions(prior, state, rng)

    # The draw of the coefficients reads the scores at zero from the last column.
    system[:count, count] = scores_at_zero
    for j in range(count):
        regression.integrate_out(system, j, sd[j])
    coefficients[:] = 1.0  # an entry that is not zero marks a coefficient to be drawn
    regression.draw_integrated(system, coefficients, rng)
    deviations[:, channel] -= regressors @ (coefficients - previous)
