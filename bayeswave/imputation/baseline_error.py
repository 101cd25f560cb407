"""What the error of the fitted cycles does to the filled values.

In a short gap the neighbours share that error, and it cancels. In a long one it does not.
"""

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.imputation.conditioning import draw_gaps
from bayeswave.imputation.features import Design
from bayeswave.spectra.baseline import Baseline
from bayeswave.spectra.periods import Lines


def baseline_effects(design: Design, baseline: Baseline, spread: Array, filled: Array) -> Array:
    """Over (wave, gap): how far one standard error in each wave of its channel moves each gap.

    `filled` is the model's table without gaps, and `spread` is over (row, channel).
    """
    (rows, n), channel = filled.shape, design.gaps % filled.shape[1]
    waves = baseline.waves(np.arange(rows))
    effects = np.zeros((waves.shape[1], len(design.gaps)))
    taps, stops = design.taps(design.centring.whitener[None, -n:]), np.array([rows])
    for p in np.unique(channel):
        used, lines = np.flatnonzero(baseline.weights[2:, p]), Lines(filled[:, p])
        for k in used:
            # Least squares knows a wave's amplitude to twice the spectrum there over the rows.
            variance = (
                2
                * lines.background(baseline.frequencies[k // 2])
                / np.sum(~np.isnan(design.x[:, p]))
            )
            error = np.zeros((rows, n))
            error[:, p] = np.sqrt(variance) * waves[:, k] / spread[:, p]
            seen = draw_gaps(
                error, design.gaps, taps, np.zeros((1, n)), stops, np.zeros(len(channel))
            )
            effects[k, channel == p] = (error.ravel()[design.gaps] - seen)[channel == p]
    return effects
