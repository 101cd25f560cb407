"""The step method for spike-and-slab coefficients whose design is unknown.

It samples a `spike_and_slab` block, and the tree priors of shrinkage and of transfer functions,
under any likelihood. The log likelihood is expanded to second order in the coefficients. Proposals
are reversible under the prior times that Gaussian surrogate, so they are accepted on the ratio of
the true likelihood to the surrogate (see `samplers.sparse_coefficients`).
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from bayeswave.blocks.density import CoefficientDensity
from bayeswave.blocks.kernel_step import TRANSFORMS, transform_name
from bayeswave.blocks.marks import SpikeAndSlabMark
from bayeswave.blocks.structure import CoefficientSet
from bayeswave.core.stack import pm
from bayeswave.core.typing import Array, State
from bayeswave.samplers import tree_prior
from bayeswave.samplers.sparse_coefficients import CoefficientChain, CoefficientPrior, TreeBlock
from bayeswave.samplers.tree_prior import SLAB_RATIOS, Tree
from bayeswave.samplers.tuning import GREEDY_STEPS, SurrogateTuning

# A Beta prior that is worth this many observations fixes a sparsity at its mean.
_FIXING_TRIALS = 1e9
# The sds of the Metropolis proposals for the log of a slab's scale, which are made in turn. They
# suit from one included coefficient to a few hundred.
_SCALE_PROPOSAL_SDS = (2.0, 0.7, 0.15)


@pm.step_methods.state.dataclass_state
class _SurrogateStepState(pm.step_methods.compound.StepMethodState):
    tune: bool
    tuning: SurrogateTuning


class SurrogateStep(pm.step_methods.compound.BlockedStep):
    """Update a set of coefficients, and the variables of their prior.

    Under a tree prior the slab is a mixture of three normals. Here a coefficient's *component* is
    the number of the normal that it comes from.
    """

    name = "bayeswave_surrogate"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"term_acceptance": (np.float64, [])}
    _state_class = _SurrogateStepState

    def __init__(
        self,
        vars: Sequence[Any],
        *,
        coefficients: CoefficientSet,
        density: CoefficientDensity,
        model: Any,
        rng: Any = None,
        blocked: bool = True,
    ) -> None:
        self.vars = list(vars)
        self.density = density
        self.normal_count = len(coefficients.normals)
        self.tree_terms = [term for term in density.terms if term.tree is not None]
        #: The names of the conjugate variables, each with that of its value variable.
        self.conjugate = {v.name: model.rvs_to_values[v].name for v in coefficients.conjugate}
        self.transforms = {v.name: transform_name(v, model) for v in coefficients.conjugate}
        self.rng = pm.util.get_random_generator(rng)
        self.tune = True
        self.tuning = SurrogateTuning(coefficients.diagonal)

    def reset_tuning(self) -> None:
        """Forget the surrogate that the last chain learned."""
        self.tuning = SurrogateTuning(self.tuning.diagonal)

    def step(self, point: State) -> tuple[State, list[dict[str, Any]]]:
        """Update the slabs' scales, the coefficients, the trees' levels and the excluded slabs."""
        density = self.density
        names = list(point)
        with np.errstate(all="ignore"):  # a proposal may leave the density's support
            point = self._update_scales(point)
            parameters = density.parameters(point)
            mean = self._prior_vector(parameters, "mean", default=0.0)
            sd = self._prior_vector(parameters, "sd", default=1.0)
            inclusion = self._prior_vector(parameters, "inclusion", default=1.0)

            included, values = density.vector(point)
            included |= (inclusion == 1) & ~self._has_tree_prior()
            components = self._draw_components(included, values / sd)
            trees = [self._tree_block(term, parameters) for term in self.tree_terms]
            prior = CoefficientPrior(sd**2 * np.take(SLAB_RATIOS, components), inclusion, trees)
            chain, acceptance = self._update_coefficients(point, prior, mean, included, values)
        if self.tune:
            self.tuning.record_acceptance(acceptance, density.size)

        included = chain.included
        values = mean + chain.values
        components = np.where(included, components, -1)
        point = point | self._update_levels(trees, parameters, components, values, sd)
        slabs = np.where(included, values, self._draw_from_slabs(sd))
        point = density.with_vector(point, included, slabs)
        return {name: point[name] for name in names}, [{"term_acceptance": acceptance}]

    def _update_scales(self, point: State) -> State:
        """Random-walk Metropolis updates of the slabs' scales, with excluded slabs integrated out.

        Conditional on hundreds of excluded slabs, a scale could hardly move.
        """
        density = self.density
        if not density.scales:
            return point
        current = density.collapsed_log_density(point)
        for name in density.scales:
            for sd in _SCALE_PROPOSAL_SDS:
                value = np.array(point[name])
                value.flat[self.rng.integers(value.size)] += sd * self.rng.standard_normal()
                proposal = point | {name: value}
                proposed = density.collapsed_log_density(proposal)
                if proposed - current > -self.rng.standard_exponential():
                    point, current = proposal, proposed
        return point

    def _update_coefficients(
        self, point: State, prior: CoefficientPrior, mean: Array, included: Array, values: Array
    ) -> tuple[CoefficientChain, float]:
        """Update the indicators and the coefficients, given all other variables in the point.

        Returns the chain, whose values are deviations from the prior `mean`, and the share of its
        proposals that were accepted.
        """
        density, tuning = self.density, self.tuning

        def gradient(deviations: Array) -> Array:
            return density.gradient(point, mean + deviations)

        def log_likelihood(included: Array, deviations: Array) -> float:
            return density.log_likelihood(density.with_vector(point, included, mean + deviations))

        if self.tune or tuning.reference is None:
            tuning.observe(values - mean, prior.variances, gradient, self.rng)
        surrogate = tuning.surrogate(gradient)
        chain = CoefficientChain(
            log_likelihood, surrogate, prior, included, values - mean, self.rng
        )
        is_early_warm_up = self.tune and tuning.steps <= GREEDY_STEPS
        acceptance = chain.step(tuning.parts, tuning.size - self.normal_count, is_early_warm_up)
        return chain, acceptance

    def _prior_vector(self, parameters: Mapping[str, Array], key: str, default: float) -> Array:
        """One parameter of each coefficient's prior, or the `default` where it has no such one."""
        vector = np.full(self.density.size, default)
        for name, entries in self.density.slices.items():
            value = parameters.get(f"{name} {key}")
            if value is not None:
                vector[entries].reshape(self.density.shapes[name])[...] = value
        return vector

    def _has_tree_prior(self) -> Array:
        """For each coefficient, whether it belongs to a tree."""
        mask = np.zeros(self.density.size, dtype=bool)
        for term in self.tree_terms:
            mask[self.density.slices[term.slab]] = True
        return mask

    def _draw_components(self, included: Array, standardised: Array) -> Array:
        """Draw each coefficient's component, given the coefficient over its prior sd.

        An excluded coefficient gets one from the prior. Outside the trees the component is always
        the middle one, which has the slab's own variance.
        """
        components = np.ones(len(included), dtype=np.int64)
        in_tree = self._has_tree_prior()
        if in_tree.any():
            squares = standardised[in_tree] ** 2
            components[in_tree] = tree_prior.draw_components(included[in_tree], squares, self.rng)
        return components

    def _draw_from_slabs(self, sd: Array) -> Array:
        """Draw a value for every coefficient from the prior of its slab."""
        components = self._draw_components(np.zeros(len(sd), dtype=bool), np.zeros(len(sd)))
        return sd * np.sqrt(np.take(SLAB_RATIOS, components)) * self.rng.standard_normal(len(sd))

    def _tree_block(self, term: SpikeAndSlabMark, parameters: Mapping[str, Array]) -> TreeBlock:
        """A term's tree prior at the present parameters, with the positions of its coefficients.

        A sparsity that is not conjugate is fixed at its present value.
        """
        assert term.tree is not None
        tree: Tree = term.tree
        if term.sparsity not in self.conjugate:
            margin = 1 / _FIXING_TRIALS
            sparsity = np.clip(parameters[term.sparsity], margin, 1 - margin)
            tree = tree._replace(beta=_FIXING_TRIALS * np.stack([sparsity, 1 - sparsity], axis=-1))
        if term.slab_variance in self.conjugate:
            tree = tree._replace(rate=parameters[f"{term.slab} rate"] * np.ones(len(tree.rate)))
        columns = np.arange(self.density.size)[self.density.slices[term.slab]]
        return TreeBlock(tree, columns, term.functions)

    def _update_levels(
        self,
        trees: Sequence[TreeBlock],
        parameters: Mapping[str, Array],
        components: Array,
        values: Array,
        sd: Array,
    ) -> State:
        """Gibbs update of each level's sparsity and slab variance, where those are conjugate.

        `components` is -1 for an excluded coefficient. Returns the new value variables, and
        changes the prior `sd` in place to match them.
        """
        drawn: State = {}
        for term, (tree, columns, _) in zip(self.tree_terms, trees, strict=True):
            levels = len(tree.rate)
            sparsity, variance = np.empty((levels, 2)), np.empty(levels)
            unit = sd[columns] / np.sqrt(parameters[term.slab_variance][tree.level])
            squares = (values[columns] / unit) ** 2
            tree_prior.update_levels(
                tree, components[columns], squares, sparsity, variance, self.rng
            )
            if term.sparsity in self.conjugate:
                drawn[term.sparsity] = sparsity
            if term.slab_variance in self.conjugate:
                drawn[term.slab_variance] = variance
                sd[columns] = unit * np.sqrt(variance[tree.level])

        point = {}
        for name, value in drawn.items():
            key = self.conjugate[name]
            unconstrained = TRANSFORMS[self.transforms[name]].forward(value)
            point[key] = unconstrained.astype(self.density.dtypes[key])
        return point
