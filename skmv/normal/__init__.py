"""The multivariate normal model, for data with gaps."""

from skmv.normal._density import BayesianMultivariateNormal
from skmv.normal._imputer import BayesianMVNImputer

__all__ = ["BayesianMVNImputer", "BayesianMultivariateNormal"]
