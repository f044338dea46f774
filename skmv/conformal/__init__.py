"""Regions around any regressor, which cover without normal errors."""

from skmv.conformal._estimator import ConformalRegressor

__all__ = ["ConformalRegressor"]
