"""Functions of time with a wavelet spike-and-slab prior, as coefficients of a Gaussian regression.

A function takes 2^resolution values on a grid, between which it is constant (Haar) or linear.
Those values are a constant plus details in an interval basis, each of unit mean square.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array
from bayeswave.inference import tree_prior
from bayeswave.inference.kernel import State
from bayeswave.inference.tree_prior import SLAB_RATIOS, Tree
from bayeswave.wavelets.filters import WaveletLike, get_wavelet
from bayeswave.wavelets.interval import interval_basis

_POLYNOMIALS = 10
# A level starts a branch one time in twenty, so about two functions in three are flat.
_NEW_BRANCH = 0.07
_SITES_PER_SWEEP = 400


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
        return _moments(self.matrix, *self.places(rows), regressors, y, weights)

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
        self, state: State, gram: Array, moment: Array, constant_sd: Array, rng: np.random.Generator
    ) -> None:
        """One sweep, under the log likelihood ``moment @ b - b @ gram @ b / 2``."""
        for name, empty in (
            ("slab", 0),
            ("included", 0),
            ("sparsity", (0, 2)),
            ("slab_variance", 0),
        ):
            state[name] = np.asarray(
                state.get(name, np.zeros(empty)), "i1" if name == "included" else "f8"
            )
        arrays = state["included"], state["slab"], state["sparsity"], state["slab_variance"]
        state["constant"] = _sweep(self.tree, gram, moment, constant_sd**2, arrays, rng)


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
def _moments(
    matrix: Array,
    left: Array,
    right: Array,
    share: Array,
    regressors: Array,
    y: Array,
    weights: Array,
) -> tuple[Array, Array]:
    """On the grid each block of the Gram matrix is tridiagonal; the basis is applied after."""
    cells, count = len(matrix), len(regressors)
    gram, moment = np.empty((count * cells, count * cells)), np.empty(count * cells)
    for f in range(count):
        own, total = slice(f * cells, (f + 1) * cells), np.zeros(cells)
        for t in range(len(y)):
            product = weights[t] * regressors[f, t] * y[t]
            total[left[t]] += (1 - share[t]) * product
            total[right[t]] += share[t] * product
        moment[own] = total @ matrix
        for g in range(f + 1):
            diagonal, beside = np.zeros(cells), np.zeros(cells)
            for t in range(len(y)):
                product = weights[t] * regressors[f, t] * regressors[g, t]
                diagonal[left[t]] += (1 - share[t]) ** 2 * product
                diagonal[right[t]] += share[t] ** 2 * product
                beside[left[t]] += share[t] * (1 - share[t]) * product
            half = diagonal.reshape(-1, 1) * matrix
            for i in range(cells - 1):
                for j in range(cells):
                    half[i, j] += beside[i] * matrix[i + 1, j]
                    half[i + 1, j] += beside[i] * matrix[i, j]
            block, other = matrix.T @ half, slice(g * cells, (g + 1) * cells)
            gram[own, other], gram[other, own] = block, block.T
    return gram, moment


@jit
def _enter(
    j: int,
    variance: float,
    told: tuple[float, float],
    pull: Array,
    size: int,
    active: Array,
    mean: Array,
    cov: Array,
) -> None:
    """Add a column to the posterior, given its (precision, score) and its pull on the others."""
    own = variance / (1 + told[0] * variance)
    active[size], mean[size], cov[size, size] = j, own * told[1], own
    for a in range(size):
        row, weight = cov[a], own * pull[a]
        for b in range(size):
            row[b] += weight * pull[b]
        row[size] = cov[size, a] = -weight
        mean[a] -= pull[a] * mean[size]


@jit
def _leave(slot: int, size: int, active: Array, mean: Array, cov: Array) -> None:
    """Condition the posterior on one column being zero, and move the last into its slot."""
    column, value, last = cov[slot, :size].copy(), mean[slot], size - 1
    for a in range(size):
        row, weight = cov[a], column[a] / column[slot]
        for b in range(size):
            row[b] -= weight * column[b]
        mean[a] -= weight * value
    active[slot], mean[slot] = active[last], mean[last]
    cov[slot, :size] = cov[last, :size]
    cov[:size, slot] = cov[:size, last].copy()


@jit
def _told(
    j: int,
    gram: Array,
    moment: Array,
    size: int,
    active: Array,
    mean: Array,
    cov: Array,
    work: Array,
) -> tuple[float, float]:
    """What the data say of an absent column, with the present ones integrated out."""
    links, pull, score = work[0], work[1], moment[j]
    for a in range(size):
        links[a] = gram[j, active[a]]
        score -= links[a] * mean[a]
    precision = gram[j, j]
    for a in range(size):
        total, row = 0.0, cov[a]
        for b in range(size):
            total += row[b] * links[b]
        pull[a] = total
        precision -= total * links[a]
    return (precision, score) if precision > 1e-13 * gram[j, j] else (0.0, 0.0)


@jit
def _sweep(
    tree: Tree,
    gram: Array,
    moment: Array,
    constant_variance: Array,
    state: tuple[Array, Array, Array, Array],
    rng: np.random.Generator,
) -> Array:
    """Collapsed Gibbs on the indicators, which collinear regressors do not slow; then the rest."""
    included, slab, sparsity, slab_variance = state
    count, total = len(constant_variance), len(moment)
    details = total // count - 1
    component, prior = np.full(len(slab), -1), np.zeros(total)
    prior[:: details + 1] = constant_variance
    for k in range(len(slab)):
        if not included[k]:
            continue
        variance = slab_variance[tree.level[k]]
        component[k] = tree_prior.component_of(slab[k] ** 2 / variance, rng.random())
        prior[k + k // details + 1] = variance * SLAB_RATIOS[component[k]]
    room = min(total, int(np.count_nonzero(prior)) + _SITES_PER_SWEEP)
    active, mean, cov = np.empty(room, dtype=np.int64), np.empty(room), np.empty((room, room))
    work, size = np.empty((2, room)), 0
    for j in range(total):
        if prior[j] == 0:
            continue
        told = _told(j, gram, moment, size, active, mean, cov, work)
        _enter(j, prior[j], told, work[1], size, active, mean, cov)
        size += 1
    first = int(rng.random() * len(slab))
    for site in range(min(len(slab), _SITES_PER_SWEEP)):
        k = (first + site) % len(slab)
        j, variance, slot = k + k // details + 1, slab_variance[tree.level[k]], 0
        if included[k]:
            while active[slot] != j:
                slot += 1
            told = max(1 / cov[slot, slot] - 1 / prior[j], 0.0), mean[slot] / cov[slot, slot]
        else:
            told = _told(j, gram, moment, size, active, mean, cov, work)
        odds = tree_prior.prior_odds(tree, k, included, sparsity)
        chosen = tree_prior.draw_component(odds, variance, told[0], told[1], rng.random())
        if chosen == component[k]:
            continue
        if included[k]:
            _leave(slot, size, active, mean, cov)
            size -= 1
            told = _told(j, gram, moment, size, active, mean, cov, work)
        component[k], included[k] = chosen, chosen >= 0
        if chosen >= 0:
            prior[j] = variance * SLAB_RATIOS[chosen]
            _enter(j, prior[j], told, work[1], size, active, mean, cov)
            size += 1
    # Each coefficient is drawn in turn, and the rest conditioned on it.
    constants = np.empty(count)
    for last in range(size - 1, -1, -1):
        variance = max(cov[last, last], 1e-300)
        change, j, column = np.sqrt(variance) * rng.standard_normal(), active[last], cov[last]
        if j % (details + 1) == 0:
            constants[j // (details + 1)] = mean[last] + change
        else:
            slab[j - j // (details + 1) - 1] = mean[last] + change
        for a in range(last):
            row, weight = cov[a], column[a] / variance
            for b in range(a + 1):
                row[b] -= weight * column[b]
            mean[a] += weight * change
    tree_prior.update_levels(tree, component, slab**2, sparsity, slab_variance, rng)
    tree_prior.refill_slabs(tree, included, slab, slab_variance, np.ones(len(slab)), rng)
    return constants
