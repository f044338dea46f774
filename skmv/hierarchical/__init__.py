"""Hierarchical regression with correlated group effects."""

from skmv.hierarchical._estimator import HierarchicalRegressor

__all__ = ["HierarchicalRegressor"]
