"""The papers' processes. Each function returns the data, then the truth behind them."""

from bayeswave.simulate.cycles import trend_and_season, two_cycles
from bayeswave.simulate.transfer import transfer

__all__ = ["transfer", "trend_and_season", "two_cycles"]
