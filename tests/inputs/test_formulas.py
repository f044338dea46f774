import formulaic
import numpy as np
import pandas as pd
import pytest

from skmv import MultivariateLinearRegression as Model
from tests.support import close, survey


@pytest.mark.parametrize(
    "formula",
    [
        "a * b * x",
        "a:b",
        "0 + a:b",
        "b + a - 1",
        "a / x + b:z",
        "a:b:x",
        "(a + b + x)**2",
        "C(a, contr.sum) * C(b, contr.helmert)",
        "C(a, contr.treatment('bee')) + C(b, levels=['yes', 'no'])",
        "0 + C(a, contr.poly) + C(a, contr.poly):x",
        "poly(x, 3) * b + np.exp(z) + {x * z}",
        "bs(x, df=5) + cr(z, df=3) - 1",
        "center(x):scale(z) + standardize(center(z)**2)",
    ],
)
def test_names_and_columns_are_formulaics(formula):
    X, y = survey(200)
    if "contr.poly" in formula:
        X["a"] = pd.Categorical(X["a"], ordered=True)
    design = formulaic.model_matrix(formula, X)
    model = Model(formula=formula).fit(X, y)
    table = model.coef_table().loc["u"]
    assert list(table.index) == list(design.columns)
    close(table["estimate"], np.linalg.lstsq(design.to_numpy(float), y["u"])[0])


NAMES = ["dose (mg)", "Sepal.Length", "C", "class", "a:b", "größe", "µ", "it's", 'a "b"', "np", "1"]


@pytest.mark.parametrize("name", [*NAMES, "back`tick", "Intercept", "I", "x ~ y", "_quoted_0_"])
def test_any_column_name_works(name):
    X, y = survey()
    renamed = X.rename(columns={"x": name})
    close(Model().fit(renamed, y).predict(renamed), Model().fit(X, y).predict(X))
    close(Model(formula=".").fit(renamed, y).coef_, Model().fit(X, y).coef_)
    expected = Model(formula="C(a) * b + x + np.exp(x)").fit(X, y)
    for quoted in [f"Q({name!r})"] + [f"`{name}`"] * ("`" not in name):
        model = Model(formula=f"C(a) * b + {quoted} + np.exp({quoted})").fit(renamed, y)
        close(model.coef_, expected.coef_)
        assert model.coef_table().index.is_unique


def test_a_column_and_a_term_of_the_same_name_stay_apart():
    X, y = survey()
    model = Model(formula="`x:z` + x:z").fit(X.assign(**{"x:z": X.x**2}), y)
    assert model.design_names_ == ["`x:z`", "x:z"]


def test_names_need_no_quotes_where_they_are_unambiguous():
    X, y = survey()
    X = X.set_axis(["C", "class", "Sepal.Length", "z"], axis=1)
    model = Model(formula="C(C) + class + np.exp(Sepal.Length)").fit(X, y)
    assert model.design_names_[1:] == ["C(C)[T.cat]", "class[T.yes]", "np.exp(Sepal.Length)"]


def test_each_way_to_drop_the_intercept():
    X, y = survey()
    models = [Model(formula="a + x", fit_intercept=False)]
    models += [Model(formula="0 + a + x"), Model(formula="a + x - 1")]
    for model in models:
        assert model.fit(X, y).design_names_ == ["a[ant]", "a[bee]", "a[cat]", "x"]
        assert not model.intercept_.any()


@pytest.mark.parametrize(
    "expression",
    [
        "I(x - x.mean())",
        "I(x / np.std(x))",
        "I(x > x.median())",
        "C(x > np.mean(x))",
        "x.rank()",
        "np.cumsum(x)",
        "lag(x)",
        "np.minimum(x, x.quantile(0.99))",
        "I(x - x.groupby(a).transform('mean'))",
        "a.map(a.value_counts())",
        "center(x / x.max())",
    ],
)
def test_dependence_on_the_batch_is_refused(expression):
    with pytest.raises(ValueError, match=r"depends on the other rows.*center\(x\)"):
        Model(formula=expression).fit(*survey())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("u ~ x", "targets come from y"),
        ("~ x", "targets come from y"),
        ("x + X", "uses 'X', which is not a column"),
        ("np.log(y)", "not your variables"),
        ("x +* (z", "cannot be parsed"),
        ("x | a", r"divided by '\|'"),
        ("x + x^2", r"I\(x\*\*2\)"),
        ("a + (b + x**2)", r"I\(x\*\*2\)"),
        ("{x}**2", r"I\(x\*\*2\)"),
        ("(x)**2", r"I\(x\*\*2\)"),
        (". - xx", "uses 'xx'"),
        ("x * a - x:`a a`", "uses 'a a'"),
        ("I(a.cat.codes)", "lists its categories"),
        ("2:x", "constant"),
        ("", "right-hand side"),
        (["x"], "right-hand side"),
        ("np.log(x)", r"np.log\(x\) in the formula gives NaN in row"),
        ("np.log(a)", "cannot be evaluated"),
        ("C(a, levels=['ant'])", "not among its levels"),
        ("C(a, contr.treatment('dog'))", "contrasts of"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(ValueError, match=message):
        Model(formula=formula).fit(*survey())


def test_exp10_is_a_power_of_ten():
    X, y = survey()
    close(Model(formula="exp10(x)").fit(X, y).coef_, Model().fit(pd.DataFrame(10**X.x), y).coef_)


def test_booleans_add_up():
    X, y = survey()
    count = pd.DataFrame(1 * (X.x > 0) + 1 * (X.z > 0))
    close(Model(formula="I((x > 0) + (z > 0))").fit(X, y).coef_, Model().fit(count, y).coef_)
