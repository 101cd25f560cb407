"""Regression coefficients that vary in time, under the wavelet prior of `samplers.tree_prior`.

    y[t] = sum over f of function[f](t) * regressors[f, t] + normal noise

A function takes 2^resolution values on a grid of equal cells. It is constant within a cell for the
Haar wavelet, and otherwise linear between the cells' centres. The grid values are a constant plus
details in a wavelet basis on the interval, whose functions each have a mean square of one.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array, State
from bayeswave.samplers.tree_moves import TreeState, sweep
from bayeswave.samplers.tree_prior import Tree
from bayeswave.wavelets.filters import WaveletLike, get_wavelet
from bayeswave.wavelets.interval import interval_basis

# Of the coarsest basis functions, which span the whole interval, up to this many are polynomials.
_POLYNOMIALS = 10
# In a level of n details, the sparsity under an excluded parent has the prior Beta(this, n). A
# level then starts a branch one time in twenty, so about two functions in three are flat.
_NEW_BRANCH_ALPHA = 0.07
# A level's typical slab is proportional to the number of details at that level or a coarser one, to
# this power. A more negative power favours smoother functions.
_SLAB_DECAY = -0.75


class _GridBasis(NamedTuple):
    """The basis of one function over (cell, coefficient), and each detail's level and parent.

    Level 0 is the finest, and a detail without a parent has a negative one.
    """

    matrix: Array
    level: Array
    parent: Array


def grid_interpolation(times: Array, cells: int, smooth: bool) -> tuple[Array, Array, Array]:
    """Return the (left, right, share) that interpolate grid values at `times` in (0, 1).

    A function's value is ``(1 - share) * grid[left] + share * grid[right]``. A `smooth` function is
    extrapolated linearly beyond the centres of the outer cells.
    """
    if not smooth or cells == 1:
        left = (times * cells).astype(np.int64)
        return left, left, np.zeros(len(times))
    position = times * cells - 0.5
    left = np.clip(position.astype(np.int64), 0, cells - 2)
    return left, left + 1, position - left


@dataclass(frozen=True, eq=False)
class VaryingFunctions:
    """The basis, the prior and the Gibbs update of several functions of time.

    Attributes
    ----------
    rows
        The length of the series.
    resolution
        The grid has 2^resolution cells.
    wavelet, shift
        These choose the basis, as in `wavelets.interval.interval_basis`.
    scales
        The typical size of each function's variation.
    """

    rows: int
    resolution: int
    wavelet: WaveletLike
    shift: int
    scales: Array

    @property
    def smooth(self) -> bool:
        """Whether the functions are linear between the grid's values, rather than steps."""
        return get_wavelet(self.wavelet).width > 2

    @cached_property
    def _basis(self) -> _GridBasis:
        cells = 2**self.resolution
        basis = interval_basis(cells, get_wavelet(self.wavelet), self.shift, _POLYNOMIALS)
        matrix = basis.inverse(np.eye(cells)) * np.sqrt(cells)

        # A basis function that spans the whole interval has no parent in time. It gets the one two
        # places before it, which has the same parity, provided that is a detail.
        same_parity = np.arange(cells) - 2
        is_local = basis.level < len(basis.steps)
        same_parity[(same_parity < 1) | is_local] = -1
        parent = np.where(basis.parent > 0, basis.parent, same_parity)

        # The details are numbered without the constant, and their levels without gaps.
        _, level = np.unique(basis.level[1:], return_inverse=True)
        return _GridBasis(matrix, level, parent[1:] - 1)

    @property
    def matrix(self) -> Array:
        """The basis of one function over (cell, coefficient), with the constant first."""
        return self._basis.matrix

    @cached_property
    def tree(self) -> Tree:
        """The prior of all details, function by function. Each function has levels of its own."""
        level, parent = self._basis.level, self._basis.parent
        function = np.arange(len(self.scales))[:, None]
        level_sizes = np.bincount(level)

        # Under an included parent, the sparsity has a uniform prior.
        beta = np.ones((len(function), len(level_sizes), 2, 2))
        beta[:, :, 0, 0] = _NEW_BRANCH_ALPHA
        beta[:, :, 0, 1] = level_sizes
        as_coarse_or_coarser = np.cumsum(level_sizes[::-1])[::-1]
        scale = self.scales[:, None] * as_coarse_or_coarser**_SLAB_DECAY

        levels = level + function * len(level_sizes)
        # A root is treated as if its parent were excluded.
        parents = np.where(parent < 0, -2, parent + function * len(level))
        return Tree.of(levels.ravel(), parents.ravel(), beta.reshape(-1, 2, 2), scale.ravel())

    def places(self, rows: Array) -> tuple[Array, Array, Array]:
        """Return the (left, right, share) of `grid_interpolation` at these rows of the series."""
        return grid_interpolation((rows + 0.5) / self.rows, len(self.matrix), self.smooth)

    def values(self, constants: Array, details: Array) -> Array:
        """Return the grid values over (..., function, cell).

        `constants` is over (..., function), and `details` is over (..., detail of the tree).
        """
        details = details.reshape(*constants.shape, len(self.matrix) - 1)
        return np.concatenate([constants[..., None], details], axis=-1) @ self.matrix.T

    def moments(
        self, rows: Array, regressors: Array, y: Array, weights: Array
    ) -> tuple[Array, Array]:
        """Return X' W X and X' W y, where X is the design of all the functions' coefficients.

        `regressors` is over (function, row). It, `y` and the `weights` are given at these `rows`.
        """
        cells = len(self.matrix)
        functions = len(regressors)
        left, right, share = self.places(rows)
        grams_times_basis, grid_moments = _grid_moments(
            self.matrix, left, right, share, regressors, y, weights
        )
        blocks = self.matrix.T @ grams_times_basis
        first, second = np.tril_indices(functions)
        gram = np.empty((functions, cells, functions, cells))
        gram[first, :, second] = blocks
        gram[second, :, first] = blocks.swapaxes(1, 2)
        return gram.reshape(functions * cells, -1), (grid_moments @ self.matrix).ravel()

    def start(self, rng: np.random.Generator) -> State:
        """Draw a starting state, in which the first few details of each function are included."""
        tree = self.tree
        details = max(len(self.matrix) - 1, 1)
        is_coarse = np.arange(len(tree.level)) % details < rng.integers(2, 12)
        return {
            "constant": np.zeros(len(self.scales)),
            "included": is_coarse.astype("i1"),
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
        """Update the `state` in place by one Gibbs sweep.

        `likelihood` holds the two results of `moments`, and the noise precision that multiplies
        both. `constant_sd` is the prior sd of each function's constant.
        """
        # At a resolution of zero there are no details, and a state may lack their variables.
        state["included"] = np.asarray(state.get("included", ()), "i1")
        details = TreeState(
            included=state["included"],
            slab=state.setdefault("slab", np.zeros(0)),
            sparsity=state.setdefault("sparsity", np.zeros((0, 2))),
            slab_variance=state.setdefault("slab_variance", np.zeros(0)),
        )
        state["constant"] = sweep(self.tree, likelihood, constant_sd**2, details, rng)


@jit
def fitted_values(
    values: Array, left: Array, right: Array, share: Array, regressors: Array
) -> Array:
    """Return each row's sum of the functions times their regressors.

    `values` is over (function, cell), and the next three arguments come from `grid_interpolation`.
    """
    total = np.zeros(len(left))
    for f in range(len(values)):
        for t in range(len(total)):
            at_left = values[f, left[t]]
            total[t] += (at_left + share[t] * (values[f, right[t]] - at_left)) * regressors[f, t]
    return total


@jit
def _grid_moments(
    matrix: Array,
    left: Array,
    right: Array,
    share: Array,
    regressors: Array,
    y: Array,
    weights: Array,
) -> tuple[Array, Array]:
    """Compute the weighted cross products of the regression on the functions' grid values.

    A row involves only two neighbouring cells, so each pair of functions has a tridiagonal Gram
    matrix. The first result holds that matrix times the basis `matrix`, over (pair, cell,
    coefficient), with the pairs in the order of ``np.tril_indices``. The second holds the products
    with y, over (function, cell).
    """
    cells = len(matrix)
    functions = len(regressors)
    grams_times_basis = np.zeros((functions * (functions + 1) // 2, cells, cells))
    moments = np.zeros((functions, cells))
    pair = 0
    for f in range(functions):
        for t in range(len(y)):
            product = weights[t] * regressors[f, t] * y[t]
            moments[f, left[t]] += (1 - share[t]) * product
            moments[f, right[t]] += share[t] * product

        for g in range(f + 1):
            # Band 0 is the diagonal, and band 1 lies between each cell and the next.
            bands = np.zeros((2, cells))
            for t in range(len(y)):
                product = weights[t] * regressors[f, t] * regressors[g, t]
                bands[0, left[t]] += (1 - share[t]) ** 2 * product
                bands[0, right[t]] += share[t] ** 2 * product
                bands[1, left[t]] += share[t] * (1 - share[t]) * product
            for i in range(cells):
                before = max(i - 1, 0)
                after = min(i + 1, cells - 1)
                lower = bands[1, before] if before < i else 0.0
                diagonal = bands[0, i]
                upper = bands[1, i] if after > i else 0.0
                for j in range(cells):
                    grams_times_basis[pair, i, j] = (
                        lower * matrix[before, j]
                        + diagonal * matrix[i, j]
                        + upper * matrix[after, j]
                    )
            pair += 1
    return grams_times_basis, moments
