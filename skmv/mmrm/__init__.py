"""The mixed model for repeated measures."""

from skmv.mmrm._estimator import MMRMRegressor

__all__ = ["MMRMRegressor"]
