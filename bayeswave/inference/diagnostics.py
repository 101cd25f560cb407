"""Rank-normalised split R-hat and bulk effective sample size (Vehtari et al., 2021).

ArviZ has both, but importing it takes longer than a small fit with the direct engine.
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

MAX_R_HAT = 1.05
MAX_MEMBER_R_HAT = 1.3
MIN_ESS = 100
_ORDINARY_DRAWS = 400
MOST_THIN = 16
_WITHIN_TOLERANCE = ", within tolerance"

#: [r_hat, ess] by quantity.
Convergence: TypeAlias = dict[str, list[float]]


def measure(quantities: Mapping[str, Array], tolerance: float = 0.0) -> Convergence:
    """The worst R-hat and effective draws of each quantity, given over (chain, draw, ...).

    An entry may fail the limits although its sd over all chains is under `tolerance`, so that no
    answer could show the fault. Such entries get a row of their own, which `fault_in` passes over.
    """
    rows = {}
    for name, draws in quantities.items():
        columns = np.moveaxis(draws.reshape(*draws.shape[:2], -1), 2, 0).astype(float)
        if draws.shape[1] < 8 or not np.isfinite(columns).all():
            rows[name] = [np.inf, 0.0]
            continue
        columns = columns[np.ptp(columns, axis=(1, 2)) > 0]
        if not len(columns):
            continue
        r_hats, sizes = r_hat(columns), ess(columns)
        failing = (r_hats > MAX_R_HAT) | (sizes < MIN_ESS)
        excused = failing & (columns.std(axis=(1, 2)) < tolerance)
        for label, own in ((name, ~excused), (name + _WITHIN_TOLERANCE, excused)):
            if own.any():
                rows[label] = [float(r_hats[own].max()), float(sizes[own].min())]
    return rows


def tabulate(convergence: Convergence, columns: Sequence[str] = ("r_hat", "ess")) -> pd.DataFrame:
    """The table that users see."""
    return pd.DataFrame(
        np.reshape(list(convergence.values()), (-1, len(columns))), list(convergence), columns
    )


def diagnose(quantities: Mapping[str, Array], tolerance: float = 0.0) -> pd.DataFrame:
    """`measure`, as a table."""
    return tabulate(measure(quantities, tolerance))


def _judged(table: pd.DataFrame) -> pd.DataFrame:
    return table.loc[[name for name in table.index if not name.endswith(_WITHIN_TOLERANCE)]]


def fault_in(table: pd.DataFrame) -> str | None:
    """Why a table from `diagnose` shows chains that cannot be trusted, if it does."""
    table = _judged(table)
    if table.empty:
        return None
    if (worst := table["r_hat"].max()) > MAX_R_HAT:
        return f"R-hat of {table['r_hat'].idxmax()} is {worst:.3f}, above {MAX_R_HAT}"
    if "member_r_hat" in table and (worst := table["member_r_hat"].max()) > MAX_MEMBER_R_HAT:
        name = table["member_r_hat"].idxmax()
        return f"one member's R-hat of {name} is {worst:.3f}, above {MAX_MEMBER_R_HAT}"
    if (worst := table["ess"].min()) < MIN_ESS:
        return f"{table['ess'].idxmin()} has {worst:.0f} effective draws, below {MIN_ESS}"
    return None


def longer(sampling: Sampling, table: pd.DataFrame, most_thin: int = MOST_THIN) -> Sampling | None:
    """How failed chains go on, unless they were cut short on purpose or are at the limit."""
    table = _judged(table)
    # Twice the sweeps halve R-hat's excess over 1, and double the effective draws.
    nearly = (
        table["r_hat"].max() - 1 <= 1.5 * (MAX_R_HAT - 1) and table["ess"].min() >= 0.6 * MIN_ESS
    )
    thin = min(sampling.thin * (2 if nearly else 4), most_thin)
    worth_it = sampling.draws >= _ORDINARY_DRAWS and thin > sampling.thin
    return replace(sampling, thin=thin) if worth_it else None


def r_hat(draws: Array) -> Array:
    """The larger of the bulk and the folded R-hat, for draws over (quantity, chain, draw)."""
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    return np.fmax(_classic_r_hat(_normal_scores(halves)), _classic_r_hat(_normal_scores(folded)))


def ess(draws: Array) -> Array:
    """The bulk effective sample size, by Geyer's initial monotone sequence."""
    scores = _normal_scores(_split(draws))
    _, chains, n = scores.shape
    spectrum = np.fft.rfft(scores - scores.mean(axis=2, keepdims=True), 2 * n)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[:, :, :n].mean(axis=1) / n
    within = covariance[:, :1] * n / (n - 1)
    total = covariance[:, :1] + scores.mean(axis=2).var(axis=1, ddof=1, keepdims=True)
    correlation = 1 - (within - covariance) / np.where(total > 0, total, 1)
    correlation[:, 0] = 1
    pairs = correlation[:, : n - n % 2].reshape(len(scores), -1, 2).sum(axis=2)
    time = 2 * np.maximum(np.minimum.accumulate(pairs, axis=1), 0).sum(axis=1) - 1
    return chains * n / np.maximum(time, 1 / np.log10(chains * n))


def _split(draws: Array) -> Array:
    half = draws.shape[2] // 2
    return np.concatenate([draws[:, :, :half], draws[:, :, -half:]], axis=1)


def _normal_scores(draws: Array) -> Array:
    flat = draws.reshape(len(draws), -1)
    return ndtri((rankdata(flat, axis=1) - 0.375) / (flat.shape[1] + 0.25)).reshape(draws.shape)


def _classic_r_hat(draws: Array) -> Array:
    n = draws.shape[2]
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    between = draws.mean(axis=2).var(axis=1, ddof=1)
    return np.sqrt((n - 1) / n + between / np.maximum(within, 1e-12))
