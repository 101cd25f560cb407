"""The base classes of terms, and their sum.

A `Term` is a frozen description that holds no data. It is prepared for a fit in three steps:
`Sum._named` gives it a unique name, `Term._resolved` fills in the options that depend on the data,
and `Term._component` builds the `Component` that holds its variables and priors.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import MISSING, dataclass, fields, replace
from typing import Any, ClassVar

from bayeswave.core.checks import check_flag
from bayeswave.core.docstrings import with_shared_arguments
from bayeswave.core.errors import InputError
from bayeswave.core.storage import storable
from bayeswave.terms.component import Component
from bayeswave.terms.context import Context, Frame


@dataclass(frozen=True, kw_only=True, repr=False)
class Term(ABC):
    """One additive part of a series, such as its trend."""

    name: str | None = None
    shared: bool = False

    #: The keys of `priors` that the term accepts, without their prefix ``{name}_``.
    PRIORS: ClassVar[tuple[str, ...]] = ()
    #: Whether a sum may hold only one term of this kind.
    SINGLE: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        with_shared_arguments(cls)

    def __post_init__(self) -> None:
        check_flag("shared", self.shared)
        # PyMC and netCDF give these two characters meanings of their own.
        if self.name is not None and not (
            isinstance(self.name, str) and self.name and set(self.name).isdisjoint("/:")
        ):
            raise InputError(f"A term's name must be text without / or :, not {self.name!r}.")

    def __add__(self, other: Any) -> "Sum":
        return Sum.of([self, other])

    def __radd__(self, other: Any) -> "Sum":
        """Add on the left. Zero is accepted, because Python's `sum` starts from it."""
        return Sum.of([self] if other == 0 else [other, self])

    def __repr__(self) -> str:
        arguments = [repr(value) for value in self._positional()]
        # The options that all terms have are shown last.
        for field in sorted(fields(self), key=lambda field: field.name in ("name", "shared")):
            value = getattr(self, field.name)
            if field.kw_only and field.default is not MISSING and value != field.default:
                arguments.append(f"{field.name}={value!r}")
        return f"{type(self).__name__}({', '.join(arguments)})"

    def _positional(self) -> Sequence[Any]:
        """Return the arguments that the repr shows without their names."""
        return ()

    def _default_name(self) -> str:
        """Return the name of a term that the user has not named."""
        return type(self).__name__.lower()

    def _resolved(self, frame: Frame, working: Any) -> "Term":
        """Return the term with its data-dependent options filled in, such as a number of harmonics.

        `working` is the series on the scale of the link, or None if there is none to look at, as
        for a term of the noise's scale.
        """
        return self

    @abstractmethod
    def _component(self, context: Context) -> Component:
        """Build the term's variables and priors for the rows and units of this context."""


@dataclass(frozen=True, kw_only=True, repr=False, init=False)
class ColumnTerm(Term):
    """A term that uses covariates: the named `columns` of `x`, or all if none is named."""

    columns: tuple[str, ...]

    def __init__(self, names: Sequence[Any], columns: Sequence[Any], **options: Any) -> None:
        given = [*names, *columns]
        if len(given) == 1 and isinstance(given[0], list | tuple):
            given = list(given[0])
        for column in given:
            if not isinstance(column, str) and hasattr(column, "__len__"):
                raise InputError(
                    f"{type(self).__name__} takes the names of columns of x, not a "
                    f"{type(column).__name__}. Give the values themselves to fit(y, x)."
                )
        distinct_names = tuple(dict.fromkeys(map(str, given)))
        object.__setattr__(self, "columns", distinct_names)
        for option, value in options.items():
            object.__setattr__(self, option, value)
        self.__post_init__()

    def _positional(self) -> Sequence[Any]:
        return self.columns

    def _resolved(self, frame: Frame, working: Any) -> "Term":
        if not frame.x:
            raise InputError(f"{self!r} needs covariates. Give them to fit, as x.")
        absent = [column for column in self.columns if column not in frame.x]
        if absent:
            raise InputError(
                f"{self!r} needs the column {absent[0]!r}, which x lacks. It has "
                f"{list(frame.x)}. Correct the name, or add the column."
            )
        return replace(self, columns=self.columns or tuple(frame.x))


@storable
@dataclass(frozen=True, repr=False)
class Sum:
    """Terms that have been added together."""

    terms: tuple[Term, ...]

    @classmethod
    def of(cls, terms: Any) -> "Sum":
        """Make one flat sum from a term, a sum, or a list of either."""
        if isinstance(terms, Term):
            return cls((terms,))
        if isinstance(terms, Sum | list | tuple):
            return cls(tuple(term for part in terms for term in cls.of(part)))
        if isinstance(terms, type) and issubclass(terms, Term):
            raise InputError(f"{terms.__name__} lacks its brackets. Write {terms.__name__}().")
        raise InputError(
            f"Terms come from bw.terms, as in Trend() + Season('year'), but {terms!r} does not."
        )

    def __iter__(self) -> Iterator[Term]:
        return iter(self.terms)

    def __len__(self) -> int:
        return len(self.terms)

    def __add__(self, other: Any) -> "Sum":
        return Sum.of([self, other])

    def __radd__(self, other: Any) -> "Sum":
        return self if other == 0 else Sum.of([other, self])

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms)) or "[]"

    def _separate_and_shared(self) -> tuple["Sum", "Sum"]:
        """Split the sum into the terms that each series has separately, and the shared ones."""
        separate = tuple(term for term in self if not term.shared)
        shared = tuple(term for term in self if term.shared)
        return Sum(separate), Sum(shared)

    def _require_no_kind_twice(self) -> None:
        """Raise an InputError if a kind of term that is `SINGLE` occurs more than once."""
        for term in self:
            if term.SINGLE and sum(isinstance(other, type(term)) for other in self) > 1:
                raise InputError(f"The terms hold {type(term).__name__} twice. Leave one out.")

    def _named(self, prefix: str = "") -> "Sum":
        """Return the sum with a name for every term.

        A term without one gets the `prefix` and its default name, numbered if that is taken.
        """
        for part in self._separate_and_shared():
            part._require_no_kind_twice()
        taken = {term.name for term in self if term.name}
        named = []
        for term in self:
            name = term.name
            if name is None:
                name = _unused_name(prefix + term._default_name(), taken)
                taken.add(name)
            named.append(replace(term, name=name))
        return Sum(tuple(named))


def _unused_name(stem: str, taken: set[str]) -> str:
    """Return the first of ``stem``, ``stem2``, ``stem3``, ... that is not taken."""
    name = stem
    number = 1
    while name in taken:
        number += 1
        name = f"{stem}{number}"
    return name
