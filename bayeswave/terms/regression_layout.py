"""The coefficients of several components as one regression, for `samplers.regression`."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from bayeswave.core.typing import Array, State
from bayeswave.samplers.metropolis import LOG_OF_NIL, LogNormal, Normal
from bayeswave.samplers.regression import Columns, RegressionState, RegressionTuning, ScalePrior
from bayeswave.samplers.regression_blocks import Blocks
from bayeswave.samplers.tabulated import Table, Tables
from bayeswave.terms.component import Coefficients, Component


class _Vector:
    """Named variables laid end to end. One whose name is not among the `arrays` is one number."""

    def __init__(self, sizes: dict[str, int], arrays: set[str]) -> None:
        ends = np.cumsum([0, *sizes.values()]).tolist()
        self.places = {name: slice(*pair) for name, pair in zip(sizes, pairwise(ends), strict=True)}
        self.size, self.arrays = ends[-1], arrays

    def gather(self, values: Mapping[str, Any]) -> Array:
        vector = np.empty(self.size)
        for name, place in self.places.items():
            vector[place] = values[name]
        return vector

    def scatter(self, vector: Array) -> State:
        return {k: vector[at if k in self.arrays else at.start] for k, at in self.places.items()}


class RegressionLayout:
    """Lays the coefficients end to end; and likewise their scales, and their sparsities."""

    def __init__(self, components: Sequence[Component], rows: int) -> None:
        sets = [own for component in components for own in component.all_coefficients]
        self.priors: dict[str, Any] = {k: v for c in components for k, v in c.priors.items()}
        arrays = {name for component in components for name in component.dims}
        sparse = {own.sparsity[0]: own.sparsity[1].max() + 1 for own in sets if own.sparsity}
        self.coefficients = _Vector({own.name: len(own.sd) for own in sets}, arrays)
        self.scales = _Vector({k: len(v) for own in sets for k, v in own.scales.items()}, arrays)
        self.sparsities = _Vector(sparse, arrays)
        logged = {name: isinstance(self.priors[name], LogNormal) for name in self.scales.places}
        self._is_logged, self._factors = self.scales.gather(logged) > 0, 2 * len(components)
        self.columns = self._columns(components, rows)
        self.scale_prior = self._scale_prior(sets)
        self.blocks = self._blocks(sets)
        self._own_sd = self.scale_prior.base_sd.copy()
        #: The coefficients' prior means. The kernel sees each coefficient less its own.
        self.means = np.zeros(self.coefficients.size)

    def _columns(self, components: Sequence[Component], rows: int) -> Columns:
        size = self.coefficients.size
        values, factor = np.empty((size, rows)), np.zeros(size, int)
        for k, component in enumerate(components):
            frame = component.frame
            tables = component.design(frame, frame.past)
            if component.growth is not None:
                tables.append(component.growth_design(frame, frame.past))
            for own, table in zip(component.all_coefficients, tables, strict=True):
                place = self.coefficients.places[own.name]
                values[place], factor[place] = table.T, 2 * k + (own is component.growth)
        return Columns(values, factor)

    def _parameter(self, vector: _Vector, field: str) -> Array:
        return vector.gather({name: getattr(self.priors[name], field) for name in vector.places})

    def _scale_prior(self, sets: Sequence[Coefficients]) -> ScalePrior:
        loadings = np.zeros((self.scales.size, self.coefficients.size))
        for own in sets:
            for name, own_loadings in own.scales.items():
                loadings[self.scales.places[name], self.coefficients.places[own.name]] = (
                    own_loadings
                )
        mean, sd = self._parameter(self.scales, "mu"), self._parameter(self.scales, "sigma")
        base_sd = self.coefficients.gather({own.name: own.sd for own in sets})
        tables = Tables.none(len(mean))
        idle = idle_directions(loadings, sd, tables)
        return ScalePrior(base_sd, loadings, mean, sd, idle, tables)

    def change_scale(self, name: str, normal: Any, tables: Sequence[Table] | None) -> None:
        """Give a scale these `tables` for its prior; or without any, this `normal` of its log."""
        prior, place = self.scale_prior, self.scales.places[name]
        if tables is None:
            is_as_before = np.all(prior.sd[place] == normal.sigma)
            prior.mean[place], prior.sd[place] = normal.mu, normal.sigma
        else:
            is_as_before = prior.tables.cuts[place.stop] > prior.tables.cuts[place.start]
            for k, table in enumerate(tables, place.start):
                prior = prior._replace(tables=prior.tables.with_table(k, table))
        if not is_as_before:
            prior = prior._replace(idle=idle_directions(prior.loadings, prior.sd, prior.tables))
        self.scale_prior = prior

    def fix_inclusion(self, name: str, flags: Array, no_sd: float) -> None:
        """Make some sparse coefficients dense. Those that are not flagged get `no_sd`."""
        blocks, place = self.blocks, self.coefficients.places[name]
        self.scale_prior.base_sd[place] = np.where(flags, self._own_sd[place], no_sd)
        blocks.entry[place] = -1
        for start, end in pairwise(blocks.cuts):
            members = blocks.members[start:end]
            members[:] = members[np.argsort(blocks.entry[members] >= 0, kind="stable")]

    def change_coefficients(self, name: str, normal: Normal) -> None:
        """Give some coefficients this prior, in which no scale has a part."""
        prior, place = self.scale_prior, self.coefficients.places[name]
        self.means[place], prior.base_sd[place] = normal.mu, normal.sigma
        if prior.loadings[:, place].any():
            prior.loadings[:, place] = 0
            self.blocks.home[~prior.loadings.any(axis=1)] = 0
            idle = idle_directions(prior.loadings, prior.sd, prior.tables)
            self.scale_prior = prior._replace(idle=idle)

    def prior_centred_on(self, medians: Mapping[str, Any]) -> ScalePrior:
        """`scale_prior`, with other medians for some lognormal scales."""
        mean = self.scale_prior.mean.copy()
        for name, median in medians.items():
            mean[self.scales.places[name]] = np.log(median)
        return self.scale_prior._replace(mean=mean)

    def _blocks(self, sets: Sequence[Coefficients]) -> Blocks:
        """Block 0 of all shapes is one block, and so are all growths."""
        number = self.coefficients.gather({own.name: own.blocks for own in sets}).astype(int)
        factor, entry = self.columns.factor, np.full(len(number), -1)
        keys = np.where(number == 0, -(factor % 2), number + factor * (number.max(initial=0) + 1))
        block = np.unique(keys, return_inverse=True)[1]
        for own in sets:
            if own.sparsity is not None:
                first = self.sparsities.places[own.sparsity[0]].start
                entry[self.coefficients.places[own.name]] = first + own.sparsity[1]
        homes = [np.unique(block[row != 0]) for row in self.scale_prior.loadings]
        return Blocks(
            members=np.lexsort((entry >= 0, block)),
            cuts=np.r_[0, np.cumsum(np.bincount(block))].astype(int),
            # A scale that no coefficient depends on may as well live in the first block.
            home=np.array([-1 if len(own) > 1 else own.max(initial=0) for own in homes], dtype=int),
            entry=entry,
            sparsity=np.column_stack(
                [self._parameter(self.sparsities, field) for field in ("alpha", "beta")]
            ),
        )

    def new_tuning(self) -> RegressionTuning:
        """Where tuning begins."""
        return RegressionTuning(self.scale_prior.sd / 2, *np.zeros((4, self.coefficients.size)))

    def log_scales(self, state: State) -> Array:
        """The scales of a state, end to end, each on the scale on which its prior is normal."""
        scales = self.scales.gather(state)
        return np.log(np.maximum(scales, np.exp(LOG_OF_NIL)), out=scales, where=self._is_logged)

    def scales_at(self, log_scales: Array) -> State:
        """The inverse of `log_scales`."""
        return self.scales.scatter(np.exp(log_scales, out=log_scales.copy(), where=self._is_logged))

    def read(self, state: State) -> RegressionState:
        """A copy of its part of a state."""
        coefficients, scales = self.coefficients.gather(state), self.log_scales(state)
        sd = self.scale_prior.base_sd * np.exp(scales @ self.scale_prior.loadings)
        numbers = np.arange(self._factors)[:, None]
        factors = (
            numbers % 2 + (coefficients * (self.columns.factor == numbers)) @ self.columns.values
        )
        sparsities = self.sparsities.gather(state)
        return RegressionState(coefficients - self.means, scales, sparsities, sd, factors)

    def write(self, moved: RegressionState, state: State) -> None:
        """The inverse of `read`."""
        state.update(self.coefficients.scatter(moved.coefficients + self.means))
        state.update(self.scales_at(moved.log_scales) | self.sparsities.scatter(moved.sparsity))


def idle_directions(loadings: Array, sd: Array, tables: Tables) -> Array:
    """Over (direction, scale): the unit vectors along which standardised scales change no sd.

    Only scales with a normal prior take part.
    """
    is_normal = np.diff(tables.cuts) == 0
    standardised = (loadings * sd[:, None])[is_normal]
    sizes, directions = np.linalg.eigh(standardised @ standardised.T)
    is_idle = sizes <= 1e-10 * sizes.max(initial=0)
    found = np.zeros((is_idle.sum(), len(sd)))
    found[:, is_normal] = directions[:, is_idle].T
    return found
