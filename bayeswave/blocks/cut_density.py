"""Compiling the factors of a `CutModel` as a `CompiledDensity`.

The density's inputs have these keys. The gradient covers the totals and the approximated variables.

    (block, names)       the total of the components with these names
    (block, name)        one of the block's extras
    variable             a free variable: untransformed if it is a block's, and otherwise on PyMC's
                         unconstrained scale
    k                    the mixing weights of factor number k

Its auxiliary values have these keys.

    (block, name, i)     parameter i of the dependent prior of a variable
    (block, "freedom")   the degrees of freedom of the shocks of the block's memory
    (block, totals)      the offset of these totals: what the model adds to them in each row
    (k, "squares")       the squared standardised errors of the scale mixture in factor number k
    (k, "freedom")       the degrees of freedom of that mixture
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeswave.blocks.compiled_density import CompiledDensity
from bayeswave.blocks.cut_model import CutModel, PredictorBlock
from bayeswave.blocks.graphs import ComponentKey, components_by_tensor, term_nodes
from bayeswave.blocks.term_values import interpolate_rows
from bayeswave.core.stack import (
    ancestors,
    current_shape,
    current_value,
    log_factors,
    pm,
    pt,
    pytensor,
)
from bayeswave.core.typing import Array
from bayeswave.terms.memory import MemoryComponent


@dataclass(eq=False)
class _OutputGraphs:
    """The tensors that the density will compute, while their graphs are being rewritten.

    `outer_sums` are those of `_outer_sums`, from which the offsets are derived.
    """

    factors: dict[int, Any]
    conditionals: dict[int, Any]
    auxiliaries: dict[Any, Any]
    outer_sums: dict[Any, Any]

    def tensors(self) -> list[Any]:
        """All the tensors, in one list."""
        return [tensor for part in vars(self).values() for tensor in part.values()]

    def substitute(self, replacements: Mapping[Any, Any]) -> None:
        """Replace some ancestors of all the tensors at once, so that they still share subgraphs."""
        rebuilt = iter(
            pytensor.graph.replace.graph_replace(self.tensors(), replacements, strict=False)
        )
        for part in vars(self).values():
            for key in part:
                part[key] = next(rebuilt)


def compile_density(
    cut: CutModel,
    point: Mapping[str, Array],
    sliced: Sequence[Any],
    compile_kwargs: Mapping[str, Any],
) -> CompiledDensity:
    """Compile the factors of a cut model. `point` gives the shapes of its variables.

    The `sliced` variables are among the inputs even if no factor depends on them.
    """
    model = cut.model
    shapes = {v: np.shape(point[model.rvs_to_values[v].name]) for v in model.free_RVs}

    # The inputs that need a gradient come first.
    inputs: dict[Any, Any] = {}
    for block in cut.blocks:
        for names in block.totals:
            inputs[block, names] = _new_input(block.shape)
        for name in block.priors.approximated:
            variable = block.priors.variables[name]
            inputs[variable] = _new_input(shapes[variable])
    differentiated = len(inputs)
    for block in cut.blocks:
        for name in block.extras:
            inputs[block, name] = _new_input(block.shape)

    outputs, weights = _output_graphs(cut)
    sizes = {key: int(np.prod(tensor.type.shape)) for key, tensor in outputs.auxiliaries.items()}

    # Cut the graphs at the components. Only then can the offsets be derived from the totals.
    outputs.substitute(_component_replacements(cut.blocks, outputs.tensors(), inputs))
    for (block, totals), outer_sum in outputs.outer_sums.items():
        total_inputs = [inputs[block, names] for names in totals]
        outputs.auxiliaries[block, totals] = _offset_of(total_inputs, outer_sum)
        sizes[block, totals] = int(np.prod(block.shape))
    outputs.outer_sums.clear()

    # Whichever variables the graphs still depend on become inputs too.
    needed = set(ancestors(outputs.tensors()))
    for variable in model.free_RVs:
        if model.rvs_to_values[variable] in needed or variable in sliced:
            inputs.setdefault(variable, _new_input(shapes[variable]))
    outputs.substitute(_value_replacements(cut, inputs))

    return CompiledDensity(
        inputs | weights,
        differentiated,
        list(outputs.factors.values()),
        outputs.conditionals,
        outputs.auxiliaries,
        sizes,
        compile_kwargs,
    )


def _output_graphs(cut: CutModel) -> tuple[_OutputGraphs, dict[int, Any]]:
    """The density's outputs in terms of the value variables, and the inputs for mixing weights."""
    model = cut.model
    factors = _log_factors(cut)
    auxiliaries = _prior_parameters(cut)
    weights, conditionals = {}, {}
    for k, mixture in cut.mixtures.items():
        shape = current_shape(model.rvs_to_values[mixture.variable])
        weights[k] = _new_input(shape)
        tensors = mixture.tensors(model, factors[k], weights[k])
        conditionals[k] = tensors.conditional_log_density
        auxiliaries[k, "squares"] = _with_static_shape(tensors.squares, shape)
        auxiliaries[k, "freedom"] = _with_static_shape(tensors.freedom, shape)
    outer_sums = _in_value_variables(model, _outer_sums(cut))
    summed_factors = {k: factor.sum() for k, factor in enumerate(factors)}
    return _OutputGraphs(summed_factors, conditionals, auxiliaries, outer_sums), weights


def _log_factors(cut: CutModel) -> list[Any]:
    """The log density of each of the cut's factors, entry by entry.

    The samplers move the blocks' variables on their own scales, so those have no Jacobian. Where a
    sampler has a stand-in, the factor is the log ratio of the model's prior to the stand-in.
    """
    model = cut.model
    owners = {
        variable: (block, name)
        for block in cut.blocks
        for name, variable in block.priors.variables.items()
    }
    of_blocks = [factor for factor in cut.factors if factor in owners]
    others = [factor for factor in cut.factors if factor not in owners]
    log_densities = log_factors(model, others) | log_factors(model, of_blocks, jacobian=False)

    for variable in of_blocks:
        block, name = owners[variable]
        aliases = block.terms.aliases
        if name in block.priors.stand_ins:
            (value,) = model.replace_rvs_by_values([variable])
            stand_in = aliases[name].prior(block.priors.stand_ins[name])
            distribution = getattr(pm, type(stand_in).__name__).dist(**vars(stand_in))
            log_densities[variable] -= pm.logp(distribution, value)
        if name.endswith("_slab"):  # an excluded slab is integrated out
            included = model.named_vars[aliases[name.removesuffix("slab") + "included"].name]
            (included,) = model.replace_rvs_by_values([included])
            log_densities[variable] = pt.where(included, log_densities[variable], 0.0)
    return [log_densities[factor] for factor in cut.factors]


def _prior_parameters(cut: CutModel) -> dict[Any, Any]:
    """The parameters of the blocks' priors that their samplers must read from the model."""
    tensors: dict[Any, Any] = {}
    shapes = {}
    for block in cut.blocks:
        for name, prior in block.priors.dependent.items():
            for i, parameter in enumerate(prior.parameters):
                tensors[block, name, i] = pt.as_tensor(parameter)
                shapes[block, name, i] = block.terms.groups + block.state.shape_of(name)
        memory = block.predictor.find(MemoryComponent)
        if memory is not None and memory.context.heavy_tails:
            shocks = block.priors.variables[memory.shocks].owner
            freedom = shocks.op.dist_params(shocks)[0]
            tensors[block, "freedom"] = freedom.max()  # every shock has the same
    tensors = _in_value_variables(cut.model, tensors)
    return {key: _with_static_shape(tensor, shapes.get(key, ())) for key, tensor in tensors.items()}


def _outer_sums(cut: CutModel) -> dict[Any, Any]:
    """For each move whose terms the model adds something else to, the tensor of that whole sum.

    A key is (block, the totals that the move changes), which are all of them or a single one. A sum
    is left out if it depends on the block's variables or extras, since the move changes those.
    """
    outer_sums = {}
    for block in cut.blocks:
        if not block.totals:
            continue
        also_changed = {*block.priors.variables.values()}
        also_changed |= {(block.terms, name) for name in block.extras}
        moves = [tuple(block.totals), *((names,) for names in block.totals)]
        for totals in dict.fromkeys(moves):
            first_component = block.terms, totals[0][0]
            outer_sum = cut.graph.outermost_sum(first_component, cut.factors)
            if outer_sum is None:
                continue
            parents = cut.graph.parents_of([outer_sum])
            moved_components = {(block.terms, name) for names in totals for name in names}
            if parents - moved_components and parents.isdisjoint(also_changed):
                outer_sums[block, totals] = outer_sum
    return outer_sums


def _offset_of(totals: Sequence[Any], outer_sum: Any) -> Any:
    """For each row of the first total, the mean of what an `outer_sum` adds to that row.

    A row may enter several entries of the sum, or none, in which case its offset is zero. The
    totals themselves are set to zero, so that no surrogate's anchor can depend on them.
    """
    # Backpropagating an array from the sum adds up its entries over those that each row enters.
    added = pytensor.grad(None, totals[0], known_grads={outer_sum: outer_sum})
    count = pytensor.grad(None, totals[0], known_grads={outer_sum: pt.ones_like(outer_sum)})
    zeros = {total: pt.constant(np.zeros(total.type.shape)) for total in totals}
    offset = pytensor.graph.replace.graph_replace(added / count, zeros, strict=False)
    return pt.where(pt.abs(offset) < np.inf, offset, 0.0)


def _component_replacements(
    blocks: Sequence[PredictorBlock], tensors: Sequence[Any], inputs: Mapping[Any, Any]
) -> dict[Any, Any]:
    """The expression in the `inputs` that replaces each output of the terms in these tensors.

    The first component of each total is replaced by the whole total, and the others by zero.
    """
    input_of: dict[ComponentKey, Any] = {}
    zeroed: set[ComponentKey] = set()
    for block in blocks:
        for names in block.totals:
            input_of |= {(block.terms, name): inputs[block, names] for name in names}
            zeroed |= {(block.terms, name) for name in names[1:]}
        input_of |= {(block.terms, name): inputs[block, name] for name in block.extras}

    replacements = {}
    for output, (terms, name) in components_by_tensor(term_nodes(tensors)).items():
        if (terms, name) not in input_of:
            continue
        total = input_of[terms, name]
        rows = total.type.shape[-1]
        # The model may evaluate the terms at some rows only, or between rows.
        places = terms.places_read(current_value(output.owner.inputs[1]))
        if (terms, name) in zeroed:
            replacements[output] = pt.zeros((*terms.groups, len(places)))
        elif np.array_equal(places, np.arange(rows)):
            replacements[output] = total
        else:
            replacements[output] = interpolate_rows(total, places, rows)
    return replacements


def _value_replacements(cut: CutModel, inputs: Mapping[Any, Any]) -> dict[Any, Any]:
    """The expression in the `inputs` that replaces each value variable.

    The inputs of the blocks' variables are untransformed, so their transforms are applied here.
    """
    model = cut.model
    of_blocks = {variable for block in cut.blocks for variable in block.priors.variables.values()}
    replacements = {}
    for variable in model.free_RVs:
        if variable not in inputs:
            continue
        value = model.rvs_to_values[variable]
        transform = model.rvs_to_transforms[variable]
        replacement = inputs[variable].astype(value.dtype)
        if variable in of_blocks and transform is not None:
            replacement = transform.forward(replacement, *variable.owner.inputs)
        replacements[value] = value.type.filter_variable(replacement)
    return replacements


def _in_value_variables(model: Any, tensors: Mapping[Any, Any]) -> dict[Any, Any]:
    """The tensors, computed from the model's value variables in place of its random variables."""
    return dict(zip(tensors, model.replace_rvs_by_values(list(tensors.values())), strict=True))


def _new_input(shape: tuple[int, ...]) -> Any:
    return pt.tensor(dtype="float64", shape=shape)


def _with_static_shape(tensor: Any, shape: tuple[int, ...]) -> Any:
    """Broadcast a tensor to a shape, and record that shape in its type."""
    return pt.specify_shape(pt.broadcast_to(tensor, shape), shape) if shape else tensor
