"""The base classes of all estimators and of all fits."""

import copy
import dataclasses
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

from bayeswave.core import storage
from bayeswave.core.docstrings import with_shared_arguments
from bayeswave.core.errors import InputError, SettingWarning, warn
from bayeswave.core.sampling import Sampling
from bayeswave.core.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False)
class Estimator:
    """An estimator holds settings, which are checked when they are given.

    Fitting never changes them: it returns a separate `Fit`.
    """

    method: str = "bayes"

    #: The methods that use each setting. A setting that is not listed is used by all.
    _USED_BY: ClassVar[Mapping[str, tuple[str, ...]]] = {}

    def __init_subclass__(cls) -> None:
        with_shared_arguments(cls)

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting by name."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the settings by name, as scikit-learn expects.

        Parameters
        ----------
        deep
            Has no effect: no setting is itself an estimator.

        Returns
        -------
        dict
        """
        return self.settings

    def set_params(self, **settings: Any) -> Self:
        """Check and change settings in place, as scikit-learn does. Earlier fits keep theirs.

        Parameters
        ----------
        **settings
            New values by name.

        Returns
        -------
        Estimator
            The estimator itself.
        """
        unknown = [name for name in settings if name not in self.settings]
        if unknown:
            raise InputError(f"There is no setting {unknown[0]!r}. Use: {list(self.settings)}.")
        checked = dataclasses.replace(self, **settings)
        for name, value in checked.settings.items():
            self._set_frozen(name, value)
        return self

    def __sklearn_clone__(self) -> Self:
        return copy.copy(self)

    def __repr__(self) -> str:
        shown = {"method": self.method} | self._non_default_settings()
        arguments = ", ".join(f"{name}={value!r}" for name, value in shown.items())
        return f"{type(self).__name__}({arguments})"

    def _non_default_settings(self) -> dict[str, Any]:
        """The settings that differ from their defaults."""
        defaults = {field.name: field.default for field in dataclasses.fields(self)}
        return {name: value for name, value in self.settings.items() if value != defaults[name]}

    def _warn_of_unused(self, unused: Mapping[str, str] | None = None) -> None:
        """Issue one `SettingWarning` for all settings that the user gave and the fit ignores.

        A setting is ignored if `_USED_BY` lists it for other methods only, or if it is in `unused`.
        `unused` maps a setting, or a key of `priors`, to the words that follow "has no effect".
        """
        reasons = dict(unused or {})
        for name, methods in self._USED_BY.items():
            if self.method not in methods:
                reasons[name] = f"with method={self.method!r}: it is for {', '.join(methods)}"
        changed = self._non_default_settings()
        labels = {name: name for name in changed}
        if "priors" not in reasons:
            labels |= {key: f"priors[{key!r}]" for key in changed.get("priors", ())}
        sentences = [
            f"{label} has no effect {reasons[key]}."
            for key, label in labels.items()
            if key in reasons
        ]
        if sentences:
            warn(" ".join(sentences), SettingWarning)

    def _require_bayes(self, what: str) -> None:
        """Refuse the operation named `what`, which needs a PyMC model, for any other method."""
        if self.method != "bayes":
            raise InputError(
                f"{what} needs method='bayes': method={self.method!r} has no PyMC model."
            )

    def _set_frozen(self, name: str, value: Any) -> None:
        """Set an attribute of this frozen dataclass, such as a setting in its validated form."""
        object.__setattr__(self, name, value)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Fit(ABC):
    """The result of fitting an estimator to data."""

    estimator: Estimator
    sampling: Sampling

    def __init_subclass__(cls) -> None:
        with_shared_arguments(cls)

    def __post_init__(self) -> None:
        # The fit keeps a copy, so that `set_params` on the user's estimator does not change it.
        object.__setattr__(self, "estimator", copy.copy(self.estimator))

    @abstractmethod
    def summary(self) -> Summary:
        """Summarise the main findings, as text that shows as tables in a notebook.

        Returns
        -------
        Summary
            Text, with its parts in `facts`, `findings` and `tables`.
        """

    @abstractmethod
    def plot(self) -> "Figure":
        """Draw the main plot of the fit.

        Returns
        -------
        matplotlib.figure.Figure
        """

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one netCDF file, which ``bw.load`` opens.

        A file already at `path` is replaced only once the new one is complete.

        Parameters
        ----------
        path
            The file to write.
        """
        settings = {"estimator": type(self.estimator).__name__, **self.estimator.settings}
        storage.write(path, self, settings)

    @property
    def _title(self) -> str:
        return f"{type(self.estimator).__name__} ({self.estimator.method})"

    def _cautions(self) -> list[str]:
        """Describe where the model fits its data badly, and the remedies, for the summary."""
        return []

    def _summary_of(
        self,
        facts: Mapping[str, Any],
        findings: Sequence[str] = (),
        tables: Mapping[str, Any] | None = None,
    ) -> Summary:
        """Build a summary from these parts, adding the title, the method's facts and cautions."""
        cautions = [f"Caution: {text}" for text in self._cautions()]
        return Summary(
            self._title, {**facts, **self._method_facts()}, [*cautions, *findings], tables
        )

    def _method_facts(self) -> dict[str, Any]:
        """Return the facts that this fitting method adds to the summary, by name."""
        return {}

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __getstate__(self) -> dict[str, Any]:
        # Cached models and traces are rebuilt on demand, rather than sent between processes.
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
