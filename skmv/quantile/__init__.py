"""Multivariate quantile regression with a Pólya tree."""

from skmv.quantile._estimator import PolyaTreeQuantileRegressor

__all__ = ["PolyaTreeQuantileRegressor"]
