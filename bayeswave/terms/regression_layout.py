"""Packing the regressions of several components into the flat arrays of `samplers.regression`.

There are three vectors: the coefficients, the scales of their prior sds, and the sparsities, which
are inclusion probabilities. The compiled sampler writes component k as the product of two factors,
each linear in its coefficients. Factor 2 k is the regression, and factor 2 k + 1 is one plus any
growth.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from bayeswave.core.typing import Array, State
from bayeswave.samplers.priors import LOG_OF_ZERO, LogNormal, Normal
from bayeswave.samplers.regression import (
    RegressionColumns,
    RegressionState,
    RegressionTuning,
    ScalePrior,
)
from bayeswave.samplers.regression_blocks import RegressionBlocks
from bayeswave.samplers.tabulated import PriorTable, PriorTables
from bayeswave.terms.component import CoefficientGroup, Component

#: A normal prior with this sd fixes a variable at its mean.
NEGLIGIBLE_SD = 1e-50
# In `RegressionBlocks.sparsity_index`, this marks a coefficient that is not sparse.
_DENSE = -1
# In `RegressionBlocks.block_of_scale`, this marks a scale that acts in several blocks.
_SEVERAL_BLOCKS = -1
# An eigenvalue below this fraction of the largest counts as zero.
_RANK_TOLERANCE = 1e-10


class _VectorLayout:
    """The positions of named variables in one flat vector.

    `places` holds each variable's slice. A variable that is not in `array_names` is a scalar.
    """

    def __init__(self, sizes: dict[str, int], array_names: set[str]) -> None:
        ends = np.cumsum([0, *sizes.values()]).tolist()
        self.places = {name: slice(*pair) for name, pair in zip(sizes, pairwise(ends), strict=True)}
        self.size = ends[-1]
        self.array_names = array_names

    def gather(self, values: Mapping[str, Any]) -> Array:
        """Pack the variables into a new vector. A scalar value fills its variable's slice."""
        vector = np.empty(self.size)
        for name, place in self.places.items():
            vector[place] = values[name]
        return vector

    def scatter(self, vector: Array) -> State:
        """Unpack a vector into the variables. Arrays are views of it."""
        return {
            name: vector[place] if name in self.array_names else vector[place.start]
            for name, place in self.places.items()
        }


class RegressionLayout:
    """The compiled sampler's design and priors, and conversions between its vectors and a state.

    Attributes
    ----------
    coefficients, scales, sparsities
        The positions of the variables in each of the three vectors.
    columns, scale_prior, blocks
        The design matrix, the prior of the coefficients' sds, and the blocks of the Gibbs sampler.
    prior_means
        The coefficients' prior means, which are zero unless `change_coefficients` sets them. The
        compiled sampler works with each coefficient minus its prior mean.
    """

    def __init__(self, components: Sequence[Component], rows: int) -> None:
        groups = [group for component in components for group in component.all_coefficients]
        self.priors: dict[str, Any] = {}
        for component in components:
            self.priors |= component.priors

        scale_sizes: dict[str, int] = {}
        sparsity_sizes = {}
        for group in groups:
            scale_sizes |= {name: len(loadings) for name, loadings in group.scales.items()}
            if group.sparsity is not None:
                name, entries = group.sparsity
                sparsity_sizes[name] = entries.max() + 1
        coefficient_sizes = {group.name: len(group.sd) for group in groups}
        array_names = {name for component in components for name in component.dims}
        self.coefficients = _VectorLayout(coefficient_sizes, array_names)
        self.scales = _VectorLayout(scale_sizes, array_names)
        self.sparsities = _VectorLayout(sparsity_sizes, array_names)

        is_lognormal = {name: isinstance(self.priors[name], LogNormal) for name in scale_sizes}
        self._is_lognormal = self.scales.gather(is_lognormal) > 0
        self._factor_count = 2 * len(components)
        self.columns = self._build_columns(components, rows)
        self.scale_prior = self._build_scale_prior(groups)
        self.blocks = self._build_blocks(groups)
        self._original_base_sd = self.scale_prior.base_sd.copy()
        self.prior_means = np.zeros(self.coefficients.size)

    def _build_columns(self, components: Sequence[Component], rows: int) -> RegressionColumns:
        """Stack all design matrices over (coefficient, row), and note each column's factor."""
        values = np.empty((self.coefficients.size, rows))
        factor = np.zeros(self.coefficients.size, int)
        for k, component in enumerate(components):
            frame = component.frame
            designs = component.design(frame, frame.past)
            if component.growth is not None:
                designs.append(component.growth_design(frame, frame.past))
            for group, design in zip(component.all_coefficients, designs, strict=True):
                place = self.coefficients.places[group.name]
                values[place] = design.T
                factor[place] = 2 * k + 1 if group is component.growth else 2 * k
        return RegressionColumns(values, factor)

    def _prior_parameter(self, vector: _VectorLayout, parameter: str) -> Array:
        """Gather one parameter, such as "mu", of the priors of all of a vector's variables."""
        values = {name: getattr(self.priors[name], parameter) for name in vector.places}
        return vector.gather(values)

    def _build_scale_prior(self, groups: Sequence[CoefficientGroup]) -> ScalePrior:
        """Join the groups' loadings into one matrix, with the normal priors of the log scales."""
        loadings = np.zeros((self.scales.size, self.coefficients.size))
        for group in groups:
            place = self.coefficients.places[group.name]
            for name, group_loadings in group.scales.items():
                loadings[self.scales.places[name], place] = group_loadings
        mean = self._prior_parameter(self.scales, "mu")
        sd = self._prior_parameter(self.scales, "sigma")
        base_sd = self.coefficients.gather({group.name: group.sd for group in groups})
        tables = PriorTables.none(len(mean))
        idle = null_directions(loadings, sd, tables)
        return ScalePrior(base_sd, loadings, mean, sd, idle, tables)

    def _block_of_coefficients(self, groups: Sequence[CoefficientGroup]) -> Array:
        """Number the blocks consecutively across all components, and return each coefficient's.

        The blocks 0 of all regressions merge into one, and those of all growths into another. A
        component's two factors never share a block, since it is not linear in both at once.
        """
        local = self.coefficients.gather({group.name: group.blocks for group in groups}).astype(int)
        factor = self.columns.factor
        common_key = np.where(factor % 2 == 1, -1, 0)
        separate_key = local + factor * (local.max(initial=0) + 1)
        _, block = np.unique(np.where(local == 0, common_key, separate_key), return_inverse=True)
        return block

    def _build_blocks(self, groups: Sequence[CoefficientGroup]) -> RegressionBlocks:
        """Group the coefficients into blocks, with the sparse ones last in each."""
        block = self._block_of_coefficients(groups)
        sparsity_entry = np.full(len(block), _DENSE)
        for group in groups:
            if group.sparsity is not None:
                name, entries = group.sparsity
                first_entry = self.sparsities.places[name].start
                sparsity_entry[self.coefficients.places[group.name]] = first_entry + entries
        block_of_scale = np.zeros(self.scales.size, dtype=int)
        for k, loadings in enumerate(self.scale_prior.loadings):
            affected = np.unique(block[loadings != 0])
            # A scale that no coefficient depends on is assigned to the first block.
            block_of_scale[k] = _SEVERAL_BLOCKS if len(affected) > 1 else affected.max(initial=0)
        alpha = self._prior_parameter(self.sparsities, "alpha")
        beta = self._prior_parameter(self.sparsities, "beta")
        return RegressionBlocks(
            column_order=np.lexsort((sparsity_entry != _DENSE, block)),
            cuts=np.r_[0, np.cumsum(np.bincount(block))].astype(int),
            block_of_scale=block_of_scale,
            sparsity_index=sparsity_entry,
            sparsity_prior=np.column_stack([alpha, beta]),
        )

    def change_scale(self, name: str, normal: Any, tables: Sequence[PriorTable] | None) -> None:
        """Replace a scale's prior by one of the `tables` for each entry, or else by `normal`.

        Both describe the scale's entries of `log_scales`.
        """
        prior = self.scale_prior
        place = self.scales.places[name]
        # The idle directions depend on the priors' sds and on which scales are tabulated.
        if tables is None:
            idle_is_current = np.all(prior.sd[place] == normal.sigma)
            prior.mean[place] = normal.mu
            prior.sd[place] = normal.sigma
        else:
            idle_is_current = prior.tables.cuts[place.stop] > prior.tables.cuts[place.start]
            for k, table in enumerate(tables, place.start):
                prior = prior._replace(tables=prior.tables.with_table(k, table))
        self.scale_prior = prior if idle_is_current else _with_new_idle_directions(prior)

    def fix_inclusion(self, name: str, flags: Array) -> None:
        """Fix the indicators of a sparse group at these `flags`.

        The group becomes dense, and its excluded coefficients get a negligible prior sd.
        """
        blocks = self.blocks
        place = self.coefficients.places[name]
        included_sd = self._original_base_sd[place]
        self.scale_prior.base_sd[place] = np.where(flags, included_sd, NEGLIGIBLE_SD)
        blocks.sparsity_index[place] = _DENSE
        # The remaining sparse coefficients must again come last in their blocks.
        for start, end in pairwise(blocks.cuts):
            in_block = blocks.column_order[start:end]
            in_block[:] = in_block[
                np.argsort(blocks.sparsity_index[in_block] != _DENSE, kind="stable")
            ]

    def change_coefficients(self, name: str, normal: Normal) -> None:
        """Give a group of coefficients this fixed prior, which no scale affects."""
        prior = self.scale_prior
        place = self.coefficients.places[name]
        self.prior_means[place] = normal.mu
        prior.base_sd[place] = normal.sigma
        if prior.loadings[:, place].any():
            prior.loadings[:, place] = 0
            is_unused = ~prior.loadings.any(axis=1)
            self.blocks.block_of_scale[is_unused] = 0
            self.scale_prior = _with_new_idle_directions(prior)

    def prior_centred_on(self, medians: Mapping[str, Any]) -> ScalePrior:
        """Return `scale_prior` with other medians for some lognormal scales."""
        mean = self.scale_prior.mean.copy()
        for name, median in medians.items():
            mean[self.scales.places[name]] = np.log(median)
        return self.scale_prior._replace(mean=mean)

    def new_tuning(self) -> RegressionTuning:
        """Return the initial tuning: proposals of half a prior sd, and running means of zero."""
        return RegressionTuning(self.scale_prior.sd / 2, *np.zeros((4, self.coefficients.size)))

    def log_scales(self, state: State) -> Array:
        """Pack a state's scales into a vector: the logs of lognormal ones, and others unchanged."""
        scales = self.scales.gather(state)
        positive = np.maximum(scales, np.exp(LOG_OF_ZERO))
        return np.log(positive, out=scales, where=self._is_lognormal)

    def scales_at(self, log_scales: Array) -> State:
        """Invert `log_scales`."""
        scales = np.exp(log_scales, out=log_scales.copy(), where=self._is_lognormal)
        return self.scales.scatter(scales)

    def read(self, state: State) -> RegressionState:
        """Copy the regression's variables from a state into new arrays of the compiled sampler."""
        coefficients = self.coefficients.gather(state)
        log_scales = self.log_scales(state)
        sd = prior_sds(self.scale_prior, log_scales)
        is_in_factor = self.columns.factor == np.arange(self._factor_count)[:, None]
        factors = (coefficients * is_in_factor) @ self.columns.values
        factors[1::2] += 1  # these factors are one plus a growth
        sparsities = self.sparsities.gather(state)
        return RegressionState(coefficients - self.prior_means, log_scales, sparsities, sd, factors)

    def write(self, regression: RegressionState, state: State) -> None:
        """Invert `read`: put the compiled sampler's arrays into the `state`."""
        state.update(self.coefficients.scatter(regression.coefficients + self.prior_means))
        state.update(self.scales_at(regression.log_scales))
        state.update(self.sparsities.scatter(regression.sparsity))


def prior_sds(prior: ScalePrior, log_scales: Array) -> Array:
    """Return every coefficient's prior sd, given the log scales."""
    return np.asarray(prior.base_sd * np.exp(log_scales @ prior.loadings))


def _with_new_idle_directions(prior: ScalePrior) -> ScalePrior:
    return prior._replace(
        unidentified_directions=null_directions(prior.loadings, prior.sd, prior.tables)
    )


def null_directions(loadings: Array, sd: Array, tables: PriorTables) -> Array:
    """Return the directions of the standardised log scales that change no coefficient's sd.

    They are an orthonormal basis of a null space, over (direction, scale). The data say nothing
    about them, so the sampler draws them from the prior. `sd` holds the log scales' prior sds.
    Scales whose priors are `tables` take no part.
    """
    is_normal = np.diff(tables.cuts) == 0
    standardised = (loadings * sd[:, None])[is_normal]
    eigenvalues, eigenvectors = np.linalg.eigh(standardised @ standardised.T)
    is_null = eigenvalues <= _RANK_TOLERANCE * eigenvalues.max(initial=0)
    directions = np.zeros((is_null.sum(), len(sd)))
    directions[:, is_normal] = eigenvectors[:, is_null].T
    return directions
