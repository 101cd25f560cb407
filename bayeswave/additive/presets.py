"""The terms, priors and names that `Shrinkage` and `Decomposition` share.

Both are presets: fixed choices of an additive model's terms. They have a smoothing spline, and a
noise that may be autocorrelated or change in size. Their ``pm.Model`` holds some of the terms'
variables under the names, and in the forms, that their own `priors` setting uses.
"""

from collections.abc import Mapping

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.terms import Memory, Trend, Wavelet
from bayeswave.terms.alias import Alias
from bayeswave.terms.term import Sum

#: A smoothing spline. The sd of its slope's steps is `curvature` times ``spline_most_slope_sd``.
SPLINE = Trend(smooth=True, name="spline")
#: The AR(1) part of an autocorrelated noise.
MEMORY = Memory(levels=1)
#: The typical AR(1) coefficient. Near 1 the memory would be a second trend, and absorb the jumps.
PERSISTENCE = 1 / 3
#: The time over which the spline's slope decays, in lengths of the series. It is so long that the
#: trend is a plain smoothing spline.
SLOPE_DECAY_LENGTHS = 1000
#: The prior sd of the log of the events' typical size. It is wide because an event can be a
#: thousand times the noise, as a code for a missing value is.
EVENT_SIZE_LOG_SD = 1.7
#: The name and the power under which the ``pm.Model`` holds each of these variables of the sampler.
ALIASES = {
    "intercept": Alias("first_level"),
    "spline_first_slope": Alias("first_slope"),
    "spline_curvature": Alias("curvature"),
    "events_size": Alias("slab_variance", 2),
    "sigma": Alias("noise_variance", 2),
    "memory_persistence": Alias("autocorrelation"),
    "scale_wavelet_size": Alias("noise_drift"),
}
#: A further key of `priors` that takes a distribution, with the variable of the noise it names.
NOISE_KEYS = {"noise_steps": "scale_wavelet_detail_slab"}
#: Further keys of `priors` that take a distribution, with the variables of the events they name.
EVENT_KEYS = {"sparsity": "events_rate", "included": "events_included", "slab": "events_slab"}

# The keys of `priors` that take a number for the noise, with the additive model's key for each.
_NOISE_NUMBER_KEYS = {
    "noise_scale": "sigma",
    "noise_drift": "scale_wavelet_size",
    "noise_rows": "sigma_rows",
}
# A wavelet of the log volatility spans at least this many rows, which estimate an sd to a fifth.
_MIN_ROWS_PER_WAVELET = 12
# With this many levels, the finest wavelets of the log volatility span a sixteenth of the series.
_MAX_SCALE_LEVELS = 5


def changing_scale(rows: int) -> Sum:
    """Return the `scale` terms for a noise whose sd changes over a series of this length."""
    levels = np.clip((rows // _MIN_ROWS_PER_WAVELET).bit_length(), 1, _MAX_SCALE_LEVELS)
    return Sum.of(Wavelet(levels=int(levels)))


def noise_numbers(priors: Mapping[str, float]) -> dict[str, float]:
    """Translate a preset's numbers for the noise into the additive model's keys."""
    return {
        additive_key: priors[preset_key]
        for preset_key, additive_key in _NOISE_NUMBER_KEYS.items()
        if preset_key in priors
    }


def noise_sd_and_autocorrelation(
    variables: Mapping[str, Array], white_sd: Array
) -> tuple[Array, Array]:
    """Return the stationary sd and the lag-one autocorrelation of white noise plus `MEMORY`.

    Both are by draw. With the AR(1) coefficient phi, the memory has the variance
    v = memory_sd^2 / (1 - phi^2). The sum has the variance v + white_sd^2, and the lag-one
    autocovariance phi v.
    """
    persistence = variables["memory_persistence"]
    memory_variance = variables["memory_sd"] ** 2 / (1 - persistence**2)
    variance = memory_variance + white_sd**2
    return np.sqrt(variance), persistence * memory_variance / variance
