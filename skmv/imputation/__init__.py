"""Inference after multiple imputation."""

from skmv.imputation._estimator import MultipleImputationRegressor
from skmv.imputation._pooling import pool

__all__ = ["MultipleImputationRegressor", "pool"]
