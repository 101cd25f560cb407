"""Bayesian wavelet analysis of nonstationary time series.

Names are imported on first use, so that ``import bayeswave`` itself costs almost nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayeswave.core.version import __version__ as __version__

if TYPE_CHECKING:
    from bayeswave import blocks as blocks
    from bayeswave import datasets as datasets
    from bayeswave import metrics as metrics
    from bayeswave import simulate as simulate
    from bayeswave import terms as terms
    from bayeswave.additive import AdditiveModel as AdditiveModel
    from bayeswave.classification import DynamicClassifier as DynamicClassifier
    from bayeswave.core.errors import CheckWarning as CheckWarning
    from bayeswave.core.errors import ConvergenceWarning as ConvergenceWarning
    from bayeswave.core.errors import DataWarning as DataWarning
    from bayeswave.core.errors import InputError as InputError
    from bayeswave.core.errors import NumericalError as NumericalError
    from bayeswave.core.errors import SettingWarning as SettingWarning
    from bayeswave.core.fit import Fit as Fit
    from bayeswave.core.limits import memory_limit as memory_limit
    from bayeswave.decomposition import Decomposition as Decomposition
    from bayeswave.forecasting import Forecaster as Forecaster
    from bayeswave.forecasting import backtest as backtest
    from bayeswave.imputation import Imputer as Imputer
    from bayeswave.io.reading import read_series as read_series
    from bayeswave.io.resampling import speed_and_direction as speed_and_direction
    from bayeswave.io.resampling import to_hourly as to_hourly
    from bayeswave.io.resampling import to_means as to_means
    from bayeswave.loading import load as load
    from bayeswave.local_spectrum import LocalSpectrum as LocalSpectrum
    from bayeswave.packet_regression.estimator import PacketRegression as PacketRegression
    from bayeswave.parallel import fit_many as fit_many
    from bayeswave.shrinkage import Shrinkage as Shrinkage
    from bayeswave.shrinkage import shrink as shrink
    from bayeswave.spectra.coherence import wavelet_coherence as wavelet_coherence
    from bayeswave.spectra.plots import plot_by_level as plot_by_level
    from bayeswave.spectra.plots import plot_coherence as plot_coherence
    from bayeswave.spectra.plots import plot_power as plot_power
    from bayeswave.spectra.power import wavelet_power as wavelet_power
    from bayeswave.spectra.variance import wavelet_correlation as wavelet_correlation
    from bayeswave.spectra.variance import wavelet_variance as wavelet_variance
    from bayeswave.transfer import TimeVaryingTransfer as TimeVaryingTransfer
    from bayeswave.wavelets.cwt import cwt as cwt
    from bayeswave.wavelets.inspection import boundary_mask as boundary_mask
    from bayeswave.wavelets.inspection import scalogram as scalogram
    from bayeswave.wavelets.inversion import inverse as inverse
    from bayeswave.wavelets.transforms import dwt as dwt
    from bayeswave.wavelets.transforms import modwt as modwt
    from bayeswave.wavelets.transforms import mra as mra
    from bayeswave.wavelets.transforms import nwpt as nwpt
    from bayeswave.wavelets.transforms import waveform as waveform
    from bayeswave.wind.sector_regression import SectorRegression as SectorRegression

_MODULES = ("metrics", "simulate", "blocks", "datasets", "terms")
_NAMES = {
    "core.errors": (
        "CheckWarning",
        "ConvergenceWarning",
        "DataWarning",
        "InputError",
        "NumericalError",
        "SettingWarning",
    ),
    "core.fit": ("Fit",),
    "core.limits": ("memory_limit",),
    "loading": ("load",),
    "parallel": ("fit_many",),
    "io.resampling": ("speed_and_direction", "to_hourly", "to_means"),
    "io.reading": ("read_series",),
    "additive": ("AdditiveModel",),
    "forecasting": ("Forecaster", "backtest"),
    "imputation": ("Imputer",),
    "classification": ("DynamicClassifier",),
    "local_spectrum": ("LocalSpectrum",),
    "transfer": ("TimeVaryingTransfer",),
    "decomposition": ("Decomposition",),
    "shrinkage": ("Shrinkage", "shrink"),
    "packet_regression.estimator": ("PacketRegression",),
    "wind.sector_regression": ("SectorRegression",),
    "wavelets.cwt": ("cwt",),
    "spectra.power": ("wavelet_power",),
    "spectra.coherence": ("wavelet_coherence",),
    "spectra.variance": ("wavelet_correlation", "wavelet_variance"),
    "spectra.plots": ("plot_by_level", "plot_coherence", "plot_power"),
    "wavelets.inspection": ("boundary_mask", "scalogram"),
    "wavelets.inversion": ("inverse",),
    "wavelets.transforms": ("dwt", "modwt", "mra", "nwpt", "waveform"),
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}

__all__ = sorted([*_MODULES, *_HOMES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"bayeswave.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'bayeswave' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"bayeswave.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
