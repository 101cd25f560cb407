"""`additive`: any sum of the terms of `bw.terms`, as a tensor of a user's own PyMC model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayeswave.blocks import pooling
from bayeswave.blocks.models import replacing_priors
from bayeswave.blocks.predictors import Declaration
from bayeswave.blocks.sums import add_terms, place_terms
from bayeswave.blocks.timeline import Stamps
from bayeswave.core.checks import check_flag
from bayeswave.core.errors import InputError, warn
from bayeswave.core.priors import as_priors, distributions_in, is_distribution, numbers_in
from bayeswave.core.stack import pm, pt, pytensor
from bayeswave.samplers.priors import LogNormal, Normal
from bayeswave.terms.alias import Alias
from bayeswave.terms.component import POOLED
from bayeswave.terms.covariates import columns_used
from bayeswave.terms.predictor import INTERCEPT
from bayeswave.terms.term import Sum
from bayeswave.time.align import align_to
from bayeswave.time.axis import describe_rows
from bayeswave.time.series import Series, as_series

# The intercept's prior sd, in spreads. The block never sees the data, so the prior must be wide
# enough for the logarithm of any realistic count.
_INTERCEPT_SD = 10.0
# A larger mean can hardly be a logarithm, so the default spread of 1 is unlikely to suit it.
_MAX_MEAN_WITHOUT_SPREAD = 30.0
# A sum has variables called "{sum}_{one of these}", so no term may have such a name.
_RESERVED_NAMES = (INTERCEPT, "beyond", "place", "covariates")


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

    A plain ``pm.sample()`` proposes the terms with the compiled updates of `AdditiveModel`, and
    accepts or rejects on the model's own density. To predict, also past the end, use `set_time`.

    The default priors suit a predictor that varies by about 1, such as a log rate or a
    standardised series. For other units, give ``priors={"mean": ..., "spread": ...}``.

    Parameters
    ----------
    name
        The sum's name in the model and the trace. Each term is recorded as ``{name}_{its name}``,
        and the intercept is included in the trend if there is one.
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
        It has the keys of `AdditiveModel`. A number sets a typical value, and a ``.dist()``
        replaces a prior. The typical value of a scale may also be a variable of the model, which
        lets you pool that scale over groups in your own way.
    pooled
        Whether to pool the groups partially. Their scales then share a common factor, and their
        effects and seasons are a mean over the groups plus each group's difference.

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
    named_terms = Sum.of(terms)._named()
    _check_names(named_terms)
    user_priors = _read_priors(named_terms, priors)
    stamps = Stamps.of(name, index, dims)
    covariates = _covariates_on_grid(columns_used(list(named_terms), x), stamps)
    _warn_of_mean_without_spread(user_priors.numbers)
    return _GroupedSum(name, named_terms, stamps, covariates, user_priors, pooled).add_to_model()


class _UserPriors(NamedTuple):
    """The entries of the argument `priors`, sorted by their kind.

    Attributes
    ----------
    numbers
        Typical values, such as the mean, the spread or a term's size.
    distributions
        Unnamed distributions, each of which replaces the prior of a variable.
    medians
        Tensors of the user's model, each of which is the median of a scale's lognormal prior.
    """

    numbers: dict[str, float]
    distributions: dict[str, Any]
    medians: dict[str, Any]


class _GroupedSum:
    """A sum split into two predictors: one that each group has for itself, and one common to all.

    Without groups, every term is in the first.

    Attributes
    ----------
    per_group
        The intercept, and the terms that are not shared.
    common
        The `shared_terms`, and with pooling the means over the groups of the other terms.
    difference_names
        The coefficients of `per_group` that are differences from one of those means.
    """

    def __init__(
        self,
        name: str,
        terms: Sum,
        stamps: Stamps,
        covariates: Series | None,
        priors: _UserPriors,
        pooled: bool,
    ) -> None:
        self.name = name
        self.priors = priors
        self.is_pooled = pooled and bool(stamps.groups)
        self.replaced_priors = [*priors.distributions, *priors.medians]
        spread = priors.numbers.get("spread", 1.0)
        self.intercept = Normal(priors.numbers.get("mean", 0.0), _INTERCEPT_SD * spread)

        group_terms = terms
        self.shared_terms = Sum(())
        if stamps.groups:
            group_terms, self.shared_terms = terms._separate_and_shared()
        # The typical values that the user gave for a term also hold for its mean.
        numbers = priors.numbers | {
            pooling.MEAN_PREFIX + key: value for key, value in priors.numbers.items()
        }
        means = Sum(())
        group_numbers = numbers
        if self.is_pooled:
            means = pooling.mean_terms(group_terms, self.shared_terms, self.replaced_priors)
            group_numbers = numbers | POOLED

        ungrouped = replace(stamps, dims=stamps.dims[-1:], groups=())
        self.per_group = place_terms(
            group_terms, stamps, spread, self.intercept, group_numbers, covariates
        )
        self.common = place_terms(
            means + self.shared_terms, ungrouped, spread, None, numbers, covariates
        )
        self.difference_names = pooling.difference_names(self.per_group.predictor, means)
        self._check_medians()

    def _check_medians(self) -> None:
        """Raise `InputError` if a tensor was given for anything but a lognormal scale."""
        default_priors = self.per_group.predictor.priors | self.common.predictor.priors
        for key in self.priors.medians:
            if not isinstance(default_priors.get(key), LogNormal):
                raise InputError(
                    f"priors[{key!r}] is a variable of the model, which only a term's scale can "
                    "have for its typical value. Give a number, or a .dist()."
                )

    def add_to_model(self) -> Any:
        """Add all variables to the current model, and return the sum."""
        dims = self.per_group.stamps.dims
        medians = self.priors.medians
        common = Declaration(self._alias_of, self.common.predictor.coords, medians=medians)
        per_group = Declaration(
            self._alias_of, self.per_group.predictor.coords, group_dims=dims[:-1], medians=medians
        )
        distributions = {
            f"{self.name}_{key}": value for key, value in self.priors.distributions.items()
        }
        with replacing_priors(distributions):
            # The sampler moves terms in the order in which they were added. The common ones come
            # first, so that in a new chain they take up whatever all the groups have in common.
            common_values = {}
            if self.common.terms:
                common_values = add_terms(f"{self.name}_shared", self.common, common)
            group_values = self._add_group_terms(per_group)

        self._record_whole_effects(per_group, common)
        self._record_terms(self.per_group.terms, group_values, common_values, dims)
        self._record_terms(self.shared_terms, common_values, common_values, dims[-1:])
        # The step method moves the two predictors jointly only if each is first added up by itself.
        subtotals = [pt.add(*values.values()) for values in (group_values, common_values) if values]
        return pm.Deterministic(self.name, pt.add(*subtotals), dims=dims)

    def _alias_of(self, key: str) -> Alias:
        """A variable's name in the model.

        A group's difference gets a longer name, since the plain one is for mean plus difference.
        """
        if key in self.difference_names:
            return Alias(f"{self.name}_own_{key}")
        return Alias(f"{self.name}_{key}")

    def _add_group_terms(self, declaration: Declaration) -> dict[str, Any]:
        """Add the variables of `per_group`, and return its components by name."""
        if self.is_pooled:
            declaration.pooled = pooling.add_scale_shifts(
                self.name, self.per_group.predictor, self.replaced_priors
            )
        if self.per_group.terms:
            return add_terms(self.name, self.per_group, declaration)
        # Every term is shared, so the groups differ only in their intercepts.
        intercept = pm.Normal(
            f"{self.name}_{INTERCEPT}", **vars(self.intercept), dims=declaration.group_dims
        )
        return {INTERCEPT: intercept[..., None]}

    def _record_whole_effects(self, per_group: Declaration, common: Declaration) -> None:
        """Record each group's pooled coefficients as their mean plus the group's difference."""
        model = pm.modelcontext(None)
        for key in self.difference_names:
            effect = per_group.variables[key] + common.variables[pooling.MEAN_PREFIX + key]
            dims = model.named_vars_to_dims[per_group.aliases[key].name]
            pm.Deterministic(f"{self.name}_{key}", effect, dims=dims)

    def _record_terms(
        self,
        terms: Sum,
        values: dict[str, Any],
        common_values: Mapping[str, Any],
        dims: tuple[str, ...],
    ) -> None:
        """Record each term over time, including any mean that it has in `common_values`.

        A term without a mean is replaced in `values` by its recorded variable, so that the sum is
        computed from that variable.
        """
        for term in terms:
            key = str(term.name)
            mean = common_values.get(pooling.MEAN_PREFIX + key)
            if mean is None:
                values[key] = pm.Deterministic(f"{self.name}_{key}", values[key], dims=dims)
            else:
                pm.Deterministic(f"{self.name}_{key}", values[key] + mean, dims=dims)


def _check_names(terms: Sum) -> None:
    """Raise `InputError` unless there are terms, and each has a name that nothing else uses."""
    if not terms:
        raise InputError("terms is empty. Give at least one, such as bw.terms.Trend().")
    names = [term.name for term in terms]
    for name in names:
        is_repeated = names.count(name) > 1
        if is_repeated or name in _RESERVED_NAMES:
            holder = "another term" if is_repeated else "the sum itself"
            raise InputError(f"The name {name!r} is taken by {holder}. Give the term another.")


def _read_priors(terms: Sum, priors: Any) -> _UserPriors:
    """Check the argument `priors`, and sort its entries by their kind."""
    medians = {}
    variable_keys = [INTERCEPT]
    if isinstance(priors, Mapping):  # `as_priors` refuses anything else but None
        medians = {key: value for key, value in priors.items() if _is_model_tensor(value)}
        priors = {key: value for key, value in priors.items() if key not in medians}
        # The terms' variables are not known yet. `replacing_priors` refuses a key that is none.
        prefixes = tuple(f"{term.name}_" for term in terms)
        variable_keys += [key for key in priors if str(key).startswith(prefixes)]
    number_keys = ["mean", "spread", "step"]
    number_keys += [f"{term.name}_{key}" for term in terms for key in term.PRIORS]
    checked = as_priors(priors, number_keys, variable_keys, signed=["mean"])
    return _UserPriors(numbers_in(checked), distributions_in(checked), medians)


def _is_model_tensor(value: Any) -> bool:
    """Whether a value is a model's variable or an expression, as opposed to a bare ``.dist()``."""
    if not isinstance(value, pytensor.graph.basic.Variable):
        return False
    return bool(value.name) or not is_distribution(value)


def _warn_of_mean_without_spread(numbers: Mapping[str, float]) -> None:
    if "spread" not in numbers and abs(numbers.get("mean", 0.0)) > _MAX_MEAN_WITHOUT_SPREAD:
        warn(
            f"priors has a mean of {numbers['mean']:g} but no spread, so the terms are expected to "
            "vary by about 1. If they vary by more, give 'spread' too."
        )


def _covariates_on_grid(x: Any, stamps: Stamps) -> Series | None:
    """The covariates at each row of the stamps' grid. A gap at one of the stamps gets a warning."""
    if x is None:
        return None
    series = as_series(stamps.index_covariates(x), "x")
    series = align_to(series, stamps.as_series())
    series.require_rows(1, "terms")
    series.require_squarable()
    missing = np.isnan(series.values[stamps.places.round().astype(int)])
    if missing.any():
        column = int(np.argmax(missing.sum(axis=0)))
        rows = describe_rows(stamps.index, missing[:, column])
        warn(f"{series.describe(column)} is missing at {rows}. Straight lines bridge the gaps.")
    return series
