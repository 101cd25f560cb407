"""Several series in one additive model: a panel.

Series g is observed at row t through the model's family, with a noise of its own, about

    predictor[g, t] = intercept[g] + own terms[g, t]
                      + size[g] * loading[g] * shared terms[t]
                      + size[g] * sum over j of mean_effect[j] * column[g, j, t]
                      + sum over k of unit[g, k] * factor_loading[g, k] * factor[k, t].

The first line is the model of a single series. The other three are called the common part.

Own terms
    Every series has the same kinds of term, with values and scales of its own. The scales are
    partially pooled over the series (`pooling.py`).
Shared terms
    They take one value for all series. `size[g]` is a fixed measure of a series' magnitude, and
    `loading[g]` is Student-t about one. In an `AdditiveModel` whose predictor is a logarithm or a
    log odds, both are one (`sharing.py`, `structure.py`). An own season, drift or wavelet function
    also gets a shared copy, which is its mean over the series.
Mean effects
    These are the average coefficients of covariates and holidays, on each series' own columns. A
    series' own coefficients are then its deviations from the average (`effects.py`).
Factors
    These latent autoregressions make the series' noises, memories and trends correlated.
    `unit[g, k]` is fixed, and converts a factor to the series' units (`factors.py`). The factors
    can also jump, at events that strike several series at once (`jumps.py`).

`structure.Panel` assembles these parts. `model.py` writes them as a ``pm.Model``, `sweep.py`
samples the posterior, and `series_draws.py` turns the draws into one series' answers.

Throughout the package, `series` as an argument is the number of a series, and `channel` is its
name. What belongs to one series alone is called its `own`, as opposed to `common`.
"""
