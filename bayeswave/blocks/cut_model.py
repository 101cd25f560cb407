"""A model cut in two at the values of its terms.

On one side are the terms' variables and their priors, which the compiled sampler knows. On the
other are the likelihood, the potentials, and any priors that the sampler does not know. This module
finds the factors on that second side, and how they depend on the terms. `cut_density` compiles
them as a function of the terms' values, so that PyTensor never compiles the terms' own graphs.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeswave.blocks.graphs import ComponentKey, ModelGraph
from bayeswave.blocks.scale_mixtures import ScaleMixture
from bayeswave.blocks.term_priors import TermPriors
from bayeswave.blocks.term_state import TermState
from bayeswave.blocks.term_values import DeclaredTerms
from bayeswave.core.typing import Array
from bayeswave.terms.predictor import INTERCEPT, Predictor


@dataclass(eq=False)
class PredictorBlock:
    """One predictor in a model, whose variables the compiled sampler updates as a block.

    Attributes
    ----------
    terms
        The terms that it belongs to. An estimator's terms may have two predictors, one for the
        mean and one for the log of the noise's sd.
    totals
        The names of the components that the density depends on, in sets of which it uses only the
        sum. Usually there is one set; a potential on the trend would put the trend in a second.
        The set that enters the fewest sums comes first. `CutModel` fills this in.
    extras
        The names of further outputs of the terms that the density depends on, and that are not
        components. `CutModel` fills this in.
    """

    terms: DeclaredTerms
    predictor: Predictor
    priors: TermPriors
    state: TermState
    totals: Sequence[tuple[str, ...]] = ()
    extras: Sequence[str] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a component, (*groups, rows)."""
        return *self.terms.groups, self.predictor.frame.rows

    @property
    def has_paths(self) -> bool:
        """Whether the density depends on the block, and the block has a trend or a memory.

        The Kalman filter can integrate out the paths of those.
        """
        return bool(self.totals) and any(c.filter_slots for c in self.predictor.components)

    def outputs(self) -> set[ComponentKey]:
        """The block's components and extras, as they appear among the parents of a factor."""
        return {(self.terms, name) for name in (*self.predictor.component_names(), *self.extras)}


class CutModel:
    """The factors of a model's density that the samplers of some `blocks` do not account for.

    With `keeps_intercept_priors` the priors of the blocks' intercepts are among them, so that
    slice moves can change the intercepts too.

    Attributes
    ----------
    factors
        The variables and potentials whose log densities are to be compiled.
    mixtures
        The likelihoods that the terms treat as scale mixtures, by their numbers among the factors.
    """

    def __init__(
        self, graph: ModelGraph, blocks: Sequence[PredictorBlock], keeps_intercept_priors: bool
    ) -> None:
        self.graph = graph
        self.model = graph.model
        self.blocks = blocks

        # A known prior must stay if it depends on a variable outside its block, since the moves of
        # that variable change it.
        dropped = set()
        for block in blocks:
            variables = set(block.priors.variables.values())
            dropped |= {f for f in block.priors.known_factors if graph.parents[f] <= variables}
            if keeps_intercept_priors:
                dropped.discard(block.priors.variables.get(INTERCEPT))
        self.factors = [factor for factor in graph.factors if factor not in dropped]

        sums = graph.sums_containing(self.factors)
        for block in blocks:
            block.totals = _totals_of(block, sums)
            block.extras = self._extras_of(block, sums)

        self.mixtures: dict[int, ScaleMixture] = {}
        for variable in self.model.observed_RVs:
            mixture = ScaleMixture.of(variable)
            if mixture is not None and self._needs_weights(mixture):
                self.mixtures[self.factors.index(variable)] = mixture

    def factor_mask(self, condition: Callable[[Any], Any]) -> Array:
        """A mask over the compiled density's factors, true where `condition(factor)` is.

        For a scale mixture it selects the conditional factor in place of the model's.
        """
        selected = [bool(condition(factor)) for factor in self.factors]
        of_model = [flag and k not in self.mixtures for k, flag in enumerate(selected)]
        of_conditionals = [selected[k] for k in self.mixtures]
        return np.array(of_model + of_conditionals, dtype=bool)

    def ratio_factors(self, block: PredictorBlock) -> tuple[Array, Array]:
        """Two masks for the factors that enter the acceptance ratio of a block's moves.

        The first selects the factors that depend on the block's values. The second selects the
        others that involve its variables, unless its sampler knows them.
        """
        parents = self.graph.parents
        variables = set(block.priors.variables.values())

        def is_unknown_and_involved(factor: Any) -> bool:
            is_involved = factor in variables or bool(parents[factor] & variables)
            return is_involved and factor not in block.priors.known_factors

        row_factors = self.factor_mask(lambda factor: parents[factor] & block.outputs())
        variable_factors = self.factor_mask(is_unknown_and_involved) & ~row_factors
        return row_factors, variable_factors

    def _extras_of(self, block: PredictorBlock, sums: Mapping[ComponentKey, Any]) -> Sequence[str]:
        """The `extras` of a block. Where terms have two predictors, the mean's block gets them."""
        if block.predictor is not block.terms.mean:
            return ()
        predictors = [other.predictor for other in self.blocks if other.terms is block.terms]
        components = {name for predictor in predictors for name in predictor.component_names()}
        used = [name for terms, name in sums if terms is block.terms]
        return sorted(name for name in used if name not in components)

    def _needs_weights(self, mixture: ScaleMixture) -> bool:
        """Whether mixing weights serve a likelihood better than a smooth surrogate does.

        They do for a Laplace likelihood of any terms, because of its kink. For a Student-t they do
        if a component of its location is rough: not a regression, but a trend, memory or events.
        """
        parents = self.graph.parents_of([mixture.location])
        blocks = [block for block in self.blocks if parents & block.outputs()]
        components = [component for block in blocks for component in block.predictor.components]
        is_laplace = mixture.freedom is None
        return any(is_laplace or not component.coefficients for component in components)


def _totals_of(block: PredictorBlock, sums: Mapping[ComponentKey, Any]) -> list[tuple[str, ...]]:
    """The `totals` of a block, given the `sums` that contain each component."""
    names_by_sums: dict[Any, list[str]] = {}
    for name in block.predictor.component_names():
        if (block.terms, name) in sums:
            names_by_sums.setdefault(sums[block.terms, name], []).append(name)
    return [tuple(names_by_sums[key]) for key in sorted(names_by_sums, key=len)]
