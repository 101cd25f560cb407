"""The imputer whose baseline and prior mean were estimated before sampling, and then held fixed.

Every file with a `BayesianImputerFit` needs this package. The present Bayesian `Imputer` saves a
`HierarchicalImputerFit`, which does not.
"""
