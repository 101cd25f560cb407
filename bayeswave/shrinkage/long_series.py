"""Sampling the members for a series so long that their variables' draws do not fit in memory.

`Average` holds a member's whole posterior before it digests it, and so cannot serve here.
This driver uses fewer members and no spline, runs one chain of each, and turns each kept draw into
a signal as soon as it is made. The chain itself is run by `inference.long_series`.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayeswave.core.limits import check_memory
from bayeswave.core.sampling import Sampling
from bayeswave.core.typing import Array
from bayeswave.inference.averaging import Mixture, map_members, member_stream_name
from bayeswave.inference.diagnostics import Convergence, measure_convergence
from bayeswave.inference.long_series import concatenate_by_name, run_monitored_chain
from bayeswave.shrinkage.averaging import (
    MemberDigest,
    ShrinkageMembers,
    first_of_each_group,
    group_numbers,
)
from bayeswave.shrinkage.weights import member_weights

#: With more rows than this, a thousand draws of the model's variables would not fit in 2 GB.
LONGEST_ORDINARY = 50_000
# The number of shifts of each wavelet, unless the user sets it.
_DEFAULT_SHIFTS = 4
# The (warm-up sweeps, sweeps, kept draws) of a wavelet's pilot chain. Its weight depends on sums
# over all rows, so few draws determine it.
_PILOT_LENGTHS = (30, 20, 10)
# A wavelet with less weight is dropped: it would cost as much as any other, and change little.
_MIN_WEIGHT = 0.15
# A member makes at least this many sweeps, which is enough to judge one chain's R-hat.
_MIN_SWEEPS = 200
# A member keeps at least this many draws, which is enough to give it a mean and a variance.
_MIN_DRAWS = 4
# Each running member holds about 300 bytes a row, so few may run at once.
_MAX_THREADS = 2
# The floats for each row that the data, the digests and two running members hold together.
_WORKING_FLOATS = 100


class _LongMemberRun(NamedTuple):
    """The result of one member's chain. `last_draw` holds the model's variables at its end."""

    digest: MemberDigest
    convergence: Convergence
    last_draw: xr.Dataset | None


def check_fit_memory(rows: int, draws: int, is_long: bool) -> None:
    """Refuse a fit that would exceed the memory limit. A long series keeps only signal draws."""
    floats_per_row = draws + _WORKING_FLOATS if is_long else 5 * draws
    check_memory(
        floats_per_row * rows,
        f"{draws:,} draws of {rows:,} rows",
        "Lower draws, or use method='ebayes'",
    )


def sample_long(
    members: ShrinkageMembers, sampling: Sampling
) -> tuple[Mixture, list[MemberDigest]]:
    """Return the mixture and each member's digest, as `Average.sample` does.

    The mixture's posterior holds only the last draw of its heaviest member.
    """
    sampling = replace(sampling, cores=min(sampling.cores, _MAX_THREADS))
    candidates = members.settings(spline=False, shifts=_DEFAULT_SHIFTS)
    weights = _pilot_weights(members, candidates, sampling)
    settings = [candidates[i] for i in np.flatnonzero(weights)]
    weights = weights[weights > 0]
    heaviest = int(np.argmax(weights))
    # With fewer members than the usual shifts of one wavelet, each runs for longer.
    sweeps = _MIN_SWEEPS * max(_DEFAULT_SHIFTS // len(weights), 1)

    def run_member(i: int) -> _LongMemberRun:
        draws = max(math.ceil(weights[i] * sampling.total), _MIN_DRAWS)
        rng = sampling.rng(member_stream_name(settings[i]))
        run = _run_chain(members, settings[i], rng, (sampling.tune, sweeps, draws))
        # Whatever the pooling does not need is dropped, to save memory.
        digest = run.digest._replace(variance=np.zeros(0), noise_precision=np.zeros(0))
        return _LongMemberRun(digest, run.convergence, run.last_draw if i == heaviest else None)

    runs = map_members(run_member, range(len(settings)), sampling, "Shrinking")
    last_draw = runs[heaviest].last_draw
    assert last_draw is not None
    checks = [run.convergence for run in runs]
    average = Mixture(settings, weights, checks, [1] * len(settings), last_draw)
    return average, [run.digest for run in runs]


def _pilot_weights(
    members: ShrinkageMembers, settings: list[dict[str, Any]], sampling: Sampling
) -> Array:
    """Each member's weight, from a short chain of only the first shift of each wavelet."""
    firsts = first_of_each_group(settings)
    by_wavelet = np.ones(1)
    if len(firsts) > 1:
        rngs = [sampling.rng(f"screen {member_stream_name(member)}") for member in firsts]

        def run_pilot(i: int) -> MemberDigest:
            digest = _run_chain(members, firsts[i], rngs[i], _PILOT_LENGTHS).digest
            return digest._replace(deviations=np.zeros(0))

        digests = map_members(run_pilot, range(len(firsts)), sampling, "Weighing")
        by_wavelet = member_weights(members, firsts, digests)
        by_wavelet = np.where(by_wavelet < _MIN_WEIGHT, 0, by_wavelet)
    groups = group_numbers(settings)
    return (by_wavelet / by_wavelet.sum() / np.bincount(groups))[groups]


def _run_chain(
    members: ShrinkageMembers,
    member: dict[str, Any],
    rng: np.random.Generator,
    lengths: tuple[int, int, int],
) -> _LongMemberRun:
    """Run one chain of a member. `lengths` are its (warm-up sweeps, sweeps, kept draws)."""
    kernel = members.kernel_of(**member)
    _, _, draws = lengths
    places = len(members.rows.sites.places)
    # The mean is not known yet, so draws are held relative to the first, which suits float32.
    first_signal = np.empty(places)
    deviations: Array = np.empty((draws, places), members.draw_dtype)
    noise: list[dict[str, Array]] = []
    last_draw = None

    def keep(draw: int, posterior: xr.Dataset) -> None:
        nonlocal last_draw
        signal, _ = kernel.mean_and_deviations(posterior, 0)  # the mean of one draw is that draw
        if draw == 0:
            first_signal[:] = signal
        deviations[draw] = signal - first_signal
        noise.append(kernel.noise_draws(posterior))
        last_draw = posterior

    convergence = measure_convergence(run_monitored_chain(kernel, rng, lengths, keep))
    offset = deviations.mean(axis=0, dtype=float)
    deviations -= offset.astype(deviations.dtype)
    if members.rows.family != "poisson":
        # Bessel's correction: a few draws scatter too little about their own mean.
        deviations *= math.sqrt(draws / (draws - 1))
    digest = members.digest(first_signal + offset, deviations, concatenate_by_name(noise, axis=1))
    return _LongMemberRun(digest, convergence, last_draw)
