"""The Bayesian transfer function's regressors, its basis in time, and the scales of its priors."""

from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.limits import check_memory
from bayeswave.core.results import time_coordinate
from bayeswave.core.typing import Array
from bayeswave.samplers.varying import VaryingFunctions
from bayeswave.samplers.volatility import Knots, knots_for
from bayeswave.transfer.regressors import Terms
from bayeswave.wavelets.filters import WaveletLike

#: The shape of the noise variance's inverse-gamma prior, which makes it worth one row.
NOISE_SHAPE = 0.5
# The default `noise_scale`, as a share of y's root mean square. It is small, so the data decide.
_NOISE_SHARE = 0.01
# The default `noise_drift`: the prior sd of the change in the noise's log sd from knot to knot.
_NOISE_DRIFT = 0.4
# The default `variation`: how much a coefficient varies, as a share of its constant's prior sd.
_VARIATION = 0.3
# The default `ar_sd`: the prior sd of the constant part of an autoregressive coefficient.
_AR_SD = 1.0


class CentredRegression:
    """The output and the regressors at the fitted rows, centred if there is an intercept.

    Centring keeps the intercept from being confounded with the slopes.

    Attributes
    ----------
    y, regressors
        The centred values, over (row) and over (term, row).
    y_mean, regressor_means
        What was subtracted from them. That is zero for the intercept's own regressor, and for
        everything if there is no intercept.
    """

    def __init__(self, terms: Terms) -> None:
        y = terms.y.column[terms.rows]
        regressors = terms.regressors[:, terms.rows]
        self.has_intercept = terms.intercept
        self.y_mean = 0.0
        self.regressor_means = np.zeros(len(regressors))
        if self.has_intercept:
            self.y_mean = y.mean()
            self.regressor_means[:-1] = regressors.mean(axis=1)[:-1]
        self.y = y - self.y_mean
        self.regressors = np.ascontiguousarray(regressors - self.regressor_means[:, None])

    def uncentre(self, coefficients: Array) -> Array:
        """Convert `coefficients` over (..., term, cell) to those of the original series, in place.

        Only the intercept changes. The same array is returned.
        """
        if self.has_intercept:
            at_means = np.tensordot(self.regressor_means, coefficients, (0, -2))
            coefficients[..., -1, :] += self.y_mean - at_means
        return coefficients


class TransferDesign:
    """The data and the priors of one member, which the kernel and the PyMC model both read.

    A member has one wavelet at one shift. Each coefficient is a constant plus wavelet details. It
    is defined on a grid of ``2**resolution`` cells, and interpolated to the rows.

    Attributes
    ----------
    data
        The regression at the fitted rows.
    rows, time, times
        The fitted rows as positions, as labels, and as fractions of the series from 0 to 1.
    constant_sd
        The prior sd of each coefficient's constant.
    functions, places
        The coefficients' basis and prior, and where the fitted rows lie on its grid.
    noise_rate, noise_drift, knots
        The noise variance is InverseGamma(`NOISE_SHAPE`, `noise_rate`) at the first of the `knots`.
        From knot to knot, its log sd takes normal steps with the sd `noise_drift`.
    """

    def __init__(
        self,
        terms: Terms,
        resolution: int,
        noise: str,
        priors: dict[str, float],
        wavelet: WaveletLike,
        shift: int,
    ) -> None:
        term_count = len(terms.names)
        self.data = CentredRegression(terms)
        self.rows = terms.rows
        self.time = terms.y.index[terms.rows]
        self.times = terms.rows / (len(terms.y) - 1)

        y_scale = float(np.sqrt(np.mean(self.data.y**2))) or 1.0
        self.constant_sd = _constant_sd(self.data, terms.ar, y_scale, priors)
        gram_size = (term_count * 2**resolution) ** 2
        check_memory(3 * gram_size, f"{term_count} terms at this resolution", "Lower resolution")
        variation = priors.get("variation", _VARIATION) * self.constant_sd
        self.functions = VaryingFunctions(len(terms.y), resolution, wavelet, shift, variation)
        self.places = self.functions.places(self.rows)

        self.noise_rate = NOISE_SHAPE * priors.get("noise_scale", _NOISE_SHARE * y_scale) ** 2
        self.noise_drift = float(priors.get("noise_drift", _NOISE_DRIFT))
        knot_count = knots_for(len(self.rows)) if noise == "changing" else 1
        self.knots = Knots.at(self.times * (knot_count - 1), knot_count)

        tree = self.functions.tree
        self._levels_per_term = len(tree.rate) // term_count
        levels = range(1, self._levels_per_term + 1)
        self.coords: dict[str, Any] = {
            "time": time_coordinate(self.time),
            "row": self.rows,
            "term": terms.names,
            "coefficient": np.arange(len(tree.level)),
            "term_level": [f"{name}:{level}" for name in terms.names for level in levels],
            "parent": ["out", "in"],
            "noise_step": np.arange(self.knots.steps),
        }

    def labels(self) -> dict[str, tuple[str, Any]]:
        """The `Kernel.labels`: each row's time, and each wavelet's term, level and position."""
        # The tree numbers the levels of all the terms in one sequence.
        term_level = self.functions.tree.level
        term, level = np.divmod(term_level, max(self._levels_per_term, 1))
        position = pd.Series(term_level).groupby(term_level).cumcount().to_numpy()
        return {
            "time": ("row", self.time),
            "coefficient_term": ("coefficient", np.array(self.coords["term"])[term]),
            "level": ("coefficient", level + 1),
            "position": ("coefficient", position),
        }


def _constant_sd(
    data: CentredRegression, order: int, y_scale: float, priors: dict[str, float]
) -> Array:
    """The prior sd of each coefficient's constant. The first `order` terms are lags of y.

    An input's default is `y_scale` over the root mean square of its regressor.
    """
    root_mean_squares = np.sqrt(np.mean(data.regressors**2, axis=1))
    # Centring leaves nothing of a constant regressor, so the size of its mean stands in, or else 1.
    mean_sizes = np.abs(data.regressor_means)
    stand_ins = np.where(mean_sizes == 0, 1.0, mean_sizes)
    regressor_scales = np.where(
        root_mean_squares > 1e-12 * mean_sizes, root_mean_squares, stand_ins
    )
    sd = y_scale / regressor_scales
    if "input_sd" in priors:
        sd[:] = priors["input_sd"]
    sd[:order] = priors.get("ar_sd", _AR_SD)
    if data.has_intercept:
        sd[-1] = priors.get("intercept_sd", y_scale)
    return np.asarray(sd)


def interpolate_grid(grid: Array, places: tuple[Array, Array, Array]) -> Array:
    """Interpolate values over (..., cell) to (..., row).

    `places` holds each row's left cell, its right cell, and the weight of the right one.
    """
    left, right, weight = places
    return np.asarray(grid[..., left] * (1 - weight) + grid[..., right] * weight)
