"""The processes, scenarios and gaps of Wilson's thesis (sections 3.3, 4.4 and 4.7)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeswave.core.checks import check_choice, check_count, check_number
from bayeswave.core.errors import InputError
from bayeswave.core.sampling import Seed, resolve_seed
from bayeswave.core.typing import Array
from bayeswave.spectra.periodogram import repair
from bayeswave.wavelets.filters import WaveletLike, get_wavelet
from bayeswave.wavelets.packets import delays, modwt_nodes, scaled_taps, windows
from bayeswave.wavelets.undecimated import modwt_adjoint


def _symmetric(diagonal: Any, a: float, b: float, c: float) -> Array:
    """A 3 by 3 matrix from its diagonal and its entries (1, 2), (1, 3) and (2, 3)."""
    return np.array([[0, a, b], [a, 0, c], [b, c, 0]]) + np.eye(3) * diagonal


class _Regime(NamedTuple):
    noise: Array
    ar: Sequence[Array] = ()
    ma: Sequence[Array] = ()


_S, _I = _symmetric, np.eye(3)
_CLASSES = {
    "gaussian": [
        _Regime(_S(1, 0, 0.3, 0.7)),
        _Regime(_S(1, 0.6, 0.1, -0.4)),
        _Regime(_S(1, -0.5, -0.2, 0.1)),
    ],
    "vma": [
        _Regime(_I, ma=[_S(1, 0, 0.6, 0.3), _S(1, 0.2, 0.9, 0.5)]),
        _Regime(_I, ma=[_S(1, -0.7, -0.3, 0.4), _S(1, 0.9, -0.3, 0)]),
        _Regime(_I, ma=[_S(1, -0.4, 0.2, -0.6), _S(1, 0.1, -0.5, -0.3)]),
    ],
    "var": [
        _Regime(
            _S(3, 0.3, 0.9, 1.4), [_S([0.2, 0.5, 0], 0.3, 0, 0), _S([0.6, -0.3, 0], -0.1, 0, 0)]
        ),
        _Regime(
            _S([2, 1.8, 2], 1.3, 0.4, 0.3),
            [_S([0, 0.4, 0.4], 0, 0, -0.4), _S([0, -0.6, 0.3], 0, 0, 0.2)],
        ),
        _Regime(
            _S([5, 4.5, 3.5], 3.3, 2.5, 2.8),
            [_S([-0.1, 0, -0.5], 0, 0.4, 0), _S([0.2, 0, -0.3], 0, -0.2, 0)],
        ),
    ],
}
_SCENARIOS = {1: [100] * 9 + [124], 2: [100, 300, 100, 300, 100, 124], 3: [300] * 6 + [248]}
_IMPUTED = {
    "varma": [
        _Regime(_I, [_S([0.4, 0.3, -0.2], 0.1, -0.2, -0.3)], [_S(1, 0.8, 0.4, 0.1)]),
        _Regime(3 * _I, [_S([-0.3, -0.3, 0.2], -0.2, 0.3, 0.1)], [_S(1, -0.6, 0.3, -0.3)]),
        _Regime(3 * _I, [_S([-0.6, 0.2, 0.5], 0.4, 0.1, 0.3)], [_S(1, 0.2, -0.7, 0.6)]),
    ],
    "var": [
        _Regime(
            _S(1, 0.2, 0, 0.1),
            [_S([0.3, 0.4, -0.1], 0.2, -0.2, -0.2), _S([0.4, -0.4, -0.2], -0.2, 0.3, 0.1)],
        ),
        _Regime(
            _S(5, 1.2, 2, 1.5),
            [_S([0.2, 0.4, 0.2], -0.2, 0, -0.2), _S([-0.1, -0.4, 0.3], 0, 0, 0.3)],
        ),
    ],
    "vma": [
        _Regime(2 * _I, ma=[_S(1, 0.5, -0.2, 0.3), _S(1, -0.4, 0.2, -0.6), _S(1, 0.1, -0.5, -0.3)])
    ],
}
_CHANGES = {
    "varma": [100] * 4 + [112],
    "var": [150, 150, 212],
    "mvlsw": [150, 150, 212],
    "vma": [512],
}
_BURN_IN = 50


def from_spectrum(spectrum: Any, wavelet: WaveletLike = "haar", *, seed: Seed = None) -> Array:
    """A periodic locally stationary wavelet series.

    Parameters
    ----------
    spectrum
        Over (level, time, channel, channel2), or (level, time) for a single series.
    wavelet
        The wavelet of the process.
    seed
        Fixes the random numbers.

    Returns
    -------
    numpy.ndarray
        Over (time, channel), or over time alone for a single series.

    Examples
    --------
    >>> x = bw.simulate.from_spectrum(np.ones((2, 10_000)), seed=0)
    >>> round(float(x.var()))
    2
    """
    values = np.asarray(spectrum, dtype=float)
    matrices = values[..., None, None] if values.ndim == 2 else values
    if (
        matrices.ndim != 4
        or matrices.shape[2] != matrices.shape[3]
        or not np.isfinite(values).all()
    ):
        raise InputError(
            "spectrum must be finite, over (level, time) or (level, time, channel, channel)."
        )
    sizes, vectors = np.linalg.eigh(matrices)
    if sizes.min() < -1e-9 * sizes.max() or not np.allclose(matrices, matrices.swapaxes(2, 3)):
        raise InputError("spectrum must be symmetric, without negative eigenvalues, at every time.")
    (levels, rows), filters = matrices.shape[:2], get_wavelet(wavelet)
    shocks = np.random.default_rng(resolve_seed(seed)).standard_normal(sizes.shape)
    details = np.einsum(
        "jtpk,jtk,j->pjt",
        vectors,
        np.sqrt(np.maximum(sizes, 0)) * shocks,
        2 ** (np.arange(1, levels + 1) / 2),
    )
    details = np.concatenate([details, np.zeros_like(details[:, :1])], axis=1)
    centred = windows(details, -delays(filters, modwt_nodes(levels)), rows)
    series = modwt_adjoint(np.ascontiguousarray(centred), *scaled_taps(filters)).T
    return series[:, 0] if values.ndim == 2 else series


def class_training(
    process: str = "gaussian", *, seed: Seed = None
) -> tuple[list[pd.DataFrame], list[pd.Series]]:
    """Ten signals of 256 rows and their labels: two of each class, and four that hold all three.

    Parameters
    ----------
    process
        ``"gaussian"``, ``"vma"`` or ``"var"``.
    seed
        Fixes the random numbers.

    Returns
    -------
    signals : list of pandas.DataFrame
        Each over (time, channel).
    labels : list of pandas.Series
        The class of each row, from 1 to 3.
    """
    check_choice("process", process, _CLASSES)
    rng = np.random.default_rng(resolve_seed(seed))
    paths = [np.full(256, c) for c in (0, 0, 1, 1, 2, 2)]
    paths += [np.repeat(rng.permutation(3), [85, 85, 86]) for _ in range(4)]
    return [_run(_CLASSES[process], path, rng) for path in paths], [
        pd.Series(path + 1) for path in paths
    ]


def class_scenario(
    process: str = "gaussian", scenario: int = 1, *, seed: Seed = None
) -> tuple[pd.DataFrame, pd.Series]:
    """A test signal of Wilson's chapter 3, and its labels.

    Parameters
    ----------
    process
        ``"gaussian"``, ``"vma"`` or ``"var"``.
    scenario
        1 has short stays in a class, 3 long ones, and 2 both.
    seed
        Fixes the random numbers.

    Returns
    -------
    x : pandas.DataFrame
        Over (time, channel).
    labels : pandas.Series
        The class of each row, from 1 to 3.
    """
    check_choice("process", process, _CLASSES)
    check_count("scenario", scenario)
    check_number("scenario", scenario, at_most=3)
    rng = np.random.default_rng(resolve_seed(seed))
    path = _switching(3, _SCENARIOS[scenario], rng)
    return _run(_CLASSES[process], path, rng), pd.Series(path + 1, name="label")


def imputation_process(
    process: str = "varma", *, seed: Seed = None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Three channels of 512 rows, and the sd by which the thesis scales their errors.

    The thesis gives the ``mvlsw`` spectrum a zero diagonal; here its negative eigenvalues are
    raised to zero.

    Parameters
    ----------
    process
        ``"varma"`` (rapid changes), ``"var"`` or ``"mvlsw"`` (slow), or ``"vma"`` (none).
    seed
        Fixes the random numbers.

    Returns
    -------
    x, sd : pandas.DataFrame
        Each over (time, channel).
    """
    check_choice("process", process, _CHANGES)
    rng = np.random.default_rng(resolve_seed(seed))
    if process == "mvlsw":
        classes = [
            [_S(0, 5, 0, 0), _S(0, -6, 0, -6), _S(0, 0, 2, 0), _S(0, 0, -4, 0), _S(0, -4, 0, 0)],
            [_S(0, -5, 0, 0), _S(0, 6, 0, 6), _S(0, 0, 8, 0), _S(0, 0, 4, 0), _S(0, 4, 0, 0)],
        ]
        spectrum = repair(np.array(classes), 0.0)[_switching(2, _CHANGES[process], rng)].swapaxes(
            0, 1
        )
        x, variance = _frame(from_spectrum(spectrum, seed=rng)), np.einsum("jtpp->tp", spectrum)
    else:
        regimes = _IMPUTED[process]
        path = _switching(len(regimes), _CHANGES[process], rng)
        x, variance = _run(regimes, path, rng), np.array([np.diag(r.noise) for r in regimes])[path]
    return x, _frame(np.sqrt(variance))


def gaps(
    shape: tuple[int, int],
    pattern: str = "random",
    share: float = 0.1,
    *,
    channel: int | None = None,
    seed: Seed = None,
) -> Array:
    """A mask of values to hide, in one of the patterns of Wilson's chapter 4.

    Parameters
    ----------
    shape
        The numbers of rows and channels.
    pattern
        ``"random"`` hides a `share` of the rows. ``"chunks"`` hides 20 rows in a row, and
        ``"bursts"`` half the rows of five 20-row stretches that lie 70 apart; both repeat every 512
        rows.
    share
        The share of rows to hide at random.
    channel
        The position of the one channel to hide values in. By default all.
    seed
        Fixes the random numbers.

    Returns
    -------
    numpy.ndarray
        Over (time, channel), True where a value is to be hidden.

    Examples
    --------
    >>> int(bw.simulate.gaps((512, 3), "chunks", channel=0, seed=0).sum())
    20
    """
    check_choice("pattern", pattern, ("random", "chunks", "bursts"))
    check_number("share", share, at_least=0, below=1)
    check_count("The number of rows", shape[0], 1 if pattern == "random" else 100)
    rng, hidden = np.random.default_rng(resolve_seed(seed)), np.zeros(shape[0], dtype=bool)
    for stretch in np.array_split(hidden, max(1, len(hidden) // 512)):
        if pattern == "random":
            stretch[rng.choice(len(stretch), round(share * len(stretch)), replace=False)] = True
        elif pattern == "chunks":
            stretch[rng.integers(30, len(stretch) - 50) + np.arange(20)] = True
        else:
            after = np.arange(len(stretch)) - rng.integers(30, 71)
            stretch[:] = (
                (after >= 0) & (after < 450) & (after % 90 < 20) & (rng.random(len(stretch)) < 0.5)
            )
    return hidden[:, None] & (
        np.ones(shape[1], bool) if channel is None else np.arange(shape[1]) == channel
    )


def _switching(classes: int, lengths: list[int], rng: np.random.Generator) -> Array:
    """Each change goes to another class at random."""
    moves = rng.integers(1, max(classes, 2), len(lengths))
    return np.repeat((rng.integers(classes) + np.cumsum(moves)) % classes, lengths)


def _run(regimes: list[_Regime], path: Array, rng: np.random.Generator) -> pd.DataFrame:
    path = np.r_[np.full(_BURN_IN, path[0]), path]
    roots = np.linalg.cholesky([regime.noise for regime in regimes])
    shocks = (roots[path] @ rng.standard_normal((len(path), 3, 1)))[..., 0]
    x = shocks.copy()
    for t in range(3, len(path)):
        for matrices, past in ((regimes[path[t]].ar, x), (regimes[path[t]].ma, shocks)):
            for lag, matrix in enumerate(matrices, 1):
                x[t] += matrix @ past[t - lag]
    return _frame(x[_BURN_IN:])


def _frame(values: Array) -> pd.DataFrame:
    return pd.DataFrame(values, columns=["x1", "x2", "x3"])
