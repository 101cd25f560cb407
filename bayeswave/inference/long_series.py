"""Series so long that few draws fit in memory. Convergence is judged on every sweep."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from bayeswave.core.checks import check_count
from bayeswave.core.floats import require_finite
from bayeswave.core.typing import Array
from bayeswave.inference.kernel import Kernel, advance, labelled_draws, stretches

#: The default number of draws in a chain, while a series is not long.
USUAL_DRAWS = 500
# Between the quantiles of so many draws, a 90% band holds 88% of the posterior.
_LEAST_TOTAL = 100


def default_draws(draws: int | None, chains: int, rows: int, longest: int) -> int:
    """`draws` if given. Beyond the `longest` ordinary series, those that take the same memory."""
    check_count("chains", chains)
    if draws is not None or rows <= longest:
        return USUAL_DRAWS if draws is None else draws
    total = max(2 * USUAL_DRAWS * longest // rows, _LEAST_TOTAL)
    return min(-(-total // chains), USUAL_DRAWS)


def watched_chain(
    kernel: Kernel,
    rng: np.random.Generator,
    lengths: tuple[int, int, int],
    keep: Callable[[int, xr.Dataset], None],
) -> dict[str, Array]:
    """The identified quantities at every sweep of one chain, over (1, sweep, ...).

    `lengths` holds the sweeps of tuning, the least number after that, and how many of those go to
    `keep`: evenly spaced, each with its number, as a posterior of one draw.
    """
    tune, least, draws = lengths
    state, thin, watched = kernel.start(rng), -(-least // draws), []
    advance(kernel, state, rng, tune)
    for place, found in stretches(kernel, state, rng, draws * thin, 1):
        stretch = labelled_draws(kernel, {name: found[name][None] for name in kernel.dims}, state)
        watched.append(kernel.identified(stretch))
        for name, values in watched[-1].items():
            require_finite(values, f"The sampler's draws of {name}")
        for sweep in range(place.start, place.stop):
            if (sweep + 1) % thin == 0:
                keep(sweep // thin, stretch.isel(draw=[sweep - place.start]))
    return joined(watched, axis=1)


def joined(parts: Sequence[dict[str, Array]], axis: int) -> dict[str, Array]:
    """Quantities over (chain, draw, ...), one after another along an axis."""
    return {name: np.concatenate([part[name] for part in parts], axis) for name in parts[0]}
