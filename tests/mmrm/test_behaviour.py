"""What MMRM does not depend on, its predictions, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skmv import MultivariateLinearRegression, compare_models
from skmv.diagnostics import box_m_test, mardia_test
from skmv.plots import plot_correlation, plot_residuals
from tests.mmrm.trials import STRUCTURES, model, trial
from tests.support import close

X, y = trial(np.random.default_rng(0), 60)
FITTED = model().fit(X, y)


@pytest.mark.parametrize("covariance", STRUCTURES)
def test_row_order_absent_rows_and_units_do_not_matter(covariance):
    make = model(covariance=covariance, df_method="kenward_roger")
    table, tests = make.fit(X, y).coef_table(), make.anova(2)
    rows = y.dropna().sample(frac=1, random_state=0).index
    close(make.fit(X.loc[rows], y[rows]).coef_table(), table, 1e-6)
    close(make.fit(X.assign(age=X["age"] * 1e-7 + 0.1), y * 1e9 + 1e12).anova(2), tests, 1e-5)


def test_tests_of_terms_do_not_depend_on_the_reference_level():
    backwards = pd.Categorical(X["visit"], ["V03", "V04", "V02", "V01"])
    other = model().fit(X.assign(visit=backwards), y)
    close(other.anova(), FITTED.anova(), 1e-6)
    assert other.occasions_.tolist() == ["V03", "V04", "V02", "V01"]
    close(other.covariance_[0, 2], FITTED.covariance_[2, 1], 1e-6)


def test_occasions_may_differ_greatly_in_spread():
    scale = np.tile([1e-2, 1, 1e2, 1e3], 60)
    plain, scaled = (model("arm * visit").fit(X, y * s) for s in (1, scale))
    close(scaled.correlation_, plain.correlation_, 1e-5)


def test_without_a_formula_every_column_but_the_subject_is_a_term():
    expected = model("visit + arm + age").fit(X, y)
    for formula in (None, "."):
        fitted = model(formula).fit(X, y)
        close(fitted.coef_table(), expected.coef_table())
        close(fitted.predict(X.drop(columns="patient")), expected.predict(X))


def test_an_empty_cell_is_aliased():
    fitted = model().fit(X, y.mask((X["arm"] == "drug") & (X["visit"] == "V04")))
    assert fitted.aliased_ == ["arm[T.drug]:visit[T.V04]"]
    assert fitted.coef_table().iloc[-1].drop("estimate").isna().all()
    assert fitted.anova(2)["df"].tolist() == [1, 1, 3, 2]
    with pytest.raises(ValueError, match="Type 3 tests are not defined"):
        fitted.anova()


def test_draws_are_correlated_within_a_subject_alone():
    rows = X.iloc[[3, 0, 5, 1, 6]].assign(patient=["a", "a", "b", None, None])
    draws = FITTED.sample_y(rows, 40_000, random_state=0)
    expected = np.eye(5)
    expected[0, 1] = expected[1, 0] = FITTED.correlation_[0, 3]
    close(np.corrcoef(draws), expected, 0, 0.05)
    close(np.quantile(draws, [0.05, 0.95], axis=1), FITTED.predict_interval(rows, 0.9), 0, 0.08)


def test_missed_visits_are_filled_from_those_seen():
    shuffled = X.sample(frac=1, random_state=0)
    filled = pd.Series(FITTED.predict_conditional(shuffled, y[shuffled.index]), shuffled.index)
    close(filled[y.dropna().index], y.dropna())
    S, means = FITTED.covariance_, FITTED.predict(X).reshape(-1, 4)
    for i, values in enumerate(y.to_numpy().reshape(-1, 4)):
        seen = ~np.isnan(values)
        shift = S[:, seen] @ np.linalg.solve(S[seen][:, seen], (values - means[i])[seen])
        close(filled.sort_index()[4 * i : 4 * i + 4], means[i] + shift)


def test_compare_models():
    fits = {name: model(covariance=name).fit(X, y) for name in STRUCTURES}
    fits["reordered"] = model("visit * arm + age").fit(X, y)
    table = compare_models(fits)
    assert table.loc[STRUCTURES, "n_parameters"].tolist() == [10, 2, 2, 5, 4]
    close(table.loc["reordered", "aic"], FITTED.aic_)
    others = ["arm * visit", "I(age / 10) + arm * visit", "I(age**2) + arm * visit"]
    for other in (*map(model, others), model(method="ml")):
        with pytest.raises(ValueError, match=r"REML.*method='ml'"):
            compare_models({"a": FITTED, "b": other.fit(X, y)})
    seen = y.notna()
    fits = {formula: model(formula, method="ml").fit(X, y) for formula in others}
    fits["independent"] = MultivariateLinearRegression(formula="arm").fit(X[seen], y[seen])
    table = compare_models(fits)
    assert table.index[-1] == "independent"
    close(table["bic"] - table["aic"], table["n_parameters"] * (np.log(60) - 2))


APART = y.mask(np.where(X["patient"] < 30, X["visit"] == "V01", X["visit"] == "V04"))
REFUSED = {
    "subject 0 has more than one row for the occasion 'V01'": (
        X.assign(visit=X["visit"].mask(X.index == 1, "V01")),
        y.fillna(0),
    ),
    "'patient' has a missing value.*needs a subject": (X.assign(patient=X["patient"][1:]), y),
    "'visit' has a missing value": (X.assign(visit=X["visit"][1:]), y),
    "'V01' and 'V04' are never observed together.*'ar1'": (X, APART),
    "No subject in 'patient' has two": (X.assign(patient=X.index), y),
    "did not converge.*simpler covariance: 'heterogeneous_ar1'": (X[:20], y[:20].fillna(1)),
    "did not converge.*change from baseline": (X, y - y[::4].repeat(4).to_numpy()),
    "takes one target.*melt": (X, pd.DataFrame({"a": y, "b": y})),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(ValueError, match=message):
        model("arm * visit").fit(*REFUSED[message])


def test_the_remedies_work():
    assert model(covariance="ar1").fit(X, APART).correlation_[0, 3] > 0
    assert model("arm * visit", covariance="ar1").fit(X[:20], y[:20].fillna(1)).n_subjects_ == 5
    later = X["visit"] != "V01"
    assert model().fit(X[later], (y - y[::4].repeat(4).to_numpy())[later]).n_iter_ < 20


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"method": "ml", "df_method": "kenward_roger"}, "derived for REML"),
        ({"occasion_column": None}, "needs occasion_column"),
        ({"occasion_column": "patient"}, "two different columns"),
        ({"subject_column": "id"}, "subject_column names the column 'id'"),
        ({"covariance": "us"}, "covariance must be one of"),
        ({"occasion_column": "time"}, "limit is 200"),
    ],
)
def test_refused_parameters(parameters, message):
    with pytest.raises(ValueError, match=message):
        model(**parameters).fit(X.assign(time=X.index), y.fillna(0))


def test_the_order_of_occasions():
    expected = model(covariance="ar1").fit(X, y).log_likelihood_
    text = X.assign(visit=np.tile(labels := ["V1", "V2", "V10", "V11"], 60))
    close(model(covariance="ar1").fit(text, y).log_likelihood_, expected)
    assert model().fit(text, y).occasions_.tolist() == labels
    words = X.assign(visit=np.tile(["pre", "mid", "post", "late"], 60))
    close(model().fit(words, y).log_likelihood_, FITTED.log_likelihood_)
    for covariance in ("toeplitz", "heterogeneous_ar1"):
        with pytest.raises(ValueError, match=r"order of 'visit'.*Categorical"):
            model(covariance=covariance).fit(words, y)
    weeks = model("arm * C(visit)", covariance="ar1").fit(X.assign(visit=[1, 2, 4, 8] * 60), y)
    assert "equally spaced" in " ".join(str(weeks.summary()).split())


def test_checks_take_the_residuals_normalised_within_subjects():
    rows, scores = trial(np.random.default_rng(1), 400)
    scores *= np.tile([1, 1, 3, 10], 400)
    fitted, seen = model().fit(rows, scores), scores.notna()
    residuals = (scores - fitted.predict(rows)).to_numpy().reshape(400, 4)
    white = np.linalg.solve(np.linalg.cholesky(fitted.covariance_), np.nan_to_num(residuals).T).T
    white = white.ravel()[seen]  # dropout is monotone, so the factors are nested

    drawn = plot_residuals(fitted, rows, scores)[-1].collections[0].get_offsets()
    close(drawn[:, 1], np.sort(white**2))
    shuffled = rows[seen].sample(frac=1, random_state=0)
    tests = mardia_test(fitted, shuffled, scores[shuffled.index])
    close(tests["estimate"], [stats.skew(white) ** 2, stats.kurtosis(white, fisher=False)])
    assert box_m_test(fitted, rows[seen], scores[seen], by="visit").p_value > 0.5
    labels = plot_correlation(fitted).get_yticklabels()
    assert [label.get_text() for label in labels] == ["V01", "V02", "V03", "V04"]
