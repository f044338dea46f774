"""Seemingly unrelated regressions."""

from skmv.sur._bayesian import BayesianSURRegressor
from skmv.sur._regression import SURRegressor

__all__ = ["BayesianSURRegressor", "SURRegressor"]
