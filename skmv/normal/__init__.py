"""The multivariate normal model, for data with gaps."""

from skmv.normal._density import BayesianMultivariateNormal

__all__ = ["BayesianMultivariateNormal"]
