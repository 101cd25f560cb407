"""The import path under which earlier releases gave `RegressionFit` the name `SiteFit`."""

from bayeswave.packet_regression.regression_fit import RegressionFit

SiteFit = RegressionFit
