"""How observations follow from a predictor: one file for each family of `AdditiveModel`."""

from bayeswave.families.bernoulli import Bernoulli
from bayeswave.families.family import Family
from bayeswave.families.gamma import Gamma
from bayeswave.families.negative_binomial import NegativeBinomial
from bayeswave.families.normal import Normal
from bayeswave.families.poisson import Poisson
from bayeswave.families.student import Student

FAMILIES: dict[str, type[Family]] = {
    family.NAME: family for family in (Normal, Student, Gamma, Poisson, NegativeBinomial, Bernoulli)
}
