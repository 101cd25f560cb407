"""The marks that a term leaves on its variables, from which its step method is built.

They are tags that hold names and arrays, so they survive ``pm.do`` and pickling.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from bayeswave.samplers.tree_prior import Tree


@dataclass(frozen=True, eq=False)
class Term:
    """A spike-and-slab prior, by the names of its variables.

    Attributes
    ----------
    tree, sparsity, slab_variance, functions
        The tree prior, if it has one, over so many functions of equal size.
    orthogonal
        Whether the coefficients belong to an orthogonal basis of the whole series.
    """

    included: str
    slab: str
    tree: Tree | None = None
    sparsity: str = ""
    slab_variance: str = ""
    functions: int = 1
    orthogonal: bool = False


def claim(*variables: Any) -> None:
    """Have ``pm.sample`` give these variables to our step, unless their prior was replaced."""
    for variable in variables:
        variable.tag.bayeswave_claimed = not getattr(variable.tag, "bayeswave_replaced", False)


def is_claimed(variable: Any) -> bool:
    """Whether `claim` marked a variable."""
    return getattr(variable.tag, "bayeswave_claimed", False)


def mark_as_terms(variables: Iterable[Any]) -> None:
    """Have ``pm.sample`` give these variables of `bw.terms` to our step, whatever their priors."""
    for variable in variables:
        variable.tag.bayeswave_of_terms = True


def is_of_terms(variable: Any) -> bool:
    """Whether `mark_as_terms` marked a variable."""
    return hasattr(variable.tag, "bayeswave_of_terms")


def has_own_prior(variable: Any) -> bool:
    """Whether a variable of `bw.terms` still has the prior that its term gave it."""
    return is_of_terms(variable) and not hasattr(variable.tag, "bayeswave_replaced")


def terms_of(model: Any) -> list[Term]:
    """The terms whose indicators and slabs are both still free, with their own priors."""
    claimed = {variable.name for variable in model.free_RVs if is_claimed(variable)}
    terms = [getattr(variable.tag, "bayeswave_term", None) for variable in model.free_RVs]
    return [term for term in terms if term and {term.included, term.slab} <= claimed]
