"""The PyMC model of a decomposition with a period.

Only a saved `SeasonalDecompositionFit` needs this, to build its `pymc_model`.
"""

from collections.abc import Mapping
from typing import Any

from bayeswave.blocks.models import new_model
from bayeswave.core.stack import pm
from bayeswave.legacy.row_model import observe
from bayeswave.legacy.seasonal_structure import Structure
from bayeswave.legacy.structural_model import season_values, trend_values


def seasonal_model(
    parts: Structure, coords: Mapping[str, Any], distributions: Mapping[str, Any]
) -> Any:
    """The model y = a smooth trend with rare jumps + slowly changing seasons + Student-t noise."""
    with new_model(coords, distributions) as model:
        trend = pm.Deterministic("trend", trend_values(parts.trend()), dims="time")
        seasonal = sum(season_values(season) for season in parts.seasons())
        seasonal = pm.Deterministic("seasonal", seasonal, dims="time")
        signal = pm.Deterministic("signal", trend + seasonal, dims="time")
        pm.Deterministic("mean", trend.mean())
        observe(parts.noise(), signal[parts.seen], parts.values[parts.seen])
    return model
