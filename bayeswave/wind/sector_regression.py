"""The industry's baseline: a straight line for each sector of direction."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayeswave.core import checks
from bayeswave.core.errors import InputError
from bayeswave.core.fit import Estimator
from bayeswave.core.limits import check_memory
from bayeswave.core.results import KeepDraws, chosen_draws, result, tails, time_coordinate
from bayeswave.core.sampling import Sampling, Seed
from bayeswave.core.storage import storable
from bayeswave.core.summary import Summary
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.packet_regression.persistence import Noise, Persistence
from bayeswave.packet_regression.records import Inputs, Records, read_records
from bayeswave.packet_regression.regression_fit import RegressionFit
from bayeswave.packet_regression.reporting import data_facts, warn_of_unseen
from bayeswave.time.axis import SHORTEST_DAY, step_seconds
from bayeswave.wind import campaign
from bayeswave.wind.sector_lines import FIELDS, METHODS, classes_of, fit_lines, on_lines


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class SectorRegression(Estimator):
    """Predict a site's wind speed by a straight line for each sector of the reference's direction.

    Parameters
    ----------
    method
        ``"ols"``, ``"robust"`` (Huber) or ``"variance_ratio"``.
    sectors
        How many equal sectors.
    first_edge
        The direction at which the first sector begins. -15 centres twelve sectors on north.
    keep_suspect
        Keep readings that look like codes for missing, or like a frozen or iced sensor.

    References
    ----------
    Rogers, A. L., Rogers, J. W. and Manwell, J. F. (2005). Comparison of the performance of four
    measure-correlate-predict algorithms. Journal of Wind Engineering and Industrial Aerodynamics
    93, 243-264.

    Examples
    --------
    >>> wind = bw.datasets.nyc_wind()
    >>> fit = bw.SectorRegression().fit(wind.LGA_speed, wind.JFK_speed[:2160], wind.LGA_direction)
    >>> fit.predict(wind.LGA_speed, wind.LGA_direction).sizes["time"]
    8730
    """

    method: str = "ols"
    sectors: int = 12
    first_edge: float = 0.0
    keep_suspect: bool = False

    def __post_init__(self) -> None:
        checks.check_choice("method", self.method, METHODS)
        checks.check_count("sectors", self.sectors)
        checks.check_number("sectors", self.sectors, at_most=360)
        checks.check_number("first_edge", self.first_edge)
        checks.check_flag("keep_suspect", self.keep_suspect)

    def fit(
        self,
        x: SeriesLike,
        y: SeriesLike,
        direction: SeriesLike | None = None,
        *,
        seed: Seed = None,
        draws: int = 1000,
        tune: int = 0,
        chains: int = 4,
        cores: int | None = None,
        engine: str = "direct",
        progress: bool | None = None,
    ) -> "SectorFit":
        """Fit the lines. Calms at the reference, which have no direction, form a class apart.

        Parameters
        ----------
        x
            The reference's speed, or its two components in columns such as u100 and v100.
        y
            The site's speed.
        direction
            The reference's, in degrees. Daily and monthly means need none, nor does one sector.
        seed
            Fixes the draws of every answer.
        draws, chains
            No chain is run: their product is the number of draws of each answer.
        tune, cores, engine, progress
            Have no effect. They are taken so that every estimator can be called alike.

        Returns
        -------
        SectorFit
        """
        sampling = Sampling.of(seed, draws, tune, chains, cores, engine, progress)
        records = read_records(x, y, direction, "gamma", True, self.keep_suspect)
        inputs = records.inputs
        if len(inputs.x.channels) > 1:
            raise InputError(
                "x has several columns, but sector regression takes one. Choose one (--reference)."
            )
        means = (step_seconds(inputs.x.index) or 0) > SHORTEST_DAY
        if inputs.direction is None and self.sectors > 1 and not means:
            raise InputError(
                "direction is None, but sectors need one. Give it in degrees (--direction), or "
                "set sectors=1 (--sectors 1)."
            )
        lines = fit_lines(records, self.method, self.sectors, self.first_edge)
        return SectorFit(estimator=self, sampling=sampling, records=records, table=lines)


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SectorFit(RegressionFit):
    """A fitted `SectorRegression`."""

    estimator: SectorRegression
    table: Array

    def lines(self) -> pd.DataFrame:
        """The line of each sector, of the calms and of all rows; NaN where rows were too few.

        Returns
        -------
        pandas.DataFrame
            A row for each `sector`.
        """
        width = 360 / self.estimator.sectors
        edges = self.estimator.first_edge + width * np.arange(self.estimator.sectors)
        names = [f"{edge % 360:g}-{edge % 360 + width:g}" for edge in edges] + ["calm", "pooled"]
        return pd.DataFrame(self.table[:, :4], pd.Index(names, name="sector"), list(FIELDS[:4]))

    def predict(
        self,
        x: SeriesLike,
        direction: SeriesLike | None = None,
        *,
        prob: float = 0.9,
        keep_draws: KeepDraws = False,
        seed: Seed = None,
    ) -> xr.Dataset:
        """The target's speed, never negative, with Student's t intervals. A gap in `x` stays one.

        A missing direction takes the pooled line, as does a sector too rare in training.

        Parameters
        ----------
        x, direction
            The reference.
        prob, seed
            The probability of the intervals, and the seed if not the fit's.
        keep_draws
            How many whole paths to give. They have the residuals' serial correlation. For the
            variance ratio they scatter about the least-squares lines, since its own lines already
            hold the scatter.

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper` over `time`.
        """
        inputs = self.records.new_inputs(x, direction)
        classes = self._classes(inputs)[~np.isnan(inputs.x.column)]
        rare = classes[np.isnan(self.table[classes, 0]) & (classes < self.estimator.sectors)]
        warn_of_unseen(list(self.lines().index[np.unique(rare)]))
        chosen = chosen_draws(keep_draws, self.sampling.shape)
        return self._predicted(
            inputs, prob, None if chosen is None else self._simulated(inputs, seed, chosen)
        )

    def summary(self) -> Summary:
        """The data, the long-term mean over all of the `x` given to `fit`, and the lines.

        Returns
        -------
        Summary
            Text, with its parts in `facts`, `findings` and `tables`.
        """
        facts = data_facts(self.records) | self._assessment.summary_facts()
        return Summary(self._title, facts, self._data_cautions(), {"Lines": self.lines().dropna()})

    @cached_property
    def _residuals(self) -> Array:
        fitted = np.maximum(self._on_lines(self.records.inputs)[0], 0)
        return self.records.y.column - fitted

    @property
    def _limits(self) -> tuple[float, float]:
        return 0.0, np.inf

    def _seen(self, inputs: Inputs) -> Array:
        return ~np.isnan(inputs.x.column)

    def _classes(self, inputs: Inputs) -> Array:
        return classes_of(inputs, self.estimator.sectors, self.estimator.first_edge)

    def _on_lines(self, inputs: Inputs) -> tuple[Array, Array, Array]:
        return on_lines(self.table, self._classes(inputs), inputs.x.column)

    def _refitted(self, records: Records) -> "SectorFit":
        how = self.estimator
        lines = fit_lines(records, how.method, how.sectors, how.first_edge)
        return replace(self, records=records, table=lines)

    def _predicted(
        self, inputs: Inputs, prob: float = 0.9, draws: Array | None = None
    ) -> xr.Dataset:
        mean, sd, freedom = self._on_lines(inputs)
        lower, upper = (np.maximum(mean + sd * special.stdtrit(freedom, p), 0) for p in tails(prob))
        return result(
            ["time"],
            {"time": time_coordinate(inputs.x.index)},
            np.maximum(mean, 0),
            (sd, lower, upper),
            prob=prob,
            draws=draws,
            units=self.records.y.units,
            gaps=~self._seen(inputs),
        )

    def _simulated(self, inputs: Inputs, seed: Seed, chosen: Array) -> Array:
        if self.estimator.method == "variance_ratio":
            least_squares = replace(self, estimator=replace(self.estimator, method="ols"))
            return least_squares._refitted(self.records)._simulated(inputs, seed, chosen)
        memory, rows = Persistence.of(self._residuals), len(inputs.x)
        floats = (2 + len(memory.shares)) * chosen.size * rows
        check_memory(floats, "The draws of every row", "Give keep_draws a smaller number")
        noise = Noise(memory.correlations, chosen.shape, self.sampling.rng("paths", seed))
        mean, sd, _ = self._on_lines(inputs)
        return np.maximum(
            mean + sd * np.moveaxis(noise.next(rows) @ np.sqrt(memory.shares), 0, -1), 0
        )

    def _mean_draws(
        self, inputs: Inputs, weights: Array, power: int, unseen: campaign.Bias
    ) -> tuple[Array, Array]:
        """Above a power of 1 the scatter counts, unless the variance ratio's lines hold it."""
        mean, sd, _ = self._on_lines(inputs)
        scatter = sd * (power > 1 and self.estimator.method != "variance_ratio")
        nodes, shares = special.roots_hermitenorm(12)
        expected = shares @ np.maximum(mean + nodes[:, None] * scatter, 0) ** power / shares.sum()
        level = weights @ np.nan_to_num(np.maximum(mean, 0))
        factor = np.exp(power * unseen.sd() / (level or 1) * unseen.scores)
        draws = weights @ np.nan_to_num(expected) * factor / factor.mean()
        return draws.reshape(self.sampling.shape), expected
