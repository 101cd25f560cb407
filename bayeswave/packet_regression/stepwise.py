"""The `stepwise` method of Nason and Sapatinas: screening, and then backward elimination.

The packets that correlate best with the target enter a generalised linear model (GLM), beside a
factor for the sector of the direction. The packet with the smallest Wald statistic is then dropped,
again and again, until all that remain are significant.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from bayeswave.core.errors import InputError
from bayeswave.core.process_settings import caught_warnings
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.packet_regression.candidates import PacketCandidates, choose_depth
from bayeswave.packet_regression.directions import NO_SECTOR, sector_of, warn_of_rare_sectors
from bayeswave.packet_regression.features import DesignBlock, training_columns
from bayeswave.packet_regression.fit import PacketFit
from bayeswave.packet_regression.prediction import CoefficientMoments, covariance_root
from bayeswave.packet_regression.records import Inputs, Records
from bayeswave.packet_regression.response_families import calm_threshold, default_response
from bayeswave.packet_regression.serial_correlation import ar1_parameters, fill_gaps
from bayeswave.packet_regression.settings import PacketSettings
from bayeswave.wavelets.filters import WaveletLike

# Each transform takes the packets' values, and a floor that keeps a logarithm finite.
_TRANSFORMS: dict[str, Callable[[Array, Array], Array]] = {
    "identity": lambda values, floor: values,
    "abs": lambda values, floor: np.abs(values),
    "square": lambda values, floor: values**2,
    "sqrt": lambda values, floor: np.sign(values) * np.sqrt(np.abs(values)),
    "log": lambda values, floor: np.log(values**2 + floor**2),
}
# That floor, as a share of the input's sd.
_RELATIVE_FLOOR = 0.1
# The depth of the packets in the paper.
_PAPER_LEVELS = 9
# The number of sectors in the paper, and their width in degrees.
_SECTORS = 12
_SECTOR_WIDTH = 360 // _SECTORS
# A sector needs this many training rows to have a level of its own.
_MIN_ROWS_IN_SECTOR = 3
# A column is collinear with those before it if its residual on them has a smaller root mean square.
_COLLINEAR = 1e-6
# The GLM is fitted again after at most one in this many of its columns has been dropped.
_COLUMNS_PER_DROP = 8


@storable
@dataclass(frozen=True, eq=False)
class ScreenedDesign:
    """The design of the stepwise method: an intercept, the sector factor, and screened packets.

    The factor has an indicator for each of the `sectors` but the first, centred on its training
    share. A row in none of them has zeros there, and so gets the mean effect of all sectors.

    Attributes
    ----------
    wavelet, levels, causal, transform
        The settings of the packets.
    memory
        The inputs' `ar1_parameters`, over (2, input), by which gaps are filled.
    floors
        Each input's floor for the "log" transform.
    sectors, shares
        The sectors that had enough training rows, and each one's share of those rows.
    kept
        The positions of the candidates that passed the screen. It is None before screening, when
        the design has every candidate.
    centre, scale
        The means and sds of the kept packets in training, by which they are standardised.
    """

    wavelet: WaveletLike
    levels: int
    causal: bool
    transform: str
    memory: Array
    floors: Array
    sectors: Array
    shares: Array
    kept: Array | None = None
    centre: Array | None = None
    scale: Array | None = None

    @property
    def candidates(self) -> PacketCandidates:
        """The centred packets, or the trailing ones if the design is causal."""
        phases = ("trailing",) if self.causal else ("centred",)
        return PacketCandidates(self.wavelet, self.levels, self.causal, phases)

    @property
    def first_packet(self) -> int:
        """The position of the first packet, after the intercept and the factor."""
        return max(len(self.sectors), 1)

    def packet_table(self, inputs: Inputs) -> pd.DataFrame:
        table = self.candidates.table(inputs, inputs.x.names)
        return table if self.kept is None else table.iloc[self.kept]

    def direction_columns(self, inputs: Inputs) -> slice:
        return slice(1, self.first_packet)

    def blocks(self, inputs: Inputs, rows: slice) -> Iterator[DesignBlock]:
        means, correlations = self.memory
        filled = np.empty(inputs.x.values.T.shape)
        unknown = np.empty(filled.shape)
        for i, values in enumerate(inputs.x.values.T):
            filled[i], unknown[i] = fill_gaps(values, means[i], correlations[i], self.causal)
        # A missing direction is not filled, and adds no variance.
        gap_shares = np.array([unknown.mean(axis=0), np.zeros(len(inputs.x))])

        sector = _paper_sectors(inputs)
        centred_indicators = (sector == self.sectors[1:, None]) - self.shares[1:, None]
        factor = centred_indicators * np.isin(sector, self.sectors)
        leading = np.vstack([np.ones(len(sector)), factor])

        for stretch, by_source in self.candidates.in_stretches(inputs, filled, rows):
            transformed = _TRANSFORMS[self.transform](by_source, self.floors[:, None, None])
            packets = transformed.reshape(-1, transformed.shape[-1])
            if self.centre is not None and self.scale is not None:
                packets = (packets[self.kept] - self.centre[:, None]) / self.scale[:, None]
            columns = np.vstack([leading[:, stretch], packets])
            yield DesignBlock(stretch, columns, gap_shares[:, stretch])


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class StepwisePacketFit(PacketFit):
    """A `PacketRegression` fitted by `stepwise`.

    The intervals come from the final GLM, and so ignore the selection and the serial correlation.

    Attributes
    ----------
    estimates
        The coefficient of each column of the design, which is zero if the column was dropped.
    root
        A matrix R such that R'R is the covariance of the estimates.
    precision
        One over the GLM's estimated dispersion.
    """

    design: ScreenedDesign
    estimates: Array
    root: Array
    precision: float

    @cached_property
    def _coefficients(self) -> Array:
        """Draws from the estimates' normal sampling distribution, with exactly their mean."""
        shape = *self.sampling.shape, len(self.root)
        scores = self.sampling.rng("coefficients").standard_normal(shape)
        return self.estimates + (scores - scores.mean(axis=(0, 1))) @ self.root

    @property
    def _precision(self) -> Array:
        return np.full(self.sampling.shape, self.precision)

    @property
    def _coefficient_moments(self) -> CoefficientMoments:
        return CoefficientMoments(self.estimates, self.root)

    def _eta_moments(self, inputs: Inputs) -> tuple[Array, Array]:
        rare = sorted(set(_paper_sectors(inputs)) - {NO_SECTOR, *self.design.sectors})
        warn_of_rare_sectors([f"{_SECTOR_WIDTH * k}-{_SECTOR_WIDTH * (k + 1)}" for k in rare])
        mean, variance = super()._eta_moments(inputs)
        if self.estimator.family in ("gamma", "poisson"):
            # A GLM predicts exp(mean), but the response will compute exp(mean + variance / 2).
            mean = mean - variance / 2
        return mean, variance

    def _refitted(self, records: Records) -> PacketFit:
        return fit_stepwise(self.estimator, records, self.sampling)

    def _method_facts(self) -> dict[str, Any]:
        screened = len(self.design.packet_table(self.records.inputs))
        selected = np.count_nonzero(self.estimates[self.design.first_packet :])
        return {"packets in the model": f"{selected} of {screened} screened"}


def screen(packets: Array, y: Array, count: int) -> Array:
    """The positions of the `count` packets with the largest absolute correlation with y.

    `packets` is over (packet, row). The best comes first, and constant packets are never chosen.
    This is section 2.2 of the paper.
    """
    sums = packets.sum(axis=1)
    squares = np.einsum("pt,pt->p", packets, packets)
    centred_squares = squares - sums**2 / len(y)
    varies = centred_squares > 1e-12 * squares
    # This is proportional to the absolute correlation.
    strength = np.abs(packets @ (y - y.mean())) / np.sqrt(np.where(varies, centred_squares, np.inf))
    return np.argsort(-strength, kind="stable")[: min(count, int(varies.sum()))]


def fit_stepwise(estimator: PacketSettings, records: Records, sampling: Sampling) -> PacketFit:
    """Screen the packets, and drop the least significant until all that remain are significant."""
    design = _screened_design(estimator, records)
    columns = training_columns(design, records)
    y = records.y.column[records.rows]
    if estimator.family == "gamma":
        # A Gamma cannot be zero, so a calm counts as half the speed at which readings start.
        y = np.where(y == 0, calm_threshold(y, estimator.calm) / 2, y)
    active, glm = _eliminate_backwards(
        columns, y, design.first_packet, estimator.family, estimator.significance
    )

    estimates = np.zeros(len(columns))
    estimates[active] = glm.params
    root = np.zeros((len(active), len(columns)))
    root[:, active] = covariance_root(*np.linalg.eigh(glm.cov_params()))
    return StepwisePacketFit(
        estimator=estimator,
        sampling=sampling,
        records=records,
        design=design,
        response=default_response(estimator.family),
        estimates=estimates,
        root=root,
        precision=float(1 / max(glm.scale, 1e-300)),
    )


def _screened_design(estimator: PacketSettings, records: Records) -> ScreenedDesign:
    """Find the sectors that have enough rows, and keep the best-correlated packets."""
    rows = records.rows
    campaign_x = records.inputs.x.values[rows[0] : rows[-1] + 1].T
    sector = _paper_sectors(records.inputs)[rows]
    counts = np.bincount(sector[sector != NO_SECTOR], minlength=_SECTORS)
    sectors = np.flatnonzero(counts >= _MIN_ROWS_IN_SECTOR)
    design = ScreenedDesign(
        wavelet=estimator.wavelet,
        levels=choose_depth(estimator.levels, estimator.wavelet, records, _PAPER_LEVELS),
        causal=estimator.causal,
        transform=estimator.transform,
        memory=ar1_parameters(campaign_x),
        floors=_RELATIVE_FLOOR * np.nanstd(campaign_x, axis=1),
        sectors=sectors,
        shares=counts[sectors] / max(int(counts[sectors].sum()), 1),
    )

    packets = training_columns(design, records)[design.first_packet :]
    wanted = max(1, round(estimator.screen * len(packets)))
    # The packets may use up at most half of the residual degrees of freedom.
    allowed = (len(rows) - design.first_packet) // 2
    kept = screen(packets, records.y.column[rows], min(wanted, allowed))
    return replace(
        design, kept=kept, centre=packets[kept].mean(axis=1), scale=packets[kept].std(axis=1)
    )


def _paper_sectors(inputs: Inputs) -> Array:
    """Each row's 30-degree sector of the first direction; `NO_SECTOR` for calms and gaps."""
    if inputs.direction is None:
        return np.full(len(inputs.x), NO_SECTOR)
    return np.where(inputs.x.column == 0, NO_SECTOR, sector_of(inputs.direction.column, _SECTORS))


def _eliminate_backwards(
    columns: Array, y: Array, first_packet: int, family: str, significance: float
) -> tuple[Array, Any]:
    """Drop packets by Wald tests. Returns the positions of the remaining columns, and their GLM.

    Collinear columns are dropped first. No other column before `first_packet` is dropped. To save
    time, several packets go between one fit of the GLM and the next. After each, the estimates'
    normal approximation is conditioned on that packet's coefficient being zero.
    """
    triangle = linalg.qr(columns.T, mode="r")[0]
    active = np.flatnonzero(np.abs(np.diag(triangle)) > _COLLINEAR * np.sqrt(len(y)))
    critical_value = special.ndtri(1 - significance / 2) ** 2
    while True:
        glm = _fit_glm(columns[active].T, y, family)
        estimates, covariance = glm.params, glm.cov_params()
        fitted_count = len(active)
        for _ in range(max(1, fitted_count // _COLUMNS_PER_DROP)):
            wald = estimates**2 / np.diag(covariance).clip(1e-300)
            wald[active < first_packet] = np.inf
            weakest = int(np.argmin(wald))
            if wald[weakest] >= critical_value:
                break
            estimates, covariance = _conditional_on_zero(estimates, covariance, weakest)
            active = np.delete(active, weakest)
        if len(active) == fitted_count:
            return active, glm


def _conditional_on_zero(mean: Array, covariance: Array, entry: int) -> tuple[Array, Array]:
    """The mean and covariance of a normal vector's other entries, given that `entry` is zero."""
    others = np.arange(len(mean)) != entry
    gain = covariance[entry] / covariance[entry, entry]
    conditional_mean = mean - gain * mean[entry]
    conditional_covariance = covariance - np.outer(gain, covariance[entry])
    return conditional_mean[others], conditional_covariance[np.ix_(others, others)]


def _fit_glm(matrix: Array, y: Array, family: str) -> Any:
    """Fit a statsmodels GLM. The `matrix` is over (row, column), with the intercept first."""
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    distribution = {
        "gamma": families.Gamma(families.links.Log()),
        "normal": families.Gaussian(),
        "bernoulli": families.Binomial(),
        "poisson": families.Poisson(),
    }[family]
    start = np.zeros(matrix.shape[1])
    start[0] = distribution.link(y.mean())
    # Warnings are silenced. The early, large models may separate a binary target perfectly, and
    # only the final model needs to be sound.
    with caught_warnings(), np.errstate(all="ignore"):
        try:
            return GLM(y, matrix, distribution).fit(start, tol=1e-9, tol_criterion="deviance")
        except (ValueError, np.linalg.LinAlgError) as error:
            raise InputError(
                f"The {family} GLM does not converge on these data. Lower screen, or use "
                "method='bayes'."
            ) from error
