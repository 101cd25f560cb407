"""The answers that need whole simulated paths: a long-term record, and the wind resource.

Both start from the regression's predictive paths. These are quantile-mapped, so that in the
campaign they would have the distribution that was measured.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from bayeswave.core.errors import InputError
from bayeswave.core.results import KeepDraws, chosen_draws, time_coordinate
from bayeswave.core.sampling import Seed, resolve_seed
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.packet_regression.directions import sector_of
from bayeswave.packet_regression.input_checks import checked_directions
from bayeswave.packet_regression.persistence import Persistence
from bayeswave.packet_regression.records import Inputs
from bayeswave.time.axis import SHORTEST_DAY, describe_span, step_seconds
from bayeswave.time.data_checks import warn_of_failed_checks
from bayeswave.time.years import MonthCoverage
from bayeswave.wind import sensors, synthesis
from bayeswave.wind.assessment import Assessment
from bayeswave.wind.campaign import SEASONAL_BIAS, Campaign
from bayeswave.wind.distribution import SpeedDistribution, histogram
from bayeswave.wind.resource import WindResource

# The number of values to simulate for a wind resource. So many independent ones would estimate a
# share of time of 1% to a hundredth of itself.
_SIMULATED_VALUES = 1_000_000
# A quantile map is estimated from this many times fewer values.
_QUANTILE_MAP_DIVISOR = 4
# The fewest and the most paths that those values are divided into.
_PATH_COUNT_BOUNDS = (8, 200)
# The fewest readings that a mast's own vane must have.
_MIN_VANE_ROWS = 24


def long_term_series(
    assessment: Assessment, inputs: Inputs, keep_draws: KeepDraws, seed: Seed
) -> xr.Dataset:
    """The result of `RegressionFit.long_term_series`: paths that pass through the measurements.

    Each path is adjusted to a given mean over the rows that were not measured. For the main record
    that is the expected mean. Each further record departs from it as its own draw of the long-term
    mean does.
    """
    sampling = assessment.sampling
    chosen = chosen_draws(keep_draws, sampling.shape)
    period_mean = assessment.period_mean(inputs, balanced=False, seed=seed)
    measured = assessment.records.measured_at(inputs)
    to_simulate = period_mean.year.seen & np.isnan(measured)
    expected_mean = period_mean.expected[to_simulate].mean() if to_simulate.any() else 0

    # The main record uses the first draw. Its quantile map comes from that same draw, and so
    # removes the draw's own error.
    first_draw = np.zeros(1, dtype=int)
    paths = _mapped_paths(assessment, inputs, seed, first_draw, map_from_same_draws=True)
    means = np.array([expected_mean])
    if chosen is not None:
        draws = chosen.ravel()
        further_paths = _mapped_paths(assessment, inputs, sampling.rng("more", seed), draws)
        departures = period_mean.draws.ravel()[draws] - period_mean.draws.mean()
        paths = np.vstack([paths, further_paths])
        means = np.append(means, departures + expected_mean)

    correlation = Persistence.of(assessment.campaign.residuals).lag_one
    lower_limit, _ = assessment.limits
    for path, mean in zip(paths, means, strict=True):
        adjusted = _with_mean(path, to_simulate, mean, is_positive=lower_limit == 0)
        path[:] = np.maximum(synthesis.spliced(adjusted, measured, correlation), lower_limit)

    units = assessment.records.y.units
    attrs = {"units": units} if units else {}
    answer = xr.Dataset(
        {"series": ("time", paths[0], attrs), "measured": ("time", ~np.isnan(measured))},
        {"time": time_coordinate(inputs.x.index)},
    )
    if chosen is not None:
        answer["draws"] = (("chain", "draw", "time"), paths[1:].reshape(*chosen.shape, -1), attrs)
    return answer


def _with_mean(path: Array, rows: Array, mean: float, is_positive: bool) -> Array:
    """Give a path this `mean` over the flagged `rows`: by a factor if positive, else by a shift."""
    current = path[rows].mean() if rows.any() else 0
    if is_positive and current > 0:
        return path * mean / current
    return path + mean - current


def wind_resource(
    assessment: Assessment,
    inputs: Inputs,
    site_direction: SeriesLike | None,
    sectors: int,
    seed: Seed,
) -> WindResource:
    """Tabulate simulated speeds by sector, with each month weighted by its length."""
    lower_limit, _ = assessment.limits
    if lower_limit < 0 and np.nanmin(assessment.records.y.column) < 0:
        raise InputError("y has negative values, so it is no speed and has no wind resource.")
    if (step_seconds(inputs.x.index) or 0) > SHORTEST_DAY:
        raise InputError(
            f"The rows are means of {describe_span(inputs.x.index, 1)}, which vary less than "
            "the wind does, so they would understate its energy. Fit hourly data."
        )
    sampling = assessment.sampling
    if seed is not None:
        sampling = replace(sampling, seed=resolve_seed(seed))
    period_mean = assessment.period_mean(inputs, balanced=True, seed=sampling.seed)
    period_mean.warn_of_absent_months()

    if inputs.direction is None:
        sectors = 1
    sector = _site_sectors(inputs, site_direction, sectors, sampling.rng("veer"))
    draws = _evenly_spaced_draws(sampling.total, _SIMULATED_VALUES // len(inputs.x))
    paths = _mapped_paths(assessment, inputs, sampling.seed, draws)
    weights = period_mean.year.weights
    histograms = [histogram(np.maximum(path, 0), weights, sector, sectors) for path in paths]

    # An exponent near one multiplies the speeds' coefficient of variation by about itself.
    scores = sampling.rng("spread").standard_normal(sampling.total)
    exponents = np.exp(_log_variation_sd(assessment, period_mean.year) * scores)
    distribution = SpeedDistribution(np.array(histograms), exponents)
    return WindResource(period_mean, distribution, sampling, assessment.records.y)


def _evenly_spaced_draws(total: int, wanted: int) -> Array:
    """The numbers of about so many of the `total` draws, within `_PATH_COUNT_BOUNDS`."""
    count = int(np.clip(wanted, *_PATH_COUNT_BOUNDS))
    return np.linspace(0, total - 1, count).astype(int)


def _mapped_paths(
    assessment: Assessment,
    inputs: Inputs,
    seed: Seed,
    draws: Array,
    map_from_same_draws: bool = False,
) -> Array:
    """Simulate a quantile-mapped path for each of the `draws`, over (path, time).

    The map is estimated from paths over the campaign. Those use draws from the whole posterior, or
    with `map_from_same_draws` the given draws again.
    """
    if not assessment.is_continuous:
        raise InputError(
            "A long-term record needs a continuous target. For counts and events, use "
            "predict with keep_draws."
        )
    records = assessment.records.cut_to_campaign()
    path_count = _SIMULATED_VALUES // (_QUANTILE_MAP_DIVISOR * len(records.y))
    map_draws = _evenly_spaced_draws(assessment.sampling.total, path_count)
    if map_from_same_draws:
        map_draws = np.resize(draws, len(map_draws))
    (campaign_paths,) = assessment.simulate(records.inputs, None, map_draws[None])
    rows = records.rows
    quantile_map = synthesis.QuantileMap.of(campaign_paths[:, rows], records.y.column[rows])

    (paths,) = assessment.simulate(inputs, seed, draws[None])
    lower_limit, _ = assessment.limits
    return np.maximum(quantile_map(paths, assessment.sampling.rng("calms", seed)), lower_limit)


def _log_variation_sd(assessment: Assessment, year: MonthCoverage) -> float:
    """The sd of the log of the target's long-term coefficient of variation, sd / mean.

    To first order, a value y adds (y - mean)^2 / (2 variance) - y / mean to that log, apart from a
    constant. That contribution at the measured value, less that at the fitted value, is a series of
    residuals. The campaign's bias in their mean is found as it is for the ordinary residuals.
    """
    y = assessment.records.y.column
    residuals = assessment.campaign.residuals
    mean, variance = np.nanmean(y), np.nanvar(y)
    fitted = y - residuals
    excess_squares = (y - mean) ** 2 - (fitted - mean) ** 2
    influence = excess_squares / (2 * variance) - residuals / mean
    campaign = Campaign(influence, assessment.records.y.index)
    return campaign.bias(year, SEASONAL_BIAS, balanced=True, scores=np.zeros(0)).sd()


def _site_sectors(
    inputs: Inputs, site_direction: SeriesLike | None, sectors: int, rng: np.random.Generator
) -> Array:
    """Each row's sector at the site, the first centred on north; -1 if it has no direction."""
    if inputs.direction is None:
        if site_direction is not None:
            raise InputError("site_direction needs a fit that has the reference's direction.")
        return np.zeros(len(inputs.x), dtype=int)
    degrees = np.where(inputs.x.column == 0, np.nan, inputs.direction.column)
    if site_direction is not None:
        degrees = synthesis.veered(degrees, _read_vane(inputs, site_direction), rng)
    return sector_of(synthesis.unrounded(degrees, rng), sectors, first_edge=-180 / sectors)


def _read_vane(inputs: Inputs, site_direction: SeriesLike) -> Array:
    """Put a mast's own directions on the index of the inputs, with gaps where the vane froze."""
    vane = replace(inputs.align(site_direction), argument="site_direction")
    vane = checked_directions(vane, inputs.x)
    vane.require_rows(_MIN_VANE_ROWS, "a wind rose")
    vane, check = sensors.screened_vane(vane)
    warn_of_failed_checks([check])
    return vane.column
