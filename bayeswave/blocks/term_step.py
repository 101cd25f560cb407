"""The step method that a plain ``pm.sample()`` picks for our terms. Importing this registers it.

It does no sampling itself. It reads the model, and divides the variables among other steps:

- the variables of `bw.terms` go to one `SumStep`, as do a few continuous variables of the user's;
- each set of other spike-and-slab coefficients goes to a `SurrogateStep`;
- whatever is left goes to PyMC's own steps.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayeswave.blocks.density import CoefficientDensity
from bayeswave.blocks.marks import is_claimed, is_term_variable
from bayeswave.blocks.structure import coefficient_sets
from bayeswave.blocks.sum_step import MOST_SLICED, SumStep, find_blocks
from bayeswave.blocks.surrogate_step import SurrogateStep
from bayeswave.core.errors import InputError
from bayeswave.core.stack import enclosing_sample_arguments, pm, pytensor
from bayeswave.core.typing import State

# Slice sampling costs a few evaluations for each scalar. For more than this many, NUTS does better.
_MOST_WITHOUT_NUTS = 12


class TermStep(pm.step_methods.compound.BlockedStep):
    """Claim the variables of our terms, and build the steps that sample them.

    PyMC hands a step class all the variables that it claims at once. They may need several steps,
    so calling this class returns either one step of another class or a compound of steps.

    In a model with `bw.terms` it also claims all other continuous variables. If those are few,
    slice sampling them on the density that is already compiled costs far less than NUTS.
    """

    #: Under this name it receives ``target_accept`` and the other options of NUTS. If any is given,
    #: NUTS samples the user's continuous variables however few they are.
    name = "nuts"

    @staticmethod
    def competence(var: Any, has_grad: bool = True) -> Any:
        """Tell PyMC that this step is ideal for the variables it claims, and useless for others.

        If ``pm.sample`` was asked for a NUTS sampler outside PyMC, it claims no continuous ones.
        """
        sample_arguments = enclosing_sample_arguments()
        model = sample_arguments.get("model") or pm.Model.get_context(error_if_none=False)
        model_has_terms = model is not None and any(map(is_term_variable, model.free_RVs))
        is_continuous = _is_continuous(var)
        can_sample = (
            is_term_variable(var)
            or (is_continuous and model_has_terms)
            or (is_claimed(var) and (has_grad or not is_continuous))
        )
        is_wanted = sample_arguments.get("nuts_sampler") in (None, "pymc") or not is_continuous
        grades = pm.step_methods.compound.Competence
        return grades.IDEAL if can_sample and is_wanted else grades.INCOMPATIBLE

    def __new__(
        cls,
        vars: Sequence[Any],
        *,
        model: Any = None,
        initial_point: State | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        **nuts_options: Any,
    ) -> Any:
        model = pm.modelcontext(model)
        compile_kwargs = compile_kwargs or {}
        point = initial_point or model.initial_point()
        values = pm.util.get_value_vars_from_user_vars(vars, model)
        remaining = [model.values_to_rvs[value] for value in values]
        shapes = {v.name: np.shape(point[model.rvs_to_values[v].name]) for v in model.free_RVs}
        sizes = {name: int(np.prod(shape)) for name, shape in shapes.items()}

        graph, blocks = find_blocks(model, set(remaining))
        block_variables = {v for block in blocks for v in block.priors.variables.values()}
        remaining = [variable for variable in remaining if variable not in block_variables]

        steps = []
        for coefficients in coefficient_sets(model, remaining, sizes, block_variables):
            moved = {*coefficients.variables(model), *coefficients.conjugate}
            values = [model.rvs_to_values[variable] for variable in remaining if variable in moved]
            remaining = [variable for variable in remaining if variable not in moved]
            density = CoefficientDensity(model, coefficients, shapes, compile_kwargs)
            steps.append(
                SurrogateStep(values, coefficients=coefficients, density=density, model=model)
            )

        continuous = [variable for variable in remaining if _is_continuous(variable)]
        discrete = [variable for variable in remaining if not _is_continuous(variable)]
        if blocks:
            are_few = sum(sizes[variable.name] for variable in continuous) <= _MOST_WITHOUT_NUTS
            sliced = continuous if are_few else _smallest_variables(continuous, sizes)
            owned = list(block_variables)
            if are_few and not nuts_options:
                owned += sliced
                continuous = []
            values = [model.rvs_to_values[variable] for variable in owned]
            steps.insert(0, SumStep(values, graph, blocks, sliced, point, compile_kwargs))

        options = {"model": model, "initial_point": point, "compile_kwargs": compile_kwargs}
        if continuous and _have_gradient(model, continuous):
            steps.append(pm.NUTS(continuous, **options, **nuts_options))
        elif continuous:
            steps.append(pm.Slice(continuous, blocked=True, **options))
        for step_class, variables in _by_gibbs_step(discrete).items():
            steps.append(step_class(variables, **options))
        return steps[0] if len(steps) == 1 else pm.step_methods.compound.CompoundStep(steps)


def _is_continuous(variable: Any) -> bool:
    return variable.dtype.startswith("float")


def _smallest_variables(variables: Sequence[Any], sizes: Mapping[str, int]) -> list[Any]:
    """The smallest variables, as many as have at most `MOST_SLICED` entries in all.

    These are slice sampled as well as moved by NUTS, since they may be confounded with the
    intercept of some terms.
    """
    ordered = sorted(variables, key=lambda variable: sizes[variable.name])
    cumulative_sizes = np.cumsum([sizes[variable.name] for variable in ordered])
    return ordered[: np.searchsorted(cumulative_sizes, MOST_SLICED, side="right")]


def _have_gradient(model: Any, variables: Sequence[Any]) -> bool:
    """Whether PyTensor can differentiate the model's log density in these variables."""
    try:
        model.dlogp(variables)
    except (NotImplementedError, pytensor.gradient.NullTypeGradError):
        return False
    return True


def _by_gibbs_step(discrete: Sequence[Any]) -> dict[Any, list[Any]]:
    """Sort the discrete variables of our terms by the class of PyMC's step that samples them.

    The lengths of events are categorical, and all the others are indicators. The step for
    indicators would hold a length at 0 or 1, so a length with any other prior is refused.
    """
    by_step: dict[Any, list[Any]] = {}
    for variable in discrete:
        is_categorical = isinstance(variable.owner.op, pm.Categorical)
        if variable.name.endswith("_length") and not is_categorical:
            raise InputError(
                f"The prior of {variable.name} must be a pm.Categorical over the lengths from 0 "
                "rows up, since no step can sample another beside the events."
            )
        step_class = pm.CategoricalGibbsMetropolis if is_categorical else pm.BinaryGibbsMetropolis
        by_step.setdefault(step_class, []).append(variable)
    return by_step


# PyMC's own step for Bernoulli variables is ideal too, and a tie goes to the first in the list.
pm.step_methods.STEP_METHODS.insert(0, TermStep)
