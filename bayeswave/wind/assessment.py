"""Measure-correlate-predict: from any fitted regression to the long-term mean at its site."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayeswave.core.results import KeepDraws
from bayeswave.core.sampling import Sampling, Seed
from bayeswave.core.typing import Array
from bayeswave.packet_regression.records import Inputs, Records
from bayeswave.time.axis import is_dated
from bayeswave.time.years import Year
from bayeswave.wind.campaign import SEASONAL_BIAS, Bias, Campaign, long_term_facts, long_term_result
from bayeswave.wind.long_term import LEAST_MONTHS, LongTerm


@dataclass(frozen=True, eq=False)
class Assessment:
    """All that a wind resource assessment needs to know of a fitted regression.

    Attributes
    ----------
    records, sampling
        The fit's data, and its seed and number of draws.
    campaign
        The fit's residuals while the target was measured.
    limits
        The least and the greatest value that the target can have.
    is_continuous
        False for counts and events, of which no record of speeds can be simulated.
    seen
        Flags the rows at which a reference counts as observed.
    mean_draws
        Given a reference, a weight for each row, a power and the campaign's bias, it returns draws
        of the weighted mean of the target to that power, and the expectation at each row.
    simulate
        Given a reference, a seed and the numbers of some draws, it returns predictive paths.
    """

    records: Records
    sampling: Sampling
    campaign: Campaign
    limits: tuple[float, float]
    is_continuous: bool
    seen: Callable[[Inputs], Array]
    mean_draws: Callable[[Inputs, Array, int, Bias], tuple[Array, Array]]
    simulate: Callable[[Inputs, Seed, Array], Array]

    def long_term_mean(
        self,
        inputs: Inputs,
        *,
        power: int,
        balanced: bool,
        years: float | None,
        seasonal_bias: float,
        prob: float,
        keep_draws: KeepDraws,
        seed: Seed,
    ) -> xr.Dataset:
        """The labelled answer of a fit's method of this name, which describes the arguments."""
        balanced = balanced or years is not None
        long_term = self.long_term(inputs, balanced, power, seasonal_bias, seed)
        if balanced:
            long_term.warn_of_absent_months()
            draws = long_term.as_climate(years, self.sampling.rng("climate", seed))
        else:
            long_term.warn_if_uneven()
            draws = long_term.draws
        units = self.records.y.units if power == 1 else None
        return long_term_result(draws, prob, keep_draws, units)

    def long_term(
        self,
        inputs: Inputs,
        balanced: bool,
        power: int = 1,
        seasonal_bias: float = SEASONAL_BIAS,
        seed: Seed = None,
    ) -> LongTerm:
        """Draws of the mean of the target to a `power`, over the rows of the inputs."""
        year, residuals = Year(inputs.x.index, self.seen(inputs)), self.campaign
        scores = self.sampling.rng("bias", seed).standard_normal(self.sampling.total)
        bias = residuals.bias(year, seasonal_bias, balanced, scores)
        weights = year.weights if balanced else year.seen / year.seen.sum()
        draws, expected = self.mean_draws(inputs, weights, power, bias)
        # By the delta method, a residual moves y to a power this many times as much.
        slope = power * np.nanmean(np.abs(self.records.y.column) ** (power - 1))
        size, exponent = residuals.power_law
        scatter = slope**2 * np.nanvar(residuals.residuals)
        yearly_scatter = slope**2 * size * year.rows_a_year**exponent
        return LongTerm(draws, expected, year, scatter, yearly_scatter, self.limits)

    def summary_facts(self) -> dict[str, str]:
        """The summary's lines on the mean over all of the `x` given to `fit`."""
        inputs = self.records.inputs
        absent = Year(inputs.x.index, self.seen(inputs)).absent
        balanced = is_dated(inputs.x.index) and 12 - len(absent) >= LEAST_MONTHS
        long_term = self.long_term(inputs, balanced)
        draws, weighing = long_term.draws, "the rows as they are, which are not a year"
        if balanced:
            draws = long_term.as_climate(None, self.sampling.rng("climate"))
            weighing = "each month by its length" + f", {len(absent)} of them unseen" * bool(absent)
        facts = long_term_facts(long_term_result(draws, 0.9, False, None))
        return facts | ({"weights of that mean": weighing} if is_dated(inputs.x.index) else {})
