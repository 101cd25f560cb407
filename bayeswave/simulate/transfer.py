"""The time-varying transfer functions of Moura, Morettin, Toloi and Chiann (2012, section 5).

At the rescaled time u = t / length, the output y and the input x follow

    y[t] = sum_i ar_i(u) y[t - i] + gain(u) x[t] + e[t],
    x[t] = a(u) x[t - 1] - 0.81 x[t - 2] + v[t],

where e and v are standard normal, and a(u) is 1.69 up to u = 0.6 and 0.3 afterwards.
"""

import numpy as np
import pandas as pd

from bayeswave.core.checks import check_count, check_number
from bayeswave.core.sampling import Seed, resolve_seed
from bayeswave.core.typing import Array

# The recursions look back this many rows, and start from as many zeros.
_MAX_LAG = 2


def transfer(
    example: int = 1, length: int = 2048, *, seed: Seed = None
) -> tuple[pd.Series, pd.Series, pd.DataFrame]:
    """Simulate a time-varying transfer function: one of the examples 5.1 to 5.3 of Moura et al.

    Parameters
    ----------
    example
        The coefficients are smooth in example 1, smooth but for jumps in 2, and piecewise constant
        in 3. The paper fits them with the wavelets db6, db4 and haar respectively.
    length
        How many rows.
    seed
        Fixes the random numbers.

    Returns
    -------
    x, y : pandas.Series
        The input, and the output, whose noise has sd 1.
    truth : pandas.DataFrame
        The true coefficients, over (time, term).

    Examples
    --------
    >>> x, y, truth = bw.simulate.transfer(1, seed=0)
    >>> list(truth)
    ['ar1', 'ar2', 'x.lag0']
    """
    check_count("example", example)
    check_number("example", example, at_most=3)
    check_count("length", length)
    u = np.arange(1, length + 1) / length
    ar, gain = _coefficients(example, u)
    input_ar1 = np.where(u <= 0.6, 1.69, 0.3)
    rng = np.random.default_rng(resolve_seed(seed))
    input_noise, output_noise = rng.standard_normal((2, length))

    x = np.zeros(_MAX_LAG + length)
    y = np.zeros(_MAX_LAG + length)
    for row in range(length):
        t = _MAX_LAG + row
        x[t] = input_ar1[row] * x[t - 1] - 0.81 * x[t - 2] + input_noise[row]
        autoregression = sum(curve[row] * y[t - lag] for lag, curve in enumerate(ar, 1))
        y[t] = autoregression + gain[row] * x[t] + output_noise[row]

    truth = {f"ar{lag}": curve for lag, curve in enumerate(ar, 1)}
    truth["x.lag0"] = gain
    return pd.Series(x[_MAX_LAG:], name="x"), pd.Series(y[_MAX_LAG:], name="y"), pd.DataFrame(truth)


def _coefficients(example: int, u: Array) -> tuple[list[Array], Array]:
    """Return an example's autoregressive coefficients, by lag, and its gain, at the times `u`."""
    pi = np.pi
    if example == 1:
        ar = [-0.5 * np.sin(2 * pi * u), -0.4 * np.cos(2 * pi * u + pi / 4)]
        gain = 0.9 * np.cos(2 * pi * u + pi)
    elif example == 2:
        is_middle = (u > 0.25) & (u <= 0.75)
        angle = np.where(is_middle, 3 - np.cos(4 * pi * u + pi / 2), 1.5 - np.cos(4 * pi * u + pi))
        ar = [-0.8 * np.cos(angle)]
        gain = 9.0 * np.cos(2 * pi * u + pi)
    else:
        is_odd_quarter = np.ceil(4 * u) % 2 == 1
        ar = [np.where(is_odd_quarter, 0.6, -0.5)]
        gain = np.where(u <= 0.5, 2.0, -2.0)
    return ar, gain
