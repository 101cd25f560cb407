"""Validation of scalar arguments.

Each check raises an `InputError` whose message calls the argument `name`. With `optional`, None is
accepted too.
"""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from bayeswave.core.errors import InputError


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Refuse a value that is not one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name}={value!r} is unknown. Use one of: {', '.join(choices)}.")


def check_flag(name: str, value: Any) -> None:
    """Refuse anything but True or False, since a string such as "no" would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")


def check_count(name: str, value: Any, minimum: int = 1, *, optional: bool = False) -> None:
    """Refuse anything but a whole number of at least `minimum`."""
    if optional and value is None:
        return
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def check_number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
    optional: bool = False,
) -> None:
    """Refuse anything but a finite number within the given limits."""
    if optional and value is None:
        return
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    number = float(value) if is_real else math.nan
    if (
        math.isfinite(number)
        and (above is None or number > above)
        and (at_least is None or number >= at_least)
        and (below is None or number < below)
        and (at_most is None or number <= at_most)
    ):
        return
    limits = {"above": above, "at least": at_least, "below": below, "at most": at_most}
    requirement = " and".join(
        f" {word} {limit:g}" for word, limit in limits.items() if limit is not None
    )
    raise InputError(f"{name} must be a finite number{requirement}, not {value!r}.")


def check_prob(prob: Any) -> None:
    """Refuse an interval probability outside (0, 1)."""
    check_number("prob", prob, above=0, below=1)


def as_period(period: Any) -> float | tuple[float, ...] | None:
    """Validate the setting `period`, in rows. Return None, one length, or a tuple of lengths."""
    if period is None:
        return None
    lengths = tuple(np.ravel(period).tolist())
    for length in lengths:
        check_number("period", length, at_least=1)
    return lengths[0] if np.ndim(period) == 0 else lengths


def as_bounds(bounds: Any) -> tuple[float | None, float | None]:
    """Validate the setting `bounds`. Return (lower, upper), with None for an unbounded side."""
    if np.shape(bounds) != (2,):
        raise InputError(f"bounds must be (lower, upper), with None for no limit, not {bounds!r}.")
    lower, upper = (None if end in (None, np.inf, -np.inf) else end for end in bounds)
    check_number("The lower of bounds", lower, optional=True)
    check_number("The upper of bounds", upper, above=lower, optional=True)
    return lower, upper


def numeric_bounds(bounds: tuple[float | None, float | None] | None) -> tuple[float, float]:
    """Return validated `bounds` as two numbers, with an infinity for a side that has no bound."""
    lower, upper = bounds or (None, None)
    return -np.inf if lower is None else lower, np.inf if upper is None else upper
