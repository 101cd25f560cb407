"""Which priors and terms can be pooled when several series are fitted together."""

from collections.abc import Iterable

from bayeswave.samplers.priors import Normal
from bayeswave.terms.component import Component
from bayeswave.terms.drift import Drift
from bayeswave.terms.events import EventsComponent
from bayeswave.terms.season import Season
from bayeswave.terms.term import Sum, Term
from bayeswave.terms.wavelet import Wavelet

#: The terms that are regressions on functions of time, so they can have a mean over the series.
FUNCTIONS_OF_TIME = (Season, Drift, Wavelet)


def poolable_priors(components: Iterable[Component]) -> dict[str, Normal]:
    """Return, by variable, the priors that are normal on the unconstrained scale.

    The priors of events are left out, because their sampler cannot pool them.
    """
    return {
        name: prior
        for component in components
        for name, prior in component.priors.items()
        if isinstance(prior, Normal) and not isinstance(component, EventsComponent)
    }


def without_shared_counterpart(
    separate: Sum, shared: Sum, kinds: tuple[type[Term], ...] = FUNCTIONS_OF_TIME
) -> Sum:
    """Return the per-series terms of these kinds that have no counterpart among the shared terms.

    Each series has its own copy of the `separate` terms. A counterpart has the same name, or the
    same class, period and columns. A shared copy of a term that is returned can serve as its mean
    over the series, and each series' copy is then its deviation from that mean.
    """
    shared_signatures = {_signature(term) for term in shared}
    shared_names = {term.name for term in shared}
    lacking = []
    for term in separate:
        has_counterpart = _signature(term) in shared_signatures or term.name in shared_names
        if isinstance(term, kinds) and not has_counterpart:
            lacking.append(term)
    return Sum(tuple(lacking))


def _signature(term: Term) -> tuple[object, ...]:
    """Return the class, period and columns. Terms that agree in these model the same thing."""
    return type(term), getattr(term, "period", None), getattr(term, "columns", None)
