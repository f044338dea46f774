"""Each function that takes a model works on every estimator, or says that it does not apply."""

import inspect
import traceback

import pytest
from matplotlib import pyplot

import skmv
from skmv import compare_coefficients, compare_models, diagnostics, effects, plots
from tests.contract.estimators import ALL, each

FUNCTIONS = [compare_coefficients, compare_models] + [
    function
    for module in (diagnostics, effects, plots)
    for name in module.__all__
    if inspect.isfunction(function := getattr(module, name))
    and {"model", "models"} & set(inspect.signature(function).parameters)
]


@each(ALL)
@pytest.mark.filterwarnings(
    r"ignore:\s*ArviZ is undergoing", "ignore:.*pareto_k above", "ignore:These tests take the rows"
)
def test_a_result_or_a_refusal_of_our_own(case):
    arguments = {
        "model": case.fitted,
        "models": {"one": case.fitted, "other": case.fitted},
        "X": case.X,
        "y": case.y,
        "function": lambda coefficients: coefficients.iloc[0],
        "feature": "x",
    } | dict.fromkeys(["by", "factors", "term"], "a")
    for function in FUNCTIONS:
        parameters = inspect.signature(function).parameters.values()
        try:
            result = function(*(arguments[p.name] for p in parameters if p.default is p.empty))
        except (TypeError, ValueError) as error:
            origin = traceback.extract_tb(error.__traceback__)[-1]
            if not (
                origin.filename.startswith(skmv.__path__[0]) and origin.line.startswith("raise")
            ):
                raise
        else:
            assert result is not None
        pyplot.close("all")
