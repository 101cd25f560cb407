"""Functions of time with a wavelet spike-and-slab prior, as coefficients of a Gaussian regression.

A function takes 2^resolution values on a grid, between which it is constant (Haar) or linear.
Those values are a constant plus details in an interval basis, each of unit mean square.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array, State
from bayeswave.samplers.tree_moves import sweep
from bayeswave.samplers.tree_prior import Tree
from bayeswave.wavelets.filters import WaveletLike, get_wavelet
from bayeswave.wavelets.interval import interval_basis

_POLYNOMIALS = 10
# A level starts a branch one time in twenty, so about two functions in three are flat.
_NEW_BRANCH = 0.07


def on_grid(times: Array, cells: int, smooth: bool) -> tuple[Array, Array, Array]:
    """For times in (0, 1): the two grid values that each is made from, and the second's share."""
    if not smooth or cells == 1:
        left = (times * cells).astype(np.int64)
        return left, left, np.zeros(len(times))
    left = np.clip((times * cells - 0.5).astype(np.int64), 0, cells - 2)
    return left, left + 1, times * cells - 0.5 - left


@dataclass(frozen=True, eq=False)
class Functions:
    """The prior of several functions. `scales` holds the typical size of each one's variation."""

    rows: int
    resolution: int
    wavelet: WaveletLike
    shift: int
    scales: Array

    @property
    def smooth(self) -> bool:
        """Whether functions are linear between the grid's values."""
        return get_wavelet(self.wavelet).width > 2

    @cached_property
    def _basis(self) -> tuple[Array, Array, Array]:
        cells = 2**self.resolution
        basis = interval_basis(cells, get_wavelet(self.wavelet), self.shift, _POLYNOMIALS)
        # Among the functions that span the whole interval, each follows the last of its parity.
        chain = np.arange(cells) - 2
        chain[(chain < 1) | (basis.level < len(basis.steps))] = -1
        parent = np.where(basis.parent > 0, basis.parent, chain)
        level = np.unique(basis.level[1:], return_inverse=True)[1]
        return basis.inverse(np.eye(cells)) * np.sqrt(cells), level, parent[1:] - 1

    @property
    def matrix(self) -> Array:
        """(cell, coefficient), with the constant first."""
        return self._basis[0]

    @cached_property
    def tree(self) -> Tree:
        """The prior of all the functions' details, one function after another."""
        _, level, parent = self._basis
        counts, each = np.bincount(level), np.arange(len(self.scales))[:, None]
        beta = np.ones((len(each), len(counts), 2, 2))
        beta[:, :, 0, 0], beta[:, :, 0, 1] = _NEW_BRANCH, counts
        scale = self.scales[:, None] * np.cumsum(counts[::-1])[::-1] ** -0.75
        parents = np.where(parent < 0, -2, parent + each * len(level))
        return Tree.of(
            (level + each * len(counts)).ravel(),
            parents.ravel(),
            beta.reshape(-1, 2, 2),
            scale.ravel(),
        )

    def places(self, rows: Array) -> tuple[Array, Array, Array]:
        """`on_grid` for these rows."""
        return on_grid((rows + 0.5) / self.rows, len(self.matrix), self.smooth)

    def values(self, constants: Array, details: Array) -> Array:
        """The grid values over (..., function, cell)."""
        details = details.reshape(*constants.shape, len(self.matrix) - 1)
        return np.concatenate([constants[..., None], details], axis=-1) @ self.matrix.T

    def moments(
        self, rows: Array, regressors: Array, y: Array, weights: Array
    ) -> tuple[Array, Array]:
        """The weighted Gram matrix of all coefficients, and their products with y."""
        cells, count = len(self.matrix), len(regressors)
        half, totals = _on_the_grid(self.matrix, *self.places(rows), regressors, y, weights)
        first, second = np.tril_indices(count)
        gram, blocks = np.empty((count, cells, count, cells)), self.matrix.T @ half
        gram[first, :, second], gram[second, :, first] = blocks, blocks.swapaxes(1, 2)
        return gram.reshape(count * cells, -1), (totals @ self.matrix).ravel()

    def start(self, rng: np.random.Generator) -> State:
        """A state in which the coarse details are in."""
        tree, cells = self.tree, len(self.matrix)
        coarse = np.arange(len(tree.level)) % max(cells - 1, 1) < rng.integers(2, 12)
        return {
            "constant": np.zeros(len(self.scales)),
            "included": coarse.astype("i1"),
            "slab": np.sqrt(tree.rate[tree.level]) * rng.standard_normal(len(tree.level)),
            "sparsity": rng.uniform(0.1, 0.4, (len(tree.rate), 2)),
            "slab_variance": tree.rate.copy(),
        }

    def update(
        self,
        state: State,
        likelihood: tuple[Array, Array, float],
        constant_sd: Array,
        rng: np.random.Generator,
    ) -> None:
        """One sweep, given the result of `moments` and the factor on both of its parts."""
        state["included"] = np.asarray(state.get("included", ()), "i1")
        state.setdefault("slab", np.zeros(0))
        state.setdefault("sparsity", np.zeros((0, 2)))
        state.setdefault("slab_variance", np.zeros(0))
        arrays = state["included"], state["slab"], state["sparsity"], state["slab_variance"]
        state["constant"] = sweep(self.tree, likelihood, constant_sd**2, arrays, rng)


@jit
def fitted(values: Array, left: Array, right: Array, share: Array, regressors: Array) -> Array:
    """The sum over functions of each one times its regressor, from values over (function, cell)."""
    out = np.zeros(len(left))
    for f in range(len(values)):
        for t in range(len(out)):
            low = values[f, left[t]]
            out[t] += (low + share[t] * (values[f, right[t]] - low)) * regressors[f, t]
    return out


@jit
def _on_the_grid(
    matrix: Array,
    left: Array,
    right: Array,
    share: Array,
    regressors: Array,
    y: Array,
    weights: Array,
) -> tuple[Array, Array]:
    """For each pair of functions, their Gram matrix on the grid times `matrix`; and for each
    function, its products with y there. On the grid a Gram matrix is tridiagonal.
    """
    cells, count, pair = len(matrix), len(regressors), 0
    half, totals = np.zeros((count * (count + 1) // 2, cells, cells)), np.zeros((count, cells))
    for f in range(count):
        for t in range(len(y)):
            product = weights[t] * regressors[f, t] * y[t]
            totals[f, left[t]] += (1 - share[t]) * product
            totals[f, right[t]] += share[t] * product
        for g in range(f + 1):
            bands = np.zeros((2, cells))
            for t in range(len(y)):
                product = weights[t] * regressors[f, t] * regressors[g, t]
                bands[0, left[t]] += (1 - share[t]) ** 2 * product
                bands[0, right[t]] += share[t] ** 2 * product
                bands[1, left[t]] += share[t] * (1 - share[t]) * product
            for i in range(cells):
                before, after = max(i - 1, 0), min(i + 1, cells - 1)
                low, own, high = bands[1, before] * (i > 0), bands[0, i], bands[1, i] * (after > i)
                for j in range(cells):
                    half[pair, i, j] = (
                        low * matrix[before, j] + own * matrix[i, j] + high * matrix[after, j]
                    )
            pair += 1
    return half, totals
