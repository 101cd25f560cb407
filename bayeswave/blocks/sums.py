"""Adding a sum of `bw.terms` to a ``pm.Model``, for the blocks that are made of such terms.

`place_terms` builds the terms' predictor on a time axis. `add_terms` then declares its variables in
the model, and returns its components as tensors that `set_time` can move to other stamps.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.blocks.marks import mark_term_variables
from bayeswave.blocks.predictors import Declaration
from bayeswave.blocks.term_values import DeclaredTerms, TermValues, covariate_table
from bayeswave.blocks.timeline import DataUpdater, Stamps, are_whole_rows
from bayeswave.core.errors import InputError
from bayeswave.core.stack import pm
from bayeswave.core.typing import Array
from bayeswave.samplers.priors import Normal
from bayeswave.terms import Holidays, Season
from bayeswave.terms.context import Context
from bayeswave.terms.covariates import frame_at, frame_of, warn_of_extrapolation
from bayeswave.terms.events import NO_FIRST_SHIFT
from bayeswave.terms.predictor import Predictor
from bayeswave.terms.season import WHOLE_MONTH
from bayeswave.terms.term import ColumnTerm, Sum, Term
from bayeswave.terms.wavelet import WaveletComponent
from bayeswave.time.axis import describe_stamp
from bayeswave.time.series import Series

# By default, the typical change from one row to the next is this share of the spread.
_STEP_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class PlacedTerms:
    """Some terms, and the `predictor` that they make on the grid of `stamps` with `covariates`."""

    terms: Sum
    predictor: Predictor
    stamps: Stamps
    covariates: Series | None


def place_terms(
    terms: Sum,
    stamps: Stamps,
    spread: float,
    intercept: Normal | None,
    numbers: Mapping[str, float],
    covariates: Series | None = None,
) -> PlacedTerms:
    """Build the predictor of named terms on the grid of `stamps`. Nothing is added to the model.

    `spread` is the unit of the default priors, and `numbers` holds typical values by the keys of
    `priors`. `intercept` is the intercept's prior, or None for a predictor without one.
    """
    for term in terms:
        if _needs_calendar(term) and not are_whole_rows(stamps.places):
            raise InputError(
                f"{term!r} needs time stamps on a regular calendar. Round or resample."
            )
    frame = frame_of(stamps.grid, covariates)
    step = numbers.get("step", _STEP_SHARE * spread)
    terms = Sum(tuple(term._resolved(frame, None) for term in terms))
    all_numbers = {**WHOLE_MONTH, **NO_FIRST_SHIFT, **numbers}
    context = Context(frame, spread, step, exponential=False, numbers=all_numbers)
    return PlacedTerms(terms, Predictor(terms, context, intercept), stamps, covariates)


def _needs_calendar(term: Term) -> bool:
    """Whether a term has values only at the rows of a calendar, with nothing between them."""
    return isinstance(term, Season | Holidays | ColumnTerm)


def add_terms(name: str, placed: PlacedTerms, declaration: Declaration) -> dict[str, Any]:
    """Add the terms' variables to the current model, and return each component's tensor by name.

    On the dimension `time`, the places and the covariates become ``pm.Data`` for `set_time` to
    change. The variable ``{name}_beyond`` then seeds the simulation of the terms past the ends.
    """
    predictor, stamps = placed.predictor, placed.stamps
    declaration.add_predictor(predictor)
    seed: Any = 0.0
    places: Any = stamps.places
    table: Any = covariate_table(predictor.frame)
    if stamps.are_model_time:
        seed = pm.Normal(f"{name}_beyond")
        places = pm.Data(f"{name}_place", places, dims="time")
        table_name = None
        if placed.covariates is not None:
            table = pm.Data(f"{name}_covariates", table)
            table_name = table.name
        _PlacesUpdater(placed, places.name, table_name).attach_to(places)
    terms = DeclaredTerms(predictor, declaration.aliases, stamps.groups)
    return component_tensors(
        terms, predictor.component_names(), declaration.variables, seed, places, table
    )


def component_tensors(
    terms: DeclaredTerms,
    names: Sequence[str],
    variables: Mapping[str, Any],
    seed: Any,
    places: Any,
    table: Any,
) -> dict[str, Any]:
    """The tensors of the components `names`, which one `TermValues` op computes from `variables`.

    It also marks the terms' variables, so that ``pm.sample`` gives them to our step method.
    `DeclaredTerms.evaluate` describes `seed`, `places` and `table`.
    """
    model = pm.modelcontext(None).root
    mark_term_variables(model.named_vars[alias.name] for alias in terms.aliases.values())
    op = TermValues(terms, names, list(variables))
    outputs = op(seed, places, table, *variables.values(), return_list=True)
    return dict(zip(names, outputs, strict=True))


@dataclass(frozen=True, eq=False)
class _PlacesUpdater(DataUpdater):
    """Moves the places at which a sum of terms is read, and the covariates that go with them.

    `places_name` and `table_name` name their ``pm.Data``. The second is None without covariates.
    """

    placed: PlacedTerms
    places_name: str
    table_name: str | None

    @property
    def takes_x(self) -> bool:
        return self.table_name is not None

    def goes_beyond(self, index: pd.Index) -> bool:
        return self.placed.stamps.end_before(index)

    def new_data(self, model: Any, index: pd.Index, x: Any) -> dict[str, Array]:
        places = self.placed.stamps.clock.positions(index)
        self._check_places(places, index)
        data = {self.places_name: places}
        # A call that repeats the present stamps, as `set_coefficients` may, need not repeat x.
        has_same_places = np.array_equal(places, model.named_vars[self.places_name].get_value())
        if self.table_name is not None and (x is not None or not has_same_places):
            data[self.table_name] = self._covariate_table(index, x)
        return data

    def _check_places(self, places: Array, index: pd.Index) -> None:
        """Raise `InputError` if some term has no value at the `places` of the new stamps."""
        stamps = self.placed.stamps
        # Only a plain wavelet function can be simulated backwards from the first row.
        components = self.placed.predictor.components
        extends_backwards = all(type(component) is WaveletComponent for component in components)
        if places.min() < 0 and not extends_backwards:
            raise InputError(
                f"index has {describe_stamp(index.min())}, but the terms begin at "
                f"{describe_stamp(stamps.clock.grid[0])}. Build the model from that earlier "
                "time on, and observe only the rows that have values."
            )
        if any(map(_needs_calendar, self.placed.terms)) and not are_whole_rows(places):
            furthest = describe_stamp(index[np.argmax(np.abs(places - places.round()))])
            raise InputError(
                f"index has {furthest}, which lies between two rows of the terms' calendar. The "
                f"last of the training's is {describe_stamp(stamps.grid[-1])}. Give stamps like it."
            )

    def _covariate_table(self, index: pd.Index, x: Any) -> Array:
        """The covariates over (row, column), from the first training row on, with `x` put in."""
        placed = self.placed
        frame, _ = frame_at(
            placed.predictor.frame,
            placed.stamps.as_series(),
            placed.covariates,
            index.unique().sort_values(),
            placed.stamps.index_covariates(x, index),
        )
        warn_of_extrapolation(frame)
        return covariate_table(frame)
