"""Seemingly unrelated regressions."""

from skmv.sur._bayesian_estimator import BayesianSURRegressor
from skmv.sur._estimator import SURRegressor

__all__ = ["BayesianSURRegressor", "SURRegressor"]
