"""Multivariate probit: correlated yes/no outcomes."""

from skmv.probit._estimator import MultivariateProbitClassifier

__all__ = ["MultivariateProbitClassifier"]
