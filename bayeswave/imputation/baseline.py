"""Each channel's baseline: a drift and steady seasons from `bw.terms`, with learned sizes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.jit import jit, vectorised
from bayeswave.core.typing import Array, State
from bayeswave.imputation.conditioning import Equations, errors_of
from bayeswave.samplers import regression
from bayeswave.samplers.regression import RegressionState, RegressionTuning, ScalePrior
from bayeswave.samplers.regression_scales import draw_idle_directions, move_in_block
from bayeswave.seasonality.spectral_lines import ROWS_FOR_A_SEARCH, SpectralLines, periods_shown
from bayeswave.terms import Drift, Season
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.cycles import CALENDAR_TOLERANCE, Cycle, by_calendar
from bayeswave.terms.predictor import Predictor
from bayeswave.terms.regression_layout import RegressionLayout
from bayeswave.terms.term import Sum
from bayeswave.time.axis import calendar_periods, periods_in

# At most so many cycles are taken from the periodogram.
_MOST_FOUND = 2
#: The dimension along which each of the terms' variables has a value for every column.
CHANNEL = "column"


def baseline_terms(period: float | Sequence[float] | None, table: Array, index: pd.Index) -> Sum:
    """A drift, and a season for each period: those given, or else those that some column shows.

    Leaving out a season of the calendar that no column shows only saves time.
    """
    frame = Frame(index, {}, len(index))
    varying = [own for own in table.T if np.nanstd(own) > 0]
    if period is not None:
        periods = [by_calendar(own, index) for own in periods_in(period)]
    else:
        periods = _periods_in_table(varying, index)
    seasons = []
    for own in periods:
        settled = [Season(own, steady=True)._settled(frame, column) for column in varying]
        seasons += sorted(settled, key=lambda season: vars(season)["harmonics"])[-1:]
    return Sum.of([Drift(), *seasons])._named()


def _periods_in_table(columns: Sequence[Array], index: pd.Index) -> list[float | str]:
    rows = len(index)
    spectra = [SpectralLines(column) for column in columns] if rows >= ROWS_FOR_A_SEARCH else []
    calendar = periods_shown([own for own in calendar_periods(index) if rows >= 2 * own], spectra)
    found: list[float] = []
    for lines in spectra:
        found += lines.periods(calendar + found) if len(found) < _MOST_FOUND else ()
    named = [by_calendar(period, index, CALENDAR_TOLERANCE) for period in calendar]
    return [*named, *found[:_MOST_FOUND]]


class Baselines:
    """The same `terms` for every column of the table, each with its own variables.

    Attributes
    ----------
    columns
        The regressors over (row, coefficient).
    dims, coords
        Those of the terms' variables, with the table's columns as a first dimension.
    """

    def __init__(self, terms: Sum, index: pd.Index, names: Sequence[str]) -> None:
        context = Context(Frame(index, {}, len(index)), spread=1.0, step=1.0, exponential=False)
        self.predictor = Predictor(terms, context, None)
        self.channels = len(names)
        self.layout = RegressionLayout(self.predictor.components, len(index))
        self.columns = np.ascontiguousarray(self.layout.columns.values.T)
        self.size = self.columns.shape[1]
        own_dims = self.predictor.dims
        self.dims = {k: (CHANNEL, *own_dims.get(k, ())) for k in self.predictor.variable_names()}
        self.coords: dict[str, Any] = {CHANNEL: list(names), **self.predictor.coords}

    def cycle(self) -> Cycle | None:
        """The cycle of the shortest season, such as the time of day."""
        cycles = [own.cycle for own in self.predictor.components if hasattr(own, "cycle")]
        return min(cycles, key=lambda cycle: cycle.rows, default=None)

    def coefficients(self, variables: Mapping[Any, Any]) -> Array:
        """Over (..., column of the table, coefficient)."""
        parts = [np.asarray(variables[name]) for name in self.layout.coefficients.places]
        return np.concatenate(parts or [np.zeros((self.channels, 0))], axis=-1)

    def named(self, coefficients: Array) -> State:
        """The inverse of `coefficients`, for one state."""
        places = self.layout.coefficients.places
        return {name: coefficients[:, place].copy() for name, place in places.items()}

    def start(self, coefficients: Array, rng: np.random.Generator) -> State:
        """A state with these coefficients, and with random scales."""
        starts = [self.predictor.start(rng) for _ in range(self.channels)]
        scales = {name: np.array([own[name] for own in starts]) for name in self.dims}
        return scales | self.named(coefficients)

    def move(
        self,
        state: State,
        table: Array,
        spread: Array,
        equations: Equations,
        channels: Array,
        rng: np.random.Generator,
    ) -> None:
        """Draw the baselines of some channels in turn. The `table` of deviations from them follows.

        A deviation is the latent value less the baseline, over the `spread`.
        """
        layout = self.layout
        for p in channels.tolist():
            own = {name: state[name][p] for name in self.dims}
            coefficients, log_scales = layout.coefficients.gather(own), layout.log_scales(own)
            regressors = self.columns / spread[:, p, None]
            _move(
                table, p, regressors, equations, layout.scale_prior, coefficients, log_scales, rng
            )
            moved = layout.coefficients.scatter(coefficients) | layout.scales_at(log_scales)
            for name, value in moved.items():
                state[name][p] = value


@vectorised
def _add_precision(
    taps: Array, overlaps: Array, errors: Array, rows: tuple[int, int], band: Array, pull: Array
) -> None:
    """Add some rows' equations to one channel's banded precision, and to its score's negative.

    `taps` are that channel's, over (lag, equation), and `overlaps` are their inner products.
    """
    lags = len(taps)
    for t in range(rows[0], rows[1]):
        for lag in range(lags):
            row = max(t - lag, 0)
            pull[row] += regression.dot(errors[t], taps[lag])
            if t >= lags - 1:
                regression.add_multiple(band[row, : lags - lag], 1.0, overlaps[lag, lag:])
                continue
            for other in range(lags):  # lags before the start all read the first row
                if max(t - other, 0) <= row:
                    band[row, row - max(t - other, 0)] += overlaps[lag, other]


@vectorised
def _times_lower_half(band: Array, regressors: Array, out: Array) -> None:
    """Add the regressors times the precision's lower triangle, whose diagonal counts half."""
    for t in range(len(out)):
        for lag in range(min(band.shape[1], t + 1)):
            weight = band[t, lag] if lag else band[t, 0] / 2
            regression.add_multiple(out[t], weight, regressors[t - lag])


@jit
def normal_equations(
    table: Array, p: int, regressors: Array, equations: Equations
) -> tuple[Array, Array]:
    """The information and the score of coefficients whose `regressors` are taken from channel p.

    Given the other channels, that one has a banded precision, which is found first.
    """
    taps, _, stops, restraint = equations
    errors, rows = errors_of(table, equations), len(table)
    band, pull, start = np.zeros((rows, taps.shape[1])), restraint[:, p] * table[:, p], 1
    band[:, 0] = restraint[:, p]
    for s in range(len(stops)):
        own = np.ascontiguousarray(taps[s, :, p])
        _add_precision(own, own @ own.T, errors, (start, min(stops[s], rows)), band, pull)
        start = stops[s]
    halves = np.zeros(regressors.shape)
    _times_lower_half(band, regressors, halves)
    information = regressors.T @ halves
    return information + information.T, pull @ regressors


@jit
def _move(
    table: Array,
    p: int,
    regressors: Array,
    equations: Equations,
    prior: ScalePrior,
    coefficients: Array,
    log_scales: Array,
    rng: np.random.Generator,
) -> None:
    """Step in each of one channel's scales, and then draw its coefficients. All change in place."""
    information, scores = normal_equations(table, p, regressors, equations)
    size, before = len(coefficients), coefficients.copy()
    at_zero = scores + information @ coefficients
    products = np.zeros((size + 1, size + 1))
    products[:size, :size], products[size, :size] = information, scores
    sd = prior.base_sd * np.exp(log_scales @ prior.loadings)
    state = RegressionState(coefficients, log_scales, np.zeros(0), sd, np.zeros((0, 0)))
    diagonal = np.diag(information) + 1e-12
    tuning = RegressionTuning(prior.sd / 2, diagonal, at_zero / diagonal, np.zeros(0), np.zeros(0))
    for k in range(len(log_scales)):
        move_in_block(prior, state, tuning, k, np.arange(size), products, 0.0, rng)
    draw_idle_directions(prior, state, rng)
    products[:size, size] = at_zero
    for j in range(size):
        regression.integrate_out(products, j, sd[j])
    coefficients[:] = 1.0
    regression.draw_integrated(products, coefficients, rng)
    table[:, p] -= regressors @ (coefficients - before)
