"""Multivariate linear regression."""

from skmv.linear._regression import MultivariateLinearRegression

__all__ = ["MultivariateLinearRegression"]
