"""Every estimator, with data for it at any length."""

from typing import Any

import numpy as np
import pywt

import bayeswave as bw


def true_signal(name: str, rows: int) -> np.ndarray:
    """What lies under the unit noise in the problem of `Shrinkage` or of `Decomposition`."""
    if name == "Shrinkage":
        return 7 * pywt.data.demo_signal("Doppler", rows)
    return 5 * np.sin(np.arange(rows) / 80) + 3 * np.sin(np.arange(rows) / 2)


def problem(name: str, rows: int, **settings: Any) -> tuple[Any, tuple[Any, ...]]:
    """The estimator and the arguments of its `fit`. The airports' wind repeats if it runs out."""
    rng, wind = np.random.default_rng(0), bw.datasets.nyc_wind()
    speeds = np.resize(wind.filter(like="speed"), (rows, 3))
    regression = speeds[:, 2], speeds[:, 1], np.resize(wind.LGA_direction, rows)
    time = np.arange(rows)
    data = {
        "PacketRegression": regression,
        "SectorRegression": regression,
        "Shrinkage": (true_signal("Shrinkage", rows) + rng.normal(size=rows),),
        "Decomposition": (true_signal("Decomposition", rows) + rng.normal(size=rows),),
        "TimeVaryingTransfer": bw.simulate.transfer(2, rows, seed=0)[:2],
        "LocalSpectrum": (rng.normal(size=(rows, 3)) * (1 + time[:, None] / rows),),
        "DynamicClassifier": (speeds, time // 128 % 3),
        "Imputer": (np.where(rng.random((rows, 3)) < 0.1, np.nan, speeds),),
        "Forecaster": (speeds[:, 0],),
    }
    return getattr(bw, name)(**settings), data[name]
