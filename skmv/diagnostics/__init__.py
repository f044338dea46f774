"""Checks of a fitted model's assumptions, and comparisons of Bayesian fits."""

from skmv.diagnostics._loo import compare_loo, loo
from skmv.diagnostics._replicates import sample_prior, to_arviz
from skmv.diagnostics._residual_tests import box_m_test, mardia_test

__all__ = ["box_m_test", "compare_loo", "loo", "mardia_test", "sample_prior", "to_arviz"]
