"""Transfer functions whose coefficients change over time (Moura, Morettin, Toloi and Chiann).

    y[t] = sum over i of ar_i(t) y[t - i] + sum over j of w_j(t) x[t - j] + intercept(t) + noise[t]

Each coefficient is a function of time in a wavelet basis. In this package a term is one regressor
with its coefficient, such as ``ar1`` or ``x.lag0``. It has nothing to do with `bw.terms`.
"""

from bayeswave.transfer.estimator import TimeVaryingTransfer

__all__ = ["TimeVaryingTransfer"]
