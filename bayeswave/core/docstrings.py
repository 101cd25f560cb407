"""The arguments that many methods share, described once.

A docstring lists such an argument under Parameters by name alone, and gets its description here.
"""

import inspect
import re
import textwrap
from typing import TypeVar

T = TypeVar("T", bound=type)

_SAMPLING = """\
seed
    Fixes the fit and all its answers. Without one, a seed is drawn and kept in `fit.sampling`.
draws, tune, chains
    The draws kept and discarded in each chain, and the number of chains.
cores
    How many chains or members run at once. With ``engine="direct"`` they are threads: by default
    one for each core, up to four, and one within `fit_many` or Dask. With ``"pymc"`` they are
    processes, by default one. Results do not depend on it.
engine
    ``"direct"`` runs the model's own sampler without importing PyMC. ``"pymc"`` runs the same
    sampler through ``pm.sample``. An edited model always goes through PyMC.
progress
    Whether to show a bar on standard error. By default it appears in terminals and notebooks
    after a second."""

_MEANINGS = {
    "model": "A ``pm.Model`` from `build`, on the same data, with your edits. It is sampled in "
    "place of the estimator's own.",
    "prob": "The probability of the equal-tailed intervals.",
    "keep_draws": "True adds `draws` over (chain, draw, ...). A number keeps that many, as one "
    "chain.",
    "seed": "Gives other random paths. By default they follow from the fit's seed.",
    "name": "What the term is called in the answers, and how the names of its variables begin.",
    "shared": "Whether the term is one for all series of a table. One series ignores it.",
    "groups": 'Gives sums of series as the channels: ``"total"``; a dict of each group\'s series; '
    "or a dict or a function that gives each series' group.",
    "channels": 'The names of the series to show, which may include ``"total"``. By default the '
    "total and the five largest.",
    "ax": "Matplotlib axes to draw on, one for each panel. By default a new figure is made.",
}

# A line of names that no more deeply indented description follows.
_BARE = re.compile(r"^(?P<indent> *)(?P<names>\w+(?:, \w+)*)$(?!\n(?P=indent)[ -])", re.MULTILINE)


def expand(docstring: str) -> str:
    """`docstring`, with a description under each shared argument that it only names."""

    def described(line: re.Match[str]) -> str:
        names = line["names"].split(", ")
        if line["names"] == "seed, draws, tune, chains, cores, engine, progress":
            entries = _SAMPLING
        elif all(name in _MEANINGS for name in names):
            entries = "\n".join(f"{name}\n{_paragraph(_MEANINGS[name])}" for name in names)
        else:
            return line[0]
        return textwrap.indent(entries, line["indent"])

    return _BARE.sub(described, docstring)


def with_shared_arguments(cls: T) -> T:
    """Expand the docstring of `cls`, and those of the methods that it defines."""
    cls.__doc__ = cls.__doc__ and expand(cls.__doc__)
    for method in vars(cls).values():
        if inspect.isfunction(method) and method.__doc__:
            method.__doc__ = expand(method.__doc__)
    return cls


def _paragraph(text: str) -> str:
    return textwrap.indent(textwrap.fill(text, 88), "    ")
