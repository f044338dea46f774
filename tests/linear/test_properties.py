"""Changes of units, origins and orders change results by the matching transformation alone."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skmv import MultivariateLinearRegression as Model
from tests.support import close, survey

seeds = st.integers(0, 50)
cov_types = st.sampled_from(["classical", "HC3"])


def invariants(model, X, y):
    manova = model.manova()
    return np.concatenate(
        [
            manova.loc["a"].to_numpy().ravel(),
            np.sort(manova["p_value"]),
            model.pairwise_contrasts("a")["p_value"].sort_values(),
            np.sort(model.cooks_distance_),
            model.r_squared_,
            [model.wald_test("z").p_value, model.predict_region(X, 0.5).contains(y).sum()],
        ]
    )


@given(seeds, st.lists(st.integers(-9, 9), min_size=5, max_size=5), cov_types)
def test_units(seed, powers, cov_type):
    X, y = survey(seed=seed)
    units = 10.0 ** np.array(powers)
    scaled = X.assign(x=X.x * units[0], z=X.z * units[1]), y * units[2:]
    a, b = (Model(formula="a * x + b + z", cov_type=cov_type).fit(*d) for d in ((X, y), scaled))
    close(invariants(b, *scaled), invariants(a, X, y))
    close(b.coef_table()["statistic"], a.coef_table()["statistic"])
    close(b.manova(3), a.manova(3))
    close(b.predict(scaled[0]) / units[2:], a.predict(X))
    close(b.log_density(*scaled) + np.log(units[2:]).sum(), a.log_density(X, y))


@given(seeds, st.sampled_from([("z", 1e9), ("z", -1e9), ("x", 1e4), ("u", 1e9)]), cov_types)
def test_origins(seed, shift, cov_type):
    data = pd.concat(survey(seed=seed), axis=1)
    moved = data.assign(**{shift[0]: data[shift[0]] + shift[1]})
    data[shift[0]] = moved[shift[0]] - shift[1]  # rounded as the shift rounds it
    targets = ["u", "v", "w"]
    a, b = (
        Model(formula="a * x + b + z", cov_type=cov_type).fit(d, d[targets]) for d in (data, moved)
    )
    assert b.aliased_ == []
    close(invariants(b, moved, moved[targets]), invariants(a, data, data[targets]), 1e-5, 1e-7)
    close(moved[targets] - b.predict(moved), data[targets] - a.predict(data), atol=1e-6)
    close(b.aic_, a.aic_)


@given(seeds, st.permutations(range(90)), st.permutations(["a", "b", "x", "z"]))
def test_row_and_column_order(seed, rows, columns):
    X, y = survey(seed=seed)
    a, b = Model().fit(X, y), Model().fit(X.iloc[rows][columns], y.iloc[rows])
    close(invariants(b, X[columns], y), invariants(a, X, y))
    close(b.influence().sort_index(), a.influence())
    close(b.coef_table().loc[a.coef_table().index], a.coef_table())


@pytest.mark.parametrize("formula", ["a * b", "a * b * x", "a + a:b", "a * b + z"])
@pytest.mark.parametrize("ss_type", [2, 3])
def test_unbalanced_tests_are_the_same_under_any_level_order(formula, ss_type):
    X, y = survey()
    expected = Model(formula=formula).fit(X, y)
    for a, b in itertools.product(*(itertools.permutations(set(X[c])) for c in "ab")):
        ordered = X.assign(a=pd.Categorical(X.a, a), b=pd.Categorical(X.b, b))
        model = Model(formula=formula).fit(ordered, y)
        close(model.manova(ss_type), expected.manova(ss_type))
        close(model.predict(X), expected.predict(X))


@pytest.mark.parametrize("terms", [("0", "a", "b"), ("a / x", "b / x"), ("a:b", "b:x", "z")])
def test_type_2_ignores_orders_where_a_margin_is_missing(terms):
    X, y = survey()
    expected = Model(formula=" + ".join(terms)).fit(X, y).manova()
    turned = X.assign(
        a=pd.Categorical(X.a, ["cat", "bee", "ant"]), b=pd.Categorical(X.b, ["yes", "no"])
    )
    table = Model(formula=" + ".join(terms[::-1])).fit(turned, y).manova()
    close(table.loc[expected.index], expected)


@pytest.mark.parametrize("coding", ["contr.sum", "contr.helmert", "contr.treatment('cat')"])
def test_type_3_ignores_the_coding(coding):
    X, y = survey()
    coded = Model(formula=f"C(a, {coding}) * b * x").fit(X, y)
    close(coded.manova(3), Model(formula="a * b * x").fit(X, y).manova(3))


@given(st.lists(st.integers(0, 89), min_size=1, max_size=5))
def test_a_row_does_not_depend_on_its_batch(rows):
    X, y = survey()
    model = Model(formula="a * scale(x) + poly(z, 2) + bs(x, df=4):b").fit(X, y)
    close(model.predict(X.iloc[rows]), model.predict(X)[rows])
    close(model.predict_covariance(X.iloc[rows]), model.predict_covariance(X)[rows])
    close(model.log_density(X.iloc[rows], y.iloc[rows]), model.log_density(X, y)[rows])


def test_rows_of_weight_zero_count_nowhere():
    X, y = survey()
    w = np.random.default_rng(0).uniform(0.5, 2, 90) * (X.a != "ant")
    keep = (w > 0).to_numpy()
    a = Model(formula="a + center(x)", cov_type="HC1").fit(X, y, w)
    b = Model(formula="a + center(x)", cov_type="HC1").fit(X[keep], y[keep], w[keep])
    assert (a.n_samples_, a.design_names_) == (b.n_samples_, b.design_names_)
    close(a.coef_table(), b.coef_table())
    close(a.bic_, b.bic_)
    close(a.score(X, y, w), b.score(X[keep], y[keep], w[keep]))
    assert not a.log_density(X, y, sample_weight=w)[~keep].any()
    close(a.influence()[keep], b.influence())
    assert not a.leverage_[~keep].any()
    assert not a.cooks_distance_[~keep].any()
    assert f"{(~keep).sum()} row(s) of weight 0" in str(a.summary())
