"""A linear model for many predictors or few rows."""

from skmv.shrinkage._estimator import ShrinkageRegressor

__all__ = ["ShrinkageRegressor"]
