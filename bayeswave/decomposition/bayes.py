"""The `bayes` method: each posterior draw of the signal goes through the paper's split."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayeswave.core.limits import check_memory
from bayeswave.core.sampling import Sampling
from bayeswave.core.series import Series
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.decomposition.fit import DecompositionFit, energies
from bayeswave.decomposition.preparation import padding_of, prepare, read
from bayeswave.decomposition.splitting import padded, pyramid
from bayeswave.inference.mixture import Member
from bayeswave.shrinkage.bayes import BayesianShrinkageFit
from bayeswave.shrinkage.bayes import fit_bayes as shrink
from bayeswave.shrinkage.estimator import Shrinkage
from bayeswave.wavelets.filters import get_wavelet
from bayeswave.wavelets.interval import spread_shifts

if TYPE_CHECKING:
    from bayeswave.decomposition.estimator import Decomposition

_BATCHES = 50


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianDecompositionFit(DecompositionFit):
    """A `Decomposition` fitted by `bayes`. `shrinkage` is the fit to what the polynomial left."""

    shrinkage: BayesianShrinkageFit

    @cached_property
    def idata(self) -> Any:
        """The draws of the shrinkage's heaviest member. The log likelihood is that of y itself."""
        from bayeswave.inference.stack import as_idata

        groups = self.shrinkage._groups()
        if self.estimator.log:
            groups["log_likelihood"] -= np.log(self.y.column[~np.isnan(self.y.column)])
        return as_idata(groups)

    @property
    def pymc_model(self) -> Any:
        """The ``pm.Model`` of the shrinkage's heaviest member."""
        return self.shrinkage.pymc_model

    @property
    def members(self) -> tuple[Member, ...]:
        """The posteriors that the shrinkage averages."""
        return self.shrinkage.members

    @property
    def weights(self) -> Array:
        """Each member's weight."""
        return self.shrinkage.weights

    def diagnostics(self) -> pd.DataFrame:
        """The shrinkage's R-hat and effective sample size."""
        return self.shrinkage.diagnostics()

    @property
    def _shape(self) -> tuple[int, int]:
        return self.sampling.shape

    def _pyramids(self) -> Iterator[tuple[list[Array], int]]:
        return _pyramids(self.estimator, self.shrinkage)

    def _method_facts(self) -> dict[str, Any]:
        return self.shrinkage._method_facts()


def _pyramids(
    estimator: "Decomposition", shrinkage: BayesianShrinkageFit
) -> Iterator[tuple[list[Array], int]]:
    """Each batch of draws is split at another shift, so no one alignment shapes the answer."""
    deviations = shrinkage.deviations.reshape(-1, len(shrinkage.y))
    deviations = deviations - deviations.mean(axis=0)
    batches = np.array_split(deviations, min(_BATCHES, len(deviations)))
    for batch, shift in zip(batches, spread_shifts(len(batches), len(shrinkage.y)), strict=True):
        values = padded(shrinkage.estimate + batch, padding_of(estimator))
        yield pyramid(np.roll(values, shift, axis=1), get_wavelet(estimator.wavelet)), shift


def denoiser(estimator: "Decomposition") -> Shrinkage:
    """The estimator that removes the noise."""
    return Shrinkage(noise=estimator.noise, shifts=estimator.shifts, priors=estimator.priors)


def fit_bayes(estimator: "Decomposition", y: Series, sampling: Sampling) -> DecompositionFit:
    """Shrink what the polynomial leaves, and read the posterior mean of its scalogram."""
    floats = 12 * sampling.total * len(y)
    check_memory(floats, "The draws of the components", "Lower draws, or use method='threshold'")
    values, degree, polynomial = prepare(y, estimator.log, estimator.trend_degree)
    shrinkage = shrink(denoiser(estimator), y.with_values(values - polynomial), sampling)
    energy = energies(_pyramids(estimator, shrinkage), len(y), padding_of(estimator)).mean(axis=0)
    reading = read(estimator, y, energy, float(shrinkage.noise_draws.mean()))
    return BayesianDecompositionFit(
        estimator=estimator, sampling=sampling, y=y, degree=degree, polynomial=polynomial,
        reading=reading, shrinkage=shrinkage,
    )  # fmt: skip
