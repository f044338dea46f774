"""Multivariate quantile regression with a Pólya tree."""

from skmv.quantile._regression import PolyaTreeQuantileRegressor

__all__ = ["PolyaTreeQuantileRegressor"]
