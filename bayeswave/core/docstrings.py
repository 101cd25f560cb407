"""The arguments that many methods share, described once.

A docstring lists such an argument under Parameters by name alone, and gets its description here.
"""

import inspect
import re
import textwrap
from typing import TypeVar

T = TypeVar("T", bound=type)

# The arguments of every `fit`. A docstring lists them on one line, exactly like this.
_SAMPLING_NAMES = "seed, draws, tune, chains, cores, engine, progress"
_SAMPLING_ENTRIES = """\
seed
    Fixes the fit and all its answers. Without one, a seed is drawn and kept in `fit.sampling`.
draws, tune, chains
    The number of draws kept in each chain, the number of warm-up draws discarded before them,
    and the number of chains.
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

_DESCRIPTIONS = {
    "model": "A ``pm.Model`` from `build`, on the same data, with your edits. It is sampled in "
    "place of the estimator's own.",
    "prob": "The probability of the equal-tailed intervals.",
    "keep_draws": "True adds `draws` over (chain, draw, ...). A number keeps that many, as one "
    "chain.",
    "seed": "The seed of this answer's random draws. By default it is derived from the fit's seed.",
    "name": "What the term is called in the answers, and the prefix of its variables' names.",
    "shared": "Whether all series of a table share the term. It has no effect on a single series.",
    "groups": 'Gives sums of series as the channels: ``"total"``; a dict of each group\'s series; '
    "or a dict or a function that gives each series' group.",
    "channels": 'The names of the series to show, which may include ``"total"``. By default the '
    "total and the five largest.",
    "ax": "Matplotlib axes to draw on, one for each panel. By default a new figure is made.",
}

# A line of comma-separated names that is followed by neither an indented description nor the
# underline of a heading.
_UNDESCRIBED_NAMES = re.compile(
    r"^(?P<indent> *)(?P<names>\w+(?:, \w+)*)$(?!\n(?P=indent)[ -])", re.MULTILINE
)


def expand(docstring: str) -> str:
    """Insert a description under each shared argument that `docstring` lists by name alone."""

    def with_descriptions(line: re.Match[str]) -> str:
        names = line["names"].split(", ")
        if line["names"] == _SAMPLING_NAMES:
            entries = _SAMPLING_ENTRIES
        elif all(name in _DESCRIPTIONS for name in names):
            entries = "\n".join(
                f"{name}\n{_indented_paragraph(_DESCRIPTIONS[name])}" for name in names
            )
        else:
            return line[0]
        return textwrap.indent(entries, line["indent"])

    return _UNDESCRIBED_NAMES.sub(with_descriptions, docstring)


def with_shared_arguments(cls: T) -> T:
    """Expand the docstring of `cls`, and those of the methods that it defines."""
    if cls.__doc__:
        cls.__doc__ = expand(cls.__doc__)
    for method in vars(cls).values():
        if inspect.isfunction(method) and method.__doc__:
            method.__doc__ = expand(method.__doc__)
    return cls


def _indented_paragraph(text: str) -> str:
    return textwrap.indent(textwrap.fill(text, 88), "    ")
