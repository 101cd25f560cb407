"""The choice of the Bayesian regression's design and response, by quick fits without packets.

The data choose a Gamma target's shift and the speeds' offsets, the smooth terms, and the depth of
the packets. None of these is sampled afterwards.
"""

from dataclasses import replace

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.packet_regression.candidates import choose_depth
from bayeswave.packet_regression.features import Design, training_columns
from bayeswave.packet_regression.records import Records
from bayeswave.packet_regression.response import Response
from bayeswave.packet_regression.response_families import (
    GammaResponse,
    calm_threshold,
    default_response,
)
from bayeswave.packet_regression.serial_correlation import decorrelation_lag
from bayeswave.packet_regression.settings import PacketSettings
from bayeswave.packet_regression.smooth_terms import Calendar, Surface
from bayeswave.packet_regression.stepwise import screen
from bayeswave.samplers.families import GAMMA, pointwise_log_likelihood, score_and_curvature
from bayeswave.samplers.selection import moment_precision
from bayeswave.time.axis import step_seconds

# The default depth of the packets.
_DEFAULT_LEVELS = 5
# Outside wind, the default depth may grow to this.
_MAX_LEVELS = 8
# The default depth stays this many levels short of the deepest that fits in the campaign.
_DEPTH_MARGIN = 2
# Outside wind, the packets reach back this many times the target's decorrelation lag.
_REACH_IN_LAGS = 2
# With more candidates than this, a fit would take minutes.
_MAX_CANDIDATES = 2000
# It would also do so with more entries than this in the design matrix.
_MAX_ENTRIES = 1e7
# Seasonal effects give each input three sources: itself, and its products with a cosine and a sine.
_SEASONAL_SOURCES = 3

# The shifts of a Gamma target that are compared, as multiples of its mean.
_RELATIVE_SHIFTS = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
# The least offset of a speed, as a multiple of its mean. Its logarithm needs one above zero.
_MIN_RELATIVE_OFFSET = 0.3
# The log likelihood that a shift must gain, so that data which are truly Gamma get no shift.
_SHIFT_PENALTY = 4.0
# If x holds coefficients, there are no plain inputs, and shifts are compared on this many of the
# coefficients that correlate best with the target.
_PROFILED_PACKETS = 6
# The number of Fisher scoring steps in the GLM of each shift.
_SCORING_STEPS = 8
# The GLM's shape is the likeliest of these multiples of Pearson's estimate.
_SHAPE_FACTORS = np.exp(np.linspace(-1.5, 1.5, 31))

# One hour's direction at the reference is a noisy guide to the site's, so a running mean with this
# time constant is tried.
_SMOOTHING_HOURS = 1.5
# That mean is not tried if its time constant is under this many rows, when it would change little.
_MIN_SMOOTHING_ROWS = 0.5
# The surface has 45 columns, which fewer rows than this cannot inform.
_MIN_ROWS_FOR_SURFACE = 500


def choose_design(estimator: PacketSettings, records: Records) -> tuple[Design, Response]:
    """Choose the response and the design, and train the design on the records."""
    design, response = _choose_shift_and_offsets(estimator, records)
    design = _with_smooth_terms(estimator, records, design, response)

    default_levels = _DEFAULT_LEVELS
    is_declared_wind = records.inputs.direction is not None or bool(estimator.speeds)
    if not is_declared_wind and records.inputs.labels is None:
        design, default_levels = _adapt_outside_wind(estimator, records, design, response)
    levels = choose_depth(
        estimator.levels, estimator.wavelet, records, default_levels, _DEPTH_MARGIN
    )
    return replace(design, levels=levels).trained(records), response


def _choose_shift_and_offsets(
    estimator: PacketSettings, records: Records
) -> tuple[Design, Response]:
    """Choose a Gamma target's shift by profile likelihood, and the speeds' offsets to match.

    A plain Gamma's sd is proportional to its mean, but that of wind grows more slowly, as a shifted
    Gamma's does. Adding the same multiple of its own mean to the target and to each speed keeps
    their relation nearly linear. The design that is returned has no packets yet.
    """
    y = records.y.column[records.rows]
    x = records.inputs.x.values[records.rows]

    def design_for(relative_shift: float) -> Design:
        offset = estimator.offset or max(relative_shift, _MIN_RELATIVE_OFFSET) * x.mean(axis=0)
        return Design(
            wavelet=estimator.wavelet,
            levels=0,
            causal=estimator.causal,
            harmonics=estimator.harmonics,
            offsets=np.where(records.speeds, offset, np.nan),
        )

    if estimator.family != "gamma":
        # With the largest offset, the logarithm of a speed is nearly linear in it.
        return design_for(max(_RELATIVE_SHIFTS)), default_response(estimator.family)

    if estimator.shift is None:
        shifts = [relative * float(y.mean()) for relative in _RELATIVE_SHIFTS]
    else:
        shifts = [estimator.shift]
    calm = calm_threshold(y, estimator.calm)
    options, scores = [], []
    for shift in shifts:
        design = design_for(shift / y.mean())
        response = GammaResponse(float(shift), calm)
        columns = training_columns(design.trained(records), records)
        if records.inputs.labels is not None:
            intercept, packets = columns[:1], columns[1:]
            columns = np.vstack([intercept, packets[screen(packets, y, _PROFILED_PACKETS)]])
        penalty = _SHIFT_PENALTY if shift > 0 else 0.0
        options.append((design, response))
        scores.append(_max_gamma_log_likelihood(columns, *response.observations(y)) - penalty)
    return options[int(np.argmax(scores))]


def _max_gamma_log_likelihood(columns: Array, y: Array, censored: Array) -> float:
    """Roughly the maximised log likelihood of a Gamma GLM with a log link, by Fisher scoring."""
    eta = np.full(len(y), np.log(y.mean()))
    # Under the log link every row has the same expected information, so one inverse serves for all
    # steps.
    pseudoinverse = np.linalg.pinv(columns.T, rcond=1e-8)
    for _ in range(_SCORING_STEPS):
        pearson_shape = moment_precision(GAMMA, y, eta)
        score, _curvature = score_and_curvature(GAMMA, y, censored, eta, pearson_shape)
        eta = eta + np.clip(pseudoinverse @ score @ columns, -1, 1)  # limited, lest it overshoot
    shapes = pearson_shape * _SHAPE_FACTORS
    return max(pointwise_log_likelihood(GAMMA, y, censored, eta, shape).sum() for shape in shapes)


def _with_smooth_terms(
    estimator: PacketSettings, records: Records, design: Design, response: Response
) -> Design:
    """Add the calendar and the surface, and smooth the direction if that fits better."""
    inputs, rows = records.inputs, records.rows
    calendar = None
    if estimator.calendar and inputs.labels is None:
        calendar = Calendar.of(inputs.x.index, rows)
    if inputs.direction is None or not records.speeds[0] or estimator.harmonics == 0:
        return replace(design, calendar=calendar)

    linked = response.link(records.y.column[rows])

    def residual_variance(option: Design) -> float:
        matrix = training_columns(option.trained(records), records).T
        coefficients = np.linalg.lstsq(matrix, linked, rcond=1e-8)[0]
        return float(np.var(linked - matrix @ coefficients))

    # Rows without dates are taken for hours.
    smoothing_rows = _SMOOTHING_HOURS * 3600 / (step_seconds(inputs.x.index) or 3600)
    all_directed_are_speeds = records.speeds[: len(inputs.direction.channels)].all()
    if smoothing_rows >= _MIN_SMOOTHING_ROWS and all_directed_are_speeds:
        design = min(design, replace(design, smoothing=smoothing_rows), key=residual_variance)

    surface = None
    if estimator.surface and len(rows) >= _MIN_ROWS_FOR_SURFACE:
        # The squared speed is the sum of the squares of two components.
        surface = Surface(radius=float(np.sqrt(np.mean(inputs.x.column[rows] ** 2) / 2)))
    return replace(design, surface=surface, calendar=calendar)


def _adapt_outside_wind(
    estimator: PacketSettings, records: Records, design: Design, response: Response
) -> tuple[Design, int]:
    """Allow for a target, such as a river's flow, that responds slowly and by the season.

    Returns the design, with seasonal effects if it has a yearly cycle, and a default depth whose
    packets reach back beyond the target's decorrelation lag. Each level doubles the candidates and
    seasonal effects treble them, so both are limited by the time that a fit may take.
    """
    linked = records.on_all_rows(response.link(records.y.column[records.rows]))
    lag = decorrelation_lag(linked, 2**_MAX_LEVELS)
    wanted_levels = np.ceil(np.log2(_REACH_IN_LAGS * lag))

    # There is one tree of packets for each source and phase, with about 2^(levels + 1) nodes.
    trees = len(records.inputs.x.channels) * len(design.candidates.phases)
    affordable_nodes = min(_MAX_CANDIDATES, _MAX_ENTRIES / len(records.rows)) / trees
    needed_nodes = 2 ** ((estimator.levels or _DEFAULT_LEVELS) + 1)
    has_yearly_cycle = design.calendar is not None and design.calendar.yearly
    seasonal = has_yearly_cycle and _SEASONAL_SOURCES * needed_nodes <= affordable_nodes
    if seasonal:
        affordable_nodes /= _SEASONAL_SOURCES
    affordable_levels = np.floor(np.log2(affordable_nodes)) - 1

    levels = max(min(wanted_levels, affordable_levels, _MAX_LEVELS), _DEFAULT_LEVELS)
    return replace(design, seasonal=bool(seasonal), fades_before_start=True), int(levels)
