"""The answers that need whole simulated series: a long-term record, and the wind resource."""

from dataclasses import replace

import numpy as np
import xarray as xr

from bayeswave.core.errors import InputError
from bayeswave.core.results import KeepDraws, chosen_draws, time_coordinate
from bayeswave.core.sampling import Seed, resolve_seed
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.packet_regression.persistence import Persistence
from bayeswave.packet_regression.records import Inputs
from bayeswave.packet_regression.streams import sector_of
from bayeswave.time.axis import SHORTEST_DAY, describe_span, step_seconds
from bayeswave.wind import campaign, synthesis
from bayeswave.wind.assessment import Assessment
from bayeswave.wind.distribution import Distribution, histogram
from bayeswave.wind.long_term import LongTerm
from bayeswave.wind.resource import WindResource

# So many simulated values know a share of time of 1% to a hundredth of itself.
_SIMULATED_VALUES = 1_000_000
_LEAST_PATHS, _MOST_PATHS = 8, 200


def long_term_series(
    site: Assessment, inputs: Inputs, keep_draws: KeepDraws, seed: Seed
) -> xr.Dataset:
    """Simulate the target at every row of the inputs, through the values that were measured."""
    chosen = chosen_draws(keep_draws, site.sampling.shape)
    long_term = site.long_term(inputs, False, seed=seed)
    measured = site.records.measured_at(inputs)
    places = np.append(0, [] if chosen is None else chosen).astype(int)
    simulated = long_term.year.seen & np.isnan(measured)
    departures = np.append(0, long_term.draws.ravel()[places[1:]] - long_term.draws.mean())
    means = departures + (long_term.expected[simulated].mean() if simulated.any() else 0)
    # The first record's quantiles are matched for its own draw, so that draw's error cancels.
    paths = _calibrated(site, inputs, seed, places[:1], own=True)
    if chosen is not None:
        paths = np.vstack(
            [paths, _calibrated(site, inputs, site.sampling.rng("more", seed), places[1:])]
        )
    memory = Persistence.of(site.campaign.residuals).lag_one
    for path, mean in zip(paths, means, strict=True):
        now = path[simulated].mean() if simulated.any() else 0
        moved = path * mean / now if site.limits[0] == 0 and now > 0 else path + mean - now
        path[:] = np.maximum(synthesis.spliced(moved, measured, memory), site.limits[0])
    labels = {"units": site.records.y.units} if site.records.y.units else {}
    answer = xr.Dataset(
        {"series": ("time", paths[0], labels), "measured": ("time", ~np.isnan(measured))},
        {"time": time_coordinate(inputs.x.index)},
    )
    if chosen is not None:
        answer["draws"] = (
            ("chain", "draw", "time"),
            paths[1:].reshape(*chosen.shape, -1),
            labels,
        )
    return answer


def wind_resource(
    site: Assessment, inputs: Inputs, site_direction: SeriesLike | None, sectors: int, seed: Seed
) -> WindResource:
    """Tabulate simulated speeds by sector, with each month weighted by its length."""
    if site.limits[0] < 0 and np.nanmin(site.records.y.column) < 0:
        raise InputError("y has negative values, so it is no speed and has no wind resource.")
    if (step_seconds(inputs.x.index) or 0) > SHORTEST_DAY:
        raise InputError(
            f"The rows are means of {describe_span(inputs.x.index, 1)}, which vary less than "
            "the wind does, so they would understate its energy. Fit hourly data."
        )
    sampling = site.sampling if seed is None else replace(site.sampling, seed=resolve_seed(seed))
    long_term = site.long_term(inputs, True, seed=sampling.seed)
    long_term.warn_of_absent_months()
    sector, sectors = _sectors(inputs, site_direction, sectors, sampling.rng("veer"))
    paths = _calibrated(site, inputs, sampling.seed, _some_draws(site, len(inputs.x)))
    weights = long_term.year.weights
    histograms = [histogram(np.maximum(path, 0), weights, sector, sectors) for path in paths]
    scores = sampling.rng("spread").standard_normal(sampling.total)
    distribution = Distribution(np.array(histograms), np.exp(_spread_sd(site, long_term) * scores))
    return WindResource(long_term, distribution, sampling, site.records.y)


def _some_draws(site: Assessment, rows: int) -> Array:
    count = int(np.clip(_SIMULATED_VALUES // rows, _LEAST_PATHS, _MOST_PATHS))
    return np.linspace(0, site.sampling.total - 1, count).astype(int)


def _calibrated(
    site: Assessment, inputs: Inputs, seed: Seed, draws: Array, own: bool = False
) -> Array:
    """Paths over (path, time) that have the measured distribution in the campaign."""
    if not site.is_continuous:
        raise InputError(
            "A long-term record needs a continuous target. For counts and events, use "
            "predict with keep_draws."
        )
    records = site.records.campaign()
    matched = _some_draws(site, 4 * len(records.y))
    matched = np.resize(draws, len(matched)) if own else matched
    simulated = site.simulate(records.inputs, None, matched[None])[0]
    mend = synthesis.QuantileMap.of(simulated[:, records.rows], records.y.column[records.rows])
    paths = mend(site.simulate(inputs, seed, draws[None])[0], site.sampling.rng("calms", seed))
    return np.maximum(paths, site.limits[0])


def _spread_sd(site: Assessment, long_term: LongTerm) -> float:
    """The relative sd of the long-term ratio of the target's sd to its mean.

    It is found as the mean's is, from each row's part in that ratio beyond what was expected.
    """
    y, residuals = site.records.y.column, site.campaign.residuals
    mean, variance = np.nanmean(y), np.nanvar(y)
    squares = (y - mean) ** 2 - (y - residuals - mean) ** 2
    parts = campaign.Campaign(squares / (2 * variance) - residuals / mean, site.records.y.index)
    return parts.bias(long_term.year, campaign.SEASONAL_BIAS, True, np.zeros(0)).sd()


def _sectors(
    inputs: Inputs, vane: SeriesLike | None, count: int, rng: np.random.Generator
) -> tuple[Array, int]:
    """Each row's sector, or -1; and how many sectors there are."""
    if inputs.direction is None:
        if vane is not None:
            raise InputError("site_direction needs a fit that has the reference's direction.")
        return np.zeros(len(inputs.x), dtype=int), 1
    degrees = np.where(inputs.x.column == 0, np.nan, inputs.direction.column)
    if vane is not None:
        degrees = synthesis.veered(degrees, inputs.vane(vane), rng)
    return sector_of(synthesis.unrounded(degrees, rng), count, -180 / count), count
