"""The events that strike several series at once, such as a strike or a lockdown.

A normal factor would take such an event from the series' own `Events`, since it explains it once
for all. It would then widen every band for good. So the factors have events too:

    shock[k, t] = (jump_scale[k] if its kind of event is included at row t, else scale[k]) * Normal

An outlier is a jump of all the noise's factors, and a shift is one of all the level's. So an event
can strike each series differently. Events come at rates, and in any clusters, as in one series.

At the last row an outlier and a shift look alike. An event there is held as an outlier, and a
forecast draws whether it lasts.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayeswave.additive.composition import Composition
from bayeswave.core.typing import Array, State
from bayeswave.samplers.event_prior import OUTLIER, SHIFT
from bayeswave.samplers.metropolis import LogNormal
from bayeswave.terms import Events
from bayeswave.terms.events import EventsComponent

#: The kind of event that a jump is, by the kind of its factor.
EVENT_OF_FACTOR = {"noise": "outlier", "level": "shift"}
# The sd of the log of a jump's scale. A lockdown can be ten times a typical event.
_JUMP_LOG_SD = 1.0


def jumping_kinds(term: Events | None) -> list[str]:
    """The kinds of event that the factors have, beside this term."""
    return [kind for kind in EVENT_OF_FACTOR.values() if term is not None and kind in term.kinds]


class Jumps:
    """The jumps of factors of these `kinds`, whose `units` are over (series, factor).

    `timing` is an `EventsComponent`, of which only the rates and any disturbances are used.
    """

    def __init__(
        self, term: Events, kinds: Sequence[str], units: Array, compositions: Sequence[Composition]
    ) -> None:
        context = compositions[0].mean.context
        timing = replace(term, kinds=jumping_kinds(term))._component(context)
        assert isinstance(timing, EventsComponent)
        self.timing, self.model = timing, timing.compiled_model()
        self.model.possible[SHIFT, 0] = False  # that would be a second intercept
        self.model.possible[SHIFT, -1] &= "outlier" not in timing.kinds
        #: Over (kind of event, row).
        self.possible = self.model.possible[timing.places]
        #: Over (factor, kind of event): one where the factor jumps at such events.
        self.of_kind = np.array(
            [[EVENT_OF_FACTOR.get(own) == event for event in timing.kinds] for own in kinds], float
        )
        steps = np.array([own.mean.context.step for own in compositions])
        typical = np.exp(vars(timing.priors[timing.size])["mu"]) * steps / context.step
        self.scale_prior = LogNormal.about(
            np.median(typical[:, None] / units, axis=0), np.full(len(kinds), _JUMP_LOG_SD)
        )
        self.is_clustered = bool(self.model.switching[0])
        #: The dimensions of its variables.
        self.dims: dict[str, tuple[str, ...]] = {
            "jump_scale": ("factor",),
            "jump_rate": ("jump_kind",),
            "jump_included": ("jump_kind", "row"),
        }
        self.dims |= {"jump_disturbed": ("row",)} if self.is_clustered else {}

    def start(self, rng: np.random.Generator) -> State:
        """A random state without any jump."""
        return {
            "jump_scale": self.scale_prior.start(rng),
            "jump_rate": self.timing.start(rng)[self.timing.rate],
            "jump_included": np.zeros(self.possible.shape, np.int8),
            "jump_disturbed": np.zeros(self.possible.shape[1], np.int8),
        }

    def of_timing(self, variables: Mapping[str, Any]) -> dict[str, Any]:
        """The rates and any disturbances, under the names that `timing` gives them."""
        names = [name for name in ("rate", "disturbed") if f"jump_{name}" in variables]
        return {f"{self.timing.name}_{name}": variables[f"jump_{name}"] for name in names}

    def shock_sds(self, scale: Any, variables: Mapping[str, Any]) -> Any:
        """Over (factor, row), given the factors' ordinary `scale`. It takes arrays or tensors."""
        jumping = self.of_kind @ variables["jump_included"]
        return (1 - jumping) * scale[:, None] + jumping * variables["jump_scale"][:, None]

    def ahead(
        self, draws: Mapping[str, Array], horizon: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The sds of future shocks over (draw, factor, row); and what lasts, over (draw, factor).

        That is any outlier of the last row which turns out to be a shift. As in one series, one
        disturbance tells nothing of the size of the next.
        """
        chance, is_new = self.timing.chances_ahead(self.of_timing(draws), horizon, rng)
        jumping = self.of_kind @ (rng.random(chance.shape) < chance) > 0
        usual = np.exp(self.scale_prior.mu)[:, None]
        of_jump = np.where(is_new[:, None], usual, draws["jump_scale"][..., None])
        sds = np.where(jumping, of_jump, draws["factor_scale"][..., None])
        if len(self.timing.kinds) < 2:
            return sds, np.zeros(sds.shape[:2])
        of_outlier, of_shift = chance[..., 0].T
        lasts = rng.random(len(sds)) < of_shift / (of_outlier + of_shift)
        lasts &= draws["jump_included"][:, OUTLIER, -1] > 0
        return sds, np.outer(lasts, self.of_kind[:, OUTLIER]) * draws["factor_path"][..., -1]
