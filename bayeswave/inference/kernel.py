"""What a job's kernel is."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.errors import InputError
from bayeswave.core.storage import storable
from bayeswave.core.threads import check_stopped
from bayeswave.core.typing import Array, State

# Labels that are bare numbers, and so are written with their name, as in "level 3".
_COUNTS = ("level", "band", "position")
# These take some hundredths of a second, beside which a call into compiled code costs nothing.
_ROWS_AT_ONCE = 200_000


class Kernel(ABC):
    """A Markov transition that leaves the posterior of a job's PyMC model unchanged.

    A kernel holds the data and never changes, so chains can share one. Whatever a chain tunes, it
    tunes in `start` and keeps in its state.

    Attributes
    ----------
    dims
        The model's free variables, with their dimensions.
    coords
        The labels of those dimensions.
    numbered_dims
        The dimensions whose entries it only numbers. Users see those entries' `labels` instead.
    sweeps_at_once
        The most that one call of `run` is asked for. Ctrl-C is heard between calls.
    tolerance
        Chains may disagree about an `identified` quantity whose sd is smaller than this.
    """

    dims: Mapping[str, tuple[str, ...]]
    coords: Mapping[str, Any]
    numbered_dims: tuple[str, ...] = ("coefficient",)
    sweeps_at_once: int = 1
    tolerance: float = 0.0

    @abstractmethod
    def model(self, distributions: Mapping[str, Any]) -> Any:
        """The ``pm.Model``. The kernel samples it if no `distributions` replace its priors."""

    @abstractmethod
    def start(self, rng: np.random.Generator) -> State:
        """A random state to begin a chain with."""

    @abstractmethod
    def step(self, state: State, rng: np.random.Generator) -> Any:
        """Move `state` on by one sweep."""

    def run(self, state: State, rng: np.random.Generator, draws: int, thin: int) -> State:
        """Move `state` on by `thin` sweeps for each draw. Returns the variables over (draw, ...).

        A kernel whose sweeps are short does better to make them all in one compiled call.
        """
        found = [
            {name: np.array(own[name]) for name in self.dims}
            for own in islice(self.walk(state, rng, thin), draws)
        ]
        return {name: np.array([draw[name] for draw in found]) for name in self.dims}

    def walk(self, state: State, rng: np.random.Generator, thin: int) -> Iterator[State]:
        """`state` after every `thin` sweeps. A kernel may carry work over from one to the next."""
        while True:
            for _ in range(thin):
                self.step(state, rng)
            yield state

    @abstractmethod
    def identified(self, posterior: xr.Dataset) -> dict[str, Array]:
        """Draws over (chain, draw, ...) of the quantities that convergence is judged on."""

    def recorded(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        """The model's deterministic variables, from the draws of its free ones."""
        return {}

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        """What each entry of a dimension is, such as its level or date: (dimension, values)."""
        return {}

    def telling_coords(self) -> dict[str, Any]:
        """`coords` for users' eyes: dates, or all of an entry's `labels` in words.

        They replace bare numbers. Further coordinates would serve better, but ArviZ 1 cannot
        summarise variables of which only some have one.
        """
        parts: dict[str, dict[str, Any]] = {}
        for name, (dim, values) in self.labels.items():
            if dim in self.numbered_dims and len(values):
                parts.setdefault(dim, {})[name.removeprefix(f"{dim}_")] = values
        zoned = {dim: own for dim, own in self.coords.items() if _has_no_numpy_type(own)}
        told = zoned | {dim: _in_words(own) for dim, own in parts.items()}
        return {dim: portable(labels) for dim, labels in told.items()}


def portable(labels: Any) -> Any:
    """Labels that ArviZ can summarise and save: periods and stamps with a zone become text."""
    return np.array(list(map(str, labels))) if _has_no_numpy_type(labels) else labels


def _has_no_numpy_type(labels: Any) -> bool:
    return isinstance(getattr(labels, "dtype", None), pd.DatetimeTZDtype | pd.PeriodDtype)


def _in_words(parts: dict[str, Any]) -> Any:
    if len(parts) == 1:
        return pd.Index(*parts.values()).rename(None)
    columns = [
        [
            f"{name} {value}" if name in _COUNTS else str(value)
            for value in pd.Index(values).astype(str)
        ]
        for name, values in parts.items()
    ]
    return [", ".join(words) for words in zip(*columns, strict=True)]


@storable
@dataclass(frozen=True, eq=False)
class Edit:
    """That a fit's model was edited. The model itself is never saved or pickled.

    `without_future` names any variable whose prior was changed for the fit's rows, while a
    forecast would draw more of it from the estimator's. `original` is the model as it was built,
    unless only `priors` changed it.
    """

    member: dict[str, Any]
    keeps_likelihood: bool
    without_future: str = ""

    model: ClassVar[Any] = None
    original: ClassVar[Any] = None
    #: A step on an edited model is dear, so its chains are made longer only once.
    MOST_THIN: ClassVar[int] = 4

    def with_models(self, model: Any, original: Any) -> "Edit":
        """The record, once it holds these."""
        vars(self).update(model=model, original=original)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Edit, (self.member, self.keeps_likelihood, self.without_future)

    def require_future(self) -> None:
        """Raise if a forecast would ignore the edit."""
        if self.without_future:
            raise InputError(
                f"The edit changed the prior of {self.without_future} at the fit's rows, and says "
                "nothing of later ones. So there is no forecast. Change its scale or its rate "
                "instead."
            )

    def refuse_noise(self, answer: str) -> None:
        """Raise if this `answer` rests on the estimator's likelihood, which was replaced."""
        if not self.keeps_likelihood:
            raise InputError(
                f"The edit replaced the likelihood, which {answer} rests on. The new one's "
                "variables are in fit.idata, for pm.sample_posterior_predictive."
            )


def sweeps_within(rows: int) -> int:
    """A kernel's `sweeps_at_once`, if a sweep costs about as much as a pass over so many `rows`."""
    return max(_ROWS_AT_ONCE // rows, 1)


def advance(kernel: Kernel, state: State, rng: np.random.Generator, sweeps: int) -> None:
    """Move `state` on by so many sweeps."""
    for done in range(0, sweeps, kernel.sweeps_at_once):
        check_stopped()
        kernel.run(state, rng, 1, min(kernel.sweeps_at_once, sweeps - done))


def stretches(
    kernel: Kernel, state: State, rng: np.random.Generator, draws: int, thin: int
) -> Iterator[tuple[slice, State]]:
    """The draws of one chain, a few at a time, and where each stretch of them belongs."""
    size, last = max(kernel.sweeps_at_once // thin, 1), min(thin, kernel.sweeps_at_once)
    for first in range(0, draws, size):
        check_stopped()
        advance(kernel, state, rng, thin - last)
        count = min(size, draws - first)
        yield slice(first, first + count), kernel.run(state, rng, count, last)


class _Thinned(NamedTuple):
    kernel: Kernel
    thin: int

    def step(self, state: State, rng: np.random.Generator) -> None:
        advance(self.kernel, state, rng, self.thin)


def thinned_kernel(kernel: Kernel, thin: int) -> Any:
    """For a `KernelStep`: the kernel whose step is `thin` sweeps."""
    return kernel if thin == 1 else _Thinned(kernel, thin)


def last_draws(posterior: xr.Dataset) -> xr.Dataset:
    """A copy of where each chain stopped, from which `engines.sample` can go on."""
    return posterior.isel(draw=-1, missing_dims="ignore").copy(deep=True)


def labelled_draws(kernel: Kernel, draws: Mapping[str, Array], like: State) -> xr.Dataset:
    """The kernel's variables over (chain, draw), in the types that a state gives them."""
    variables = {
        name: (
            ("chain", "draw", *dims),
            draws[name].astype(np.asarray(like[name]).dtype, copy=False),
        )
        for name, dims in kernel.dims.items()
    }
    chains, count = next(iter(draws.values())).shape[:2]
    used = {dim for dims in kernel.dims.values() for dim in dims}
    coords = {dim: labels for dim, labels in kernel.coords.items() if dim in used}
    return xr.Dataset(variables, {"chain": np.arange(chains), "draw": np.arange(count)} | coords)
