"""The step method that a plain ``pm.sample()`` picks for our terms. It reads the model itself."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from bayeswave.blocks.density import GroupDensity
from bayeswave.blocks.graphs import ModelGraph
from bayeswave.blocks.kernel_step import TRANSFORMS, transform_of
from bayeswave.blocks.marks import Term, is_claimed, is_of_terms
from bayeswave.blocks.structure import Group, groups_of
from bayeswave.blocks.sum_step import MOST_LINES, SumStep, blocks_of
from bayeswave.core.stack import call_of_sample, pm, pytensor
from bayeswave.core.typing import Array, State
from bayeswave.samplers import tree_prior
from bayeswave.samplers.sparse_coefficients import Chain, Prior, TreeBlock
from bayeswave.samplers.tree_prior import SLAB_RATIOS, Tree
from bayeswave.samplers.tuning import CLIMBING_STEPS, Tuning

# Slices cost a few evaluations for each number. For more than so many, NUTS does better.
_MOST_WITHOUT_NUTS = 12
# A Beta prior worth so many coefficients holds a sparsity at its value.
_CERTAIN = 1e9
# The sd of each Metropolis move of a slab's scale, on its log. They suit from one active slab to
# a few hundred.
_SCALE_MOVES = (2.0, 0.7, 0.15)


@pm.step_methods.state.dataclass_state
class _State(pm.step_methods.compound.StepMethodState):
    tune: bool
    tuning: Tuning


class SurrogateStep(pm.step_methods.compound.BlockedStep):
    """Move some terms: propose from a Gaussian surrogate, and accept on the model's density."""

    name = "bayeswave_surrogate"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"term_acceptance": (np.float64, [])}
    _state_class = _State

    def __init__(
        self,
        vars: Sequence[Any],
        *,
        group: Group,
        density: GroupDensity,
        model: Any,
        rng: Any = None,
        blocked: bool = True,
    ) -> None:
        self.vars, self.density = list(vars), density
        self.normals = [normal.name for normal in group.normals]
        self.conjugate = {v.name: model.rvs_to_values[v].name for v in group.conjugate}
        self.transforms = {v.name: transform_of(v, model) for v in group.conjugate}
        self.rng = pm.util.get_random_generator(rng)
        self.tune, self.tuning = True, Tuning(group.diagonal)

    def reset_tuning(self) -> None:
        """Forget the last chain."""
        self.tuning = Tuning(self.tuning.diagonal)

    def step(self, point: State) -> tuple[State, list[dict[str, Any]]]:
        """Move the slabs' scales, the coefficients, the trees' levels, and the unused slabs."""
        density, tuning = self.density, self.tuning
        with np.errstate(all="ignore"):  # a proposal may leave the density's support
            start, point = point, self._move_scales(point)
            parameters = density.parameters(point)
            included, values = density.vector(point)
            mean, sd, inclusion = self._normal_priors(parameters)
            included |= (inclusion == 1) & ~self._in_trees()
            component = self._components(included, values / sd)
            trees = [
                self._tree(term, parameters) for term in density.terms if term.tree is not None
            ]
            prior = Prior(sd**2 * np.take(SLAB_RATIOS, component), inclusion, trees)

            def gradient(deviations: Array) -> Array:
                return density.gradient(point, mean + deviations)

            def rest(included: Array, deviations: Array) -> float:
                return density.rest(density.with_vector(point, included, mean + deviations))

            if self.tune or tuning.reference is None:
                tuning.observe(values - mean, prior.variances, gradient, self.rng)
            chain = Chain(
                rest, tuning.surrogate(gradient), prior, included, values - mean, self.rng
            )
            climbing = self.tune and tuning.steps <= CLIMBING_STEPS
            acceptance = chain.step(tuning.parts, tuning.size - len(self.normals), climbing)
        if self.tune:
            tuning.judge(acceptance, density.size)
        included, values = chain.included, mean + chain.values
        used = np.where(included, component, -1)
        levels = self._move_levels(trees, parameters, used, values, sd)
        fresh = self._components(np.zeros_like(included), values)
        unused = sd * np.sqrt(np.take(SLAB_RATIOS, fresh)) * self.rng.standard_normal(len(sd))
        point = density.with_vector(point | levels, included, np.where(included, values, unused))
        return {name: point[name] for name in start}, [{"term_acceptance": acceptance}]

    def _move_scales(self, point: State) -> State:
        """Given hundreds of unused slabs, their scale could hardly move. Here they are left out."""
        current = self.density.collapsed(point) if self.density.scales else 0.0
        for name in self.density.scales:
            for width in _SCALE_MOVES:
                value = np.array(point[name])
                value.flat[self.rng.integers(value.size)] += width * self.rng.standard_normal()
                proposed = self.density.collapsed(point | {name: value})
                if proposed - current > -self.rng.standard_exponential():
                    point, current = point | {name: value}, proposed
        return point

    def _normal_priors(self, parameters: Mapping[str, Array]) -> tuple[Array, Array, Array]:
        """Each coefficient's prior mean and sd; and, outside the trees, its chance of being in."""
        found = {"mean": 0.0, "sd": 1.0, "inclusion": 1.0}
        mean, sd, inclusion = vectors = [np.full(self.density.size, v) for v in found.values()]
        for key, vector in zip(found, vectors, strict=True):
            for name, place in self.density.places.items():
                if (value := parameters.get(f"{name} {key}")) is not None:
                    vector[place].reshape(self.density.shapes[name])[...] = value
        return mean, sd, inclusion

    def _in_trees(self) -> Array:
        flags = np.zeros(self.density.size, dtype=bool)
        for term in self.density.terms:
            flags[self.density.places[term.slab]] = term.tree is not None
        return flags

    def _components(self, included: Array, scores: Array) -> Array:
        """Which normal of a tree's slab each coefficient comes from. Others have the middle one."""
        component, in_trees = np.ones(len(included), dtype=np.int64), self._in_trees()
        if in_trees.any():
            squares = scores[in_trees] ** 2
            component[in_trees] = tree_prior.draw_components(included[in_trees], squares, self.rng)
        return component

    def _tree(self, term: Term, parameters: Mapping[str, Array]) -> TreeBlock:
        """The term's tree at the present rate, with its sparsity held unless it is conjugate."""
        assert term.tree is not None
        tree: Tree = term.tree
        if term.sparsity not in self.conjugate:
            sparsity = np.clip(parameters[term.sparsity], 1 / _CERTAIN, 1 - 1 / _CERTAIN)
            tree = tree._replace(beta=_CERTAIN * np.stack([sparsity, 1 - sparsity], axis=-1))
        if term.slab_variance in self.conjugate:
            tree = tree._replace(rate=parameters[f"{term.slab} rate"] * np.ones(len(tree.rate)))
        columns = np.arange(self.density.size)[self.density.places[term.slab]]
        return TreeBlock(tree, columns, term.functions)

    def _move_levels(
        self,
        trees: Sequence[TreeBlock],
        parameters: Mapping[str, Array],
        component: Array,
        values: Array,
        sd: Array,
    ) -> State:
        """New values of the conjugate sparsities and slab variances. `sd` follows them in place."""
        moved: State = {}
        terms = [term for term in self.density.terms if term.tree is not None]
        for term, (tree, columns, _) in zip(terms, trees, strict=True):
            sparsity, variance = np.empty((len(tree.rate), 2)), np.empty(len(tree.rate))
            unit = sd[columns] / np.sqrt(parameters[term.slab_variance][tree.level])
            squares = (values[columns] / unit) ** 2
            tree_prior.update_levels(
                tree, component[columns], squares, sparsity, variance, self.rng
            )
            if term.sparsity in self.conjugate:
                moved[term.sparsity] = sparsity
            if term.slab_variance in self.conjugate:
                moved[term.slab_variance] = variance
                sd[columns] = unit * np.sqrt(variance[tree.level])
        point = {}
        for name, value in moved.items():
            forward, key = TRANSFORMS[self.transforms[name]][0], self.conjugate[name]
            point[key] = forward(value).astype(self.density.dtypes[key])
        return point


class TermStep(pm.step_methods.compound.BlockedStep):
    """Claims the variables of our terms, and builds the steps that move them.

    PyMC hands one class all the variables that it claims. They may need several of our steps, or
    PyMC's own, so the object made is one step or a compound of steps. Beside the terms of
    `bw.terms` it also claims the model's other continuous variables. For a few of those, slices of
    the density that is already compiled cost far less than NUTS.
    """

    #: Under this name it is given ``target_accept`` and the like. With any, NUTS does get to run.
    name = "nuts"

    @staticmethod
    def competence(var: Any, has_grad: bool = True) -> Any:
        """Ideal for those variables, unless a sampler outside PyMC was asked for."""
        call, is_continuous = call_of_sample(), var.dtype.startswith("float")
        model = call.get("model") or pm.Model.get_context(error_if_none=False)
        beside_terms = model is not None and any(map(is_of_terms, model.free_RVs))
        usable = is_of_terms(var) or (is_continuous and beside_terms)
        usable |= is_claimed(var) and (has_grad or not is_continuous)
        grades = pm.step_methods.compound.Competence
        is_wanted = call.get("nuts_sampler") in (None, "pymc") or not is_continuous
        return grades.IDEAL if usable and is_wanted else grades.INCOMPATIBLE

    def __new__(
        cls,
        vars: Sequence[Any],
        *,
        model: Any = None,
        initial_point: State | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        **for_nuts: Any,
    ) -> Any:
        model, compile_kwargs = pm.modelcontext(model), compile_kwargs or {}
        point = initial_point or model.initial_point()
        values = pm.util.get_value_vars_from_user_vars(vars, model)
        left = [model.values_to_rvs[value] for value in values]
        shapes = {v.name: np.shape(point[model.rvs_to_values[v].name]) for v in model.free_RVs}
        sizes = {name: int(np.prod(shape)) for name, shape in shapes.items()}
        graph, blocks = blocks_of(model, set(left))
        of_blocks = {variable for block in blocks for variable in block.priors.free.values()}
        left, steps = [variable for variable in left if variable not in of_blocks], []
        for group in groups_of(model, left, sizes, of_blocks):
            moved = {*group.coefficients(model), *group.conjugate}
            own = [model.rvs_to_values[variable] for variable in left if variable in moved]
            left = [variable for variable in left if variable not in moved]
            density = GroupDensity(model, group, shapes, compile_kwargs)
            steps.append(SurrogateStep(own, group=group, density=density, model=model))

        continuous = [variable for variable in left if variable.dtype.startswith("float")]
        discrete = [variable for variable in left if variable not in continuous]
        if blocks:
            sliced, suffice = _sliced(continuous, sizes, graph)
            suffice &= not for_nuts
            own = [model.rvs_to_values[v] for v in (*of_blocks, *(sliced if suffice else ()))]
            steps.insert(0, SumStep(own, graph, blocks, sliced, point, compile_kwargs))
            continuous = [] if suffice else continuous
        options = {"model": model, "initial_point": point, "compile_kwargs": compile_kwargs}
        if continuous and _have_gradient(model, continuous):
            steps.append(pm.NUTS(continuous, **options, **for_nuts))
        elif continuous:
            steps.append(pm.Slice(continuous, blocked=True, **options))
        for kind, variables in _by_step_of_pymc(discrete).items():
            steps.append(kind(variables, **options))
        return steps[0] if len(steps) == 1 else pm.step_methods.compound.CompoundStep(steps)


def _sliced(
    continuous: Sequence[Any], sizes: Mapping[str, int], graph: ModelGraph
) -> tuple[list[Any], bool]:
    """The variables for slice moves, and whether those leave nothing for NUTS.

    Beside NUTS they serve the smallest variables, which may compete with a term's intercept.
    """
    if sum(sizes[variable.name] for variable in continuous) <= _MOST_WITHOUT_NUTS:
        return list(continuous), True
    ordered = sorted(continuous, key=lambda variable: sizes[variable.name])
    return ordered[
        : np.searchsorted(np.cumsum([sizes[v.name] for v in ordered]), MOST_LINES + 1)
    ], False


def _have_gradient(model: Any, variables: Sequence[Any]) -> bool:
    try:
        model.dlogp(variables)
    except (NotImplementedError, pytensor.gradient.NullTypeGradError):
        return False
    return True


def _by_step_of_pymc(discrete: Sequence[Any]) -> dict[Any, list[Any]]:
    """The variables for each of PyMC's own steps. Our terms' indicators are all zeros and ones."""
    found: dict[Any, list[Any]] = {}
    for variable in discrete:
        is_length = isinstance(variable.owner.op, pm.Categorical)
        kind = pm.CategoricalGibbsMetropolis if is_length else pm.BinaryGibbsMetropolis
        found.setdefault(kind, []).append(variable)
    return found


# PyMC's own step for Bernoulli variables is ideal too, and a tie goes to the first in the list.
pm.step_methods.STEP_METHODS.insert(0, TermStep)
