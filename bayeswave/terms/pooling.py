"""What the terms of several series learn from each other."""

from collections.abc import Iterable

from bayeswave.samplers.metropolis import Normal
from bayeswave.terms.component import Component
from bayeswave.terms.drift import Drift
from bayeswave.terms.events import EventsComponent
from bayeswave.terms.season import Season
from bayeswave.terms.term import Sum, Term
from bayeswave.terms.wavelet import Wavelet

#: The terms that are functions of time, with coefficients that can have a mean over the series.
FUNCTIONS = (Season, Drift, Wavelet)


def poolable_priors(components: Iterable[Component]) -> dict[str, Normal]:
    """The priors that are normal on their free scale. The sampler of events cannot pool its own."""
    return {
        name: prior
        for component in components
        for name, prior in component.priors.items()
        if isinstance(prior, Normal) and not isinstance(component, EventsComponent)
    }


def lacking_a_mean(own: Sum, shared: Sum, kinds: tuple[type[Term], ...] = FUNCTIONS) -> Sum:
    """The `own` terms of these kinds that have no like among the `shared` ones.

    A shared copy of such a term is its mean over the series, and each one's own is its difference.
    """

    def kind_of(term: Term) -> tuple[object, ...]:
        return type(term), getattr(term, "period", None), getattr(term, "columns", None)

    taken = {*map(kind_of, shared), *(term.name for term in shared)}
    candidates = (term for term in own if isinstance(term, kinds))
    return Sum(tuple(term for term in candidates if not {kind_of(term), term.name} & taken))
