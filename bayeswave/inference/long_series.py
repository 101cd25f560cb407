"""Sampling for series so long that only a few draws fit in memory.

So few draws cannot show whether a chain has converged. The kernel's monitored
quantities are therefore recorded at every sweep, and the diagnostics are computed from those.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from bayeswave.core.checks import check_count
from bayeswave.core.floats import require_finite
from bayeswave.core.typing import Array
from bayeswave.inference.kernel import Kernel, draw_in_batches, labelled_draws, run_sweeps

# The default number of draws in each chain, for a series of ordinary length.
_USUAL_DRAWS = 500
# The memory for the draws of a long series is that of this many chains of ordinary ones.
_USUAL_CHAINS = 2
# The fewest draws over all chains. A 90% band from their quantiles holds 88% of the posterior.
_MIN_TOTAL_DRAWS = 100


def default_draws(draws: int | None, chains: int, rows: int, longest: int) -> int:
    """The number of draws in each chain: the user's `draws` if given, and otherwise a default.

    A series with more than `longest` rows gets fewer than usual, so that its draws take about as
    much memory as those of a series with `longest` rows.
    """
    check_count("chains", chains)
    if draws is not None:
        return draws
    if rows <= longest:
        return _USUAL_DRAWS
    total = max(_USUAL_CHAINS * _USUAL_DRAWS * longest // rows, _MIN_TOTAL_DRAWS)
    return min(math.ceil(total / chains), _USUAL_DRAWS)


def run_monitored_chain(
    kernel: Kernel,
    rng: np.random.Generator,
    lengths: tuple[int, int, int],
    keep: Callable[[int, xr.Dataset], None],
) -> dict[str, Array]:
    """Run one chain, and return its monitored quantities at every sweep, over (1, sweep, ...).

    Parameters
    ----------
    lengths
        The number of warm-up sweeps, the least number of sweeps after those, and the number of
        draws to keep.
    keep
        It is called for each of those evenly spaced draws, with the draw's number and a posterior
        that holds only that draw.
    """
    warm_up, min_sweeps, draws = lengths
    thin = math.ceil(min_sweeps / draws)
    state = kernel.start(rng)
    run_sweeps(kernel, state, rng, warm_up)
    batches = []
    for span, batch in draw_in_batches(kernel, state, rng, draws * thin, thin=1):
        as_one_chain = {name: batch[name][None] for name in kernel.dims}
        posterior = labelled_draws(kernel, as_one_chain, state)
        monitored = kernel.monitored_quantities(posterior)
        for name, values in monitored.items():
            require_finite(values, f"The sampler's draws of {name}")
        batches.append(monitored)
        for sweep in range(span.start, span.stop):
            if (sweep + 1) % thin == 0:
                keep(sweep // thin, posterior.isel(draw=[sweep - span.start]))
    return concatenate_by_name(batches, axis=1)


def concatenate_by_name(parts: Sequence[dict[str, Array]], axis: int) -> dict[str, Array]:
    """Concatenate the arrays of the same name in several dicts, along an axis."""
    return {name: np.concatenate([part[name] for part in parts], axis) for name in parts[0]}
