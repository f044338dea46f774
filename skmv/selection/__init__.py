"""Choosing the columns of a multivariate linear model."""

from skmv.selection._selector import StepwiseSelector

__all__ = ["StepwiseSelector"]
