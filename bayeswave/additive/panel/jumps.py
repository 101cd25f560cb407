"""Jumps of the factors: events that strike several series at once, such as a strike or a lockdown.

Without them a normal factor would absorb such an event, because one large common shock is more
probable than a separate event in every series. The factor's scale would grow to suit it, and widen
every interval. So the factors' shocks are a mixture of two normals:

    shock[k, t] ~ Normal(0, jump_scale[k])  if an event of factor k's kind is included at row t,
    shock[k, t] ~ Normal(0, scale[k])       otherwise.

An outlier is a jump of all the noise factors, and a shift is a jump of all the level factors. With
several factors of a kind, each event can have its own pattern over the series. The events' rates,
and any clustering in time, have the same prior as in a single series.

At the last row an outlier cannot be told from a shift. An event there is recorded as an outlier,
and a forecast draws whether it lasts.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayeswave.additive.composition import Composition
from bayeswave.core.typing import Array, State
from bayeswave.samplers.event_prior import OUTLIER, SHIFT
from bayeswave.samplers.priors import LogNormal
from bayeswave.terms import Events
from bayeswave.terms.events import EventsComponent

# The kind of event at which each kind of factor jumps. Other kinds of factor never do.
_EVENT_OF_FACTOR = {"noise": "outlier", "level": "shift"}
# The prior sd of the log of a jump's scale. A lockdown can be ten times a typical event.
_JUMP_LOG_SD = 1.0


def jump_kinds(term: Events) -> list[str]:
    """The term's kinds of event that the factors can have too: outliers and shifts."""
    return [kind for kind in _EVENT_OF_FACTOR.values() if kind in term.kinds]


class Jumps:
    """The prior of the factors' jumps, derived from a `term` of events.

    `factor_kinds` names the kind of each factor, and `units` is over (series, factor).

    Attributes
    ----------
    timing, event_model
        The term's component, and its prior in the samplers' form. They give the prior of when
        events occur: their rates, and any disturbances, which are stretches of frequent events.
    possible
        Whether an event can occur, over (kind of event, row).
    factor_by_kind
        Over (factor, kind of event): one where the factor jumps at such events, and else zero.
    scale_prior
        The priors of the sds of each factor's jumps.
    is_clustered
        Whether there are disturbances.
    dims
        The dimensions of the jumps' variables.
    """

    def __init__(
        self,
        term: Events,
        factor_kinds: Sequence[str],
        units: Array,
        compositions: Sequence[Composition],
    ) -> None:
        context = compositions[0].mean.context
        timing = replace(term, kinds=jump_kinds(term))._component(context)
        assert isinstance(timing, EventsComponent)
        self.timing = timing
        self.event_model = timing.compiled_model()
        self.is_clustered = bool(self.event_model.switching[0])

        possible = self.event_model.possible
        possible[SHIFT, 0] = False  # that would be a second intercept
        if "outlier" in timing.kinds:
            possible[SHIFT, -1] = False  # an event in the last row counts as an outlier
        self.possible = possible[timing.kind_positions]

        self.factor_by_kind = np.zeros((len(factor_kinds), len(timing.kinds)))
        for factor, kind in enumerate(factor_kinds):
            self.factor_by_kind[factor] = [_EVENT_OF_FACTOR.get(kind) == k for k in timing.kinds]

        # The prior median makes a jump as large as an event of the median series' own.
        steps = np.array([composition.mean.context.step for composition in compositions])
        size_prior: Any = timing.priors[timing.size]
        event_sizes = np.exp(size_prior.mu) * steps / context.step
        medians = np.median(event_sizes[:, None] / units, axis=0)
        self.scale_prior = LogNormal.about(medians, np.full(len(factor_kinds), _JUMP_LOG_SD))

        self.dims: dict[str, tuple[str, ...]] = {
            "jump_scale": ("factor",),
            "jump_rate": ("jump_kind",),
            "jump_included": ("jump_kind", "row"),
        }
        if self.is_clustered:
            self.dims["jump_disturbed"] = ("row",)

    def start(self, rng: np.random.Generator) -> State:
        """A random starting state without any jump."""
        return {
            "jump_scale": self.scale_prior.start(rng),
            "jump_rate": self.timing.start(rng)[self.timing.rate],
            "jump_included": np.zeros(self.possible.shape, np.int8),
            "jump_disturbed": np.zeros(self.possible.shape[1], np.int8),
        }

    def shock_sds(self, scale: Any, variables: Mapping[str, Any]) -> Any:
        """The sd of each shock over (factor, row), as an array or a tensor.

        `scale` holds the sds of the factors' ordinary shocks, and `variables` those of the jumps.
        """
        is_jump = self.factor_by_kind @ variables["jump_included"]
        return (1 - is_jump) * scale[:, None] + is_jump * variables["jump_scale"][:, None]

    def ahead(
        self, draws: Mapping[str, Array], horizon: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Simulate where the factors jump in the future.

        Returns the sds of the future shocks, over (draw, factor, future row), and the
        `_lasting_shift` that every future row gets, over (draw, factor).
        """
        chance, in_new_disturbance = self.timing.future_probabilities(
            self._timing_variables(draws), horizon, rng
        )
        has_event = rng.random(chance.shape) < chance
        is_jump = self.factor_by_kind @ has_event > 0
        # As in a single series, a past disturbance says nothing about the size of the next one.
        prior_median = np.exp(self.scale_prior.mu)[:, None]
        learned = draws["jump_scale"][..., None]
        jump_sds = np.where(in_new_disturbance[:, None], prior_median, learned)
        sds = np.where(is_jump, jump_sds, draws["factor_scale"][..., None])
        return sds, self._lasting_shift(draws, chance[..., 0], rng)

    def _lasting_shift(
        self, draws: Mapping[str, Array], next_chance: Array, rng: np.random.Generator
    ) -> Array:
        """Draw whether an outlier in the last row is really a shift, and return it where it is.

        The odds are those of the two kinds of event at the next row, whose chances are in
        `next_chance` over (draw, kind). The result is over (draw, factor).
        """
        if len(self.timing.kinds) < 2:
            return np.zeros(draws["factor_scale"].shape)
        outlier_chance, shift_chance = next_chance.T
        lasts = rng.random(len(next_chance)) < shift_chance / (outlier_chance + shift_chance)
        lasts &= draws["jump_included"][:, OUTLIER, -1] > 0
        is_noise_factor = self.factor_by_kind[:, OUTLIER]
        return np.asarray(np.outer(lasts, is_noise_factor) * draws["factor_path"][..., -1])

    def _timing_variables(self, variables: Mapping[str, Any]) -> dict[str, Any]:
        """The rates and any disturbances, under the names that `timing` gives them."""
        names = [name for name in ("rate", "disturbed") if f"jump_{name}" in variables]
        return {f"{self.timing.name}_{name}": variables[f"jump_{name}"] for name in names}
