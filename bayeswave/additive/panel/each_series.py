"""Taking a table apart into its series, and doing the same work for each."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from bayeswave.core.errors import InputError, warn
from bayeswave.core.process_settings import caught_warnings
from bayeswave.time.series import Series

T = TypeVar("T")


def single_series(table: Series, series: int) -> Series:
    """One channel of a table. It keeps its name, which messages use."""
    return replace(table, values=table.values[:, [series]], channels=(table.channels[series],))


def covariates_of(x: tuple[Series, ...], series: int) -> Series | None:
    """One series' covariates, where `x` is empty, or holds one table for all, or one for each."""
    if not x:
        return None
    return x[0] if len(x) == 1 else x[series]


def for_each_series(names: Sequence[Any], work: Callable[[int], T]) -> list[T]:
    """Call `work` with the position of each of the `names`, and return the results.

    An `InputError` is made to name its series. Warnings are collected, and one is issued for each
    category, so that a large panel does not give hundreds.
    """
    results = []
    warned: dict[type[Warning], dict[Any, str]] = {}
    for series, name in enumerate(names):
        with caught_warnings() as caught:
            try:
                results.append(work(series))
            except InputError as error:
                if repr(name) in str(error):
                    raise
                raise type(error)(f"For the series {name!r}: {error}") from None
        for category, text in caught:
            texts = warned.setdefault(category, {})
            texts[name] = f"{texts[name]} {text}" if name in texts else text
    for category, texts in warned.items():
        warn(_one_warning(texts, len(names)), category)
    return results


def _one_warning(texts: dict[Any, str], count: int) -> str:
    """One message for the warnings of some series, by their names, out of `count` series in all.

    It is the first series' text, which names that series unless every series gave the same.
    """
    name, text = next(iter(texts.items()))
    if list(texts.values()).count(text) == count:
        return text
    message = f"For the series {name!r}: {text}"
    if len(texts) > 1:
        message += f" {len(texts) - 1:,} more series gave warnings."
    return message
