"""The examples of Moura, Morettin, Toloi and Chiann (2012, section 5)."""

import numpy as np
import pandas as pd

from bayeswave.core.checks import check_count, check_number
from bayeswave.core.sampling import Seed, resolve_seed


def transfer(
    example: int = 1, length: int = 2048, *, seed: Seed = None
) -> tuple[pd.Series, pd.Series, pd.DataFrame]:
    """One of the examples 5.1 to 5.3 of Moura et al.

    Parameters
    ----------
    example
        1 is smooth (the paper uses db6), 2 has jumps in a curve (db4), and 3 has steps (haar).
    length
        How many rows.
    seed
        Fixes the random numbers.

    Returns
    -------
    x, y : pandas.Series
        The input, and the output with unit noise.
    truth : pandas.DataFrame
        The coefficients, over (time, term).

    Examples
    --------
    >>> x, y, truth = bw.simulate.transfer(1, seed=0)
    >>> list(truth)
    ['ar1', 'ar2', 'x.lag0']
    """
    check_count("example", example)
    check_number("example", example, at_most=3)
    check_count("length", length)
    u, pi = np.arange(1, length + 1) / length, np.pi
    if example == 1:
        ar, gain = [-0.5 * np.sin(2 * pi * u), -0.4 * np.cos(2 * pi * u + pi / 4)], 0.9
    elif example == 2:
        inner, outer = 3 - np.cos(4 * pi * u + pi / 2), 1.5 - np.cos(4 * pi * u + pi)
        ar, gain = [-0.8 * np.cos(np.where((u > 0.25) & (u <= 0.75), inner, outer))], 9.0
    else:
        ar = [np.where(np.ceil(4 * u) % 2 == 1, 0.6, -0.5)]
    weight = np.where(u <= 0.5, 2.0, -2.0) if example == 3 else gain * np.cos(2 * pi * u + pi)
    shocks = np.random.default_rng(resolve_seed(seed)).standard_normal((2, length))
    x, y = np.zeros((2, length + 2))
    for t in range(length):
        x[t + 2] = (1.69 if u[t] <= 0.6 else 0.3) * x[t + 1] - 0.81 * x[t] + shocks[0, t]
        past = sum(values[t] * y[t + 1 - i] for i, values in enumerate(ar))
        y[t + 2] = past + weight[t] * x[t + 2] + shocks[1, t]
    truth = pd.DataFrame({**{f"ar{i}": v for i, v in enumerate(ar, 1)}, "x.lag0": weight})
    return pd.Series(x[2:], name="x"), pd.Series(y[2:], name="y"), truth
