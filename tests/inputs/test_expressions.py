"""Expressions on new rows, formulas from R, and formulas that are too large."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline
from sklearn.model_selection import cross_val_score

from skmv import MultivariateLinearRegression as Model
from skmv._base._estimator import fit_of
from tests.support import close, survey

X, y = survey()


def test_a_spline_is_extended_as_in_r():
    model = Model(formula="bs(x, df=4)").fit(X, y.u)
    knots = np.quantile(X.x, [0] * 4 + [0.5] + [1] * 4)
    new = pd.DataFrame({"x": [-9.0, 0.0, 7.0]})
    with pytest.warns(UserWarning, match=r"beyond the boundary knots of bs\(x, df=4\)") as caught:
        predicted = model.predict(new)
    assert len(caught) == 1
    close(predicted, model.intercept_ + BSpline(knots, np.r_[0, model.coef_], 3)(new.x))
    with pytest.warns(UserWarning, match="beyond the boundary knots"):
        assert np.isfinite(cross_val_score(model, X, y)).all()
    with pytest.raises(ValueError, match="extend beyond"):
        Model(formula="bs(x, df=4, extrapolation='raise')").fit(X, y).predict(new)


def test_text_stays_text_and_booleans_stay_booleans():
    data = X.assign(flag=X.z > 0)
    model = Model(formula="I(a > 'ant') + I(~flag)").fit(data, y)
    later = data.assign(a=pd.Categorical(X.a, ["cat", "bee", "ant"], True), flag=1 * data.flag)
    close(model.predict(later), model.predict(data))
    with pytest.raises(ValueError, match="'flag' held booleans in fit, but now has 'no'"):
        model.predict(data.assign(flag="no"))
    with pytest.raises(ValueError, match="'a' held text in fit, but now has 1"):
        model.predict(data.assign(a=1))


def test_a_level_without_a_place_in_the_order():
    data = X.assign(a=pd.Categorical(X.a, ["cat", "ant", "bee"], ordered=True))
    model, new = Model(formula="I(a >= 'ant')").fit(data, y), pd.DataFrame({"a": ["dog"]})
    with pytest.raises(ValueError, match="'a' has the level 'dog', which was not seen in fit"):
        model.predict(new)
    placed = new.astype(pd.CategoricalDtype(["dog", "cat", "ant", "bee"], ordered=True))
    close(model.predict(placed), model.predict(new.assign(a="cat")))
    with pytest.warns(UserWarning, match="most frequent level, 'ant'"):
        predicted = model.set_params(handle_unknown="warn").predict(new)
    close(predicted, model.predict(new.assign(a="ant")))


@pytest.mark.parametrize(
    ("formula", "key"),
    [
        ("poly(x, 2)", "alpha"),
        ("scale(x)", "center"),
        ("bs(x, df=4)", "knots"),
        ("cr(x, df=3)", "knots"),
    ],
)
def test_state_that_formulaic_no_longer_reads_is_refused(formula, key):
    model = Model(formula=formula).fit(X, y)
    (variable,) = fit_of(model).schema.design.variables
    state = {name + "_" * (name == key): value for name, value in variable.state[0].items()}
    variable.state[0].clear()
    variable.state[0].update(state)
    with pytest.raises(ValueError, match=r"learned again from these rows.*Fit the model again"):
        model.predict(X[:20])


@pytest.mark.parametrize(
    ("formula", "advice", "remedy"),
    [
        ("np.exp(yield)", "reserved word.*`yield`", "np.exp(`yield`)"),
        ("x + C(class)", "reserved word.*`class`", "x + C(`class`)"),
        ("x %in% a", "write g:a", "a:x"),
        ("I(a %in% c('ant'))", r"a.isin\(", "I(a.isin(['ant']))"),
        ("factor(a)", r"write C\(x\)", "C(a)"),
        ("as.factor(a)", r"write C\(x\)", "C(a)"),
        ("sqrt(x + 9)", "Write np.sqrt", "np.sqrt(x + 9)"),
        ("I(x^2)", r"x\*\*2", "I(x**2)"),
    ],
)
def test_advice_applies(formula, advice, remedy):
    data = X.rename(columns={"z": "yield", "b": "class"})
    with pytest.raises(ValueError, match=advice):
        Model(formula=formula).fit(data, y)
    assert not Model(formula=remedy).fit(data, y).aliased_


WIDE = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 30))).add_prefix("v")


@pytest.mark.parametrize(
    ("formula", "limit"),
    [
        ("(.)**5", "10,000"),
        ("*".join(WIDE.columns[:17]), "10,000"),
        (":".join(f"C({name} > 0)" for name in WIDE), "10,000"),
        ("poly(v0, 100000)", "100"),
        ("poly(v0, degree=100000, raw=True)", "100"),
        ("bs(v0, df=100000)", "1,000"),
        ("cr(v0, 100000)", "1,000"),
    ],
)
def test_limits(formula, limit):
    with pytest.raises(ValueError, match=rf"the limit is {limit}\b"):
        Model(formula=formula).fit(WIDE, y)


def test_a_high_power_of_few_terms_is_their_product():
    names = [Model(formula=f).fit(WIDE, y).design_names_ for f in ("(v0+v1+v2)**40", "v0*v1*v2")]
    assert names[0] == names[1]


def test_the_advice_for_ns_gives_rs_fit_where_values_are_tied():
    data = pd.DataFrame(
        {"x": np.repeat([1, 2, 3, 4, 5, 6, 9, 14, 20], [2, 6, 5, 2, 1, 1, 1, 1, 1])}
    )
    y = np.sin(data["x"]) + np.arange(1, 21) / 10
    with pytest.raises(ValueError, match="For R's ns write") as caught:
        Model(formula="ns(x, 4)").fit(data, y)
    advice = re.search(r"cr\(.*'center'\)", str(caught.value))[0]
    predicted = Model(formula=advice).fit(data, y).predict(pd.DataFrame({"x": [0, 2.5, 7, 25]}))
    # predict(lm(y ~ splines::ns(x, df = 4))) in R 4.5.3
    close(predicted, [0.0819720711, 1.3093089755, 1.6643538403, 3.3703540387])
