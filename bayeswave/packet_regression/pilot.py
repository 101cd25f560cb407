"""Rough fits that settle the Bayesian model: its response, design, priors and weight."""

from dataclasses import replace

import numpy as np

from bayeswave.core.priors import numbers_in
from bayeswave.core.process_settings import one_blas_thread
from bayeswave.core.typing import Array
from bayeswave.packet_regression.features import Design, choose_depth, training_columns
from bayeswave.packet_regression.kernel import PacketKernel
from bayeswave.packet_regression.memory import ResidualMemory
from bayeswave.packet_regression.records import Records
from bayeswave.packet_regression.response import (
    GammaResponse,
    Response,
    calm_threshold,
    plain_response,
)
from bayeswave.packet_regression.settings import PacketSettings
from bayeswave.packet_regression.setup import PacketSetup
from bayeswave.packet_regression.stepwise import screen
from bayeswave.packet_regression.streams import lag_one, memory_in_rows, successive
from bayeswave.packet_regression.terms import Calendar, Surface
from bayeswave.samplers.families import (
    FAMILIES,
    GAMMA,
    NEGATIVE_BINOMIAL,
    NORMAL,
    POISSON,
    STUDENT,
    pointwise,
    slopes,
)
from bayeswave.samplers.selection import Selector, moment_precision
from bayeswave.time.axis import step_seconds

_DEFAULT_LEVELS, _MOST_LEVELS = 5, 8
# Outside wind, packets reach back so many times as far as the target remembers.
_MEMORIES_A_REACH = 2
# With more candidates, or more of them times rows, a fit would take minutes.
_MOST_CANDIDATES, _MOST_ENTRIES = 2000, 1e7
# The shifts that are tried, and the least offset, as shares of a series' mean.
_SHIFTS = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
_LEAST_OFFSET = 0.3
# The log likelihood that a shift must earn, so that data which are truly Gamma keep none.
_PRICE_OF_A_SHIFT = 4.0
# Given coefficients have no plain inputs beside them, so the shift is chosen on their best few.
_PROFILED_PACKETS = 6
# An hour's direction at one site is a noisy guide to another's, so this running mean is tried.
_SMOOTHING_HOURS = 1.5
# The surface has 45 terms, which fewer rows cannot inform.
_ROWS_FOR_A_SURFACE = 500
# Packets fit a part of the residuals' memory until it is modelled, so it is estimated repeatedly.
_MEMORY_ROUNDS = 3


def settle(estimator: PacketSettings, records: Records) -> tuple[Design, Response, PacketSetup]:
    """All that is fixed before sampling. It is the same at every call."""
    with one_blas_thread:
        design, response = _choose_scales(estimator, records)
        design, usual = _with_smooth_terms(estimator, records, design, response), _DEFAULT_LEVELS
        is_declared_wind = records.inputs.direction is not None or bool(estimator.speeds)
        if not is_declared_wind and records.inputs.labels is None:
            design, usual = _for_long_responses(estimator, records, design, response)
        levels = choose_depth(estimator.levels, estimator.wavelet, records, usual, spare=2)
        design = replace(design, levels=levels)
        design = design.trained(records)
        return design, response, _pilot(estimator, records, design, response)


def _for_long_responses(
    estimator: PacketSettings, records: Records, design: Design, response: Response
) -> tuple[Design, int]:
    """Outside wind: effects that may follow the year; and as many levels as the target remembers.

    A river answers to the rain of months. Each level doubles the candidates and the seasons treble
    them, so both are held to what a fit can afford.
    """
    linked = np.full(len(records.y), np.nan)
    linked[records.rows] = response.link(records.y.column[records.rows])
    wanted = np.ceil(np.log2(_MEMORIES_A_REACH * memory_in_rows(linked, 2**_MOST_LEVELS)))
    each = len(records.inputs.x.channels) * len(design.packets.phases)
    afforded = min(_MOST_CANDIDATES, _MOST_ENTRIES / len(records.rows)) / each
    least = 2 ** ((estimator.levels or _DEFAULT_LEVELS) + 1)
    seasonal = bool(design.calendar and design.calendar.yearly and 3 * least <= afforded)
    deepest = min(np.floor(np.log2(afforded / (3 if seasonal else 1))) - 1, _MOST_LEVELS)
    design = replace(design, seasonal=seasonal, fades_before_start=True)
    return design, int(max(min(wanted, deepest), _DEFAULT_LEVELS))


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

    def misfit(option: Design) -> float:
        columns = training_columns(option.trained(records), records).T
        return float(np.var(linked - columns @ np.linalg.lstsq(columns, linked, rcond=1e-8)[0]))

    smoothing = _SMOOTHING_HOURS * 3600 / (step_seconds(inputs.x.index) or 3600)
    if smoothing >= 0.5 and records.speeds[: len(inputs.direction.channels)].all():
        design = min(design, replace(design, smoothing=smoothing), key=misfit)
    surface = None
    if estimator.surface and len(rows) >= _ROWS_FOR_A_SURFACE:
        surface = Surface(float(np.sqrt(np.mean(inputs.x.column[rows] ** 2) / 2)))
    return replace(design, surface=surface, calendar=calendar)


def _choose_scales(estimator: PacketSettings, records: Records) -> tuple[Design, Response]:
    """The shift of a Gamma target, by profile likelihood without packets, and the offsets to match.

    A plain Gamma's scatter grows in proportion to its mean, but the scatter of wind grows more
    slowly. Shifting both series by the same share of their means keeps their relation near linear.
    """
    y, x = records.y.column[records.rows], records.inputs.x.values[records.rows]

    def design_for(share: float) -> Design:
        offset = estimator.offset or max(share, _LEAST_OFFSET) * x.mean(axis=0)
        offsets = np.where(records.speeds, offset, np.nan)
        return Design(estimator.wavelet, 0, estimator.causal, estimator.harmonics, offsets)

    if estimator.family != "gamma":
        return design_for(_SHIFTS[-1]), plain_response(estimator.family)
    calm = max(estimator.calm or 0.0, calm_threshold(y))
    shifts = (
        [share * y.mean() for share in _SHIFTS] if estimator.shift is None else [estimator.shift]
    )
    options = [(design_for(s / y.mean()), GammaResponse(float(s), calm)) for s in shifts]
    scores = []
    for design, response in options:
        columns = training_columns(design.trained(records), records)
        if records.inputs.labels is not None:
            columns = columns[np.r_[0, 1 + screen(columns[1:], y, _PROFILED_PACKETS)]]
        price = _PRICE_OF_A_SHIFT if response.shift > 0 else 0.0
        scores.append(_profile(columns, *response.observations(y)) - price)
    return options[int(np.argmax(scores))]


def _profile(columns: Array, y: Array, censored: Array) -> float:
    """About the greatest log likelihood of a Gamma GLM on these columns."""
    eta = np.full(len(y), np.log(y.mean()))
    solver = np.linalg.pinv(columns.T, rcond=1e-8)
    for _ in range(8):
        precision = moment_precision(GAMMA, y, eta)
        score = slopes(GAMMA, y, censored, eta, precision)[0]
        eta = eta + np.clip(solver @ score @ columns, -1, 1)
    trials = precision * np.exp(np.linspace(-1.5, 1.5, 31))
    return max(pointwise(GAMMA, y, censored, eta, shape).sum() for shape in trials)


def _pilot(
    estimator: PacketSettings, records: Records, design: Design, response: Response
) -> PacketSetup:
    """A rough fit, for the surrogate's anchor and the residuals' serial correlation."""
    y = records.y.column[records.rows]
    linked, family = response.link(y), FAMILIES[estimator.family]
    spread = float(np.std(linked)) or 1.0
    values = response.observations(y)[0]
    centre = float(linked.mean())
    if family in (GAMMA, POISSON, NEGATIVE_BINOMIAL):
        centre = float(np.log(values.mean()))
    elif family == STUDENT:  # outliers are not to set its priors
        centre = float(np.median(y))
        spread = float(np.std(np.clip(y, *np.quantile(y, [0.05, 0.95])))) or spread
    priors = {
        "intercept_mean": centre,
        "intercept_sd": 2 * spread,
        "input_sd": spread,
        "direction_scale": 0.2 * spread,
        "surface_scale": 0.2 * spread,
        "calendar_scale": 0.1 * spread,
        "packet_scale": 0.2 * spread,
        "shape": 2 / spread**2,
        "sigma": 0.7 * spread,
    } | numbers_in(estimator.priors)
    anchor, weight = np.full(len(y), centre), estimator.likelihood_weight or 1.0
    precision = moment_precision(family, values, anchor)
    setup = PacketSetup(
        estimator.family, priors, estimator.expected_model_size, weight, anchor, precision, 0
    )
    kernel = PacketKernel(records, design, response, setup)
    # Wide slabs let the pilot reach effects far larger than the prior expects.
    sd = np.maximum(kernel.prior_sd(), 0.5 * spread)
    selector, precision, size = kernel.selector.settled(sd, precision, priors["intercept_mean"])
    if estimator.likelihood_weight is None and family == NORMAL:
        return _with_memory(kernel, selector, sd, precision)
    if estimator.likelihood_weight is None:
        residuals = np.full(len(records.y), np.nan)
        residuals[records.rows] = selector.data.score
        rho = np.clip(lag_one(successive(residuals)), 0, 0.98)
        weight = float((1 - rho) / (1 + rho))
        selector, precision, size = selector.weighted(weight).settled(
            sd, precision, priors["intercept_mean"]
        )
    return replace(
        setup, weight=weight, anchor=selector.data.anchor, precision=precision, typical_size=size
    )


def _with_memory(
    kernel: PacketKernel, selector: Selector, sd: Array, precision: float
) -> PacketSetup:
    """The setup after some rounds of Cochrane and Orcutt: the memory, and then the regression."""
    x, setup, mean = kernel.x, kernel.setup, kernel.setup.priors["intercept_mean"]
    for _ in range(_MEMORY_ROUNDS):
        if setup.memory is not None:
            y, columns, _ = x.innovations(setup)
            observations, size = kernel.response.observations(y), setup.typical_size
            selector = Selector.around(
                NORMAL,
                *observations,
                columns,
                x.inclusion,
                setup.anchor,
                precision,
                typical_size=size,
            )
        coefficients, size = selector.mean_coefficients(sd, precision, mean)
        residuals = x.y - mean - coefficients @ x.columns
        memory = ResidualMemory.of(residuals, x.coords["row"])
        precision = moment_precision(NORMAL, x.y, x.y - residuals)
        setup = replace(setup, memory=memory, precision=precision, typical_size=size)
    return setup
