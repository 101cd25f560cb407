"""The terms of an additive model. They add with ``+``, and `AdditiveModel` fits their sum.

Default priors are multiples of two units, both on the scale of the link: `spread`, the sd of the
series, and `step`, the sd of its change from row to row that no cycle explains. The module of each
term states the term's model and default priors.
"""

from bayeswave.terms.disturbances import ClusteredEvents
from bayeswave.terms.drift import Drift
from bayeswave.terms.events import Events
from bayeswave.terms.holidays import Holidays
from bayeswave.terms.linear import Linear
from bayeswave.terms.memory import Memory
from bayeswave.terms.packets import Packets
from bayeswave.terms.season import Season
from bayeswave.terms.trend import Trend
from bayeswave.terms.varying import Varying
from bayeswave.terms.wavelet import Wavelet

__all__ = [
    "ClusteredEvents",
    "Drift",
    "Events",
    "Holidays",
    "Linear",
    "Memory",
    "Packets",
    "Season",
    "Trend",
    "Varying",
    "Wavelet",
]
