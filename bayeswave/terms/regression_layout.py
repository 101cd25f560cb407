"""The coefficients of several components as one regression, for `samplers.regression_sweep`."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from bayeswave.core.typing import Array, State
from bayeswave.samplers.regression import Columns
from bayeswave.samplers.regression_sweep import RegressionModel, RegressionState
from bayeswave.terms.component import Coefficients, Component

#: A component's number and itself, some of its coefficients, and their columns.
Part = tuple[int, Component, Coefficients, Array]
# How often a pass tries each scale that acts in several blocks.
_SHARED_TRIES = 2


class _Vector:
    """Named variables laid end to end. One whose name is not among the `arrays` is one number."""

    def __init__(self, sizes: dict[str, int], arrays: set[str]) -> None:
        ends = np.cumsum([0, *sizes.values()]).tolist()
        self.places = {name: slice(*pair) for name, pair in zip(sizes, pairwise(ends), strict=True)}
        self.size, self.arrays = ends[-1], arrays

    def gather(self, values: State) -> Array:
        vector = np.empty(self.size)
        for name, place in self.places.items():
            vector[place] = values[name]
        return vector

    def scatter(self, vector: Array) -> State:
        return {k: vector[at if k in self.arrays else at.start] for k, at in self.places.items()}


class RegressionLayout:
    """Lays the coefficients end to end; and likewise their scales, and their sparsities."""

    def __init__(self, parts: Sequence[Part], rows: int) -> None:
        sets = [own for _, _, own, _ in parts]
        priors: dict[str, Any] = {k: v for _, own, _, _ in parts for k, v in own.priors.items()}
        arrays = {name for _, component, _, _ in parts for name in component.dims}
        sparse = {own.sparsity[0]: own.sparsity[1].max() + 1 for own in sets if own.sparsity}
        self.coefficients = _Vector({own.name: len(own.sd) for own in sets}, arrays)
        self.scales = _Vector({k: len(v) for own in sets for k, v in own.scales.items()}, arrays)
        self.sparsities = _Vector(sparse, arrays)
        logged = {name: type(priors[name]).__name__ == "LogNormal" for name in self.scales.places}
        self.is_logged = self.scales.gather(logged) > 0

        size = self.coefficients.size
        values, loadings = np.empty((size, rows)), np.zeros((self.scales.size, size))
        term, block, entry = np.zeros(size, int), np.zeros(size, int), np.full(size, -1)
        for k, _, own, columns in parts:
            place = self.coefficients.places[own.name]
            values[place], term[place], block[place] = columns.T, k, own.blocks
            for name, own_loadings in own.scales.items():
                loadings[self.scales.places[name], place] = own_loadings
            if own.sparsity is not None:
                entry[place] = self.sparsities.places[own.sparsity[0]].start + own.sparsity[1]
        keys = np.where(block == 0, 0, block + term * (block.max(initial=0) + 1))
        block = np.unique(keys, return_inverse=True)[1]
        homes = [np.unique(block[row != 0]) for row in loadings]
        # A scale that no coefficient depends on may as well live in the first block.
        home = np.array([-1 if len(own) > 1 else own.max(initial=0) for own in homes], dtype=int)

        def parameter(vector: _Vector, field: str) -> Array:
            return vector.gather({name: getattr(priors[name], field) for name in vector.places})

        mean, sd = parameter(self.scales, "mu"), parameter(self.scales, "sigma")
        cuts = np.r_[0, np.cumsum(np.bincount(block))].astype(int)
        members = np.argsort(block, kind="stable")
        self.model = RegressionModel(
            Columns(values, term, members, cuts, loadings, mean, sd, home),
            base_sd=self.coefficients.gather({own.name: own.sd for own in sets}),
            shared=np.tile(np.flatnonzero(home < 0), _SHARED_TRIES),
            idle=_idle_directions(loadings * sd[:, None]),
            entry=entry,
            sparsity=np.column_stack([parameter(self.sparsities, p) for p in ("alpha", "beta")]),
        )

    def new_tuning(self) -> tuple[Array, Array]:
        """The widths and the information at which tuning begins."""
        return self.model.columns.prior_sd / 2, np.zeros(self.coefficients.size)

    def read(self, state: State, tuning: tuple[Array, Array]) -> RegressionState:
        """A copy of its part of a state."""
        scales = self.scales.gather(state)
        np.log(scales, out=scales, where=self.is_logged)
        coefficients, sparsities = self.coefficients.gather(state), self.sparsities.gather(state)
        return RegressionState(coefficients, scales, sparsities, *tuning)

    def write(self, moved: RegressionState, state: State) -> None:
        """The inverse of `read`."""
        scales = np.exp(moved.log_scales, out=moved.log_scales.copy(), where=self.is_logged)
        state.update(self.coefficients.scatter(moved.coefficients))
        state.update(self.scales.scatter(scales) | self.sparsities.scatter(moved.sparsity))


def _idle_directions(loadings: Array) -> Array:
    """Over (direction, scale): the unit vectors along which the scales change no sd."""
    sizes, directions = np.linalg.eigh(loadings @ loadings.T)
    return np.array(directions[:, sizes < 1e-10 * sizes.max(initial=0)].T, order="C")
