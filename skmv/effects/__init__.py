"""What a fit means: adjusted means, average effects, and functions of the coefficients.

These work on every estimator that has ``coef_table``, under its own covariance and degrees of
freedom, or over its posterior draws.
"""

from skmv.effects._derived import derived
from skmv.effects._estimates import Estimates
from skmv.effects._marginal_effects import marginal_effects
from skmv.effects._marginal_means import marginal_means

__all__ = ["Estimates", "derived", "marginal_effects", "marginal_means"]
