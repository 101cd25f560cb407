"""The terms of an additive model. They add with ``+``, and `AdditiveModel` fits their sum."""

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
