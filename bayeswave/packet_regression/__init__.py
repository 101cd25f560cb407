"""Predicting one series from the wavelet packets of others (Nason and Sapatinas)."""

from bayeswave.packet_regression.estimator import PacketRegression
from bayeswave.packet_regression.sectors import SectorRegression

__all__ = ["PacketRegression", "SectorRegression"]
