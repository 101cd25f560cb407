"""Reading from a model's graph which spike-and-slab coefficients a `SurrogateStep` moves jointly.

Coefficients that explain the same data are correlated in the posterior, so they mix best if they
are moved together. That is exact as long as the prior of none depends on the value of another.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from bayeswave.blocks.kernel_step import TRANSFORMS
from bayeswave.blocks.marks import SpikeAndSlabMark, is_claimed, spike_and_slab_terms
from bayeswave.core.errors import warn
from bayeswave.core.stack import ancestors, pm, pt, pytensor

# The most coefficients that get a full curvature matrix, which costs two gradients for each. This
# many cover every packet of ten levels.
_MOST_DENSE_COEFFICIENTS = 2100
# A normal variable of the user's joins the coefficients if it has no more entries than this.
_LARGEST_JOINING_NORMAL = 64


@dataclass(eq=False)
class CoefficientSet:
    """Spike-and-slab terms whose coefficients are proposed jointly, from one Gaussian surrogate.

    Attributes
    ----------
    diagonal
        Whether the surrogate keeps only the diagonal of the curvature.
    normals
        Normal variables that move with the terms, as coefficients that are always included.
    conjugate
        Those sparsities and slab variances of the terms' trees that can be drawn in closed form.
    """

    terms: list[SpikeAndSlabMark]
    diagonal: bool
    normals: list[Any] = field(default_factory=list)
    conjugate: list[Any] = field(default_factory=list)

    def variables(self, model: Any) -> list[Any]:
        """The model's variables that make up the coefficients: indicators, slabs and normals."""
        names = [name for term in self.terms for name in (term.included, term.slab)]
        return [model[name] for name in names] + self.normals


def coefficient_sets(
    model: Any, assigned: Collection[Any], sizes: dict[str, int], reserved: Collection[Any]
) -> list[CoefficientSet]:
    """Divide the spike-and-slab terms into as few sets as can be sampled exactly.

    Parameters
    ----------
    assigned
        The variables that PyMC gave to our step. A term counts if its slab is among them.
    sizes
        The number of entries of each free variable, by name.
    reserved
        The variables that another of our steps moves. They join no set.
    """
    terms = [term for term in spike_and_slab_terms(model) if model[term.slab] in assigned]
    terms = [term for term in terms if _enters_only_as_effect(model, term)]
    sets = _partition(model, terms, sizes)

    unplaced = [v for v in assigned if is_claimed(v) and _is_plain_normal(model, v)]
    for coefficients in sets:
        added = [] if coefficients.diagonal else _normals_added_to(model, coefficients.terms, sizes)
        for normal in dict.fromkeys(unplaced + added):
            if normal not in reserved and _can_join(model, normal, coefficients):
                coefficients.normals.append(normal)
        unplaced = [normal for normal in unplaced if normal not in coefficients.normals]
        for term in coefficients.terms:
            coefficients.conjugate += _conjugate_variables(model, term, assigned)
    return sets


def slab_scales(model: Any, coefficients: CoefficientSet) -> list[Any]:
    """The continuous variables, other than the conjugate ones, that set the sd of the slabs."""
    slabs = [model[term.slab] for term in coefficients.terms]
    parents = _parents(model, slabs) - set(coefficients.conjugate)
    return [v for v in model.free_RVs if v in parents and v.dtype.startswith("float")]


def prior_parameters(model: Any, coefficients: CoefficientSet) -> dict[str, Any]:
    """The parameters of the coefficients' prior, as tensors of the model's other variables.

    A key is the name of a normal or a slab, followed by " mean", " sd", " inclusion" or " rate".
    A tree's sparsity and slab variance are under their own names.
    """

    def parameters(variable: Any) -> Sequence[Any]:
        return variable.owner.op.dist_params(variable.owner)

    tensors = {}
    for normal in coefficients.normals:
        tensors[f"{normal.name} mean"], tensors[f"{normal.name} sd"] = parameters(normal)
    for term in coefficients.terms:
        slab = model[term.slab]
        if term.tree is None:
            tensors[f"{term.slab} inclusion"] = parameters(model[term.included])[0]
            tensors[f"{term.slab} sd"] = parameters(slab)[1]
            continue
        # The slab mixes three normals, of which the second has the level's own variance.
        _, mixture_sds = parameters(slab.owner.inputs[-1])
        tensors[f"{term.slab} sd"] = mixture_sds[:, 1]
        for name in (term.sparsity, term.slab_variance):
            tensors[name] = pt.as_tensor(model[name])
        if model[term.slab_variance] in coefficients.conjugate:
            tensors[f"{term.slab} rate"] = parameters(model[term.slab_variance])[1]
    return tensors


def _partition(
    model: Any, terms: Sequence[SpikeAndSlabMark], sizes: dict[str, int]
) -> list[CoefficientSet]:
    """One set of all the terms that can share a dense surrogate, and a set for each other term."""
    term_variables = {model[name] for term in terms for name in (term.included, term.slab)}
    joint = CoefficientSet([], diagonal=False)
    separate = []
    for term in terms:
        size = sizes[term.slab]
        joint_size = size + sum(sizes[other.slab] for other in joint.terms)
        # A prior that depends on another term's coefficients would change during a joint move.
        is_dependent = term_variables & _parents(model, [model[term.included], model[term.slab]])
        if term.orthogonal or joint_size > _MOST_DENSE_COEFFICIENTS or is_dependent:
            diagonal = term.orthogonal or size > _MOST_DENSE_COEFFICIENTS
            separate.append(CoefficientSet([term], diagonal))
        else:
            joint.terms.append(term)
    return [joint, *separate] if joint.terms else separate


def _can_join(model: Any, normal: Any, coefficients: CoefficientSet) -> bool:
    """Whether a normal variable is neither a parent nor a child of any of these coefficients."""
    variables = coefficients.variables(model)
    is_parent = normal in _parents(model, variables)
    return not is_parent and _parents(model, [normal]).isdisjoint(variables)


def _enters_only_as_effect(model: Any, term: SpikeAndSlabMark) -> bool:
    """Whether the model uses the slab only as ``included * slab``. If not, this warns."""
    pair = {model[term.included], model[term.slab]}
    inputs = _factor_inputs(model, excluding=pair)
    effects = [
        tensor
        for tensor in _upstream(model, inputs)
        if isinstance(_scalar_op(tensor), pytensor.scalar.Mul) and set(tensor.owner.inputs) == pair
    ]
    if model[term.slab] not in _upstream(model, inputs, blockers=effects):
        return True
    warn(
        f"The model reads {term.slab} also where it is switched off, so PyMC's own steps sample "
        "it, far more slowly. Use the term itself, or its effect, in place of the slab.",
        UserWarning,
    )
    return False


def _conjugate_variables(
    model: Any, term: SpikeAndSlabMark, assigned: Collection[Any]
) -> list[Any]:
    """A tree's sparsity and slab variance, where their conditional posterior has a closed form.

    That needs their original prior, and that nothing but the term itself depends on them.
    """
    pair = {model[term.included], model[term.slab]}
    used_elsewhere = _upstream(model, _factor_inputs(model, excluding=pair))
    candidates = [model[name] for name in (term.sparsity, term.slab_variance) if name]
    return [
        variable
        for variable in candidates
        if getattr(model.rvs_to_transforms.get(variable), "name", None) in TRANSFORMS
        and variable in assigned
        and is_claimed(variable)
        and variable not in used_elsewhere
    ]


def _is_plain_normal(model: Any, variable: Any) -> bool:
    """Whether a variable is free and normal, has no transform, and is not a slab."""
    if variable not in model.free_RVs or model.rvs_to_transforms[variable] is not None:
        return False
    return isinstance(variable.owner.op, pm.Normal) and "bayeswave_term" not in vars(variable.tag)


def _normals_added_to(
    model: Any, terms: Sequence[SpikeAndSlabMark], sizes: dict[str, int]
) -> list[Any]:
    """The small normal variables that are in a sum with the terms, such as an intercept.

    They are confounded with the terms, and would mix slowly if they were moved separately.
    """
    additions = pytensor.scalar.Add, pytensor.scalar.Sub
    arithmetic = (*additions, pytensor.scalar.Mul, pytensor.scalar.Neg, pytensor.scalar.TrueDiv)
    slabs = {model[term.slab] for term in terms}
    tensors = _upstream(model, _factor_inputs(model))
    nonlinear = [t for t in tensors if _scalar_op(t) and not isinstance(_scalar_op(t), arithmetic)]

    in_sum_with_slabs: set[Any] = set()
    for tensor in tensors:
        if isinstance(_scalar_op(tensor), additions):
            in_sum = _upstream(model, [tensor], blockers=nonlinear)
            if in_sum & slabs:
                in_sum_with_slabs |= in_sum
    return [
        variable
        for variable in model.free_RVs
        if variable in in_sum_with_slabs
        and _is_plain_normal(model, variable)
        and sizes[variable.name] <= _LARGEST_JOINING_NORMAL
    ]


def _upstream(model: Any, tensors: Iterable[Any], blockers: Collection[Any] = ()) -> set[Any]:
    """All that the tensors are computed from, back to the nearest variables or `blockers`."""
    return set(ancestors(tensors, blockers={*model.basic_RVs, *blockers}))


def _parents(model: Any, variables: Iterable[Any]) -> set[Any]:
    """The free variables that the priors of these variables depend on."""
    inputs = [tensor for variable in variables for tensor in variable.owner.inputs]
    return _upstream(model, inputs).intersection(model.free_RVs)


def _factor_inputs(model: Any, excluding: Collection[Any] = ()) -> list[Any]:
    """The model's potentials, and the parameters of all its variables `excluding` some."""
    others = [variable for variable in model.basic_RVs if variable not in excluding]
    return [tensor for variable in others for tensor in variable.owner.inputs] + model.potentials


def _scalar_op(tensor: Any) -> Any:
    """The elementwise operation that gives a tensor, or None if it comes from no such operation."""
    return getattr(tensor.owner and tensor.owner.op, "scalar_op", None)
