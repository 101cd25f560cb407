"""Rank-normalised split R-hat and bulk effective sample size (Vehtari et al., 2021).

ArviZ has both, but importing it takes longer than a small fit with the direct engine.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import rankdata

from bayeswave.core.errors import ConvergenceWarning, warn
from bayeswave.core.typing import Array

MAX_R_HAT = 1.05
MAX_MEMBER_R_HAT = 1.3
MIN_ESS = 100
_ORDINARY_DRAWS, _LONGER = 400, 6

F = TypeVar("F", bound=Callable[..., Any])


def diagnose(quantities: Mapping[str, Array]) -> pd.DataFrame:
    """The worst `r_hat` and `ess` of each quantity, given as draws over (chain, draw, ...)."""
    rows = {}
    for name, draws in quantities.items():
        columns = np.moveaxis(draws.reshape(*draws.shape[:2], -1), 2, 0).astype(float)
        if draws.shape[1] < 8 or not np.isfinite(columns).all():
            rows[name] = (np.inf, 0.0)
        elif (varying := np.ptp(columns, axis=(1, 2)) > 0).any():
            rows[name] = (r_hat(columns[varying]).max(), ess(columns[varying]).min())
    return pd.DataFrame.from_dict(rows, orient="index", columns=["r_hat", "ess"])


def fault_in(table: pd.DataFrame) -> str | None:
    """Why a table from `diagnose` shows chains that cannot be trusted, if it does."""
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


def until_converged(method: F) -> F:
    """Check a Bayesian method's fit. If chains of ordinary length fail, run them longer once."""

    @wraps(method)
    def checked(*arguments: Any) -> Any:
        fit, sampling = method(*arguments), arguments[-1]
        fault = fault_in(fit.diagnostics())
        if fault and sampling.draws >= _ORDINARY_DRAWS:
            table = fit.diagnostics()
            nearly = table["r_hat"].max() <= MAX_R_HAT and table["ess"].min() >= 0.7 * MIN_ESS
            fit = method(*arguments[:-1], replace(sampling, thin=2 if nearly else _LONGER))
            fault = fault_in(fit.diagnostics())
        if fault:
            warn(
                f"The chains may not have converged: {fault}. Fit again with more draws and "
                "tune; fit.diagnostics() has the details.",
                ConvergenceWarning,
            )
        return fit

    return cast(F, checked)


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
