"""The import path under which earlier releases gave `RegressionFit` the name `WindFit`."""

from bayeswave.packet_regression.regression_fit import RegressionFit

WindFit = RegressionFit
