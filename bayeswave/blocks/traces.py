"""Finding a term's draws in a trace."""

from typing import Any

import xarray as xr

from bayeswave.core.errors import InputError
from bayeswave.core.stack import as_dataset


def group_of(trace: Any, group: str) -> xr.Dataset:
    """One group of what ``pm.sample`` returned."""
    try:
        return as_dataset(trace[group])
    except (KeyError, TypeError):
        raise InputError(f"trace has no {group} group. Give what pm.sample returned.") from None


def full_name(trace: Any, name: str, suffix: str) -> str:
    """A term's name with the prefix of its model, which may be left out if only one term fits.

    The term's variable ``name + suffix`` is looked for.
    """
    variables = [str(variable) for variable in group_of(trace, "posterior")]
    fitting = [v.removesuffix(suffix) for v in variables if v.endswith(f"::{name}{suffix}")]
    return fitting[0] if len(fitting) == 1 and name + suffix not in variables else name


def draws_of(trace: Any, variable: str) -> xr.DataArray:
    """A variable of the posterior."""
    posterior = group_of(trace, "posterior")
    if variable not in posterior:
        raise InputError(
            f"The trace has no {variable!r}. Check the term's name, and any var_names given to "
            f"pm.sample. It holds: {', '.join(map(str, posterior))}."
        )
    return posterior[variable]
