"""Opening saved fits."""

import os
from typing import Any

# A file can name any storable class, and a class is registered only when its module is imported.
import bayeswave.additive
import bayeswave.classification
import bayeswave.decomposition
import bayeswave.forecasting
import bayeswave.imputation
import bayeswave.legacy.forecaster.fit
import bayeswave.legacy.imputer.fit
import bayeswave.legacy.seasonal_fit
import bayeswave.legacy.shrinkage_fit
import bayeswave.local_spectrum
import bayeswave.packet_regression.estimator
import bayeswave.shrinkage
import bayeswave.transfer
import bayeswave.wind.sector_regression  # noqa: F401
from bayeswave.core import storage


def load(path: str | os.PathLike[str]) -> Any:
    """Open a file written by ``save``. The result gives the same answers as the original.

    The file holds arrays and JSON only, so opening it runs no code from it.

    Parameters
    ----------
    path
        The file to open.

    Returns
    -------
    Fit or Stream
        What was saved.

    Raises
    ------
    InputError
        If the file is missing, damaged, or in a newer format.
    """
    return storage.read(path)
