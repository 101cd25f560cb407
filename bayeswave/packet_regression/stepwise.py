"""The paper's method: screen the packets by correlation, then select backwards in a GLM."""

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
from bayeswave.packet_regression.features import (
    Packets,
    choose_depth,
    training_columns,
)
from bayeswave.packet_regression.fit import PacketFit
from bayeswave.packet_regression.records import Inputs, Records
from bayeswave.packet_regression.reporting import warn_of_unseen
from bayeswave.packet_regression.response import (
    calm_threshold,
    plain_response,
)
from bayeswave.packet_regression.settings import PacketSettings
from bayeswave.packet_regression.streams import bridge, memory, sector_of
from bayeswave.wavelets.filters import WaveletLike

#: Each takes the coefficients, and a tenth of their series' sd as a floor.
_TRANSFORMS: dict[str, Callable[[Array, Array], Array]] = {
    "identity": lambda c, floor: c,
    "abs": lambda c, floor: np.abs(c),
    "square": lambda c, floor: c**2,
    "sqrt": lambda c, floor: np.sign(c) * np.sqrt(np.abs(c)),
    "log": lambda c, floor: np.log(c**2 + floor**2),
}
_PAPER_LEVELS = 9
_SECTORS = 12
_LEAST_IN_SECTOR = 3


@storable
@dataclass(frozen=True, eq=False)
class ScreenedDesign:
    """An intercept, the sector factor, and the standardised packets that passed the screen.

    The factor is centred on its training shares, so a row in no known sector gets the pooled fit.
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
    def packets(self) -> Packets:
        """Those centred on the row they predict; if causal, those that end there."""
        phases = ("trailing",) if self.causal else ("centred",)
        return Packets(self.wavelet, self.levels, self.causal, phases)

    def packet_table(self, inputs: Inputs) -> pd.DataFrame:
        table = self.packets.table(inputs, inputs.x.names)
        return table if self.kept is None else table.iloc[self.kept]

    def turning(self, inputs: Inputs) -> slice:
        # The inputs do not enter themselves, so the factor's columns are all that lie between.
        return slice(1, max(len(self.sectors), 1))

    def blocks(self, inputs: Inputs, rows: slice) -> Iterator[tuple[slice, Array, Array]]:
        bridged = [
            bridge(stream, mean, correlation, self.causal)
            for stream, mean, correlation in zip(inputs.x.values.T, *self.memory, strict=True)
        ]
        filled, shares = (np.array(part) for part in zip(*bridged, strict=True))
        sector = _sectors(inputs)
        factor = (sector == self.sectors[1:, None]) - self.shares[1:, None]
        plain = np.vstack([np.ones(len(sector)), factor * np.isin(sector, self.sectors)])
        unknown = np.array([shares.mean(axis=0), np.zeros(len(sector))])
        for stretch, packets in self.packets.in_stretches(inputs, filled, rows):
            packets = _TRANSFORMS[self.transform](packets, self.floors[:, None, None])
            packets = packets.reshape(-1, packets.shape[-1])
            if self.centre is not None and self.scale is not None:
                packets = (packets[self.kept] - self.centre[:, None]) / self.scale[:, None]
            yield stretch, np.vstack([plain[:, stretch], packets]), unknown[:, stretch]


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class StepwisePacketFit(PacketFit):
    """A `PacketRegression` fitted by `stepwise`.

    Its intervals are the GLM's own, which ignore the selection and the serial correlation.
    """

    design: ScreenedDesign
    estimates: Array
    root: Array
    precision: float

    @cached_property
    def _coefficients(self) -> Array:
        shape = *self.sampling.shape, len(self.root)
        scores = self.sampling.rng("coefficients").standard_normal(shape)
        return self.estimates + (scores - scores.mean(axis=(0, 1))) @ self.root

    @property
    def _precision(self) -> Array:
        return np.full(self.sampling.shape, self.precision)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        return self.estimates, self.root

    def _eta(self, inputs: Inputs) -> tuple[Array, Array]:
        unseen = sorted(set(_sectors(inputs)) - {-1, *self.design.sectors})
        warn_of_unseen([f"{30 * s}-{30 * s + 30}" for s in unseen])
        mean, variance = super()._eta(inputs)
        # The GLM's prediction is exp(eta) itself, not its mean over the uncertainty in eta.
        return mean - (self.estimator.family in ("gamma", "poisson")) * variance / 2, variance

    def _refitted(self, records: Records) -> PacketFit:
        return fit_stepwise(self.estimator, records, self.sampling)

    def _method_facts(self) -> dict[str, Any]:
        screened = len(self.design.packet_table(self.records.inputs))
        count = np.count_nonzero(self.estimates[len(self.estimates) - screened :])
        return {"packets in the model": f"{count} of {screened} screened"}


def screen(packets: Array, y: Array, count: int) -> Array:
    """The `count` rows of (packet, time) best correlated with y, best first (section 2.2)."""
    centred = y - y.mean()
    sums = packets.sum(axis=1)
    squares = np.einsum("pt,pt->p", packets, packets)
    variation = squares - sums**2 / len(y)
    varies = variation > 1e-12 * squares
    strength = np.abs(packets @ centred) / np.sqrt(np.where(varies, variation, np.inf))
    return np.argsort(-strength, kind="stable")[: min(count, int(varies.sum()))]


def fit_stepwise(estimator: PacketSettings, records: Records, sampling: Sampling) -> PacketFit:
    """Screen, then drop the least significant packet until all that remain are significant."""
    rows, x = records.rows, records.inputs.x.values
    y, span = records.y.column[rows], x[rows[0] : rows[-1] + 1].T
    known = _sectors(records.inputs)[rows]
    counts = np.bincount(known[known >= 0], minlength=_SECTORS)
    sectors = np.flatnonzero(counts >= _LEAST_IN_SECTOR)
    levels = choose_depth(estimator.levels, estimator.wavelet, records, _PAPER_LEVELS)
    design = ScreenedDesign(
        estimator.wavelet, levels, estimator.causal,
        estimator.transform, memory(span), 0.1 * np.nanstd(span, axis=1),
        sectors, counts[sectors] / max(int(counts[sectors].sum()), 1),
    )  # fmt: skip
    fixed = max(len(sectors), 1)
    packets = training_columns(design, records)[fixed:]
    count = min(max(1, round(estimator.screen * len(packets))), (len(rows) - fixed) // 2)
    kept = screen(packets, y, count)
    design = replace(design, kept=kept, centre=packets[kept].mean(1), scale=packets[kept].std(1))
    columns = training_columns(design, records)
    response = plain_response(estimator.family)
    if estimator.family == "gamma":
        # A Gamma cannot hold zeros, so a calm counts as half the speed at which readings start.
        y = np.where(y == 0, max(estimator.calm or 0.0, calm_threshold(y)) / 2, y)
    active, glm = _backward(columns, y, fixed, estimator.family, estimator.significance)
    estimates, root = np.zeros(len(columns)), np.zeros((len(active), len(columns)))
    estimates[active] = glm.params
    values, vectors = np.linalg.eigh(glm.cov_params())
    root[:, active] = (vectors * np.sqrt(np.maximum(values, 0))).T
    return StepwisePacketFit(
        estimator=estimator, sampling=sampling, records=records, design=design, response=response,
        estimates=estimates, root=root, precision=float(1 / max(glm.scale, 1e-300)),
    )  # fmt: skip


def _sectors(inputs: Inputs) -> Array:
    """The paper's 30-degree sectors of the first direction; -1 for calms and gaps."""
    if inputs.direction is None:
        return np.full(len(inputs.x), -1)
    return np.where(inputs.x.column == 0, -1, sector_of(inputs.direction.column, _SECTORS))


def _backward(
    columns: Array, y: Array, fixed: int, family: str, significance: float
) -> tuple[Array, Any]:
    """The columns that survive, and their GLM. Between refits, Wald tests are updated exactly."""
    triangle = linalg.qr(columns.T, mode="r")[0]
    active = np.flatnonzero(np.abs(np.diag(triangle)) > 1e-6 * np.sqrt(len(y)))
    least = special.ndtri(1 - significance / 2) ** 2
    while True:
        glm = _glm(columns[active].T, y, family)
        estimates, covariance, before = glm.params, glm.cov_params(), len(active)
        for _ in range(max(1, before // 8)):
            wald = np.where(active < fixed, np.inf, estimates**2 / np.diag(covariance).clip(1e-300))
            worst = int(np.argmin(wald))
            if wald[worst] >= least:
                break
            rest = np.arange(len(active)) != worst
            pull = covariance[worst] / covariance[worst, worst]
            estimates = (estimates - pull * estimates[worst])[rest]
            covariance = (covariance - np.outer(pull, covariance[worst]))[np.ix_(rest, rest)]
            active = active[rest]
        if len(active) == before:
            return active, glm


def _glm(design: Array, y: Array, family: str) -> Any:
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    distribution = {
        "gamma": families.Gamma(families.links.Log()),
        "normal": families.Gaussian(),
        "bernoulli": families.Binomial(),
        "poisson": families.Poisson(),
    }[family]
    start = np.zeros(design.shape[1])
    start[0] = distribution.link(y.mean())
    # Early, overfull models may separate the classes; only the final one needs to be sound.
    with caught_warnings(), np.errstate(all="ignore"):
        try:
            return GLM(y, design, distribution).fit(start, tol=1e-9, tol_criterion="deviance")
        except (ValueError, np.linalg.LinAlgError) as error:
            raise InputError(
                f"The {family} GLM does not converge on these data. Lower screen, or use "
                "method='bayes'."
            ) from error
