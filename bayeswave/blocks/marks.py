"""Tags on the variables of a ``pm.Model``, by which ``pm.sample`` finds our step methods.

There are two kinds. `claim` marks the variables of a spike-and-slab prior, which `SurrogateStep`
samples. `mark_term_variables` marks the variables of `bw.terms`, which `SumStep` samples. A third
tag, ``bayeswave_replaced``, is set by `blocks.models` on a variable whose prior the user replaced.

The tags hold only names and arrays, so they survive ``pm.do`` and pickling.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from bayeswave.samplers.tree_prior import Tree


@dataclass(frozen=True, eq=False)
class SpikeAndSlabMark:
    """The mark of a spike-and-slab prior, ``effect = included * slab``. The slab's tag holds it.

    Attributes
    ----------
    included, slab
        The names of the indicators and of the slab in the model.
    tree
        The tree prior of the indicators, or None if they are independent.
    sparsity, slab_variance
        With a tree: the names of each level's inclusion probabilities and slab variance.
    functions
        With a tree: the number of functions, of equal size, that the coefficients belong to.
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
    """Have ``pm.sample`` give these variables to `TermStep`, unless their prior was replaced."""
    for variable in variables:
        variable.tag.bayeswave_claimed = not getattr(variable.tag, "bayeswave_replaced", False)


def is_claimed(variable: Any) -> bool:
    """Whether `claim` marked a variable."""
    return getattr(variable.tag, "bayeswave_claimed", False)


def mark_term_variables(variables: Iterable[Any]) -> None:
    """Have ``pm.sample`` give these variables of `bw.terms` to `TermStep`, under any priors."""
    for variable in variables:
        variable.tag.bayeswave_of_terms = True


def is_term_variable(variable: Any) -> bool:
    """Whether a variable belongs to `bw.terms`, as marked by `mark_term_variables`."""
    return hasattr(variable.tag, "bayeswave_of_terms")


def has_original_prior(variable: Any) -> bool:
    """Whether a variable of `bw.terms` still has the prior that its term gave it."""
    return is_term_variable(variable) and not hasattr(variable.tag, "bayeswave_replaced")


def spike_and_slab_terms(model: Any) -> list[SpikeAndSlabMark]:
    """The marks of the priors whose indicators and slab are both free, and were not replaced."""
    claimed = {variable.name for variable in model.free_RVs if is_claimed(variable)}
    terms = [getattr(variable.tag, "bayeswave_term", None) for variable in model.free_RVs]
    return [term for term in terms if term and {term.included, term.slab} <= claimed]
