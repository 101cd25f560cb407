"""Transfer functions whose coefficients change over time (Moura, Morettin, Toloi and Chiann)."""

from bayeswave.transfer.estimator import TimeVaryingTransfer

__all__ = ["TimeVaryingTransfer"]
