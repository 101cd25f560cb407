"""The forecaster whose steps are a regression on the Haar details of its own past.

Every file with a `BayesianForecastFit` needs this package. The present Bayesian `Forecaster` saves
fits of other classes, which do not. The model's equations are in `sweep`.
"""
