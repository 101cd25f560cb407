"""A smooth trend with jumps and a changing season, as terms of any PyMC model."""

from typing import Any

from bayeswave.blocks.predictors import Declaration
from bayeswave.blocks.sums import add_terms, predictor_on
from bayeswave.blocks.timeline import Stamps
from bayeswave.core.checks import check_count, check_number
from bayeswave.core.errors import InputError
from bayeswave.core.stack import pm, pt
from bayeswave.samplers.metropolis import Normal
from bayeswave.terms import Events, Season, Trend
from bayeswave.terms.alias import Alias
from bayeswave.terms.predictor import INTERCEPT, Predictor
from bayeswave.terms.term import Sum

# Beforehand, the rate of jumps is worth this share of the record, which expects half a jump.
_RECORDS_A_JUMP = 0.5
_MOST_HARMONICS = 12


def trend(name: str, index: Any, *, scale: float = 1.0, shortest: float = 12.0) -> Any:
    """A smoothing spline with rare jumps, over the model's `time`. It includes the intercept.

    This is `additive` with ``Trend(smooth=True) + Events(kinds=["shift"])``, and follows `set_time`
    as that does.

    Parameters
    ----------
    name
        The trend's name in the model and the trace.
    index
        The time stamps, which may repeat or be unevenly spaced.
    scale
        The prior sd of its first value, and the size of a typical jump.
    shortest
        The fewest steps over which it can bend by about `scale`. How smooth it is within that
        limit is learned.

    Returns
    -------
    TensorVariable
        The trend over `time`.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     level = bw.blocks.trend("level", pd.date_range("2020", periods=100))
    >>> model.named_vars_to_dims["level"]
    ('time',)
    """
    check_number("scale", scale, above=0)
    check_number("shortest", shortest, at_least=1)
    stamps = Stamps.of(name, index, least=3)
    terms = Trend(smooth=True, name="term") + Events(kinds=["shift"], name="jump")
    numbers = {
        "term_first_slope_sd": scale / shortest,
        "term_most_slope_sd": scale / shortest**1.5,
        "jump_size": scale,
        "jump_rate_rows": _RECORDS_A_JUMP * len(stamps.grid),
    }
    return _record(name, predictor_on(stamps, terms, scale, Normal(0.0, scale), numbers), stamps)


def seasonal(
    name: str, index: Any, period: float, *, harmonics: int | None = None, scale: float = 1.0
) -> Any:
    """A season of any shape, which changes slowly.

    This is `additive` with ``Season(period)`` and no intercept. It follows `set_time`.

    Parameters
    ----------
    name
        The season's name in the model and the trace.
    index
        The time stamps, on a regular calendar.
    period
        Its length in steps, which need not be whole.
    harmonics
        How many to use. By default all that the period has, up to 12.
    scale
        The typical size of the first harmonic.

    Returns
    -------
    TensorVariable
        The season over `time`. Its mean over a period is near zero.

    Raises
    ------
    InputError
        If the stamps are on no calendar, or cover the period less than twice.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     week = bw.blocks.seasonal("week", pd.date_range("2020", periods=100), 7)
    >>> model.coords["week_harmonic"] == (1, 2, 3)
    True
    """
    check_number("period", period, at_least=2)
    check_number("scale", scale, above=0)
    check_count("harmonics", harmonics, optional=True)
    stamps = Stamps.of(name, index, least=3)
    terms = Sum.of(Season(period, harmonics=harmonics or _MOST_HARMONICS, name="term"))
    predictor = predictor_on(stamps, terms, scale, None, {"term_size": scale})
    if (length := len(stamps.grid)) < 2 * period:
        raise InputError(f"{length} steps cover period={period:g} less than twice. Give more rows.")
    return _record(name, predictor, stamps)


def _record(name: str, predictor: Predictor, stamps: Stamps) -> Any:
    """Add the predictor, whose main term is called "term", with `name` in its place."""

    def alias_of(own: str) -> Alias:
        return Alias(f"{name}_{'first_level' if own == INTERCEPT else own.removeprefix('term_')}")

    components = add_terms(name, predictor, stamps, Declaration(alias_of, predictor.coords))
    return pm.Deterministic(name, pt.add(*components.values()), dims=stamps.dims)
