"""The average for a long series: fewer members, whose draws become signals as they are made."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayeswave.core.sampling import Sampling
from bayeswave.core.typing import Array
from bayeswave.inference.diagnostics import Convergence, measure
from bayeswave.inference.long_series import joined, watched_chain
from bayeswave.inference.mixture import Mixture, purpose_of, with_progress
from bayeswave.shrinkage.averaging import Digest, Members, group_numbers

#: Beyond so many rows, a thousand draws of the model's variables would not fit in 2 GB.
LONGEST_ORDINARY = 50_000
_SHIFTS = 4
# (tune, sweeps, draws) of a wavelet's screen. Its weight sums over all rows, so few draws tell it.
_SCREEN = (30, 20, 10)
# A wavelet with less weight would cost as much as any other, and change little.
_LEAST_WEIGHT = 0.15
# Enough to judge one chain's R-hat, and to give it a mean and a spread.
_SWEEPS, _LEAST_DRAWS = 200, 4
# Each member at work holds about 300 bytes a row.
_MOST_THREADS = 2


def sample_long(members: Members, sampling: Sampling) -> tuple[Mixture, list[Digest]]:
    """As `Average.sample`. The mixture holds only the last draw of its heaviest member."""
    settings = members.settings(spline=False, shifts=_SHIFTS)
    groups, threads = group_numbers(settings), min(sampling.cores, _MOST_THREADS)
    how, weights = replace(sampling, cores=threads), np.ones(1)
    if groups.max() > 0:
        firsts = [settings[i] for i in np.unique(groups, return_index=True)[1]]
        rngs = [sampling.rng(f"screen {purpose_of(member)}") for member in firsts]

        def screen(i: int) -> Digest:
            digest = _run(members, firsts[i], rngs[i], _SCREEN)[0]
            return digest._replace(deviations=np.zeros(0))

        weights = members.weigh(firsts, with_progress(screen, range(len(firsts)), how, "Weighing"))
        weights = np.where(weights < _LEAST_WEIGHT, 0, weights)
    weights = (weights / weights.sum() / np.bincount(groups))[groups]
    settings, weights = [settings[i] for i in np.flatnonzero(weights)], weights[weights > 0]

    def run(i: int) -> tuple[Digest, Convergence, xr.Dataset | None]:
        draws = max(math.ceil(weights[i] * sampling.total), _LEAST_DRAWS)
        rng, sweeps = (
            sampling.rng(purpose_of(settings[i])),
            _SWEEPS * max(_SHIFTS // len(weights), 1),
        )
        digest, checks, last = _run(members, settings[i], rng, (sampling.tune, sweeps, draws))
        digest = digest._replace(variance=np.zeros(0), precision=np.zeros(0))
        return digest, checks, last if i == np.argmax(weights) else None

    digests, checks, lasts = zip(
        *with_progress(run, range(len(settings)), how, "Shrinking"), strict=True
    )
    last = lasts[int(np.argmax(weights))]
    return Mixture(settings, weights, list(checks), [1] * len(settings), last), list(digests)


def _run(
    members: Members,
    member: dict[str, Any],
    rng: np.random.Generator,
    lengths: tuple[int, int, int],
) -> tuple[Digest, Convergence, xr.Dataset]:
    kernel, count, places = members.kernel_of(**member), lengths[2], len(members.rows.sites.places)
    deviations: Array = np.empty((count, places), members.precision)
    first = np.empty(places)
    noise: list[dict[str, Array]] = []
    last: list[xr.Dataset] = []

    def keep(draw: int, posterior: xr.Dataset) -> None:
        signal: Array = kernel.mean_and_deviations(posterior, 0)[0]
        if draw == 0:
            first[:] = signal
        deviations[draw], last[:] = signal - first, [posterior]
        noise.append(kernel.noise_draws(posterior))

    checks = measure(watched_chain(kernel, rng, lengths, keep))
    offset = deviations.mean(axis=0, dtype=float)
    deviations -= offset.astype(deviations.dtype)
    if members.rows.family != "poisson":  # about their own mean, a few draws scatter too little
        deviations *= math.sqrt(count / (count - 1))
    digest = members.digest(first + offset, deviations, joined(noise, axis=1))
    return digest, checks, last[0]
