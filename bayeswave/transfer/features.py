"""The Bayesian transfer function's regressors, its basis in time, and the scales of its priors."""

from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.limits import check_memory
from bayeswave.core.results import time_coordinate
from bayeswave.core.typing import Array
from bayeswave.samplers.varying import Functions
from bayeswave.samplers.volatility import Knots, knots_for
from bayeswave.transfer.terms import Terms
from bayeswave.wavelets.filters import WaveletLike

#: The noise's prior is worth one row, at a share of y's size so small that the data decide.
NOISE_SHAPE, _NOISE_SHARE = 0.5, 0.01
# The prior sd of the change in the noise's log sd from one knot to the next.
_NOISE_DRIFT = 0.4
# How much a coefficient is expected to vary, as a share of its constant's prior sd.
_VARIATION = 0.3


class Centred:
    """The fitted rows. With an intercept, means are taken out, so that it is free of the slopes."""

    def __init__(self, terms: Terms) -> None:
        y, regressors = terms.y.column[terms.rows], terms.regressors[:, terms.rows]
        self.level = y.mean() * terms.intercept
        self.means = regressors.mean(axis=1) * terms.intercept
        self.means[-1] *= not terms.intercept
        self.y = y - self.level
        self.regressors = np.ascontiguousarray(regressors - self.means[:, None])
        self.intercept = terms.intercept

    def restore(self, values: Array) -> Array:
        """Coefficients over (..., term, cell), with the intercept of the uncentred series."""
        if self.intercept:
            values[..., -1, :] += self.level - np.tensordot(self.means, values, (0, -2))
        return values


class Design:
    """One member's functions of time. `sd` holds the prior sd of each term's constant."""

    def __init__(
        self,
        terms: Terms,
        resolution: int,
        noise: str,
        priors: dict[str, float],
        wavelet: WaveletLike,
        shift: int,
    ) -> None:
        self.data = data = Centred(terms)
        self.time = terms.y.index[terms.rows]
        self.rows, self.times = terms.rows, terms.rows / (len(terms.y) - 1)
        size, count = float(np.sqrt(np.mean(data.y**2))) or 1.0, len(terms.names)
        spreads = np.sqrt(np.mean(data.regressors**2, axis=1))
        self.sd = size / np.where(
            spreads > 1e-12 * np.abs(data.means), spreads, np.abs(data.means) + (data.means == 0)
        )
        self.sd[:] = priors.get("input_sd", self.sd)
        self.sd[: terms.ar] = priors.get("ar_sd", 1.0)
        if terms.intercept:
            self.sd[-1] = priors.get("intercept_sd", size)
        self.noise_prior = (
            NOISE_SHAPE,
            NOISE_SHAPE * priors.get("noise_scale", _NOISE_SHARE * size) ** 2,
            float(priors.get("noise_drift", _NOISE_DRIFT)),
        )
        check_memory(
            3 * (count * 2**resolution) ** 2,
            f"{count} terms at this resolution",
            "Lower resolution",
        )
        self.functions = Functions(
            len(terms.y), resolution, wavelet, shift, priors.get("variation", _VARIATION) * self.sd
        )
        self.places = self.functions.places(self.rows)
        knots = knots_for(len(self.rows)) if noise == "changing" else 1
        self.knots = Knots.at(self.times * (knots - 1), knots)
        tree = self.functions.tree
        self.coords: dict[str, Any] = {
            "time": time_coordinate(self.time),
            "row": self.rows,
            "term": terms.names,
            "coefficient": np.arange(len(tree.level)),
            "term_level": [
                f"{name}:{j + 1}" for name in terms.names for j in range(len(tree.rate) // count)
            ],
            "parent": ["out", "in"],
            "noise_step": np.arange(self.knots.steps),
        }

    def labels(self) -> dict[str, tuple[str, Any]]:
        """Dates for the rows; and a term, level and position for each wavelet coefficient."""
        level, names = self.functions.tree.level, self.coords["term"]
        term, own = np.divmod(level, max(len(self.functions.tree.rate) // len(names), 1))
        return {
            "time": ("row", self.time),
            "coefficient_term": ("coefficient", np.array(names)[term]),
            "level": ("coefficient", own + 1),
            "position": ("coefficient", pd.Series(level).groupby(level).cumcount().to_numpy()),
        }
