"""Building a ``pm.Model`` in which the user may have replaced some priors."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from bayeswave.core.errors import InputError
from bayeswave.core.stack import COMPILE_LOCK, current_shape, pm


@contextmanager
def new_model(coords: Mapping[str, Any], distributions: Mapping[str, Any]) -> Iterator[Any]:
    """Open an estimator's ``pm.Model``. A variable named in `distributions` gets that prior.

    The model has no parent, so that a fit inside a user's ``with pm.Model()`` adds nothing to it.
    """
    nonempty_coords = {dim: labels for dim, labels in coords.items() if len(labels)}
    model = pm.Model(coords=nonempty_coords, model=None)
    with COMPILE_LOCK, model, replacing_priors(distributions):
        yield model


@contextmanager
def replacing_priors(distributions: Mapping[str, Any]) -> Iterator[None]:
    """Give each new variable that `distributions` names that distribution as its prior.

    It applies to the unobserved variables that the current model gains inside this context. If one
    of the names has not been used by the end, it raises `InputError`.
    """
    model = pm.modelcontext(None)
    register_rv = model.register_rv
    unused = dict(distributions)
    earlier_count = len(model.free_RVs)

    def register_replacement(variable: Any, name: str, **options: Any) -> Any:
        if name in unused and options.get("observed") is None:
            variable = _replacement_for(variable, unused.pop(name), name)
        return register_rv(variable, name, **options)

    # PyMC adds every random variable through this method, which an instance attribute shadows.
    model.register_rv = register_replacement
    try:
        yield
    finally:
        del model.register_rv
    if unused:
        names = ", ".join(variable.name for variable in model.free_RVs[earlier_count:])
        raise InputError(
            f"priors has a distribution for {next(iter(unused))!r}, but with these settings and "
            f"data the model's variables are: {names}."
        )


def add_term_dimension(dim: str, labels: Any) -> str:
    """Add a dimension that belongs to one term to the current model, and return its name.

    Nested models share their coordinates. So if a term of the same name already uses `dim` for
    other labels, the new dimension gets the nested model's prefix, as a variable does.
    """
    model = pm.modelcontext(None)
    if dim in model.coords and list(model.coords[dim] or ()) != list(labels):
        dim = model.name_for(dim)
    model.add_coord(dim, labels)
    return dim


def _replacement_for(variable: Any, distribution: Any, name: str) -> Any:
    """A copy of `distribution` in the shape of `variable`, tagged as a replaced prior."""
    support_ndim = distribution.owner.op.ndim_supp
    # The first letter of a dtype tells floats from integers, whatever their widths.
    is_same_kind = distribution.dtype[0] == variable.dtype[0]
    if distribution.ndim > variable.ndim or not is_same_kind:
        raise InputError(
            f"priors[{name!r}] gives {distribution.dtype} values with {distribution.ndim} "
            f"dimensions, but {name} holds {variable.dtype} values with {variable.ndim}."
        )
    size = current_shape(variable)[: variable.ndim - support_ndim]
    copy = pm.distributions.shape_utils.change_dist_size(distribution, size)
    copy.tag.bayeswave_replaced = True
    return copy
