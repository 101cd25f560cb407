"""The papers' processes. Each function returns the data, then the truth behind them."""

from bayeswave.simulate.cycles import trend_and_season, two_cycles

__all__ = ["trend_and_season", "two_cycles"]
