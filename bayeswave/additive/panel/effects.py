"""The effects of covariates and holidays that several series have on average.

Each series' own terms hold its differences from these. An effect is for one unit of a column, in
whichever series, and in proportion to that series' size.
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
    """With each covariate as it is in the series where its sd is the median of those that vary."""
    x = {}
    for column in frames[0].x:
        ordered = sorted((own.x[column] for own in frames), key=np.std)
        varying = [own for own in ordered if np.ptp(own) > 0] or ordered
        x[column] = varying[len(varying) // 2]
    return replace(frames[0], x=x)


class MeanEffects:
    """The coefficients of some `terms`, all normal. Their variable holds them in prior sds."""

    def __init__(self, terms: Sum, context: Context) -> None:
        self.predictor, self._places = Predictor(terms, context, None), {}
        self.labels: list[str] = []
        sds = [np.zeros(0)]
        for component in self.predictor.components:
            usual = {name: _usual(prior) for name, prior in component.priors.items()}
            for own in component.coefficients:
                sd = component.coefficient_sd(own, usual)
                # A sparse effect gets the variance that it has over its zeros too.
                sds.append(sd * np.sqrt(component.inclusion(own, usual) if own.sparsity else 1))
                self._places[own.name] = slice(len(self.labels), len(self.labels) + len(sd))
                self.labels += [f"{own.prefix}: {label}" for label in own.labels]
        self._sd = np.concatenate(sds)

    def variables(self, standard: Any) -> dict[str, Any]:
        """The terms' own variables, from the effects over (..., effect): arrays or tensors."""
        return {name: (self._sd * standard)[..., at] for name, at in self._places.items()}

    def as_seen_in(self, frame: Frame) -> Frame:
        """A series' frame, with each covariate moved to the mean that the terms measure from."""
        own = self.predictor.frame
        x = {k: v - frame.standardising(k)[0] + own.standardising(k)[0] for k, v in frame.x.items()}
        return replace(frame, x=x)

    def columns(self, frame: Frame) -> Array:
        """What each effect adds to a series of size one, over (effect, row)."""
        moved, tables = self.as_seen_in(frame), [np.zeros((frame.rows, 0))]
        tables += [t for own in self.predictor.components for t in own.design(moved, moved.past)]
        return np.ascontiguousarray((np.hstack(tables) * self._sd).T)


def _usual(prior: Any) -> Array:
    """The median of a scale, or the mean of a share."""
    is_share = hasattr(prior, "alpha")
    return np.asarray(
        prior.alpha / (prior.alpha + prior.beta) if is_share else prior.from_free(prior.mu)
    )


class EffectDirections:
    """All the effects of a chain, as `shared_move.Directions`. Each series has its own columns."""

    def __init__(self, values: Array) -> None:
        self.values, self.columns = values, np.zeros(0)

    def change(self, changes: Array) -> None:
        """Move the effects so far."""
        self.values += changes
