"""What ``method="auto"`` chooses, and the errors of ``cov_type="auto"``."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import special
from statsmodels.tools.numdiff import approx_hess

from skmv import BayesianSURRegressor, MultivariateLinearRegression, SURRegressor, distributed
from skmv.sur._small_sample import _middle
from tests.support import close, survey

X, Y = survey()


def errors(rng, n, p):
    return (rng.normal(size=(n, p)) + rng.normal(size=(n, 1))) / np.sqrt(2)


def schooling(n=400):
    rng = np.random.default_rng(0)
    data, e = pd.DataFrame(rng.normal(size=(n, 2)), columns=["z", "x"]), errors(rng, n, 2)
    data["school"] = 5 + 0.5 * data["z"] + e[:, 0]
    return data.assign(wage=data["school"] + data["x"] + e[:, 1])


def test_missing_values_that_depend_on_another_target_do_no_harm():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(5000, 1))
    y = x + errors(rng, 5000, 2)
    assert SURRegressor().fit(x, y).method_ == "fgls"
    y[rng.random(5000) < special.expit(2 * y[:, 0]), 1] = np.nan
    model = SURRegressor().fit(x, y)
    table = model.coef_table().loc["y1"]
    assert model.method_ == "ml"
    assert (abs(table["estimate"] - [0, 1]) < 3 * table["std_error"]).all()


@pytest.mark.parametrize("method", ["fgls", "ml"])
def test_equal_equations_give_the_linear_models_intervals_and_regions(method):
    system, linear = SURRegressor(method=method).fit(X, Y), MultivariateLinearRegression().fit(X, Y)
    close(system.coef_table(), linear.coef_table())
    close(system.predict_interval(X), linear.predict_interval(X))
    ours, exact = system.predict_region(X), linear.predict_region(X)
    close(ours.shape * ours.radius**2, exact.shape * exact.radius**2)


def test_kenward_and_rogers_bracket_against_its_definition():
    rng, owner = np.random.default_rng(0), np.array([0, 0, 1, 2, 2, 2])
    U, whitener = rng.normal(size=(15, 6)), rng.normal(size=(3, 3))
    a = whitener[:, None, owner] * U
    C = np.einsum("ina,jnb->ijab", a, a)
    phi = np.linalg.inv(np.trace(C))
    expected = 4 * np.trace(C) - (C @ phi @ (C + C.swapaxes(0, 1))).sum(axis=(0, 1))
    close(_middle(U.T @ U, owner, whitener.T @ whitener, phi), expected)


def test_a_single_restriction_is_the_tables_t_test():
    for y in (Y, Y.mask(np.random.default_rng(0).random(Y.shape) < 0.2)):
        model = SURRegressor(["a + x", "z * b", "x"]).fit(X, y)
        test = model.wald_test([({("v", "z"): 1}, 0.0)])
        close(test.p_value, model.coef_table().loc[("v", "z"), "p_value"])


@pytest.mark.parametrize(("method", "n", "p"), [("auto", 20, 10), ("ml", 25, 5)])
def test_few_rows(method, n, p):
    rng, found = np.random.default_rng(0), []
    model = SURRegressor([[j, j + p] for j in range(p)], method=method)
    for _ in range(100):
        x, y = rng.normal(size=(n + 50, 2 * p)), errors(rng, n + 50, p)
        table = model.fit(x[:n], y[:n]).coef_table()
        test = model.wald_test([({(f"y{j}", f"x{j}"): 1}, 0.0) for j in range(p)])
        inside = model.predict_region(x[n:]).contains(y[n:])
        found.append([(table["p_value"] > 0.05).mean(), inside.mean(), test.p_value > 0.05])
    assert (np.mean(found, axis=0) > [0.92, 0.9, 0.87]).all()


@pytest.mark.parametrize("term", ["school", "I(school / 12)", "np.log(school)"])
def test_a_recursive_system_has_the_whole_observed_information(term):
    data = schooling()
    y = data[["wage", "school"]]
    model = SURRegressor({"wage": f"{term} + x", "school": "z + x"}, cov_type="classical")
    table = model.fit(data, y).coef_table()
    assert model.method_ == "ml"
    regressor = eval(term, {"np": np, "I": np.asarray}, data)
    ones = np.ones(len(data))
    first, second = np.c_[ones, regressor, data["x"]], np.c_[ones, data[["z", "x"]]]

    def profile_deviance(coef):
        E = y.to_numpy() - np.c_[first @ coef[:3], second @ coef[3:]]
        return len(E) / 2 * np.linalg.slogdet(E.T @ E)[1]

    hessian = approx_hess(table["estimate"].to_numpy(), profile_deviance)
    close(table["std_error"], np.sqrt(np.diagonal(np.linalg.inv(hessian))), 1e-3)


def test_a_recursive_systems_robust_errors_and_those_on_dask():
    data = schooling(4000)
    y, model = data[["wage", "school"]], SURRegressor(["school + x", "z + x"])
    table = model.fit(data, y).coef_table()
    parts = dd.from_pandas(data, 3)
    close(distributed.fit(model, parts, parts[["wage", "school"]]).coef_table(), table, 1e-6)
    robust = model.set_params(cov_type="HC0").fit(data, y).coef_table()
    close(robust["std_error"], table["std_error"], 0.05)
    with pytest.warns(UserWarning, match="two steps are biased"):
        model.set_params(method="fgls").fit(data, y)


def test_systems_that_the_data_cannot_identify_are_refused():
    data = schooling()
    y = data[["wage", "school"]]
    with pytest.raises(ValueError, match="'school' cannot be told from the correlation"):
        SURRegressor(["school + x", "x"]).fit(data, y)
    for estimator in (SURRegressor, BayesianSURRegressor):
        with pytest.raises(ValueError, match="regressors in each other's equations"):
            estimator(["school + x", "wage + z"]).fit(data, y)


def test_too_few_rows_with_every_target_are_sent_to_the_posterior():
    rng = np.random.default_rng(0)
    x, y, refused = rng.normal(size=(30, 3)), errors(rng, 30, 3), []
    for _ in range(8):
        some = np.where(rng.random(y.shape) < 0.5, np.nan, y)
        try:
            SURRegressor([[0], [1], [2]]).fit(x, some)
        except ValueError as error:
            refused.append((some, str(error)))
    assert refused
    assert all("BayesianSURRegressor" in message for _, message in refused)
    posterior = BayesianSURRegressor([[0], [1], [2]], random_state=0).fit(x, refused[0][0])
    assert posterior.coef_table()["std_error"].max() < 1
