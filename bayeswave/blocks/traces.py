"""Finding a term's draws in a trace."""

from typing import Any

import xarray as xr

from bayeswave.core.errors import InputError
from bayeswave.core.stack import as_dataset


def group_of(trace: Any, group: str) -> xr.Dataset:
    """One group of what ``pm.sample`` returned, such as "posterior", as a Dataset."""
    try:
        return as_dataset(trace[group])
    except (KeyError, TypeError):
        raise InputError(f"trace has no {group} group. Give what pm.sample returned.") from None


def full_name(trace: Any, name: str, suffix: str) -> str:
    """A term's name as the trace has it, with the prefix of any nested model.

    The term is recognised by its variable ``name + suffix``. The user may leave the prefix out if
    only one term matches. In any other case `name` is returned as it is.
    """
    variables = [str(variable) for variable in group_of(trace, "posterior")]
    if name + suffix in variables:
        return name
    matches = [variable for variable in variables if variable.endswith(f"::{name}{suffix}")]
    return matches[0].removesuffix(suffix) if len(matches) == 1 else name


def draws_of(trace: Any, variable: str) -> xr.DataArray:
    """The posterior draws of a variable. If it is missing, the error lists those that are there."""
    posterior = group_of(trace, "posterior")
    if variable not in posterior:
        raise InputError(
            f"The trace has no {variable!r}. Check the term's name, and any var_names given to "
            f"pm.sample. It holds: {', '.join(map(str, posterior))}."
        )
    return posterior[variable]
