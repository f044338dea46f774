"""Checks of a fitted model's assumptions."""

from skmv.diagnostics._residual_tests import box_m_test, mardia_test

__all__ = ["box_m_test", "mardia_test"]
