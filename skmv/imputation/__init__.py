"""Inference after multiple imputation."""

from skmv.imputation._pooling import pool
from skmv.imputation._regression import MultipleImputationRegressor

__all__ = ["MultipleImputationRegressor", "pool"]
