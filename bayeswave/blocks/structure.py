"""Reading from a model's graph which of its variables one sampler can move together."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from bayeswave.blocks.kernel_step import TRANSFORMS
from bayeswave.blocks.marks import Term, is_claimed, terms_of
from bayeswave.core.errors import warn
from bayeswave.core.stack import ancestors, pm, pt, pytensor

# A full curvature matrix costs two gradients for each coefficient. This many cover every packet
# of ten levels.
_MOST_DENSE = 2100
# A normal variable of the user's joins the coefficients if it has no more entries than this.
_MOST_JOINING = 64


@dataclass(eq=False)
class Group:
    """Terms that share one surrogate.

    Attributes
    ----------
    normals
        Normal variables that move with the terms, as coefficients that are always in.
    conjugate
        The sparsities and slab variances of its trees that can be drawn in closed form.
    """

    terms: list[Term]
    diagonal: bool
    normals: list[Any] = field(default_factory=list)
    conjugate: list[Any] = field(default_factory=list)

    def coefficients(self, model: Any) -> list[Any]:
        """The indicators, the slabs and the normals."""
        names = [name for term in self.terms for name in (term.included, term.slab)]
        return [model[name] for name in names] + self.normals


def groups_of(
    model: Any, assigned: Collection[Any], sizes: dict[str, int], taken: Collection[Any]
) -> list[Group]:
    """The terms whose slabs are among the variables `assigned`, in as few groups as is exact.

    No variable that is `taken` by another of our steps joins them.
    """
    terms = [term for term in terms_of(model) if model[term.slab] in assigned]
    terms = [term for term in terms if _enters_by_its_effect(model, term)]
    own = {model[name] for term in terms for name in (term.included, term.slab)}
    shared, groups = Group([], False), []
    for term in terms:
        size = sizes[term.slab]
        room = _MOST_DENSE - sum(sizes[other.slab] for other in shared.terms)
        # A prior that hangs on another term's coefficients would change during a joint move.
        hangs = own & _parents(model, [model[term.included], model[term.slab]])
        if term.orthogonal or size > room or hangs:
            groups.append(Group([term], term.orthogonal or size > _MOST_DENSE))
        else:
            shared.terms.append(term)
    groups = [shared, *groups] if shared.terms else groups
    free = [v for v in assigned if is_claimed(v) and _is_plain_normal(model, v)]
    for group in groups:
        added = [] if group.diagonal else _added_to(model, group.terms, sizes)
        for normal in (own for own in dict.fromkeys(free + added) if own not in taken):
            members = group.coefficients(model)
            is_parent = normal in _parents(model, members)
            if not is_parent and _parents(model, [normal]).isdisjoint(members):
                group.normals.append(normal)
        free = [normal for normal in free if normal not in group.normals]
        group.conjugate = [v for term in group.terms for v in _conjugate(model, term, assigned)]
    return groups


def scales_of(model: Any, group: Group) -> list[Any]:
    """The continuous variables, other than the conjugate ones, that set the sd of the slabs."""
    parents = _parents(model, [model[term.slab] for term in group.terms]) - set(group.conjugate)
    return [v for v in model.free_RVs if v in parents and v.dtype.startswith("float")]


def _reached(model: Any, tensors: Iterable[Any], blockers: Collection[Any] = ()) -> set[Any]:
    """What the tensors are computed from, back to the nearest random variables."""
    return set(ancestors(tensors, blockers={*model.basic_RVs, *blockers}))


def _parents(model: Any, variables: Iterable[Any]) -> set[Any]:
    inputs = [tensor for variable in variables for tensor in variable.owner.inputs]
    return _reached(model, inputs).intersection(model.free_RVs)


def _factor_inputs(model: Any, apart_from: Collection[Any] = ()) -> list[Any]:
    """All that the model's log density reads, but for the densities of some variables."""
    others = [variable for variable in model.basic_RVs if variable not in apart_from]
    return [tensor for variable in others for tensor in variable.owner.inputs] + model.potentials


def _scalar_op(tensor: Any) -> Any:
    return getattr(tensor.owner and tensor.owner.op, "scalar_op", None)


def _enters_by_its_effect(model: Any, term: Term) -> bool:
    """Whether the slab is read only as ``included * slab``. If it is not, this warns."""
    pair = {model[term.included], model[term.slab]}
    inputs = _factor_inputs(model, pair)
    effects = [
        tensor
        for tensor in _reached(model, inputs)
        if isinstance(_scalar_op(tensor), pytensor.scalar.Mul) and set(tensor.owner.inputs) == pair
    ]
    if model[term.slab] not in _reached(model, inputs, effects):
        return True
    warn(
        f"The model reads {term.slab} also where it is switched off, so PyMC's own steps sample "
        "it, far more slowly. Use the term itself, or its effect, in place of the slab.",
        UserWarning,
    )
    return False


def _conjugate(model: Any, term: Term, assigned: Collection[Any]) -> list[Any]:
    read_elsewhere = _reached(
        model, _factor_inputs(model, {model[term.included], model[term.slab]})
    )
    variables = [model[name] for name in (term.sparsity, term.slab_variance) if name]
    variables = [
        v for v in variables if getattr(model.rvs_to_transforms.get(v), "name", None) in TRANSFORMS
    ]
    return [v for v in variables if v in assigned and is_claimed(v) and v not in read_elsewhere]


def _is_plain_normal(model: Any, variable: Any) -> bool:
    if variable not in model.free_RVs or model.rvs_to_transforms[variable] is not None:
        return False
    return isinstance(variable.owner.op, pm.Normal) and "bayeswave_term" not in vars(variable.tag)


def _added_to(model: Any, terms: Sequence[Term], sizes: dict[str, int]) -> list[Any]:
    """Normal variables that are added to the terms, such as an intercept.

    They compete with the terms for the same data, and would mix slowly if they moved apart.
    """
    sums = pytensor.scalar.Add, pytensor.scalar.Sub
    linear = (*sums, pytensor.scalar.Mul, pytensor.scalar.Neg, pytensor.scalar.TrueDiv)
    slabs, tensors = {model[term.slab] for term in terms}, _reached(model, _factor_inputs(model))
    bends = [t for t in tensors if _scalar_op(t) and not isinstance(_scalar_op(t), linear)]
    found: set[Any] = set()
    for tensor in tensors:
        if isinstance(_scalar_op(tensor), sums):
            behind = _reached(model, [tensor], bends)
            found |= behind if behind & slabs else set()
    return [
        variable
        for variable in model.free_RVs
        if variable in found
        and _is_plain_normal(model, variable)
        and sizes[variable.name] <= _MOST_JOINING
    ]


def prior_parameters(model: Any, group: Group) -> dict[str, Any]:
    """The tensors that give the group's prior, at any value of the model's other variables."""

    def parameters(variable: Any) -> Sequence[Any]:
        return variable.owner.op.dist_params(variable.owner)

    found = {}
    for normal in group.normals:
        found[f"{normal.name} mean"], found[f"{normal.name} sd"] = parameters(normal)
    for term in group.terms:
        slab = model[term.slab]
        if term.tree is None:
            found[f"{term.slab} inclusion"] = parameters(model[term.included])[0]
            found[f"{term.slab} sd"] = parameters(slab)[1]
            continue
        # The slab mixes three normals, of which the second has the level's own variance.
        found[f"{term.slab} sd"] = parameters(slab.owner.inputs[-1])[1][:, 1]
        found[term.sparsity], found[term.slab_variance] = (
            pt.as_tensor(model[name]) for name in (term.sparsity, term.slab_variance)
        )
        if model[term.slab_variance] in group.conjugate:
            found[f"{term.slab} rate"] = parameters(model[term.slab_variance])[1]
    return found
