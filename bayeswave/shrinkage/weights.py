"""The weights of a shrinkage's members under one model of the noise.

The wavelets are weighed by Stein's unbiased estimate of risk (`inference.weighing.stein_weights`),
and each wavelet's shifts share its weight equally. The spline's weight then comes from
cross-validation against their average.

Neither rule of `inference.weighing` serves for the spline. Stein's estimate needs a common noise
sd, and the spline and the wavelets may disagree about how much is noise. It also assumes normal
noise, and so does not penalise a fit that chases outliers. Log scores would compare whole
likelihoods, whereas these members are stacked as estimates of one curve.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from bayeswave.core.sampling import Sampling
from bayeswave.core.threads import in_threads
from bayeswave.core.typing import Array
from bayeswave.inference.engines import sample
from bayeswave.inference.weighing import stein_weights
from bayeswave.shrinkage.averaging import (
    SPLINE,
    MemberDigest,
    ShrinkageMembers,
    first_of_each_group,
    group_means,
    group_numbers,
)
from bayeswave.shrinkage.packets import PACKETS
from bayeswave.wavelets.interval import cycle_spinning_shifts
from bayeswave.wavelets.thresholds import robust_sd

# Cross-validation has at most this many folds, and each holds out at most one row in this many.
_MAX_FOLDS = 8
# Only as many folds are fitted as it takes to hold out about this many rows.
_ENOUGH_HELD_OUT = 1000
# A fold needs only a posterior mean, so its chain is short.
_FOLD_SAMPLING = Sampling(
    seed=0, draws=80, tune=30, chains=1, cores=1, engine="direct", progress=False
)
# Huber's loss becomes linear at this many robust sds of the errors.
_HUBER_SDS = 1.5
# A smaller weight for the spline is set to zero. A fold fits only one shift of each wavelet, so a
# minor share of the spline gains only what averaging over the shifts would.
_MIN_SPLINE_SHARE = 0.5
# Folds share their training rows, so with this many rows a standard error is half its true size.
_FEW_ROWS = 100
# With more rows than this the best share is well determined, and the preference for the spline
# fades. Held-out rows favour the spline, since a gap harms a wavelet more.
_MANY_ROWS = 200


def member_weights(
    members: ShrinkageMembers, settings: list[dict[str, Any]], digests: list[MemberDigest]
) -> Array:
    """The weight of each member in `settings`, where any spline comes last. They add up to 1."""
    has_spline = settings[-1]["wavelet"] == SPLINE
    if has_spline:
        settings, digests = settings[:-1], digests[:-1]
    groups = group_numbers(settings)
    # A wavelet that misses some of the signal counts that as noise. So all are measured against the
    # smallest noise that any of them found.
    precisions = group_means(groups, [digest.noise_precision for digest in digests])
    precision = precisions[np.argmax(np.log(precisions).mean(axis=1))]
    by_wavelet = _wavelet_weights(members, settings, digests, precision)
    weights = (by_wavelet / np.bincount(groups))[groups]
    if not has_spline:
        return weights

    names = [member["wavelet"] for member in first_of_each_group(settings)]
    competing = by_wavelet.copy()
    held_out_count = min(len(members.rows.seen) // _MAX_FOLDS, _ENOUGH_HELD_OUT)
    if PACKETS in names and not members.includes_packets(held_out_count):
        # Packets would be too slow with the held-out rows as gaps, so they keep their weight.
        competing[names.index(PACKETS)] = 0.0
    if not competing.any():
        return np.r_[weights, 0.0]
    share = _cross_validated_share(members, names, competing, precision)
    given_up = share * weights * (competing[groups] > 0)
    return np.r_[weights - given_up, given_up.sum()]


def _wavelet_weights(
    members: ShrinkageMembers,
    settings: list[dict[str, Any]],
    digests: list[MemberDigest],
    precision: Array,
) -> Array:
    """Stein's weights for each wavelet's average over its shifts, given the rows' `precision`."""
    rows = members.rows
    groups = group_numbers(settings)
    residuals = group_means(
        groups, [rows.values - digest.mean[rows.observed_places] for digest in digests]
    )
    # Each band of a best basis was chosen from the data, which counts as one more parameter.
    effective_parameters = [
        digest.variance @ digest.noise_precision + len(member.get("edges", ()))
        for digest, member in zip(digests, settings, strict=True)
    ]
    return stein_weights(residuals * np.sqrt(precision), group_means(groups, effective_parameters))


def _cross_validated_share(
    members: ShrinkageMembers, wavelets: list[str], weights: Array, precision: Array
) -> float:
    """The spline's share in a mixture with the average of `wavelets` that has these `weights`."""
    used = np.flatnonzero(weights)
    held_out, errors = _held_out_errors(members, [*(wavelets[i] for i in used), SPLINE])
    wavelet_errors = weights[used] @ errors[:-1] / weights.sum()
    spline_errors = errors[-1]
    if members.rows.noise_kind == "changing":
        wavelet_errors *= np.sqrt(precision[held_out])
        spline_errors *= np.sqrt(precision[held_out])
    return _spline_share(wavelet_errors, spline_errors)


def _held_out_errors(members: ShrinkageMembers, wavelets: list[str]) -> tuple[Array, Array]:
    """Cross-validate each of `wavelets`, at a different shift in each fold.

    Returns a mask of the observed rows that were held out, and the errors over (wavelet, such row).
    """
    rows = members.rows
    count = len(rows.seen)
    block_size = max(_MAX_FOLDS, count // _ENOUGH_HELD_OUT)
    # Each fold takes one row from each block, at a random position so that no season lines up.
    blocks = np.tile(np.arange(block_size), (count // block_size + 1, 1))
    fold_of_row = np.random.default_rng(0).permuted(blocks, axis=1).ravel()[:count]
    folds = int(np.clip(round(_ENOUGH_HELD_OUT * block_size / count), 1, _MAX_FOLDS))
    shifts = cycle_spinning_shifts(folds, len(rows.sites.places))
    errors = np.tile(rows.values, (len(wavelets), 1))

    def subtract_predictions(fold: int) -> None:
        in_fold = fold_of_row == fold
        y = rows.y.copy()
        y[rows.seen[in_fold]] = np.nan
        training = replace(members, rows=replace(rows, y=y))
        for i, wavelet in enumerate(wavelets):
            kernel = training.kernel_of(wavelet, shifts[fold])
            mean, _ = kernel.mean_and_deviations(sample(kernel, _FOLD_SAMPLING, "Validating"), 1)
            errors[i, in_fold] -= mean[rows.observed_places[in_fold]]

    in_threads(subtract_predictions, range(folds), members.cores)
    held_out = fold_of_row < folds
    return held_out, errors[:, held_out]


def _spline_share(wavelet_errors: Array, spline_errors: Array) -> float:
    """The spline's weight, in tenths, that minimises Huber's loss at the held-out rows.

    No fit predicts a held-out spike, so under squared loss that row alone would decide. As in the
    one-standard-error rule, the spline gets all the weight if its loss is close to the least.
    """
    shares = np.linspace(0, 1, 11)[:, None]
    error_sd = max(robust_sd(wavelet_errors), 1e-9 * np.abs(wavelet_errors).max(), 1e-300)
    mixed_errors = (1 - shares) * wavelet_errors + shares * spline_errors
    losses = special.huber(_HUBER_SDS, mixed_errors / error_sd)
    best = int(np.argmin(losses.sum(axis=1)))

    excess = losses[-1] - losses[best]
    count = len(excess)
    allowed_standard_errors = (1 + _FEW_ROWS / count) * min(_MANY_ROWS / count, 1)
    if excess.mean() <= allowed_standard_errors * excess.std() / np.sqrt(count):
        return 1.0
    best_share = best / 10
    return best_share if best_share >= _MIN_SPLINE_SHARE else 0.0
