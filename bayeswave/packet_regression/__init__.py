"""Predicting one series from the wavelet packets of others (Nason and Sapatinas).

The estimators are imported on first use. `bayeswave.wind` builds on modules of this package, and
importing one of those must not start the import of a fit that needs the wind's answers.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "PacketRegression": "bayeswave.packet_regression.estimator",
    "SectorRegression": "bayeswave.wind.sector_regression",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
