"""What a job's kernel is."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array, State

# The dimensions whose entries a kernel only numbers, and the labels that need their name said.
_NUMBERED = ("coefficient", "gap", "boundary", "feature", "effect", "channel")
_COUNTS = ("level", "band", "position")


class Kernel(ABC):
    """A Markov transition that leaves the posterior of a job's PyMC model unchanged.

    A kernel holds the data and never changes, so chains can share one and nothing needs tuning.

    Attributes
    ----------
    dims
        The model's free variables, with their dimensions.
    coords
        The labels of those dimensions.
    """

    dims: Mapping[str, tuple[str, ...]]
    coords: Mapping[str, Any]

    @abstractmethod
    def model(self, distributions: Mapping[str, Any]) -> Any:
        """The ``pm.Model``. The kernel samples it if no `distributions` replace its priors."""

    @abstractmethod
    def start(self, rng: np.random.Generator) -> State:
        """A random state to begin a chain with."""

    @abstractmethod
    def step(self, state: State, rng: np.random.Generator) -> Any:
        """Move `state` on by one sweep."""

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
            if dim in _NUMBERED and len(values):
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
    """That a fit's model was edited. The model itself is never saved or pickled."""

    member: dict[str, Any]
    keeps_likelihood: bool

    model: ClassVar[Any] = None
    #: A step on an edited model is dear, so its chains are made longer only once.
    MOST_THIN: ClassVar[int] = 4

    @classmethod
    def of(cls, model: Any, member: dict[str, Any], keeps_likelihood: bool) -> "Edit":
        """The record, with its model."""
        edit = cls(member, keeps_likelihood)
        object.__setattr__(edit, "model", model)
        return edit

    def __reduce__(self) -> tuple[Any, ...]:
        return Edit, (self.member, self.keeps_likelihood)


class _Thinned:
    """A kernel whose step is several of another's. One with short sweeps may offer `run`."""

    def __init__(self, kernel: Kernel, thin: int) -> None:
        self.kernel, self.thin = kernel, thin
        self.dims, self.model = kernel.dims, kernel.model

    def step(self, state: State, rng: np.random.Generator) -> None:
        if hasattr(self.kernel, "run"):
            last = self.kernel.run(state, rng, self.thin - 1, 1)
            state.update({name: values[0] for name, values in last.items()})
        else:
            for _ in range(self.thin):
                self.kernel.step(state, rng)


def thinned_kernel(kernel: Kernel, thin: int) -> Kernel:
    """The kernel that takes `thin` sweeps for each draw."""
    return kernel if thin == 1 else cast(Kernel, _Thinned(kernel, thin))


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
