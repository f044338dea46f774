"""Agreement with R, and with figures that others have published."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import linalg

from skmv import MultivariateLinearRegression, compare_models
from tests.support import close, load_data, load_expected

CASES = [
    "plastic",
    "plastic_rate",
    "mariokart",
    "rohwer",
    "caschools_weighted",
    "obrienkaiser",
    "longley",
]


def prepare(name):
    ref = load_expected(f"linear_{name}")
    data = load_data(ref["data"])
    weights = data[ref["weights"]] if ref["weights"] else None

    def fit(formula=ref["rhs"], **parameters):
        model = MultivariateLinearRegression(formula=formula, **parameters)
        return model.fit(data, data[ref["targets"]], weights)

    return SimpleNamespace(ref=ref, data=data, weights=weights, fit=fit, model=fit())


def cases_with(has):
    return [name for name in CASES if has(load_expected(f"linear_{name}"))]


def same_tests(table, expected, rtol=1e-8):
    assert list(table.index) == ["wilks", "pillai", "hotelling_lawley", "roy"]
    for test, row in table.iterrows():
        wanted = [expected[test][key] for key in ("value", "F", "num_df", "den_df")]
        close(row.iloc[:4], wanted, rtol)
        close(row["p_value"], expected[test]["p_value"], rtol, atol=0)


@pytest.mark.parametrize("name", CASES)
def test_coefficients_and_fit(name):
    case = prepare(name)
    ref, model = case.ref, case.model
    assert ["Intercept", *model.design_names_] == ref["coef_names"]
    assert model.target_names_ == ref["targets"]
    assert model.n_samples_ == ref["n_obs"]
    assert (model.rank_, model.df_resid_) == (ref["rank"], ref["df_resid"])
    close(np.vstack([model.intercept_, model.coef_.T]), ref["coef"])
    table = model.coef_table()
    for column, key in {"estimate": "coef", "std_error": "std_err", "p_value": "p_value"}.items():
        close(table[column], np.transpose(ref[key]).ravel())
    close(np.sqrt(np.diag(model.coef_covariance())), table["std_error"])
    close(model.predict(case.data.head()), ref["fitted_head"])
    close(model.covariance_, ref["resid_cov"])
    close(model.r_squared_, ref["r_squared"])
    for key in ("log_likelihood", "aic", "bic"):
        close(getattr(model, f"{key}_"), ref[key])
    assert ref["n_params"] in (None, model.n_parameters_)


@pytest.mark.parametrize("cov_type", ["HC0", "HC3"])
@pytest.mark.parametrize("name", CASES)
def test_robust_errors(name, cov_type):
    case = prepare(name)
    model = case.fit(cov_type=cov_type)
    expected = np.transpose(case.ref[f"std_err_{cov_type.lower()}"]).ravel()
    close(model.coef_table()["std_error"], expected)
    close(np.sqrt(np.diag(model.coef_covariance())), expected)


@pytest.mark.parametrize("ss_type", [1, 2, 3])
@pytest.mark.parametrize("name", cases_with(lambda ref: ref["manova"]["type1"]))
def test_manova(name, ss_type):
    case = prepare(name)
    expected = case.ref["manova"][f"type{ss_type}"]
    table = case.model.manova(ss_type)
    assert list(table.index.unique("term")) == [row["term"] for row in expected]
    for row in expected:
        same_tests(table.loc[row["term"]], row, 1e-6 if row["term"] == "Intercept" else 1e-8)
        H, E = case.model.hypothesis_matrices(row["term"], ss_type)
        close(linalg.eigvalsh(H, E)[-1], row["roy"]["value"], 1e-6)


@pytest.mark.parametrize("name", cases_with(lambda ref: ref["nested"]))
def test_nested_models(name):
    case = prepare(name)
    nested = case.ref["nested"]
    same_tests(case.model.compare(case.fit(nested["reduced_rhs"])), nested)


def test_general_hypotheses_with_more_targets_than_degrees_of_freedom():
    case = prepare("obrienkaiser")
    assert len(case.ref["hypotheses"]) == 5
    for h in case.ref["hypotheses"]:
        same_tests(case.model.linear_hypothesis(h["L"], h["M"], h["C"]), h)
    with pytest.raises(ValueError, match=r"pre_1.*10 degrees of freedom for 15"):
        case.model.manova()


@pytest.mark.parametrize("name", CASES)
def test_influence(name):
    case = prepare(name)
    expected = case.ref["influence"]
    close(case.model.leverage_, expected["leverage"])
    close(case.model.cooks_distance_, expected["cooks_distance"])
    if expected["cooks_distance"] is not None:
        table = case.model.influence()
        for column in table.columns[:4]:
            close(table[column], expected[column])


@pytest.mark.parametrize("kind", ["confidence", "prediction"])
@pytest.mark.parametrize("name", CASES)
def test_intervals(name, kind):
    case = prepare(name)
    expected = case.ref["intervals"]
    rows = case.data.iloc[expected["rows"]]
    weights = None if case.weights is None else case.weights.iloc[expected["rows"]]
    bounds = case.model.predict_interval(rows, expected["level"], kind=kind, sample_weight=weights)
    close(case.model.predict(rows), expected["fit"])
    close(bounds, [expected[f"{kind}_lower"], expected[f"{kind}_upper"]])


def test_model_table():
    case = prepare("plastic")
    expected = {row["rhs"]: row for row in case.ref["model_table"]}
    table = compare_models({rhs: case.fit(rhs) for rhs in expected})
    assert list(table.index) == sorted(expected, key=lambda rhs: expected[rhs]["aic"])
    for rhs, row in expected.items():
        close(
            table.loc[rhs].iloc[:4], [row[k] for k in ("log_likelihood", "n_params", "aic", "bic")]
        )
    close(table["delta_aic"], table["aic"] - 137.9592, atol=5e-5)
    close(table["weight"] / table["weight"].iloc[0], np.exp(-table["delta_aic"] / 2))
    close(table["weight"].sum(), 1)
    close(table.loc[list(expected), "aic"], case.ref["published"]["model_table_aic"], 0, 5e-5)


def test_published_plastic_film():
    case = prepare("plastic")
    published, table = case.ref["published"], case.model.manova(1)
    close(case.model.log_likelihood_, published["log_likelihood"], 0, 5e-6)
    close(table.xs("wilks", level="test")["statistic"], published["type1_wilks"], 0, 5e-4)
    close(table.xs("roy", level="test")["statistic"], published["type1_roy"], 0, 5e-4)
    close(table.xs("wilks", level="test")["f_value"], published["type1_F"], 0, 5e-4)
    nested = case.model.compare(case.fit("rate"))
    close(nested.loc["wilks", "f_value"], published["nested_wilks_F"], 0, 5e-4)
    close(nested.loc["roy", "f_value"], published["nested_roy_F"], 0, 5e-4)
    trace, largest = nested.loc[["hotelling_lawley", "roy"], "statistic"]
    close([largest, trace - largest], published["nested_eigenvalues"], 0, 5e-7)


def test_published_forecasts():
    case = prepare("plastic_rate")
    published, model = case.ref["published"], case.model
    low, high = (case.data[case.data["rate"] == level].head(1) for level in ("Low", "High"))
    close(model.predict(low)[0], published["mean_low"], 0, 5e-3)
    close(model.predict(high)[0], published["mean_high"], 0, 5e-3)
    estimation = model.predict_covariance(high, kind="confidence")[0]
    close(np.diag(estimation), published["estimation_variance_high"], 0, 5e-10)
    close(np.diag(model.predict_covariance(high)[0]), published["forecast_variance_high"], 0, 5e-9)


@pytest.mark.parametrize("batches", [1, 4, 16])
def test_longley_keeps_ten_digits(batches):
    case = prepare("longley")
    model = MultivariateLinearRegression(formula=case.ref["rhs"])
    for rows in np.array_split(np.arange(16), batches):
        model.partial_fit(case.data.iloc[rows], case.data["TOTEMP"].iloc[rows])
    certified, table = case.ref["published"], model.coef_table()
    close(table["estimate"], certified["coef"], 1e-10, 0)
    close(table["std_error"], certified["std_err"], 1e-10, 0)
    close(model.covariance_, certified["resid_variance"], 1e-10, 0)
    close(model.r_squared_, certified["r_squared"], 1e-10, 0)
