"""The long-term mean at a site, from any fitted regression.

Its uncertainty is built up in three stages. The regression gives draws of the mean over the rows of
the reference. `campaign` adds the bias of a short campaign. `climate` adds the months that the
reference lacks, and the variation of future years.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayeswave.core.results import KeepDraws
from bayeswave.core.sampling import Sampling, Seed
from bayeswave.core.typing import Array
from bayeswave.packet_regression.records import Inputs, Records
from bayeswave.time.axis import is_dated
from bayeswave.time.years import MonthCoverage
from bayeswave.wind.campaign import SEASONAL_BIAS, Campaign, CampaignBias
from bayeswave.wind.long_term import LEAST_MONTHS, ReferencePeriodMean, long_term_result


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
        False for counts and events, of which no long-term record can be simulated.
    has_reference
        A function that flags the rows at which a reference counts as observed.
    mean_draws
        A function of a reference, a weight for each row, a power and the campaign's bias. It
        returns draws of the weighted mean of the target to that power, and each row's expectation.
    simulate
        A function of a reference, a seed and the numbers of some draws over (chain, draw). It
        returns predictive paths over (chain, draw, time).
    """

    records: Records
    sampling: Sampling
    campaign: Campaign
    limits: tuple[float, float]
    is_continuous: bool
    has_reference: Callable[[Inputs], Array]
    mean_draws: Callable[[Inputs, Array, int, CampaignBias], tuple[Array, Array]]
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
        """The result of `RegressionFit.long_term_mean`, whose docstring describes the arguments."""
        balanced = balanced or years is not None
        period_mean = self.period_mean(inputs, balanced, power, seasonal_bias, seed)
        if balanced:
            period_mean.warn_of_absent_months()
            draws = period_mean.climate_draws(years, self.sampling.rng("climate", seed))
        else:
            period_mean.warn_if_uneven()
            draws = period_mean.draws
        units = self.records.y.units if power == 1 else None
        return long_term_result(draws, prob, keep_draws, units)

    def period_mean(
        self,
        inputs: Inputs,
        balanced: bool,
        power: int = 1,
        seasonal_bias: float = SEASONAL_BIAS,
        seed: Seed = None,
    ) -> ReferencePeriodMean:
        """Draw the mean of the target to a `power`, over the rows at which there is a reference.

        If it is `balanced`, each month of the year counts by its length. Otherwise every row has
        the same weight.
        """
        year = MonthCoverage(inputs.x.index, self.has_reference(inputs))
        scores = self.sampling.rng("bias", seed).standard_normal(self.sampling.total)
        bias = self.campaign.bias(year, seasonal_bias, balanced, scores)
        weights = year.weights if balanced else year.seen / year.seen.sum()
        draws, expected = self.mean_draws(inputs, weights, power, bias)

        # By the delta method, a residual moves y to the power by this multiple of itself.
        derivative = power * np.nanmean(np.abs(self.records.y.column) ** (power - 1))
        coefficient, exponent = self.campaign.power_law
        return ReferencePeriodMean(
            draws=draws,
            expected=expected,
            year=year,
            residual_variance=derivative**2 * np.nanvar(self.campaign.residuals),
            yearly_residual_variance=derivative**2 * coefficient * year.rows_a_year**exponent,
            limits=self.limits,
        )

    def summary_facts(self) -> dict[str, str]:
        """The lines of a summary that give the long-term mean over the `x` given to `fit`."""
        inputs = self.records.inputs
        dated = is_dated(inputs.x.index)
        absent_months = len(MonthCoverage(inputs.x.index, self.has_reference(inputs)).absent_months)
        balanced = dated and 12 - absent_months >= LEAST_MONTHS
        period_mean = self.period_mean(inputs, balanced)
        if balanced:
            draws = period_mean.climate_draws(None, self.sampling.rng("climate"))
            weighting = "each month by its length"
            if absent_months:
                weighting += f", {absent_months} of them unseen"
        else:
            draws = period_mean.draws
            weighting = "the rows as they are, which are not a year"

        answer = long_term_result(draws, prob=0.9, keep_draws=False, units=None)
        mean, lower, upper = (float(answer[name]) for name in ("estimate", "lower", "upper"))
        facts = {
            "long-term mean": f"{mean:.4g} (90% interval {lower:.4g} to {upper:.4g})",
            "P50": f"{float(answer['p50']):.4g}",
            "P90": f"{float(answer['p90']):.4g}",
        }
        if dated:
            facts["weights of that mean"] = weighting
        return facts
