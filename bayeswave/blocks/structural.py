"""A smooth trend with jumps and a changing season, as terms of any PyMC model."""

from typing import Any

from bayeswave.blocks.predictors import Declaration
from bayeswave.blocks.sums import PlacedTerms, add_terms, place_terms
from bayeswave.blocks.timeline import Stamps
from bayeswave.core.checks import check_count, check_number
from bayeswave.core.errors import InputError
from bayeswave.core.stack import pm, pt
from bayeswave.samplers.priors import Normal
from bayeswave.terms import Events, Season, Trend
from bayeswave.terms.alias import Alias
from bayeswave.terms.predictor import INTERCEPT
from bayeswave.terms.term import Sum

# The Beta prior of the rate of jumps carries as much information as this share of the record's
# rows. It then expects half a jump in the whole record.
_JUMP_PRIOR_ROW_SHARE = 0.5
# A season has at most this many harmonics, unless the user asks for more.
_DEFAULT_HARMONICS = 12


def trend(name: str, index: Any, *, scale: float = 1.0, shortest: float = 12.0) -> Any:
    """A smoothing spline with rare jumps, over the model's `time`. It includes the intercept.

    This is `additive` with ``Trend(smooth=True) + Events(kinds=["shift"])``. `set_time` moves it
    to other stamps.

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
    stamps = Stamps.of(name, index, min_rows=3)
    terms = Trend(smooth=True, name="term") + Events(kinds=["shift"], name="jump")
    numbers = {
        "term_first_slope_sd": scale / shortest,
        # Over n steps, an integrated random walk moves by about n^1.5 times its shocks' sd.
        "term_most_slope_sd": scale / shortest**1.5,
        "jump_size": scale,
        "jump_rate_rows": _JUMP_PRIOR_ROW_SHARE * len(stamps.grid),
    }
    placed = place_terms(terms, stamps, spread=scale, intercept=Normal(0.0, scale), numbers=numbers)
    return _add_total(name, placed)


def seasonal(
    name: str, index: Any, period: float, *, harmonics: int | None = None, scale: float = 1.0
) -> Any:
    """A season of any shape, which changes slowly.

    This is `additive` with ``Season(period)`` and no intercept. `set_time` moves it to other
    stamps.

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
    stamps = Stamps.of(name, index, min_rows=3)
    terms = Sum.of(Season(period, harmonics=harmonics or _DEFAULT_HARMONICS, name="term"))
    placed = place_terms(terms, stamps, spread=scale, intercept=None, numbers={"term_size": scale})
    rows = len(stamps.grid)
    if rows < 2 * period:
        raise InputError(f"{rows} steps cover period={period:g} less than twice. Give more rows.")
    return _add_total(name, placed)


def _add_total(name: str, placed: PlacedTerms) -> Any:
    """Add the terms to the current model, and record and return their sum as `name`.

    The main term must be called "term". In the names of its variables, `name` replaces that word.
    """

    def alias_of(key: str) -> Alias:
        suffix = "first_level" if key == INTERCEPT else key.removeprefix("term_")
        return Alias(f"{name}_{suffix}")

    components = add_terms(name, placed, Declaration(alias_of, placed.predictor.coords))
    return pm.Deterministic(name, pt.add(*components.values()), dims=placed.stamps.dims)
