"""What the presets of `Shrinkage` and `Decomposition` share: a spline, and a noise.

Their ``pm.Model`` holds some variables under the names and in the forms of their own `priors`.
"""

from collections.abc import Mapping

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.terms import Memory, Trend, Wavelet
from bayeswave.terms.alias import Alias
from bayeswave.terms.term import Sum

#: A smoothing spline, whose `curvature` is its share of the limit ``spline_most_slope_sd``.
SPLINE = Trend(smooth=True, name="spline")
#: The memory of a correlated noise.
MEMORY = Memory(levels=1)
#: Its typical persistence. Near 1 it would be a second trend, and would take up the jumps.
PERSISTENCE = 1 / 3
#: A slope that lasts for so many times the record leaves a plain smoothing spline.
LASTING = 1000
#: The sd of the log of an event's typical size. It may be a thousand times the noise, as a code for
#: a missing value is.
EVENT_SIZE_LOG_SD = 1.7
#: By the name of a term's variable, how the ``pm.Model`` holds it.
ALIASES = {
    "intercept": Alias("first_level"),
    "spline_first_slope": Alias("first_slope"),
    "spline_curvature": Alias("curvature"),
    "events_size": Alias("slab_variance", 2),
    "sigma": Alias("noise_variance", 2),
    "memory_persistence": Alias("autocorrelation"),
    "scale_wavelet_size": Alias("noise_drift"),
}
#: Further keys of `priors` that take a distribution, each with the variable that it stands for.
NOISE_KEYS = {"noise_steps": "scale_wavelet_detail_slab"}
EVENT_KEYS = {"sparsity": "events_rate", "included": "events_included", "slab": "events_slab"}
# The finest wavelets of the noise's size span a dozen rows, which tell an sd to within a fifth; or
# else a sixteenth of the record.
_ROWS_A_WAVELET, _SCALE_LEVELS = 12, 5


def changing_scale(rows: int) -> Sum:
    """The `scale` of a noise whose size changes over so many rows."""
    levels = np.clip((rows // _ROWS_A_WAVELET).bit_length(), 1, _SCALE_LEVELS)
    return Sum.of(Wavelet(levels=int(levels)))


def noise_numbers(priors: Mapping[str, float]) -> dict[str, float]:
    """The terms' numbers, from any of `noise_scale`, `noise_drift` and `noise_rows`."""
    keys = {"noise_scale": "sigma", "noise_drift": "scale_wavelet_size", "noise_rows": "sigma_rows"}
    return {theirs: priors[ours] for ours, theirs in keys.items() if ours in priors}


def as_one_ar1(variables: Mapping[str, Array], white_sd: Array) -> tuple[Array, Array]:
    """The sd of a white noise plus `MEMORY`, and their autocorrelation at lag one, by draw."""
    persistence = variables["memory_persistence"]
    of_memory = variables["memory_sd"] ** 2 / (1 - persistence**2)
    variance = of_memory + white_sd**2
    return np.sqrt(variance), persistence * of_memory / variance
