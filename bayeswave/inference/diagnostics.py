"""Convergence diagnostics, and the rule by which chains that fail them are run for longer.

The diagnostics are the rank-normalised split R-hat and the bulk effective sample size (ESS) of
Vehtari et al. (2021). ArviZ has both, but importing it takes longer than a small fit with the
direct engine.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import rankdata

from bayeswave.core.sampling import Sampling
from bayeswave.core.typing import Array

#: Chains with a larger R-hat have not converged.
MAX_R_HAT = 1.05
#: The limit for each single member of an average. It is looser, since their errors average out.
MAX_MEMBER_R_HAT = 1.3
#: Chains with fewer effective draws have not converged.
MIN_ESS = 100
#: Chains that have not converged are by default given up to this many sweeps for each draw.
MAX_THIN = 16
# Chains with fewer draws are taken to be short on purpose, and are never run for longer.
_MIN_DRAWS_TO_EXTEND = 400
# Shorter chains are too short to diagnose, and count as not converged.
_MIN_DRAWS_TO_DIAGNOSE = 8
# Twice the sweeps about halve R-hat's excess over 1. So they are enough for a chain whose excess
# is at most this multiple of the allowed one.
_NEAR_MISS_R_HAT = 1.5
# Twice the sweeps about double the ESS. So they are enough for a chain with this share of MIN_ESS.
_NEAR_MISS_ESS = 0.6
# The floor of an ESS that is used as a divisor.
_TINY_ESS = 1e-9
# The suffix of the rows of a table that are shown to the user, but cannot fail a fit.
_WITHIN_TOLERANCE = ", within tolerance"
# The (R-hat, ESS) of a quantity that has no Monte Carlo error.
_NO_ERROR = (1, np.inf)

#: The list [R-hat, ESS] of each quantity, by its name.
Convergence: TypeAlias = dict[str, list[float]]


def measure_convergence(quantities: Mapping[str, Array], tolerance: float = 0.0) -> Convergence:
    """The largest R-hat and the smallest ESS among the entries of each quantity.

    Each quantity is given as draws over (chain, draw, ...). Constant entries are left out.

    An entry may fail the limits although its sd over all chains is under `tolerance`, so that no
    answer could show the failure. Such entries are reported under a separate name, which
    `convergence_failure` ignores.
    """
    convergence = {}
    for name, draws in quantities.items():
        # The entries are over (entry, chain, draw).
        entries = np.moveaxis(draws.reshape(*draws.shape[:2], -1), 2, 0).astype(float)
        if draws.shape[1] < _MIN_DRAWS_TO_DIAGNOSE or not np.isfinite(entries).all():
            convergence[name] = [np.inf, 0.0]
            continue
        entries = entries[np.ptp(entries, axis=(1, 2)) > 0]
        if not len(entries):
            continue
        r_hats = r_hat(entries)
        sample_sizes = ess(entries)
        failing = (r_hats > MAX_R_HAT) | (sample_sizes < MIN_ESS)
        tolerated = failing & (entries.std(axis=(1, 2)) < tolerance)
        for label, chosen in ((name, ~tolerated), (name + _WITHIN_TOLERANCE, tolerated)):
            if chosen.any():
                convergence[label] = [
                    float(r_hats[chosen].max()),
                    float(sample_sizes[chosen].min()),
                ]
    return convergence


def convergence_table(
    convergence: Convergence, columns: Sequence[str] = ("r_hat", "ess")
) -> pd.DataFrame:
    """The table that ``fit.diagnostics()`` returns, with a row for each quantity."""
    values = np.reshape(list(convergence.values()), (-1, len(columns)))
    return pd.DataFrame(values, index=list(convergence), columns=columns)


def diagnose(quantities: Mapping[str, Array], tolerance: float = 0.0) -> pd.DataFrame:
    """The result of `measure_convergence`, as a table."""
    return convergence_table(measure_convergence(quantities, tolerance))


def pooled_diagnostics(checks: Sequence[Convergence], weights: Array) -> pd.DataFrame:
    """The table of diagnostics of a weighted average, from those of its members in `checks`.

    The members' Monte Carlo errors are independent, so they partly cancel:

        r_hat = sqrt(sum(weight * r_hat^2)),    ess = 1 / sum(weight^2 / ess).

    The column `member_r_hat` holds the largest R-hat of any one member. A member that does not
    report a quantity adds no error to it.
    """
    names = dict.fromkeys(name for member in checks for name in member)
    convergence = {}
    for name in names:
        r_hats, sample_sizes = np.array([member.get(name, _NO_ERROR) for member in checks]).T
        # The sum is zero if only members without weight report the quantity.
        with np.errstate(divide="ignore"):
            pooled_ess = 1 / np.sum(weights**2 / np.maximum(sample_sizes, _TINY_ESS))
        convergence[name] = [np.sqrt(weights @ r_hats**2), pooled_ess, r_hats.max()]
    return convergence_table(convergence, ("r_hat", "ess", "member_r_hat"))


def share_of_pooled_limits(member: Convergence, weight: float) -> float:
    """The largest share that one member uses up of any limit on the `pooled_diagnostics`.

    A member that breaks `MAX_MEMBER_R_HAT` uses all of that limit.
    """
    r_hats, sample_sizes = np.array([_NO_ERROR, *member.values()]).T
    r_hat_share = weight * (r_hats.max() ** 2 - 1) / (MAX_R_HAT**2 - 1)
    ess_share = weight**2 * MIN_ESS / max(sample_sizes.min(), _TINY_ESS)
    member_share = 1.0 if r_hats.max() > MAX_MEMBER_R_HAT else 0.0
    return max(r_hat_share, ess_share, member_share)


def convergence_failure(table: pd.DataFrame) -> str | None:
    """A phrase that names the first limit that a table of diagnostics breaks, or None."""
    table = _without_tolerated_rows(table)
    if table.empty:
        return None
    largest = table["r_hat"].max()
    if largest > MAX_R_HAT:
        return f"R-hat of {table['r_hat'].idxmax()} is {largest:.3f}, above {MAX_R_HAT}"
    if "member_r_hat" in table:
        largest = table["member_r_hat"].max()
        if largest > MAX_MEMBER_R_HAT:
            name = table["member_r_hat"].idxmax()
            return f"one member's R-hat of {name} is {largest:.3f}, above {MAX_MEMBER_R_HAT}"
    fewest = table["ess"].min()
    if fewest < MIN_ESS:
        return f"{table['ess'].idxmin()} has {fewest:.0f} effective draws, below {MIN_ESS}"
    return None


def longer_sampling(
    sampling: Sampling, table: pd.DataFrame, most_thin: int = MAX_THIN
) -> Sampling | None:
    """The settings with which to continue chains whose diagnostics in `table` have failed.

    The number of draws stays the same. The sweeps for each draw are doubled after a near miss, and
    otherwise quadrupled, up to `most_thin`. The result is None if they are at that limit already,
    or if the user asked for short chains.
    """
    table = _without_tolerated_rows(table)
    is_near_miss = (
        table["r_hat"].max() - 1 <= _NEAR_MISS_R_HAT * (MAX_R_HAT - 1)
        and table["ess"].min() >= _NEAR_MISS_ESS * MIN_ESS
    )
    factor = 2 if is_near_miss else 4
    thin = min(sampling.thin * factor, most_thin)
    if sampling.draws < _MIN_DRAWS_TO_EXTEND or thin <= sampling.thin:
        return None
    return replace(sampling, thin=thin)


def _without_tolerated_rows(table: pd.DataFrame) -> pd.DataFrame:
    return table.loc[[name for name in table.index if not name.endswith(_WITHIN_TOLERANCE)]]


def r_hat(draws: Array) -> Array:
    """The larger of the bulk and the folded R-hat, for draws over (quantity, chain, draw).

    The bulk R-hat compares the chains' locations. The folded one, of the distances from the
    median, compares their scales.
    """
    halves = _split_chains(draws)
    folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    return np.fmax(_classic_r_hat(_rank_normalise(halves)), _classic_r_hat(_rank_normalise(folded)))


def ess(draws: Array) -> Array:
    """The bulk effective sample size, for draws over (quantity, chain, draw).

    It is the number of draws divided by the integrated autocorrelation time, which is estimated by
    Geyer's initial monotone sequence.
    """
    scores = _rank_normalise(_split_chains(draws))
    _, chains, n = scores.shape
    spectrum = np.fft.rfft(scores - scores.mean(axis=2, keepdims=True), 2 * n)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[:, :, :n].mean(axis=1) / n
    within_variance = covariance[:, :1] * n / (n - 1)
    total_variance = covariance[:, :1] + scores.mean(axis=2).var(axis=1, ddof=1, keepdims=True)
    divisor = np.where(total_variance > 0, total_variance, 1)
    correlation = 1 - (within_variance - covariance) / divisor
    correlation[:, 0] = 1
    # For a reversible chain, the sums over pairs of neighbouring lags are positive and decrease.
    pair_sums = correlation[:, : n - n % 2].reshape(len(scores), -1, 2).sum(axis=2)
    monotone_sums = np.maximum(np.minimum.accumulate(pair_sums, axis=1), 0)
    autocorrelation_time = 2 * monotone_sums.sum(axis=1) - 1
    return chains * n / np.maximum(autocorrelation_time, 1 / np.log10(chains * n))


def _split_chains(draws: Array) -> Array:
    """Make each half of a chain a chain of its own, so that a drift shows as a disagreement."""
    half = draws.shape[2] // 2
    return np.concatenate([draws[:, :, :half], draws[:, :, -half:]], axis=1)


def _rank_normalise(draws: Array) -> Array:
    """Replace each draw by the normal quantile of its rank over all chains, with Blom's offsets."""
    flat = draws.reshape(len(draws), -1)
    return ndtri((rankdata(flat, axis=1) - 0.375) / (flat.shape[1] + 0.25)).reshape(draws.shape)


def _classic_r_hat(draws: Array) -> Array:
    """Gelman and Rubin's potential scale reduction, for draws over (quantity, chain, draw)."""
    n = draws.shape[2]
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    between = draws.mean(axis=2).var(axis=1, ddof=1)
    return np.sqrt((n - 1) / n + between / np.maximum(within, 1e-12))
