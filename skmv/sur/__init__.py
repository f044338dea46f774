"""Seemingly unrelated regressions."""

from skmv.sur._regression import SURRegressor

__all__ = ["SURRegressor"]
