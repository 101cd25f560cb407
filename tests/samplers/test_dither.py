"""Stretches without any noise must not draw a model's noise down to nothing."""

import numpy as np
import pandas as pd
from numpy.testing import assert_array_equal

import bayeswave as bw
from bayeswave.samplers.dither import dithered
from bayeswave.samplers.volatility import sd_at_knots
from tests.helpers import short_chains


def held_then_free(rng):
    """A price in steps of 0.1, which is held for a year at a time and later floats."""
    held = np.repeat(np.arange(10), 12) / 10
    return 13 + np.r_[held, 1 + rng.normal(size=120).cumsum().round(1)]


def test_only_exact_stretches_move_and_by_less_than_their_rounding(rng):
    noisy = rng.normal(size=200)
    assert_array_equal(dithered(noisy), noisy)
    y = held_then_free(rng)
    y[5] = np.nan
    moved = dithered(y) - y
    assert np.isnan(moved[5])
    assert 0 < np.nanmin(np.abs(moved[:120])) <= np.nanmax(np.abs(moved)) < 0.1
    assert np.mean(moved[120:] == 0) > 0.8


def test_the_noise_of_a_held_price_stays_near_its_rounding(rng):
    y = pd.Series(held_then_free(rng))
    y[180] += 30  # an outlier, which calls for heavy tails
    with short_chains():
        fit = bw.Decomposition(period=1, noise="changing").fit(y, seed=0, draws=300)
    assert sd_at_knots(fit.idata.posterior).min() > 1e-4
