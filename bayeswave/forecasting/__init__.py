"""Probabilistic forecasts of a time series, and their evaluation by backtests."""

from bayeswave.forecasting.backtesting import backtest
from bayeswave.forecasting.estimator import Forecaster

__all__ = ["Forecaster", "backtest"]
