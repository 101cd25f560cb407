"""Cutting a model's density where its terms end, and joining their moves to what is left."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeswave.blocks.compiled_density import CompiledDensity
from bayeswave.blocks.graphs import ModelGraph, outputs_of, term_nodes
from bayeswave.blocks.scale_mixtures import ScaleMixture
from bayeswave.blocks.term_priors import TermPriors, log_density_of
from bayeswave.blocks.term_state import TermState
from bayeswave.blocks.term_values import DeclaredTerms, at_places
from bayeswave.core.stack import ancestors, log_factors, present_shape, present_value, pt, pytensor
from bayeswave.core.typing import Array
from bayeswave.terms.memory import MemoryComponent
from bayeswave.terms.predictor import INTERCEPT, Predictor


@dataclass(eq=False)
class Block:
    """A predictor in a model.

    Attributes
    ----------
    totals
        The sets of its components of which the density reads only the sum. The purest comes first.
    extras
        Further values that the density reads, which are no components.
    """

    terms: DeclaredTerms
    predictor: Predictor
    priors: TermPriors
    state: TermState
    totals: Sequence[tuple[str, ...]] = ()
    extras: Sequence[str] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a component."""
        return *self.terms.groups, self.predictor.frame.rows

    @property
    def has_paths(self) -> bool:
        """Whether the density reads a trend or a memory, whose paths a filter can integrate out."""
        return bool(self.totals) and any(own.filtered for own in self.predictor.components)

    def outputs(self) -> set[Any]:
        """What the density may read of its values."""
        return {(self.terms, name) for name in (*self.predictor.component_names(), *self.extras)}


class CutModel:
    """The factors of a model that the samplers of some `blocks` do not stand for.

    The density's inputs have these keys: (block, names) for a sum of components, (block, name) for
    an extra value, the variable itself for one of the model's, and its factor's number for the
    weights of one of the `mixtures`. With `shifting`, the priors of
    the intercepts are among the factors, so that other moves can change those too.
    """

    def __init__(self, graph: ModelGraph, blocks: Sequence[Block], shifting: bool) -> None:
        self.graph, self.model, self.blocks = graph, graph.model, blocks
        dropped = set()
        for block in blocks:
            own, known = set(block.priors.free.values()), block.priors.known
            dropped |= {factor for factor in known if graph.reads[factor] <= own}
            dropped -= {block.priors.free.get(INTERCEPT)} if shifting else set()
        self.factors = [factor for factor in graph.factors if factor not in dropped]
        sums = graph.sums_with(self.factors)
        for block in blocks:
            self._find_totals(block, sums)
        found = map(ScaleMixture.of, self.model.observed_RVs)
        #: The observed variables that the terms see as normal, by their numbers among the factors.
        self.mixtures = {
            self.factors.index(own.variable): own for own in found if own and self._gains(own)
        }

    def _gains(self, mixture: ScaleMixture) -> bool:
        """Whether weights serve better than a surrogate: at a kink, or about rough terms."""
        reads = self.graph.read_by([mixture.location])
        components = [c for b in self.blocks if reads & b.outputs() for c in b.predictor.components]
        return any(mixture.freedom is None or not own.coefficients for own in components)

    def flags(self, holds: Callable[[Any], Any]) -> Array:
        """Whether something `holds` of each factor. One with an alternative passes its flag on."""
        own = [bool(holds(factor)) for factor in self.factors]
        kept = [flag and k not in self.mixtures for k, flag in enumerate(own)]
        return np.array(kept + [own[k] for k in self.mixtures], dtype=bool)

    def judges_of(self, block: Block) -> tuple[Array, Array]:
        """`flags` for the factors that a block's moves change, and its sampler does not know.

        The first are for those that read its values, and the second for the others.
        """
        reads, own, known = self.graph.reads, set(block.priors.free.values()), block.priors.known
        of_rows = self.flags(lambda factor: reads[factor] & block.outputs())
        others = self.flags(lambda factor: factor not in known and ({factor} | reads[factor]) & own)
        return of_rows, others & ~of_rows

    def _find_totals(self, block: Block, sums: Mapping[Any, Any]) -> None:
        alike: dict[Any, list[str]] = {}
        for name in block.predictor.component_names():
            if (block.terms, name) in sums:
                alike.setdefault(sums[block.terms, name], []).append(name)
        block.totals = [tuple(alike[own]) for own in sorted(alike, key=len)]
        siblings = [own.predictor for own in self.blocks if own.terms is block.terms]
        components = {name for predictor in siblings for name in predictor.component_names()}
        if block.predictor is block.terms.mean:
            block.extras = sorted(k for t, k in sums if t is block.terms and k not in components)

    def _log_factors(self) -> list[Any]:
        """The samplers move the terms' variables on their own scales, so those have no Jacobian."""
        model = self.model
        ours = {v: (b, name) for b in self.blocks for name, v in b.priors.free.items()}
        found = log_factors(model, [own for own in self.factors if own not in ours])
        found |= log_factors(model, [own for own in self.factors if own in ours], jacobian=False)
        for variable in (own for own in self.factors if own in ours):
            block, name = ours[variable]
            if name in block.priors.stand_ins:
                (value,) = model.replace_rvs_by_values([variable])
                stand_in, alias = block.priors.stand_ins[name], block.terms.aliases[name]
                found[variable] -= log_density_of(stand_in, alias, value)
            if name.endswith("_slab"):  # one that is not in use is integrated out
                included = model.named_vars[block.terms.aliases[name[:-4] + "included"].name]
                (included,) = model.replace_rvs_by_values([included])
                found[variable] = pt.where(included, found[variable], 0.0)
        return [found[factor] for factor in self.factors]

    def _givens(self) -> dict[Any, Any]:
        """What the samplers need to know of other variables."""
        tensors: dict[Any, Any] = {}
        shapes = {}
        for block in self.blocks:
            for name, (_, parameters) in block.priors.following.items():
                for k, own in enumerate(parameters):
                    tensors[block, name, k] = pt.as_tensor(own)
                    shapes[block, name, k] = block.terms.groups + block.state.shape_of(name)
            memory = block.predictor.find(MemoryComponent)
            if memory is not None and memory.context.heavy_tails:
                shocks = block.priors.free[memory.shocks].owner
                tensors[block, "freedom"] = shocks.op.dist_params(shocks)[0].max()
        graphs = zip(tensors, self.model.replace_rvs_by_values(list(tensors.values())), strict=True)
        return {key: _shaped(graph, shapes.get(key, ())) for key, graph in graphs}

    def _wholes(self) -> dict[Any, Any]:
        """For each move of terms to which the model adds something else: that whole sum.

        The keys are (block, the totals that the move changes).
        """
        found = {}
        for block in (own for own in self.blocks if own.totals):
            of_state = {*block.priors.free.values(), *((block.terms, k) for k in block.extras)}
            for moved in dict.fromkeys([tuple(block.totals), *((own,) for own in block.totals)]):
                whole = self.graph.whole_sum((block.terms, moved[0][0]), self.factors)
                reads = set() if whole is None else self.graph.read_by([whole])
                own = {(block.terms, name) for names in moved for name in names}
                if reads - own and reads.isdisjoint(of_state):
                    found[block, moved] = whole
        return found

    def compile(
        self, point: Mapping[str, Array], also: Sequence[Any], compile_kwargs: Mapping[str, Any]
    ) -> CompiledDensity:
        """The density, whose inputs `also` hold these variables."""
        model = self.model
        inputs: dict[Any, Any] = {}
        shapes = {v: np.shape(point[model.rvs_to_values[v].name]) for v in model.free_RVs}
        for block in self.blocks:
            inputs |= {(block, names): _input(block.shape) for names in block.totals}
            fitted = [block.priors.free[name] for name in block.priors.fitted]
            inputs |= {variable: _input(shapes[variable]) for variable in fitted}
        sloped = len(inputs)
        inputs |= {(b, name): _input(b.shape) for b in self.blocks for name in b.extras}

        factors, givens, alternatives, weights = self._log_factors(), self._givens(), {}, {}
        for k, mixture in self.mixtures.items():
            weights[k] = _input(shape := present_shape(model.rvs_to_values[mixture.variable]))
            alternatives[k], squares, freedom = mixture.tensors(model, factors[k], weights[k])
            givens |= {
                (k, "squares"): _shaped(squares, shape),
                (k, "freedom"): _shaped(freedom, shape),
            }
        wholes = self._wholes()
        wholes = dict(zip(wholes, model.replace_rvs_by_values(list(wholes.values())), strict=True))
        parts = [dict(enumerate(own.sum() for own in factors)), alternatives, givens, wholes]
        sizes = {key: int(np.prod(own.type.shape)) for key, own in givens.items()}
        parts = _replaced(parts, self._cuts(_tensors_in(parts), inputs))
        for (block, moved), whole in parts.pop().items():
            parts[2][block, moved] = _added_to([inputs[block, names] for names in moved], whole)
            sizes[block, moved] = int(np.prod(block.shape))

        read = set(ancestors(_tensors_in(parts)))
        for variable in model.free_RVs:
            if model.rvs_to_values[variable] in read or variable in also:
                inputs.setdefault(variable, _input(shapes[variable]))
        own, alternatives, givens = _replaced(parts, self._values(inputs))
        givens = {key: (tensor, sizes[key]) for key, tensor in givens.items()}
        outputs = list(own.values()), alternatives, givens
        return CompiledDensity(inputs | weights, sloped, *outputs, compile_kwargs)

    def _values(self, inputs: Mapping[Any, Any]) -> dict[Any, Any]:
        """What takes the place of each value variable. Those of the terms come untransformed."""
        model, found = self.model, {}
        ours = {variable for block in self.blocks for variable in block.priors.free.values()}
        for variable in (own for own in model.free_RVs if own in inputs):
            value, transform = model.rvs_to_values[variable], model.rvs_to_transforms[variable]
            own = inputs[variable].astype(value.dtype)
            if variable in ours and transform is not None:
                own = transform.forward(own, *variable.owner.inputs)
            found[value] = value.type.filter_variable(own)
        return found

    def _cuts(self, tensors: Sequence[Any], inputs: Mapping[Any, Any]) -> dict[Any, Any]:
        """What takes the place of each component. Of a set, the first gets the sum and others 0."""
        taken: dict[Any, Any] = {}
        for key, tensor in inputs.items():
            if isinstance(key, tuple):
                names = key[1] if isinstance(key[1], tuple) else (key[1],)
                taken |= {(key[0].terms, name): (tensor, name == names[0]) for name in names}
        found = {}
        for output, (terms, name) in outputs_of(term_nodes(tensors)).items():
            if (terms, name) in taken:
                total, is_first = taken[terms, name]
                places, rows = present_value(output.owner.inputs[1]), total.type.shape[-1]
                if not np.array_equal(places := terms.rows_read(places), np.arange(rows)):
                    total = at_places(total, places, rows)
                found[output] = total if is_first else pt.zeros((*terms.groups, len(places)))
        return found


def _added_to(totals: Sequence[Any], whole: Any) -> Any:
    """For each row of the first of some totals: the mean of what a sum adds to it.

    The totals themselves are set to zero, so that no anchor can depend on them.
    """
    total, count = (
        pytensor.grad(None, totals[0], known_grads={whole: own})
        for own in (whole, pt.ones_like(whole))
    )
    zeros = {own: pt.constant(np.zeros(own.type.shape)) for own in totals}
    added = pytensor.graph.replace.graph_replace(total / count, zeros, strict=False)
    return pt.where(pt.abs(added) < np.inf, added, 0.0)


def _input(shape: tuple[int, ...]) -> Any:
    return pt.tensor(dtype="float64", shape=shape)


def _shaped(tensor: Any, shape: tuple[int, ...]) -> Any:
    return pt.specify_shape(pt.broadcast_to(tensor, shape), shape) if shape else tensor


def _tensors_in(parts: Sequence[Mapping[Any, Any]]) -> list[Any]:
    return [tensor for part in parts for tensor in part.values()]


def _replaced(parts: Sequence[Mapping[Any, Any]], new: Mapping[Any, Any]) -> list[dict[Any, Any]]:
    """The same tensors, computed from `new` ones in place of some of their ancestors."""
    found = iter(pytensor.graph.replace.graph_replace(_tensors_in(parts), new, strict=False))
    return [{key: next(found) for key in part} for part in parts]
