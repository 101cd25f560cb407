"""The forecaster of counts, and of amounts that are often zero, with a season and gaps."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import signal

from bayeswave.forecasting.intermittent import DISCOUNTS, IntermittentModel
from bayeswave.forecasting.intermittent_kernel import IntermittentKernel
from tests.calibration.ranking import Problem
from tests.calibration.simulation import prior_draws, with_gaps

ROWS, GAPS, TYPICAL_SIZE = 32, [9, 20, 21], 2.0
#: The seasonal factors on the chance and on the size.
SEASON = np.array([[0.8, 1.2], [1.3, 0.7]])


def build_kernel(y, whole, prior_error=1.0):
    """The season and the typical size usually come from the data."""
    data = IntermittentModel(y, whole, 2)
    data.seasonal_factors, data.typical_size = SEASON, TYPICAL_SIZE * prior_error
    increments = np.pad(data.increments(y, np.arange(ROWS)), ((0, 0), (1, 0)))
    data.discounted_sums = np.array(
        [signal.lfilter([1], [1, -keep], increments) for keep in DISCOUNTS]
    )
    return IntermittentKernel(data, pd.RangeIndex(ROWS))


def problems(whole, rng, prior_error):
    """The model conditions on the past, so the series is run forward from its first row."""
    template = build_kernel(with_gaps(np.ones(ROWS), GAPS), whole)
    data = template.data
    for truth in prior_draws(template, rng, observed=False):
        y, sums = np.full(ROWS, np.nan), np.zeros((4, 1))
        for t in range(ROWS):
            row = np.array([t])
            if t not in GAPS:
                y[row] = data.simulate(*data.predict(sums, row, truth), truth["shape"], rng)
            sums = DISCOUNTS[truth["discount"]] * sums + data.increments(y[row], row)
        kernel = build_kernel(y, whole, prior_error)
        yield Problem(truth, kernel, partial(derive, kernel))


def derive(kernel, variables):
    states = [
        dict(zip(variables, draw, strict=True)) for draw in zip(*variables.values(), strict=True)
    ]
    return {"log likelihood": np.array([kernel.data.log_likelihood(s).sum() for s in states])}
