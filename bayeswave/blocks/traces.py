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


def draws_of(trace: Any, variable: str) -> xr.DataArray:
    """A variable of the posterior."""
    posterior = group_of(trace, "posterior")
    if variable not in posterior:
        raise InputError(
            f"The trace has no {variable!r}. Check the term's name, and any var_names given to "
            f"pm.sample. It holds: {', '.join(map(str, posterior))}."
        )
    return posterior[variable]
