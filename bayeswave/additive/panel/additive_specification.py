"""From the settings of an `AdditiveModel` and a table of series, to the model of that panel."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayeswave.additive.composition import Composition
from bayeswave.additive.panel.chains import require_memory
from bayeswave.additive.panel.each_series import covariates_of, for_each_series, single_series
from bayeswave.additive.panel.sharing import (
    Sharing,
    shrink_units,
    sizes_of,
    units_of,
    with_same_terms,
)
from bayeswave.additive.panel.structure import Panel
from bayeswave.additive.settings import AdditiveSettings, named_terms
from bayeswave.additive.specification import Specification
from bayeswave.core.errors import InputError
from bayeswave.core.priors import numbers_in
from bayeswave.core.typing import Array
from bayeswave.families import FAMILIES
from bayeswave.terms.pooling import without_shared_counterpart
from bayeswave.terms.season import WHOLE_MONTH
from bayeswave.time.series import Series


def specify_panel(
    settings: AdditiveSettings, y: Series, x: tuple[Series, ...]
) -> tuple[tuple[Specification, ...], Sharing]:
    """The specification of each series' own part of the model, and that of the common part.

    Each series is first specified as if it were alone. Then the units of its priors are shrunk
    towards the others', all series get the same terms, and the shared terms are split off.
    """
    require_memory(len(y), len(y.channels))
    _require_no_shared_scale(settings)
    specifications = for_each_series(
        y.channels, lambda k: Specification.of(settings, single_series(y, k), covariates_of(x, k))
    )

    # On the scale of a logarithm or a log odds, effects are relative, and series need no sizes.
    has_sizes = FAMILIES[settings.family].LINK == "identity" and not settings.log
    magnitudes = np.ones(len(specifications))
    if has_sizes:
        root_mean_squares = np.sqrt(np.nanmean(y.values**2, axis=0))
        magnitudes = np.maximum(root_mean_squares, units_of(specifications, "spread"))
    users_numbers = numbers_in(settings.priors)
    counts = np.sum(~np.isnan(y.values), axis=0)
    for unit in ("spread", "step"):
        if unit not in users_numbers:
            specifications = _with_shrunk_unit(specifications, unit, magnitudes, counts)
    sizes = sizes_of(magnitudes, units_of(specifications, "spread")) if has_sizes else None

    with_all_terms = with_same_terms(specifications, sizes)
    own_terms, shared_terms = with_all_terms[0].terms._separate_and_shared()
    # An own term such as a season gets a shared copy, for its mean over the series. Otherwise a
    # factor would mimic that mean.
    shared_terms = without_shared_counterpart(own_terms, shared_terms) + shared_terms
    own = tuple(replace(specification, terms=own_terms) for specification in with_all_terms)
    numbers = WHOLE_MONTH | users_numbers
    sharing = Sharing.of(
        own_terms, shared_terms, numbers, own, sizes, has_own_covariates=len(x) > 1
    )
    return own, sharing


def _require_no_shared_scale(settings: AdditiveSettings) -> None:
    _, scale_terms = named_terms(settings)
    _, shared = scale_terms._separate_and_shared()
    if shared:
        raise InputError(
            f"scale holds {shared!r}, but each series' noise has a size of its own. Leave "
            "out shared=True there."
        )


def _with_shrunk_unit(
    specifications: Sequence[Specification], unit: str, magnitudes: Array, counts: Array
) -> list[Specification]:
    """The specifications, with one unit of their priors replaced by its `shrink_units` estimate."""
    estimates = shrink_units(units_of(specifications, unit), magnitudes, counts).tolist()
    return [
        replace(specification, numbers=specification.numbers | {unit: estimate})
        for specification, estimate in zip(specifications, estimates, strict=True)
    ]


def panel_of(
    specifications: Sequence[Specification], sharing: Sharing, y: Series, x: tuple[Series, ...]
) -> Panel:
    """Assemble the specified model on these data."""
    compositions = [
        Composition(specification, single_series(y, series), covariates_of(x, series))
        for series, specification in enumerate(specifications)
    ]
    return Panel(compositions, sharing)
