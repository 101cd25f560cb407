"""Any sum of the terms of `bw.terms`, as a tensor of a user's own PyMC model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.blocks import pooling
from bayeswave.blocks.marks import mark_as_terms
from bayeswave.blocks.models import replacing_priors
from bayeswave.blocks.predictors import Declaration
from bayeswave.blocks.term_values import DeclaredTerms, TermValues, table_of
from bayeswave.blocks.timeline import Stamps
from bayeswave.core.checks import check_flag
from bayeswave.core.errors import InputError, warn
from bayeswave.core.priors import as_priors, distributions_in, numbers_in
from bayeswave.core.stack import pm, pt, pytensor
from bayeswave.core.typing import Array
from bayeswave.samplers.metropolis import LogNormal, Normal
from bayeswave.terms import Holidays, Season
from bayeswave.terms.alias import Alias
from bayeswave.terms.component import POOLED, Component
from bayeswave.terms.context import Context
from bayeswave.terms.covariates import columns_read, frame_at, frame_of, warn_of_extrapolation
from bayeswave.terms.events import NO_FIRST_SHIFT
from bayeswave.terms.holidays import HolidaysComponent
from bayeswave.terms.predictor import INTERCEPT, Predictor
from bayeswave.terms.season import WHOLE_MONTH, SeasonComponent
from bayeswave.terms.term import ColumnTerm, Sum
from bayeswave.terms.wavelet import WaveletComponent
from bayeswave.time.align import onto
from bayeswave.time.axis import describe_rows, describe_stamp
from bayeswave.time.series import Series, as_series

# No y tells the level here. So many spreads reach the log of any count that is met with.
_INTERCEPT_SD = 10.0
# A larger mean is no logarithm, and so is unlikely to go with the default spread.
_LARGEST_PLAIN_MEAN = 30.0
# A change from one row to the next is typically this share of the spread.
_STEP = 0.25
#: The names that follow a sum's own in the model, and that no term may have.
_RESERVED = (INTERCEPT, "beyond", "place", "covariates")


def additive(
    name: str,
    terms: Any,
    index: Any,
    x: Any = None,
    dims: str | Sequence[str] | None = None,
    *,
    priors: Mapping[str, Any] | None = None,
    pooled: bool = True,
) -> Any:
    """An intercept plus any terms of `bw.terms`, for any likelihood.

    A plain ``pm.sample()`` moves them with the compiled updates of `AdditiveModel`, and accepts on
    the model's own density. They follow `set_time`, past the end too.

    The default priors suit a predictor that varies by about 1, such as a log rate or a
    standardised series. For other units, give ``priors={"mean": ..., "spread": ...}``.

    Parameters
    ----------
    name
        The sum's name in the model and the trace. Each term is recorded as ``{name}_{its name}``,
        and the intercept goes with any trend.
    terms
        Such as ``Trend() + Season("year") + Packets("rain")``.
    index
        The time stamps. They may repeat, and some may be absent. Without a season, holidays or
        covariates they may also be unevenly spaced.
    x
        The covariates that the terms name, with time stamps or with a row for each of `index`.
    dims
        By default `time`. A tuple that ends in it gives each group terms of its own, such as
        ``("site", "time")``. A term with ``shared=True`` is then one for all the groups.
    priors
        By the keys of `AdditiveModel`: a number for a typical value, or a ``.dist()`` to replace a
        prior. A scale may also have a variable of the model for its typical value, which can pool
        it over groups in your own way.
    pooled
        Whether groups learn from each other. Their scales are then partially pooled, and their
        effects and seasons are a mean over the groups plus each one's difference.

    Returns
    -------
    TensorVariable
        The sum over `dims`.

    Raises
    ------
    InputError
        If the index disagrees with the model's own, or `x` lacks a column.

    Examples
    --------
    >>> import pymc as pm
    >>> days = pd.date_range("2020", periods=200)
    >>> with pm.Model() as model:
    ...     eta = bw.blocks.additive("eta", bw.terms.Trend() + bw.terms.Season("week"), days)
    >>> model.deterministics
    [eta_trend, eta_week, eta]
    """
    check_flag("pooled", pooled)
    named = Sum.of(terms)._named()
    _check_names(named)
    numbers, distributions, typical = _read_priors(named, priors)
    stamps = Stamps.of(name, index, dims)
    covariates = _on_grid(columns_read(list(named), x), stamps)
    spread = numbers.get("spread", 1.0)
    if "spread" not in numbers and abs(numbers.get("mean", 0.0)) > _LARGEST_PLAIN_MEAN:
        warn(
            f"priors has a mean of {numbers['mean']:g} but no spread, so the terms are expected to "
            "vary by about 1. If they vary by more, give 'spread' too."
        )
    intercept = Normal(numbers.get("mean", 0.0), _INTERCEPT_SD * spread)
    own, shared = named._own_and_shared() if stamps.groups else (named, Sum(()))
    pooled, given = pooled and bool(stamps.groups), [*distributions, *typical]
    means = pooling.means_of(own, shared, given) if pooled else Sum(())
    numbers |= {pooling.MEAN + key: value for key, value in numbers.items()}
    of_all = replace(stamps, dims=stamps.dims[-1:], groups=())
    of_each = predictor_on(
        stamps, own, spread, intercept, numbers | (POOLED if pooled else {}), covariates
    )
    common = predictor_on(of_all, means + shared, spread, None, numbers, covariates)
    _check_typical(typical, [of_each, common])

    differences = pooling.differences_in(of_each, means)

    def alias_of(key: str) -> Alias:
        return Alias(f"{name}_own_{key}" if key in differences else f"{name}_{key}")

    for_all = Declaration(alias_of, common.coords, (), typical)
    for_each = Declaration(alias_of, of_each.coords, stamps.dims[:-1], typical)
    with replacing_priors({f"{name}_{key}": value for key, value in distributions.items()}):
        # Terms move in this order. So a new chain gives the shared ones what all groups have.
        shared_values = {}
        if common.components:
            shared_values = add_terms(f"{name}_shared", common, of_all, for_all, covariates)
        if pooled:
            for_each.pooled = pooling.pooled_scales(name, of_each, given)
        if own:
            own_values = add_terms(name, of_each, stamps, for_each, covariates)
        else:
            level = pm.Normal(f"{name}_{INTERCEPT}", **vars(intercept), dims=stamps.dims[:-1])
            own_values = {INTERCEPT: level[..., None]}

    model = pm.modelcontext(None)
    for key in differences:
        whole = for_each.variables[key] + for_all.variables[pooling.MEAN + key]
        own_dims = model.named_vars_to_dims[for_each.aliases[key].name]
        pm.Deterministic(f"{name}_{key}", whole, dims=own_dims)
    for terms_of, values, at in ((own, own_values, stamps), (shared, shared_values, of_all)):
        for term in (str(term.name) for term in terms_of):
            if (mean := shared_values.get(pooling.MEAN + term)) is None:
                values[term] = pm.Deterministic(f"{name}_{term}", values[term], dims=at.dims)
            else:
                pm.Deterministic(f"{name}_{term}", values[term] + mean, dims=at.dims)
    # The step moves two sums jointly only if each is added up by itself first.
    sums = [pt.add(*values.values()) for values in (own_values, shared_values) if values]
    return pm.Deterministic(name, pt.add(*sums), dims=stamps.dims)


def _check_typical(typical: Mapping[str, Any], predictors: Sequence[Predictor]) -> None:
    priors = {name: prior for own in predictors for name, prior in own.priors.items()}
    if strange := [key for key in typical if not isinstance(priors.get(key), LogNormal)]:
        raise InputError(
            f"priors[{strange[0]!r}] is a variable of the model, which only a term's scale can "
            "have for its typical value. Give a number, or a .dist()."
        )


def _check_names(terms: Sum) -> None:
    if not terms:
        raise InputError("terms is empty. Give at least one, such as bw.terms.Trend().")
    names = [term.name for term in terms]
    for name in names:
        if names.count(name) > 1 or name in _RESERVED:
            whose = "another term" if names.count(name) > 1 else "the sum itself"
            raise InputError(f"The name {name!r} is taken by {whose}. Give the term another.")


def _read_priors(terms: Sum, priors: Any) -> tuple[dict[str, Any], ...]:
    """The numbers, the distributions, and the variables of the model."""
    typical = {
        key: value
        for key, value in (priors.items() if isinstance(priors, Mapping) else ())
        if isinstance(value, pytensor.graph.basic.Variable)
        and (value.name or not hasattr(getattr(value.owner, "op", None), "ndim_supp"))
    }
    if typical:
        priors = {key: value for key, value in priors.items() if key not in typical}
    numbers = ["mean", "spread", "step", *(f"{t.name}_{key}" for t in terms for key in t.PRIORS)]
    prefixes = tuple(f"{term.name}_" for term in terms)
    given = priors if isinstance(priors, Mapping) else ()
    variables = [INTERCEPT, *(key for key in given if str(key).startswith(prefixes))]
    checked = as_priors(priors, numbers, variables, signed=["mean"])
    return numbers_in(checked), distributions_in(checked), typical


def _on_grid(x: Any, stamps: Stamps) -> Series | None:
    """The covariates at each row of the stamps' calendar."""
    if x is None:
        return None
    series = as_series(stamps.dated(x), "x")
    series = onto(series, stamps.as_series())
    series.require_rows(1, "terms")
    series.require_squarable()
    missing = np.isnan(series.values[stamps.places.round().astype(int)])
    if missing.any():
        column = int(np.argmax(missing.sum(axis=0)))
        rows = describe_rows(stamps.index, missing[:, column])
        warn(f"{series.describe(column)} is missing at {rows}. Straight lines bridge the gaps.")
    return series


def predictor_on(
    stamps: Stamps,
    terms: Sum,
    spread: float,
    intercept: Normal | None,
    numbers: Mapping[str, float],
    covariates: Series | None = None,
) -> Predictor:
    """Named terms on the calendar of these stamps, with priors for values of this `spread`."""
    for term in terms:
        if isinstance(term, Season | Holidays | ColumnTerm) and not stamps.are_on_calendar:
            raise InputError(
                f"{term!r} needs time stamps on a regular calendar. Round or resample."
            )
    frame, step = frame_of(stamps.grid, covariates), numbers.get("step", _STEP * spread)
    settled = Sum(tuple(term._settled(frame, None) for term in terms))
    return Predictor(
        settled,
        Context(frame, spread, step, False, {**WHOLE_MONTH, **NO_FIRST_SHIFT, **numbers}),
        intercept,
    )


def add_terms(
    name: str,
    predictor: Predictor,
    stamps: Stamps,
    declaration: Declaration,
    covariates: Series | None = None,
) -> dict[str, Any]:
    """Add a predictor's variables to the current model. Returns its components by name."""
    declaration.add_predictor(predictor)
    seed: Any = 0.0
    places: Any = stamps.places
    table: Any = table_of(predictor.frame)
    if stamps.dims[-1:] == ("time",):
        seed = pm.Normal(f"{name}_beyond")
        places = pm.Data(f"{name}_place", places, dims="time")
        table = pm.Data(f"{name}_covariates", table) if table.size else table
        table_name = table.name if covariates is not None else ""
        follower = _Follower(predictor, stamps, covariates, places.name, table_name)
        places.tag.bayeswave_follower = follower
    terms = DeclaredTerms(predictor, declaration.aliases, stamps.groups)
    return values_of(terms, predictor.component_names(), declaration.variables, seed, places, table)


def values_of(
    terms: DeclaredTerms, names: Sequence[str], variables: Mapping[str, Any], *where: Any
) -> dict[str, Any]:
    """Some components as tensors. `where` is the seed, the places and the table of `TermValues`."""
    model = pm.modelcontext(None).root
    mark_as_terms(model.named_vars[alias.name] for alias in terms.aliases.values())
    op = TermValues(terms, names, list(variables))
    return dict(zip(names, op(*where, *variables.values(), return_list=True), strict=True))


def _needs_calendar(component: Component) -> bool:
    return bool(component.columns) or isinstance(component, SeasonComponent | HolidaysComponent)


@dataclass(frozen=True, eq=False)
class _Follower:
    """What `set_time` calls. It is kept in a tag, where it survives ``pm.do`` and pickling."""

    predictor: Predictor
    stamps: Stamps
    covariates: Series | None
    places_name: str
    table_name: str

    @property
    def takes_x(self) -> bool:
        """Whether its terms read covariates."""
        return self.covariates is not None

    def goes_beyond(self, index: pd.Index) -> bool:
        """Whether any of these stamps lies after the training."""
        return bool(index.max() > self.stamps.clock.grid[-1])

    def prepare(self, model: Any, index: pd.Index, x: Any) -> Callable[[], None]:
        """Check the new stamps and covariates. Returns the function that moves the model there."""
        places = self.stamps.clock.positions(index)
        data: dict[str, Array] = {self.places_name: places}
        if places.min() < 0 and not all(
            type(own) is WaveletComponent for own in self.predictor.components
        ):
            raise InputError(
                f"index has {describe_stamp(index.min())}, but the terms begin at "
                f"{describe_stamp(self.stamps.clock.grid[0])}. Build the model from that earlier "
                "time on, and observe only the rows that have values."
            )
        if any(map(_needs_calendar, self.predictor.components)) and not np.allclose(
            places, places.round()
        ):
            astray = describe_stamp(index[np.argmax(np.abs(places - places.round()))])
            raise InputError(
                f"index has {astray}, which lies between two rows of the terms' calendar. The last "
                f"of the training's is {describe_stamp(self.stamps.grid[-1])}. Give stamps like it."
            )
        is_there = np.array_equal(places, model.named_vars[self.places_name].get_value())
        if self.takes_x and not (is_there and x is None):
            distinct, x = index.unique().sort_values(), self.stamps.dated(x, index)
            training = self.predictor.frame, self.stamps.as_series(), self.covariates
            frame = frame_at(*training, distinct, x)[0]
            warn_of_extrapolation(frame)
            data[self.table_name] = table_of(frame)

        def change() -> None:
            for name, values in data.items():
                model.set_data(name, values)

        return change
