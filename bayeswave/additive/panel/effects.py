"""The effects of covariates and holidays, averaged over the series.

A series' whole coefficient of a column is

    size[g] * the mean effect + the coefficient of the series' own term.

So a series that says little about an effect borrows it from the others. A mean effect is per unit
of its column, whichever series the column belongs to.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.predictor import Predictor
from bayeswave.terms.term import Sum


def typical_frame(frames: Sequence[Frame]) -> Frame:
    """One frame that stands for all series, on which the priors of the common terms are scaled.

    Each covariate is taken from the series in which its sd is the median. Series in which it is
    constant are left out, unless it is constant in all.
    """
    x = {}
    for column in frames[0].x:
        by_sd = sorted((frame.x[column] for frame in frames), key=np.std)
        candidates = [values for values in by_sd if np.ptp(values) > 0] or by_sd
        x[column] = candidates[len(candidates) // 2]
    return replace(frames[0], x=x)


class MeanEffects:
    """The mean effects of some `terms`, as one vector with a standard normal prior.

    A coefficient is its entry of that vector times a fixed sd. That is the prior sd which its term
    gives it when the term's scales and inclusion probabilities take their typical values.

    Attributes
    ----------
    predictor
        The terms on the typical frame.
    labels
        The name of each entry of the vector.
    """

    def __init__(self, terms: Sum, context: Context) -> None:
        self.predictor = Predictor(terms, context, None)
        self.labels: list[str] = []
        self._slices: dict[str, slice] = {}
        sds = [np.zeros(0)]
        for component in self.predictor.components:
            typical = {name: _typical_value(prior) for name, prior in component.priors.items()}
            for coefficients in component.coefficients:
                sd = component.coefficient_sd(coefficients, typical)
                if coefficients.sparsity:
                    # A spike-and-slab prior is replaced by a normal one of the same variance.
                    sd = sd * np.sqrt(component.inclusion(coefficients, typical))
                sds.append(sd)
                start = len(self.labels)
                self._slices[coefficients.name] = slice(start, start + len(sd))
                self.labels += [f"{coefficients.prefix}: {label}" for label in coefficients.labels]
        self._sd = np.concatenate(sds)

    def variables(self, standardised: Any) -> dict[str, Any]:
        """The terms' coefficients by name, from the vector over (..., effect)."""
        coefficients = self._sd * standardised
        return {name: coefficients[..., entries] for name, entries in self._slices.items()}

    def recentred(self, frame: Frame) -> Frame:
        """A series' frame, with each covariate shifted to have the mean of the typical frame's.

        The terms subtract that mean, so each series' covariates end up centred on their own means.
        """
        x = {}
        for column, values in frame.x.items():
            own_mean, _ = frame.mean_and_sd(column)
            typical_mean, _ = self.predictor.frame.mean_and_sd(column)
            x[column] = values - own_mean + typical_mean
        return replace(frame, x=x)

    def columns(self, frame: Frame) -> Array:
        """What one unit of each entry adds to a series of size one, over (effect, row)."""
        recentred = self.recentred(frame)
        designs = [np.zeros((frame.rows, 0))]
        for component in self.predictor.components:
            designs.extend(component.design(recentred, recentred.past))
        return np.ascontiguousarray((np.hstack(designs) * self._sd).T)


def _typical_value(prior: Any) -> Array:
    """The prior mean of a probability, or the prior median of a scale."""
    if hasattr(prior, "alpha"):
        return np.asarray(prior.alpha / (prior.alpha + prior.beta))
    return np.asarray(prior.from_free(prior.mu))


class EffectDirections:
    """A chain's vector of mean effects, as the `Directions` of `terms.shared_move`.

    `columns` is empty, because the effects' columns differ from series to series.
    """

    def __init__(self, values: Array) -> None:
        self.values = values
        self.columns = np.zeros(0)

    def change(self, changes: Array) -> None:
        """Add these changes to the chain's effects, in place."""
        self.values += changes
