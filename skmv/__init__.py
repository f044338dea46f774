"""scikit-learn estimators for data with several correlated outcomes."""

from skmv import metrics, plots
from skmv._comparison import compare_models
from skmv._report._results import Ellipsoids, TestResult
from skmv.linear import MultivariateLinearRegression
from skmv.selection import StepwiseSelector
from skmv.sur import SURRegressor

__version__ = "0.1.0"

__all__ = [
    "Ellipsoids",
    "MultivariateLinearRegression",
    "SURRegressor",
    "StepwiseSelector",
    "TestResult",
    "compare_models",
    "metrics",
    "plots",
]
