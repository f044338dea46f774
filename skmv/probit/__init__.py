"""Multivariate probit: correlated yes/no outcomes."""

from skmv.probit._estimator import MultivariateProbitClassifier
from skmv.probit._ordered_estimator import MultivariateOrdinalClassifier

__all__ = ["MultivariateOrdinalClassifier", "MultivariateProbitClassifier"]
