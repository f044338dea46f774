"""The exponential covariance, errors that are robust by subject, and long series."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skmv import MMRMRegressor, MultivariateLinearRegression
from skmv.effects import marginal_means
from skmv.mmrm import _patterns
from tests.mmrm.trials import STRUCTURES, model, trial
from tests.support import close, load_data, load_expected

X, y = trial(np.random.default_rng(0), 40)
WEEKS = X.assign(visit=[0, 1, 3, 8.5] * 40)
EXPECTED = load_expected("robust_fev")
CASES = {
    name: ({"covariance": name, "cov_type": "CR2"}, own) for name, own in EXPECTED["CR2"].items()
} | {
    name: ({"covariance": "exponential"} | parameters, EXPECTED[name])
    for name, parameters in {
        "satterthwaite": {},
        "kenward_roger": {"df_method": "kenward_roger"},
        "ml": {"method": "ml"},
    }.items()
}


@pytest.mark.parametrize("case", CASES)
def test_against_mmrm(case):
    (parameters, expected), rows = CASES[case], load_data("fev")[:160].assign(t=[1, 2.5, 4, 9] * 40)
    fitted = MMRMRegressor(
        formula="SEX + ARMCD * AVISIT", subject_column="USUBJID", occasion_column="t", **parameters
    ).fit(rows, rows["FEV1"])
    differences = marginal_means(fitted, rows, ["ARMCD", "AVISIT"]).contrast("ARMCD").table()
    for ours, name in ((fitted.coef_table(), "coef"), (differences, "differences")):
        theirs = pd.DataFrame(expected[name])
        close(ours[theirs.columns], theirs, 1e-3, 1e-6)
    # Under ML, mmrm leaves the coefficients out of its count.
    close(fitted.aic_, expected["aic"] + 2 * 9 * (case == "ml"), 1e-8)


def test_exponential_is_ar1_at_equal_steps_in_any_unit():
    expected = model(covariance="ar1").fit(X, y).coef_table()
    steps = np.tile(range(4), 40)
    days = pd.Timestamp("2020-12-20") + pd.to_timedelta(7 * steps, "D")
    for times in (steps * 1e-9, 1e9 - 3.5 * steps, days):
        fitted = model(covariance="exponential", occasion_column="t").fit(X.assign(t=times), y)
        close(fitted.coef_table(), expected, 1e-5)
    with pytest.raises(ValueError, match=r"needs the time of each visit.*'V01'"):
        model(covariance="exponential").fit(X, y)


def test_exponential_without_a_positive_correlation_is_independence():
    zigzag = y.fillna(0) * np.tile([1, -1], 80)
    rows = X.assign(visit=[0, 1, 2, 3.2] * 40)
    fitted = model("arm + age", covariance="exponential").fit(rows, zigzag)
    linear = MultivariateLinearRegression(formula="arm + age").fit(rows, zigzag)
    close(fitted.coef_table().drop(columns="df"), linear.coef_table(), 1e-6)
    assert fitted.n_parameters_ == 2
    assert "they are independent" in " ".join(str(fitted.summary()).split())


@pytest.mark.parametrize("covariance", ["exponential", "compound_symmetry"])
def test_prediction_at_an_occasion_when_nobody_was_seen(covariance):
    rows = WEEKS.astype({"visit": "category"}) if covariance != "exponential" else WEEKS
    fitted = model("arm", covariance=covariance).fit(rows, y.mask(WEEKS["visit"] == 3))
    rho, means = fitted.correlation_[0, 1], fitted.predict(rows[1:3])
    rho **= 2 if covariance == "exponential" else 1
    filled = fitted.predict_conditional(rows[1:3], [2.0, np.nan])
    close(filled, [2.0, means[1] + rho * (2.0 - means[0])])


@pytest.mark.parametrize("covariance", ["unstructured", "ar1"])
def test_other_covariances_name_that_occasion(covariance):
    rows, seen = X.astype({"visit": "category"}), y.mask(X["visit"] == "V03")
    fitted = model("arm", covariance=covariance).fit(rows, seen)
    for handle_unknown in ("error", "warn"):
        with pytest.raises(ValueError, match=r"seen at the occasion 'V03'.*Keep the rows at"):
            fitted.set_params(handle_unknown=handle_unknown).predict_conditional(rows, seen)
    kept = X["visit"] != "V03"
    assert np.isfinite(fitted.predict_conditional(rows[kept], seen[kept])).all()
    assert len(fitted.sensitivity(rows, seen, "arm", "control").table()) == 6


def test_cr2_is_the_linear_models_where_both_fit_by_least_squares():
    full = y.fillna(0)
    ours = model("arm * visit", covariance="compound_symmetry", cov_type="CR2").fit(X, full)
    linear = MultivariateLinearRegression(
        formula="arm * visit", cluster_column="patient", cov_type="CR2"
    ).fit(X, full)
    close(ours.coef_covariance(), linear.coef_covariance(), 1e-6)
    close(ours.coef_table()[linear.coef_table().columns], linear.coef_table(), 1e-6)
    close(tests := ours.anova(), linear.anova(3)[tests.columns], 1e-6)
    close(*(one.predict_interval(X[:8], kind="confidence") for one in (ours, linear)), 1e-6)
    classical = model("arm * visit", covariance="compound_symmetry").fit(X, full)
    close(ours.predict_interval(X[:8]), classical.predict_interval(X[:8]))
    assert "CR2, by subject" in str(ours.summary())


def test_a_robust_error_that_one_subject_decides_is_nan():
    rows = X.assign(site=np.where(X["patient"] == 3, "tiny", "large"), copy=X["age"])
    with pytest.warns(UserWarning, match=r"'site\[T.tiny\]' is NaN.*One subject alone"):
        fitted = model("site + arm + age + copy", cov_type="CR2").fit(rows, y)
    assert fitted.coef_table()["std_error"].isna().tolist() == [False, True, False, False, True]
    assert fitted.anova(2)["p_value"].isna().tolist()[:2] == [True, False]
    means = marginal_means(fitted, rows, "site").table()
    assert means["std_error"].isna().tolist() == [False, True]
    with pytest.raises(ValueError, match="one subject alone"):
        fitted.wald_test("site")
    with pytest.warns(UserWarning, match="4 row.*one subject alone"):
        assert np.isnan(fitted.predict_interval(rows, kind="confidence")[0]).sum() == 4
    with pytest.raises(ValueError, match="CR2 has one of its own"):
        model(cov_type="CR2", df_method="kenward_roger").fit(X, y)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("covariance", ["ar1", "heterogeneous_ar1", "exponential"])
def test_successive_pairs_give_the_same_fit(covariance, method, monkeypatch):
    data = WEEKS, y.mask(np.arange(160) % 7 == 1)
    whole = model(covariance=covariance, method=method).fit(*data)
    monkeypatch.setattr(_patterns, "_PAIR_WORK", 0)
    pairs = model(covariance=covariance, method=method).fit(*data)
    close(pairs.coef_table(), whole.coef_table(), 1e-5)
    close(pairs.log_likelihood_, whole.log_likelihood_)


def series(n, T):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"patient": np.repeat(range(n), T), "visit": np.tile(range(T), n)})
    values = rng.normal(size=n)[rows["patient"]] + rng.normal(size=n * T)
    return rows, np.where(rng.random(n * T) < 0.05, np.nan, values)


@pytest.mark.parametrize("covariance", STRUCTURES[1:])
def test_the_likelihood_of_many_occasions(covariance):
    rows, values = series(30, 22)
    fitted = model("1", covariance=covariance, method="ml").fit(rows, values)
    total = sum(
        stats.multivariate_normal.logpdf(e[seen], cov=fitted.covariance_[seen][:, seen])
        for e in (values - fitted.intercept_).reshape(30, 22)
        for seen in [~np.isnan(e)]
    )
    close(fitted.log_likelihood_, total)


def test_long_series_are_cheap_or_refused_at_once():
    data = series(600, 200)
    tracemalloc.start()
    try:
        model("visit", covariance="compound_symmetry").fit(*data)
        assert tracemalloc.get_traced_memory()[1] < 600 * 200**2 * 8 / 2
    finally:
        tracemalloc.stop()
    assert model("visit", covariance="ar1").fit(*data).n_subjects_ == 600
    for parameters in ({"covariance": "toeplitz"}, {"df_method": "kenward_roger"}):
        with pytest.raises(ValueError, match="600 patterns of missed visits"):
            model("visit", **{"covariance": "ar1"} | parameters).fit(*data)
    with pytest.raises(ValueError, match="limit is 40,000,000"):
        model("C(visit)", covariance="ar1").fit(*data)


def test_a_second_label_of_the_subjects_is_refused_unless_the_formula_names_it():
    rows = X.assign(name="P" + X["patient"].astype(str))
    for formula in (None, "."):
        with pytest.raises(ValueError, match=r"'name' has 40 levels.*Drop it"):
            model(formula).fit(rows, y)
    assert model("name + visit", covariance="ar1").fit(rows, y).n_subjects_ == 40


@pytest.mark.parametrize(
    ("n_subjects", "settings", "chosen"),
    [
        (27, {}, "kenward_roger"),
        (28, {}, "satterthwaite"),
        (27, {"covariance": "ar1"}, "satterthwaite"),
        (27, {"method": "ml"}, "satterthwaite"),
        (27, {"cov_type": "CR2"}, "satterthwaite"),
    ],
)
def test_few_subjects_for_the_occasions_get_kenward_and_roger(n_subjects, settings, chosen):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"id": np.repeat(range(n_subjects), 5), "t": np.tile(range(5), n_subjects)})
    X["x"], y = rng.normal(size=(2, len(X)))
    model = MMRMRegressor(formula="x", subject_column="id", occasion_column="t", **settings)
    table = model.fit(X, y).coef_table()
    pd.testing.assert_frame_equal(table, model.set_params(df_method=chosen).fit(X, y).coef_table())
