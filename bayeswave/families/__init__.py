"""The observation families of `AdditiveModel`, one to a file.

A family is the distribution of y[t] given the predictor eta[t], which is the sum of the terms.
"""

from bayeswave.families.bernoulli import BernoulliFamily
from bayeswave.families.family import Family
from bayeswave.families.gamma import GammaFamily
from bayeswave.families.negative_binomial import NegativeBinomialFamily
from bayeswave.families.normal import NormalFamily
from bayeswave.families.poisson import PoissonFamily
from bayeswave.families.student import StudentFamily

#: Each family's class, by the name that the `family` setting takes.
FAMILIES: dict[str, type[Family]] = {
    family.NAME: family
    for family in (
        NormalFamily,
        StudentFamily,
        GammaFamily,
        PoissonFamily,
        NegativeBinomialFamily,
        BernoulliFamily,
    )
}
