"""`help()` gives every public function's and method's arguments, and what it returns."""

import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import bayeswave as bw
from bayeswave.core.docstrings import expand

REFERENCE = Path(__file__).parents[1] / "docs" / "api.md"


def callables(thing):
    """The public functions and methods of a module, class or function, with their docstrings."""
    if inspect.ismodule(thing):
        for name in thing.__all__:
            yield from callables(getattr(thing, name))
    elif inspect.isclass(thing):
        for name, member in inspect.getmembers(thing, inspect.isroutine):
            own = (getattr(member, "__module__", None) or "").startswith("bayeswave")
            if own and not name.startswith("_"):
                yield from callables(member)
    elif inspect.isroutine(thing):
        yield thing


def section(docstring, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=\n\n\w[\w ]*\n---|\Z)", docstring, re.M | re.S)
    return found[1] if found else ""


NAMES = re.findall(r"^::: (\S+)", REFERENCE.read_text(), re.M)
PUBLIC = {f.__qualname__: f for name in NAMES for f in callables(pkgutil.resolve_name(name))}
ESTIMATORS = [getattr(bw, name) for name in bw.__all__ if hasattr(getattr(bw, name), "fit")]


def test_the_reference_holds_every_public_name():
    assert {name for name in bw.__all__ if not name.startswith("_")} <= {
        name.split(".")[-1] for name in NAMES
    }


@pytest.mark.parametrize("name", PUBLIC)
def test_help_describes_each_argument_and_the_result(name):
    docstring, signature = inspect.getdoc(PUBLIC[name]), inspect.signature(PUBLIC[name])
    entries = re.findall(r"^(\S.*)\n +\S", section(docstring, "Parameters"), re.M)
    described = {word.strip("* ") for entry in entries for word in entry.split(":")[0].split(",")}
    assert described == set(signature.parameters) - {"self", "cls"}
    if signature.return_annotation is not None:
        assert section(docstring, "Returns")


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_each_estimator_names_its_paper(estimator):
    assert re.search(r"\((19|20)\d\d\)", section(inspect.getdoc(estimator), "References"))


def test_an_argument_with_its_own_description_keeps_it():
    own = "Parameters\n----------\nseed\n    Fixes the surrogates.\nprob"
    assert expand(own) == own + "\n    The probability of the equal-tailed intervals."
