"""Sampling a shrinkage's members, and pooling their draws into one posterior of the signal.

The members are pooled under each model of the noise, and those results are pooled in turn.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayeswave.core.sampling import Sampling
from bayeswave.core.typing import Array
from bayeswave.inference import mixture
from bayeswave.inference.averaging import Average, Mixture
from bayeswave.inference.diagnostics import MAX_THIN
from bayeswave.inference.kernel import Edit
from bayeswave.shrinkage.averaging import MemberDigest, ShrinkageMembers, group_means, group_numbers
from bayeswave.shrinkage.long_series import sample_long
from bayeswave.shrinkage.noise_models import NoiseModel
from bayeswave.shrinkage.row_kernels import SplineKernel
from bayeswave.shrinkage.weights import member_weights

# The draws of the pilot chain from which a member's weight comes. A wavelet's weight rests on all
# its shifts, so one short chain of each is enough.
_PILOT_DRAWS = 125
# The warm-up sweeps of that chain.
_PILOT_TUNE = 40
# Kernels that observe rows are slow, so their chains run at most this many times longer when they
# have not converged, which is half the usual limit.
_MAX_ROW_THIN = 8


class PooledPosterior(NamedTuple):
    """An average of members.

    Attributes
    ----------
    average
        The members, with their weights and diagnostics.
    estimate, deviations
        The signal's mean at each place, and the deviations from it over (chain, draw, place).
    noise
        The noise's parameters over (chain, draw, ...), as in a kernel's `noise_draws`.
    """

    average: Mixture
    estimate: Array
    deviations: Array
    noise: dict[str, Array]


def pilot_average(members: ShrinkageMembers) -> Average[MemberDigest]:
    """The plan of pilot chains from which `build` picks its member. It avoids the spline."""
    return _average_of(members, members.settings(spline=False), _PILOT_DRAWS)


def sample_and_pool(
    models: list[NoiseModel], sampling: Sampling, edit: Edit | None, is_long: bool
) -> PooledPosterior:
    """Sample the members under each noise model, and mix them by the models' weights.

    The draws of the noise are those of the first model, which is the likeliest.
    """
    parts = [_sample_members(model.members, sampling, edit, is_long) for model in models]
    likeliest = parts[0]
    estimate, deviations = likeliest.estimate, likeliest.deviations
    if len(parts) > 1:
        weights = np.array([model.weight for model in models])
        estimate = np.average([part.estimate for part in parts], axis=0, weights=weights)
        model_of_draw = mixture.assign_members(weights, sampling, "noise models")
        for number, part in enumerate(parts):
            chosen = model_of_draw == number
            deviations[chosen] = part.deviations[chosen] + (part.estimate - estimate)
    average = _joint_mixture(models, [part.average for part in parts])
    return PooledPosterior(average, estimate, deviations, likeliest.noise)


def _sample_members(
    members: ShrinkageMembers, sampling: Sampling, edit: Edit | None, is_long: bool
) -> PooledPosterior:
    """Sample and pool the members under one noise model, or only the edited member."""
    if is_long:
        average, digests = sample_long(members, sampling)
    else:
        settings = members.settings() if edit is None else [edit.member]
        plan = _average_of(replace(members, cores=sampling.cores), settings, sampling.total)
        average, digests = plan.sample(sampling, edit)
    member_of_draw = mixture.assign_members(average.weights, sampling)
    noise = {
        name: mixture.mixture_draws([digest.noise[name] for digest in digests], member_of_draw)
        for name in digests[0].noise
    }
    is_rate = members.rows.family == "poisson"
    estimate, deviations = _pool_signals(average, digests, member_of_draw, is_rate)
    return PooledPosterior(average, estimate, deviations, noise)


def _average_of(
    members: ShrinkageMembers, settings: list[dict[str, Any]], total: int
) -> Average[MemberDigest]:
    """The plan for sampling and weighing these members, keeping `total` draws of each wavelet."""
    groups = group_numbers(settings)
    shifts = int(np.sum(groups == 0))

    def digest(kernel: Any, posterior: xr.Dataset) -> MemberDigest:
        count = total if isinstance(kernel, SplineKernel) else math.ceil(total / shifts)
        mean, deviations = kernel.mean_and_deviations(posterior, count)
        return members.digest(mean, deviations, kernel.noise_draws(posterior))

    return Average(
        settings,
        members.kernel_of,
        digest,
        partial(member_weights, members, settings),
        "Shrinking",
        (_PILOT_DRAWS, _PILOT_TUNE) if groups.max() > 0 else None,
        MAX_THIN if members.has_independent_coefficients else _MAX_ROW_THIN,
    )


def _pool_signals(
    average: Mixture, digests: list[MemberDigest], member_of_draw: Array, is_rate: bool
) -> tuple[Array, Array]:
    """The signal's mean, and the pooled draws' deviations from it over (chain, draw, place).

    Averaging removes the scatter between shifts from the estimate, so it should not widen the band.
    Each member's draws are therefore recentred on its wavelet's mean over shifts: by a factor for a
    rate, which must stay positive, and otherwise by a sum. The digests are changed in place.
    """
    means = [digest.mean for digest in digests]
    estimate = average.weights @ means
    groups = group_numbers(average.settings)
    centres = group_means(groups, means)
    for digest, group in zip(digests, groups, strict=True):
        if is_rate:
            digest.deviations[:] *= centres[group] / digest.mean
        digest.deviations[:] += centres[group] - estimate
    return estimate, mixture.mixture_draws(
        [digest.deviations for digest in digests], member_of_draw
    )


def _joint_mixture(models: list[NoiseModel], averages: list[Mixture]) -> Mixture:
    """Join the members under all noise models, keeping the draws of the heaviest member.

    A member under any model but the first has that model's "family" and "noise" in its settings.
    """
    settings = list(averages[0].settings)
    for model, average in zip(models[1:], averages[1:], strict=True):
        noise = {"family": model.members.rows.family, "noise": model.members.rows.noise_kind}
        settings += [member | noise for member in average.settings]
    weights = [
        model.weight * average.weights for model, average in zip(models, averages, strict=True)
    ]
    with_heaviest = int(np.argmax([np.max(of_model) for of_model in weights]))
    return replace(
        averages[with_heaviest],
        settings=settings,
        weights=np.concatenate(weights),
        checks=[checks for average in averages for checks in average.checks],
        thins=[thin for average in averages for thin in average.thins],
    )
