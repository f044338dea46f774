"""Hierarchical regression with correlated group effects."""

from skmv.hierarchical._regression import HierarchicalRegressor

__all__ = ["HierarchicalRegressor"]
