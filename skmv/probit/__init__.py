"""Multivariate probit: correlated yes/no outcomes."""

from skmv.probit._classifier import MultivariateProbitClassifier

__all__ = ["MultivariateProbitClassifier"]
