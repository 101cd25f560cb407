"""The models of fits that earlier releases saved, and the code that gives their answers.

A saved fit must go on giving the same numbers, so this code is frozen. The samplers are not kept,
since a file holds its draws. Only `bayeswave.loading` imports this package.

A file names the class of its fit, and that decides which modules it needs:

- `BayesianShrinkageFit`, from `Shrinkage`, or within a `Decomposition` without a period:
  `shrinkage_fit` and `dither`.
- `SeasonalDecompositionFit`, from `Decomposition` with a period: `seasons` and the `seasonal_`
  modules. These first two share `spline`, `spline_prior`, `structural_model` and the `row_` ones.
- `BayesianForecastFit`, from `Forecaster`: the package `forecaster`.
- `BayesianImputerFit`, from `Imputer`: the package `imputer`.
"""
