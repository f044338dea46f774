"""Multivariate linear regression."""

from skmv.linear._estimator import MultivariateLinearRegression

__all__ = ["MultivariateLinearRegression"]
