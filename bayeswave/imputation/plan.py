"""The stored parts of the imputer's model that are not sampled, and the design that they give."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeswave.core.priors import numbers_in
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.imputation.baseline import Baselines
from bayeswave.imputation.design import ImputationDesign
from bayeswave.imputation.faults import far_out_cells, find_suspects
from bayeswave.imputation.features import Coordinates
from bayeswave.imputation.latent import LatentColumns
from bayeswave.imputation.links import ChannelLink
from bayeswave.imputation.settings import ImputerSettings, fixed_scale
from bayeswave.seasonality.harmonics import cosines_then_sines
from bayeswave.terms.term import Sum
from bayeswave.time.series import Series

# The default of ``priors["segment_rows"]``, the length of a segment that the prior expects.
_SEGMENT_ROWS = 200.0
# The log sd of the deviations has this many harmonics of the shortest season.
_SD_HARMONICS = 2
#: The number of `log_sd_regressors`: a constant, and each harmonic's cosine and sine.
LOG_SD_COEFFICIENTS = 1 + 2 * _SD_HARMONICS


@storable
@dataclass(frozen=True, eq=False)
class ImputationPlan:
    """What the pilot run estimates, and the sampler then takes as known.

    Attributes
    ----------
    columns
        How the user's channels become the latent table.
    terms
        The terms of every channel's baseline.
    log_spread
        Over (regressor, channel): the coefficients of the `log_sd_regressors` in the log of
        `ImputationDesign.sd`.
    coordinates
        The memory, and the transforms on which the slopes' priors are set.
    """

    columns: LatentColumns
    terms: Sum
    log_spread: Array
    coordinates: Coordinates

    def baselines(self, x: Series) -> Baselines:
        """The `terms`, laid out on the rows of `x` for each latent channel."""
        return Baselines(self.terms, x.index, self.columns.names(x))

    def design(
        self, estimator: ImputerSettings, x: Series, baselines: Baselines
    ) -> ImputationDesign:
        """The model of `x` under this plan, whose `baselines` the caller supplies."""
        table = self.columns.map_links(ChannelLink.to_latent, x)
        sides = self.columns.map_links(ChannelLink.censoring_sides, x)
        # With a fixed scale nothing is taken from the data: no suspects, and no penalty on gaps.
        is_data_driven = fixed_scale(estimator) is None

        # The first row has no equation from which to draw a depth or a true value. So a censored
        # reading there counts as a gap, and so does one that could be a fault.
        table[0, (sides[0] != 0) | (far_out_cells(table)[0] & is_data_driven)] = np.nan
        sides[0] = 0

        return ImputationDesign(
            table=table,
            sides=sides,
            sd=np.exp(log_sd_regressors(baselines, x.index) @ self.log_spread),
            suspects=find_suspects(table, sides) if is_data_driven else np.zeros(0, int),
            baselines=baselines,
            coordinates=self.coordinates,
            segment_rows=numbers_in(estimator.priors).get("segment_rows", _SEGMENT_ROWS),
            penalises_gaps=is_data_driven,
        )


def log_sd_regressors(baselines: Baselines, index: pd.Index) -> Array:
    """A constant and the first harmonics of the shortest season, over (row, regressor).

    Without a season, the harmonics' columns are zero.
    """
    regressors = np.zeros((len(index), LOG_SD_COEFFICIENTS))
    regressors[:, 0] = 1
    cycle = baselines.shortest_cycle()
    if cycle is not None:
        phase = cycle.phase(index, slice(0, len(index)))
        regressors[:, 1:] = cosines_then_sines(phase, np.arange(1, _SD_HARMONICS + 1))
    return regressors
