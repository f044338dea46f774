"""ShrinkageRegressor treats every level of a factor alike."""

import numpy as np
import pandas as pd
import pytest

from skmv import ShrinkageRegressor, StepwiseSelector
from skmv._inputs._design import Design, read_formula
from skmv._inputs._table import as_table
from skmv.shrinkage._symmetric import restated, symmetric_rows
from tests.support import close

RNG = np.random.default_rng(0)
X = pd.DataFrame(
    {
        name: pd.Categorical(RNG.choice([*levels], 90), ordered=True)
        for name, levels in {"a": "pqrstu", "b": "klm", "c": "no"}.items()
    }
).assign(x=RNG.normal(size=90), one="same")
Y = RNG.normal(size=(90, 2)) + np.c_[3 * (X["a"] == "p"), X["x"] * (X["c"] == "n")]
REORDERED = X.assign(**{n: pd.Categorical(X[n], np.roll(np.unique(X[n]), 1)) for n in "abc"})
FORMULAS = [
    "a + b + c + x + one",
    "a * b * c",
    "x * c + b * poly(x, 2)",
    "a:b + c:x",
    "c + c:a",
    "b:c + a:c:x + c:a",
    "0 + c * a + x",
    "0 + x + b:c",
    "C(a, contr.sum) * C(c, contr.helmert) + C(b, contr.poly):x",
]


def predictions(formula, X=X):
    return ShrinkageRegressor(formula=formula, cv=2).fit(X, Y).predict(X)


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_reference_level_does_not_matter(formula):
    if "contr.poly" not in formula:
        close(predictions(formula, REORDERED), predictions(formula), atol=1e-6)
    design, rows = Design.learn(table := as_table(X), read_formula(table, formula, True))
    symmetric = symmetric_rows(rows)
    given = np.random.default_rng(0).normal(size=(1 + symmetric.shape[1], 2))
    found = restated(given, symmetric.design, design)
    close(found[0] + rows[:] @ found[1:], given[0] + symmetric[:] @ given[1:], atol=1e-9)


def test_nor_do_the_contrasts_or_the_intercept():
    expected = predictions("a * c + x")
    for formula in (
        "C(a, contr.treatment('s')) * C(c, contr.sum) + x",
        "C(a, contr.poly) * c + x",
        "0 + a * c + x",
        "0 + c * a + x",
    ):
        close(predictions(formula), expected, atol=1e-6)
    model = ShrinkageRegressor(formula="0 + a").fit(X, Y)
    assert not model.intercept_.any()
    close(model.predict(X), pd.get_dummies(X["a"]).to_numpy() @ model.coef_.T)


def test_the_selector_takes_a_factor_whole():
    paths = (StepwiseSelector().fit(own, Y).path_ for own in (X, REORDERED))
    close(*paths)
