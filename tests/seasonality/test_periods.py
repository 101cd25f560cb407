import numpy as np
import pytest
from scipy import signal, stats

from bayeswave.seasonality.spectral_lines import SpectralLines, distinct_harmonics
from tests.helpers import FALSE_ALARM


@pytest.mark.parametrize("period", [2, 4, 7, 12, 29.53])
def test_a_season_of_any_shape_is_found_on_a_trend(rng, period):
    time = np.arange(600)
    y = 6 * (time / period % 1 < 0.3) + rng.normal(size=600).cumsum() / 4 + rng.normal(size=600)
    y[rng.integers(600, size=20)] = np.nan
    assert SpectralLines(y).periods() == (pytest.approx(period, rel=2e-3),)


def test_two_seasons_are_found(rng):
    time = np.arange(3000)
    y = np.sin(2 * np.pi * time / 24) + (time % 168 > 120) / 2 + rng.normal(size=3000) / 2
    assert SpectralLines(y).periods() == (24, 168)


@pytest.mark.parametrize("memory", [[1], [1, -0.8], [1, -1]])
def test_noise_has_no_season(rng, memory):
    found = [
        SpectralLines(signal.lfilter([1], memory, rng.normal(size=200))).periods()
        for _ in range(100)
    ]
    assert sum(map(bool, found)) <= stats.binom.isf(FALSE_ALARM, 100, 0.005)


def test_a_longer_period_leaves_a_shorter_its_harmonics():
    assert distinct_harmonics(168, [24])[:8].tolist() == [1, 2, 3, 4, 5, 6, 8, 9]
    assert 52 not in distinct_harmonics(365.25, [7])
