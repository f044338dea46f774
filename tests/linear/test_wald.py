"""Tests across targets, and the tests and intervals that follow ``cov_type``."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats.anova import anova_lm

from skmv import MultipleImputationRegressor, MultivariateLinearRegression, SURRegressor
from skmv.effects import marginal_means
from tests.support import close, holds_level, survey

X, Y = survey(120)
X["g"] = np.arange(120) % 20
ROBUST = ["HC1", "HC3", "CR1", "CR2"]


def fit(cov_type, formula="a + b + x", y=Y):
    cluster = "g" if cov_type.startswith("CR") else None
    model = MultivariateLinearRegression(formula=formula, cov_type=cov_type, cluster_column=cluster)
    return model.fit(X, y)


def numbers(test):
    return [test.statistic, test.df, test.den_df, test.p_value]


@pytest.mark.parametrize("p", [5, 16, 18])
def test_one_coefficient_on_every_target_is_hotellings(p):
    rows, y = X[["b"]][:20], np.random.default_rng(0).normal(size=(20, p))
    model, system = MultivariateLinearRegression().fit(rows, y), SURRegressor().fit(rows, y)
    exact = model.manova().iloc[0][["f_value", "df", "den_df", "p_value"]]
    close(numbers(model.wald_test("b")), exact)
    close(
        numbers(system.wald_test([({(t, "b[T.yes]"): 1}, 0) for t in model.target_names_])), exact
    )
    for one in (model, system):
        close(numbers(marginal_means(one, rows, "b").contrast("b").test()), exact)


def test_one_target_keeps_its_exact_f():
    model = fit("classical")
    test = model.wald_test([({("v", name): 1}, 0) for name in ("a[T.bee]", "a[T.cat]")])
    close(numbers(test), model.anova().loc[("v", "a"), ["f_value", "df", "den_df", "p_value"]])


def test_hypotheses_without_an_exact_f_hold_their_level():
    rng, rejected = np.random.default_rng(0), []
    scattered = [({(f"y{j}", "xz"[j % 2]): 1}, 0) for j in range(8)]
    for _ in range(300):
        y = rng.normal(size=(22, 8)) + rng.normal(size=(22, 1))
        model = MultivariateLinearRegression(formula="a + x + z").fit(X[:22], y)
        rejected.append([model.wald_test(h).p_value < 0.05 for h in ("a", scattered)])
    holds_level(rejected, 0.05)


def test_pooled_tests_across_targets_are_hotellings_too():
    rows, y = X[["x", "z"]][:20].copy(), np.random.default_rng(0).normal(size=(20, 8))
    exact = MultivariateLinearRegression().fit(rows, y).wald_test("x")
    pooled = MultipleImputationRegressor(MultivariateLinearRegression(), random_state=0)
    test = pooled.fit(rows, y).term_tests().loc["x"]
    close(test.iloc[0], exact.statistic)
    assert test["den_df"] <= exact.den_df


@pytest.mark.parametrize("ss_type", [2, 3])
def test_robust_anova_is_statsmodels(ss_type):
    twin = smf.ols("u ~ C(a, Sum) * C(b, Sum) + x", X.join(Y)).fit()
    expected = anova_lm(twin, typ=ss_type, robust="hc3").drop("Residual")
    table = fit("HC3", "a * b + x").anova(ss_type).loc["u"]
    names = expected.index.str.replace(r"C\((.), Sum\)", r"\1", regex=True)
    # In Type 2, a main effect's hypothesis is that of least squares, whatever the errors are.
    same = names.isin(["a:b", "x"]) | (ss_type == 3)
    close(table.loc[names[same], ["f_value", "p_value"]], expected.loc[same, ["F", "PR(>F)"]])


@pytest.mark.parametrize("cov_type", ROBUST)
def test_every_test_of_one_hypothesis_agrees(cov_type):
    model, columns = fit(cov_type), ["f_value", "df", "den_df", "p_value"]
    expected = numbers(model.wald_test("a"))
    manova = model.manova()
    close(manova.loc[("a", "wald"), columns], expected)
    assert manova["p_value"].notna().tolist() == [False, False, False, False, True] * 3
    close(model.linear_hypothesis("a").loc["wald", columns], expected)
    close(model.compare(fit(cov_type, "b + x")).loc["wald", columns], expected)
    close(numbers(marginal_means(model, X, "a").contrast("a").test()), expected)
    close(model.pairwise_contrasts("b").iloc[0][columns], numbers(model.wald_test("b")))
    close(model.anova().xs("x", level="term")["p_value"], model.coef_table()["p_value"][4::5])
    assert model.canonical("a").table()["p_value"].isna().all()

    changes = numbers(fit(cov_type, y=Y.diff(axis=1).iloc[:, 1:]).wald_test("a"))
    close(model.manova(within={"time": 3}).loc[("a:time", "wald"), columns], changes)
    close(model.repeated_measures({"time": 3}).loc["a:time", columns], changes)


@pytest.mark.parametrize("cov_type", ROBUST)
def test_confidence_intervals_follow_cov_type(cov_type):
    origin = pd.DataFrame({"a": ["ant"], "b": "no", "x": 0.0})
    models = [fit(cov_type)]
    if cov_type == "CR1":
        system = SURRegressor(["a + x", "b", "x"], cov_type="CR1", cluster_column="g")
        models.append(system.fit(X, Y))
    for model in models:
        table = model.coef_table().xs("Intercept", level="coefficient")
        close(
            np.vstack(model.predict_interval(origin, kind="confidence")).T,
            table[["lower", "upper"]],
        )
        at = model.coef_covariance().index.get_level_values(1) == "Intercept"
        close(
            model.predict_covariance(origin, kind="confidence")[0],
            model.coef_covariance().loc[at, at],
        )


def test_robust_tests_and_regions_hold_with_a_small_noisy_group():
    rng, rows, wrong = np.random.default_rng(0), pd.DataFrame({"t": np.arange(80) < 16}), []
    for _ in range(300):
        y = rng.normal(size=(80, 4)) * (1 + 2 * rows.to_numpy())
        model = MultivariateLinearRegression(cov_type="HC3").fit(rows, y)
        region = model.predict_region(rows[:1], kind="confidence")
        wrong.append([model.wald_test("t").p_value < 0.05, not region.contains(np.zeros(4))[0]])
    holds_level(wrong, 0.05)


def test_a_robust_comparison_of_arrays():
    A, model = X[["x", "g", "z"]].to_numpy(), MultivariateLinearRegression(cov_type="HC3")
    test = model.fit(A, Y).compare(MultivariateLinearRegression().fit(A[:, ::2], Y)).loc["wald"]
    close(test["p_value"], model.wald_test("x1").p_value)
    with pytest.raises(ValueError, match="State its restriction with linear_hypothesis"):
        model.compare(MultivariateLinearRegression().fit(A[:, :1] + A[:, 1:2], Y))
