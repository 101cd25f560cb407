"""What all estimators, and all fits, have in common."""

import dataclasses
import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from bayeswave.core import storage
from bayeswave.core.sampling import Sampling
from bayeswave.core.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False)
class Estimator:
    """Settings, checked when they are given. Fitting never changes them."""

    method: str = "bayes"

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting by name."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __repr__(self) -> str:
        shown = [
            f"{field.name}={getattr(self, field.name)!r}"
            for field in dataclasses.fields(self)
            if field.name == "method" or repr(getattr(self, field.name)) != repr(field.default)
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _keep(self, name: str, value: Any) -> None:
        """Replace a setting with its checked, private form, while the estimator is being built."""
        object.__setattr__(self, name, value)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Fit(ABC):
    """The result of fitting an estimator to data."""

    estimator: Estimator
    sampling: Sampling

    @abstractmethod
    def summary(self) -> Summary:
        """The main findings, as text that also shows as tables in a notebook."""

    @abstractmethod
    def plot(self) -> "Figure":
        """The main picture."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one netCDF file, which ``bw.load`` opens.

        A file already at `path` is replaced only once the new one is complete.
        """
        settings = {"estimator": type(self.estimator).__name__, **self.estimator.settings}
        storage.write(path, self, settings)

    @property
    def _title(self) -> str:
        return f"{type(self.estimator).__name__} ({self.estimator.method})"

    def _method_facts(self) -> dict[str, Any]:
        """The method's own lines in the summary."""
        return {}

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __getstate__(self) -> dict[str, Any]:
        # Cached models and traces are rebuilt on demand, rather than sent between processes.
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
