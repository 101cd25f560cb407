"""Regression of one series on the wavelet packets of others (Nason and Sapatinas).

The series to be predicted is the target, y. The series that predict it are the inputs or the
reference, x, and usually cover a longer time. The stretch over which the target was measured is the
campaign. In every method, eta is the linear predictor.

`records` reads the data. `bayes` fits the model of `model` by the sampler of `kernel`, and
`stepwise` is the paper's own method. `fit` has the answers that the two methods share.

The estimators are imported on first use. `bayeswave.wind` imports modules of this package, and the
fits here import `bayeswave.wind`, so importing the estimators at once would be circular.
"""

from importlib import import_module
from typing import Any

_MODULE_OF = {
    "PacketRegression": "bayeswave.packet_regression.estimator",
    "SectorRegression": "bayeswave.wind.sector_regression",
}

__all__ = list(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULE_OF[name]), name)
