"""Forecasts that cannot see the future, and their backtests."""

from bayeswave.forecasting.backtesting import backtest
from bayeswave.forecasting.estimator import Forecaster

__all__ = ["Forecaster", "backtest"]
