"""The ``pm.Model`` of an estimator, in which the user may have replaced some priors."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from bayeswave.core.errors import InputError
from bayeswave.core.stack import COMPILING, pm, present_shape


@contextmanager
def new_model(coords: Mapping[str, Any], distributions: Mapping[str, Any]) -> Iterator[Any]:
    """Open an estimator's ``pm.Model``. A variable named in `distributions` gets that prior.

    The model has no parent, so that a fit inside a user's ``with pm.Model()`` adds nothing to it.
    """
    filled = {dim: labels for dim, labels in coords.items() if len(labels)}
    model = pm.Model(coords=filled, model=None)
    with COMPILING, model, replacing_priors(distributions):
        yield model


@contextmanager
def replacing_priors(distributions: Mapping[str, Any]) -> Iterator[None]:
    """Within, a variable of the current model that is named in `distributions` gets that prior."""
    model = pm.modelcontext(None)
    register, waiting, before = model.register_rv, dict(distributions), len(model.free_RVs)

    def register_replacement(variable: Any, name: str, **options: Any) -> Any:
        if name in waiting and options.get("observed") is None:
            variable = _like(variable, waiting.pop(name), name)
        return register(variable, name, **options)

    model.register_rv = register_replacement
    try:
        yield
    finally:
        del model.register_rv
    if waiting:
        names = ", ".join(variable.name for variable in model.free_RVs[before:])
        raise InputError(
            f"priors has a distribution for {next(iter(waiting))!r}, but with these settings and "
            f"data the model's variables are: {names}."
        )


def own_dimension(dim: str, labels: Any) -> str:
    """Add a dimension of one term to the current model, and return its name.

    Submodels share their coordinates. So where a term of the same name has taken the dimension for
    other labels, it gets the submodel's prefix, as a variable does.
    """
    model = pm.modelcontext(None)
    if dim in model.coords and list(model.coords[dim] or ()) != list(labels):
        dim = model.name_for(dim)
    model.add_coord(dim, labels)
    return dim


def _like(variable: Any, distribution: Any, name: str) -> Any:
    """A fresh copy of the distribution, repeated to the variable's shape."""
    support = distribution.owner.op.ndim_supp
    if distribution.ndim > variable.ndim or distribution.dtype[0] != variable.dtype[0]:
        raise InputError(
            f"priors[{name!r}] gives {distribution.dtype} values with {distribution.ndim} "
            f"dimensions, but {name} holds {variable.dtype} values with {variable.ndim}."
        )
    size = present_shape(variable)[: variable.ndim - support]
    copy = pm.distributions.shape_utils.change_dist_size(distribution, size)
    copy.tag.bayeswave_replaced = True
    return copy
