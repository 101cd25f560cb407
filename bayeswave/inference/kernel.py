"""The interface of a job's sampler, `Kernel`, and the functions that run one chain of it.

`Edit` is the record that the user changed a model, so that its kernel no longer applies.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.errors import InputError
from bayeswave.core.storage import storable
from bayeswave.core.threads import check_stopped
from bayeswave.core.typing import Array, State

# These labels are bare numbers, so they are written with their name, as in "level 3".
_NUMERIC_LABELS = ("level", "band", "position")
# A pass over this many rows takes some hundredths of a second. That is long enough to hide the cost
# of a call into compiled code, and short enough for Ctrl-C to act promptly.
_ROWS_PER_CALL = 200_000


class Kernel(ABC):
    """A Markov transition that leaves the posterior of a job's PyMC model invariant.

    A kernel holds the data and never changes, so chains can share one. Any tuning is done in
    `start`, and its result is kept in the chain's state.

    Attributes
    ----------
    dims
        The dimensions of each of the model's free variables, by the variable's name.
    coords
        The coordinates of those dimensions.
    numbered_dims
        The dimensions whose coordinates are mere positions. Users see their `labels` instead.
    sweeps_at_once
        The most sweeps that one call of `run` is asked for. Ctrl-C acts only between calls.
    tolerance
        A monitored quantity whose sd is smaller than this need not pass the
        convergence limits.
    """

    dims: Mapping[str, tuple[str, ...]]
    coords: Mapping[str, Any]
    numbered_dims: tuple[str, ...] = ("coefficient",)
    sweeps_at_once: int = 1
    tolerance: float = 0.0

    @abstractmethod
    def model(self, distributions: Mapping[str, Any]) -> Any:
        """Build the ``pm.Model``, with `distributions` as the priors of the variables they name.

        The kernel samples the model that has no such replacements.
        """

    @abstractmethod
    def start(self, rng: np.random.Generator) -> State:
        """Draw a state with which to begin a chain."""

    @abstractmethod
    def step(self, state: State, rng: np.random.Generator) -> Any:
        """Update `state` in place by one sweep."""

    def run(self, state: State, rng: np.random.Generator, draws: int, thin: int) -> State:
        """Update `state` by `thin` sweeps for each draw, and return the variables over (draw, ...).

        A kernel with fast sweeps should override this, and make them all in one compiled call.
        """
        snapshots = []
        for _ in range(draws):
            for _ in range(thin):
                self.step(state, rng)
            snapshots.append({name: np.array(state[name]) for name in self.dims})
        return {name: np.array([snapshot[name] for snapshot in snapshots]) for name in self.dims}

    @abstractmethod
    def monitored_quantities(self, posterior: xr.Dataset) -> dict[str, Array]:
        """The draws over (chain, draw, ...) of the quantities whose convergence is diagnosed."""

    def deterministics(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        """The model's deterministic variables, computed from the draws of its free ones."""
        return {}

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        """Descriptions of the entries of dimensions, such as dates: (dimension, values) by name."""
        return {}

    def display_coords(self) -> dict[str, Any]:
        """The coordinates that replace some of `coords` in what the user sees.

        A numbered dimension gets its `labels`, joined into one text for each entry if there are
        several. Non-index coordinates would serve better, but ArviZ 1 cannot summarise variables
        of which only some have one. Periods and stamps with a time zone become text.
        """
        labels_by_dim: dict[str, dict[str, Any]] = {}
        for name, (dim, values) in self.labels.items():
            if dim in self.numbered_dims and len(values):
                labels_by_dim.setdefault(dim, {})[name.removeprefix(f"{dim}_")] = values
        coords = {dim: values for dim, values in self.coords.items() if _has_no_numpy_type(values)}
        coords |= {dim: _join_labels(labels) for dim, labels in labels_by_dim.items()}
        return {dim: portable_labels(values) for dim, values in coords.items()}


def portable_labels(labels: Any) -> Any:
    """Convert periods and stamps with a time zone to text, which ArviZ can summarise and save."""
    return np.array(list(map(str, labels))) if _has_no_numpy_type(labels) else labels


def _has_no_numpy_type(labels: Any) -> bool:
    return isinstance(getattr(labels, "dtype", None), pd.DatetimeTZDtype | pd.PeriodDtype)


def _join_labels(labels: dict[str, Any]) -> Any:
    """Merge the labels of one dimension into one coordinate, such as "level 3, position 5"."""
    if len(labels) == 1:
        (values,) = labels.values()
        return pd.Index(values).rename(None)
    columns = []
    for name, values in labels.items():
        prefix = f"{name} " if name in _NUMERIC_LABELS else ""
        columns.append([f"{prefix}{value}" for value in pd.Index(values).astype(str)])
    return [", ".join(words) for words in zip(*columns, strict=True)]


@storable
@dataclass(frozen=True, eq=False)
class Edit:
    """The record that a fit's model was edited. The models themselves are never saved or pickled.

    Attributes
    ----------
    member
        The settings of the member that the model was built as.
    keeps_likelihood
        Whether the data still have the estimator's own likelihood.
    without_future
        The name of a variable that rules out forecasts, or "". The edit changed its prior at the
        fit's rows, but a forecast would draw its later values from the estimator's prior.
    only_priors
        Whether the whole edit is the distributions in the setting `priors`. Only such an edit can
        be made again on other data.
    model
        The edited ``pm.Model``.
    original
        The model before the edit. It is None if the only edit came from the setting `priors`.
    """

    member: dict[str, Any]
    keeps_likelihood: bool
    without_future: str = ""
    only_priors: bool = False

    # These two are declared as class variables so that they are no fields, and so are not stored.
    model: ClassVar[Any] = None
    original: ClassVar[Any] = None
    #: The most sweeps for each draw of an edited model. It is low because PyMC's steps are slow.
    MAX_THIN: ClassVar[int] = 4

    def with_models(self, model: Any, original: Any) -> "Edit":
        """Attach the two models to this record, in place, and return it."""
        vars(self).update(model=model, original=original)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Edit, (self.member, self.keeps_likelihood, self.without_future, self.only_priors)

    def require_future(self) -> None:
        """Raise `InputError` if a forecast would ignore the edit."""
        if self.without_future:
            raise InputError(
                f"The edit changed the prior of {self.without_future} at the fit's rows, and says "
                "nothing of later ones. So there is no forecast. Change its scale or its rate "
                "instead."
            )

    def require_likelihood(self, answer: str) -> None:
        """Raise `InputError` if the edit replaced the likelihood, which the named answer needs."""
        if not self.keeps_likelihood:
            raise InputError(
                f"The edit replaced the likelihood, which {answer} rests on. The new one's "
                "variables are in fit.idata, for pm.sample_posterior_predictive."
            )


def sweeps_per_call(rows: int) -> int:
    """The `sweeps_at_once` of a kernel whose sweep costs about as much as one pass over `rows`."""
    return max(_ROWS_PER_CALL // rows, 1)


def run_sweeps(kernel: Kernel, state: State, rng: np.random.Generator, sweeps: int) -> None:
    """Update `state` by this many sweeps, keeping no draws. The run can be interrupted."""
    for done in range(0, sweeps, kernel.sweeps_at_once):
        check_stopped()
        kernel.run(state, rng, 1, min(kernel.sweeps_at_once, sweeps - done))


def draw_in_batches(
    kernel: Kernel, state: State, rng: np.random.Generator, draws: int, thin: int
) -> Iterator[tuple[slice, State]]:
    """Make the draws of one chain in batches, between which the run can be interrupted.

    It yields each batch's slice of the chain, and its variables over (draw, ...).
    """
    batch_size = max(kernel.sweeps_at_once // thin, 1)
    # If a draw takes more sweeps than one call may make, the excess is run before each call.
    thin_in_call = min(thin, kernel.sweeps_at_once)
    for first in range(0, draws, batch_size):
        check_stopped()
        run_sweeps(kernel, state, rng, thin - thin_in_call)
        count = min(batch_size, draws - first)
        yield slice(first, first + count), kernel.run(state, rng, count, thin_in_call)


class _ThinnedKernel(NamedTuple):
    """A transition whose one step is `thin` sweeps of `kernel`."""

    kernel: Kernel
    thin: int

    def step(self, state: State, rng: np.random.Generator) -> None:
        run_sweeps(self.kernel, state, rng, self.thin)


def thinned_kernel(kernel: Kernel, thin: int) -> Any:
    """An object whose `step` makes `thin` sweeps of the kernel, for use in a `KernelStep`."""
    return kernel if thin == 1 else _ThinnedKernel(kernel, thin)


def last_draws(posterior: xr.Dataset) -> xr.Dataset:
    """A copy of each chain's last draw, from which `engines.sample` can continue."""
    return posterior.isel(draw=-1, missing_dims="ignore").copy(deep=True)


def labelled_draws(kernel: Kernel, draws: Mapping[str, Array], like: State) -> xr.Dataset:
    """Label draws over (chain, draw, ...) with the kernel's dimensions and coordinates.

    Each variable is cast to the dtype that it has in the state `like`.
    """
    variables = {}
    for name, dims in kernel.dims.items():
        values = draws[name].astype(np.asarray(like[name]).dtype, copy=False)
        variables[name] = (("chain", "draw", *dims), values)
    chains, draws_per_chain = next(iter(draws.values())).shape[:2]
    numbering = {"chain": np.arange(chains), "draw": np.arange(draws_per_chain)}
    used_dims = {dim for dims in kernel.dims.values() for dim in dims}
    coords = {dim: labels for dim, labels in kernel.coords.items() if dim in used_dims}
    return xr.Dataset(variables, numbering | coords)
