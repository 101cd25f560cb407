"""What every term is: a small frozen description, which becomes a `Component` once it sees data."""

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
    """One part of a series, such as its trend."""

    name: str | None = None
    shared: bool = False

    #: How the keys of `priors` end, after the term's name and an underscore.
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
        """Python's `sum` starts from 0."""
        return Sum.of([self] if other == 0 else [other, self])

    def __repr__(self) -> str:
        shown = [repr(value) for value in self._positional()]
        for field in sorted(fields(self), key=lambda field: field.name in ("name", "shared")):
            value = getattr(self, field.name)
            if field.kw_only and field.default is not MISSING and value != field.default:
                shown.append(f"{field.name}={value!r}")
        return f"{type(self).__name__}({', '.join(shown)})"

    def _positional(self) -> Sequence[Any]:
        """The arguments that are given without their names."""
        return ()

    def _default_name(self) -> str:
        return type(self).__name__.lower()

    def _settled(self, frame: Frame, working: Any) -> "Term":
        """The term with whatever it leaves to the data filled in. `working` is y on its link."""
        return self

    @abstractmethod
    def _component(self, context: Context) -> Component:
        """The term on these rows, with its priors in these units."""


@dataclass(frozen=True, kw_only=True, repr=False, init=False)
class ColumnTerm(Term):
    """A term that takes columns of `x`: those named, or else all."""

    columns: tuple[str, ...]

    def __init__(self, names: Sequence[Any], columns: Sequence[Any], **options: Any) -> None:
        given = [*names, *columns]
        if len(given) == 1 and not isinstance(given[0], str | int):
            given = list(given[0]) if isinstance(given[0], list | tuple) else given
        if strange := [
            one for one in given if not isinstance(one, str) and hasattr(one, "__len__")
        ]:
            raise InputError(
                f"{type(self).__name__} takes the names of columns of x, not a "
                f"{type(strange[0]).__name__}. Give the values themselves to fit(y, x)."
            )
        object.__setattr__(self, "columns", tuple(dict.fromkeys(map(str, given))))
        for option, value in options.items():
            object.__setattr__(self, option, value)
        self.__post_init__()

    def _positional(self) -> Sequence[Any]:
        return self.columns

    def _settled(self, frame: Frame, working: Any) -> "Term":
        if not frame.x:
            raise InputError(f"{self!r} needs covariates. Give them to fit, as x.")
        if absent := [column for column in self.columns if column not in frame.x]:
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
        """From a term, a sum, or a list of either."""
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

    def _own_and_shared(self) -> tuple["Sum", "Sum"]:
        own = tuple(term for term in self if not term.shared)
        return Sum(own), Sum(tuple(term for term in self if term.shared))

    def _require_no_kind_twice(self) -> None:
        for term in self:
            if term.SINGLE and sum(isinstance(other, type(term)) for other in self) > 1:
                raise InputError(f"The terms hold {type(term).__name__} twice. Leave one out.")

    def _named(self, prefix: str = "") -> "Sum":
        """Each term with a name of its own. A default name that is taken gets a number."""
        for part in self._own_and_shared():
            part._require_no_kind_twice()
        taken, named = [term.name for term in self if term.name], []
        for term in self:
            name = term.name
            if name is None:
                stem = prefix + term._default_name()
                numbered = (f"{stem}{k}" if k > 1 else stem for k in range(1, len(self) + 2))
                name = next(candidate for candidate in numbered if candidate not in taken)
                taken.append(name)
            named.append(replace(term, name=name))
        return Sum(tuple(named))
