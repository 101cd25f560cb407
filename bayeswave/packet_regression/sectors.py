"""The import path that earlier releases gave to `bayeswave.wind.sector_regression`."""

from bayeswave.wind.sector_regression import SectorFit, SectorRegression

__all__ = ["SectorFit", "SectorRegression"]
