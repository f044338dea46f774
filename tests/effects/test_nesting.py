"""Means of factors that have others nested in them, and of steps and factors with awkward names."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import special

import skmv
from skmv.effects import marginal_effects, marginal_means
from tests.support import close

RNG = np.random.default_rng(0)
FIELDS = pd.DataFrame(
    [
        (region, f"{region}{farm}", f"{region}{farm}{field}", f"f{farm}")
        for region, farms in {"east": [1, 2], "north": [3], "west": [2, 1, 2]}.items()
        for farm, n_fields in enumerate(farms)
        for field in range(n_fields)
    ],
    columns=["region", "farm", "field", "number"],
)
X = FIELDS.loc[FIELDS.index.repeat(RNG.integers(12, 24, len(FIELDS)))].reset_index(drop=True)
X = X.assign(arm=np.where(X.index % 2, "a", "b"), age=RNG.uniform(20, 80, len(X)))
y = pd.Series(X["field"].factorize()[0] / 9 + RNG.normal(size=len(X)), name="y")


def fit(formula, X=X, y=y):
    return skmv.MultivariateLinearRegression(formula=formula).fit(X, y)


def nested_means(values, *factors):
    means = values.groupby([X[name] for name in factors]).mean()
    for depth in range(len(factors) - 1, 0, -1):
        means = means.groupby(list(factors[:depth])).mean()
    return means


@pytest.mark.parametrize(
    ("formula", "inner"),
    [
        ("region / farm", ["farm"]),
        ("farm + region", ["farm"]),
        ("0 + region:farm", ["farm"]),
        ("region / number", ["number"]),
        ("region / farm / field", ["farm", "field"]),
        ("region / number + field", ["farm", "field"]),
        ("field + farm + region", ["farm", "field"]),
    ],
)
def test_each_nest_is_averaged_over_its_own_levels(formula, inner):
    model = fit(formula)
    table = marginal_means(model, X, "region").table()
    close(table["estimate"], nested_means(y, "region", *inner))
    assert table["std_error"].notna().all()
    close(marginal_means(model, X, []).table()["estimate"], [table["estimate"].mean()])


def test_errors_contrasts_and_the_inner_factor():
    model = fit("region / farm")
    sizes = X.groupby(["region", "farm"]).size()
    variances = (1 / sizes).groupby("region").sum() / sizes.groupby("region").size() ** 2
    means = marginal_means(model, X, "region")
    close(means.table()["std_error"] ** 2, model.covariance_.item() * variances)
    assert means.contrast("region").test().df == 2
    both = marginal_means(model, X, ["region", "farm"])
    assert both.table().loc["y"].index.tolist() == sizes.index.tolist()
    assert both.contrast("farm").test().df == 3
    close(marginal_means(model, X, "farm").table()["estimate"], y.groupby(X["farm"]).mean())
    one = marginal_means(model, X, "farm", at={"region": "east"}).table()
    assert one.loc["y"].index.tolist() == ["east0", "east1"]


def test_a_crossed_factor_and_an_outer_indicator():
    table = marginal_means(fit("arm * (region / farm)"), X, ["region", "arm"]).table()
    cells = y.groupby([X["region"], X["arm"], X["farm"]]).mean()
    close(table["estimate"], cells.groupby(["region", "arm"]).mean())
    data = X.assign(west=1.0 * (X["region"] == "west"))
    table = marginal_means(fit("west + farm", data), data, "west").table()
    close(table["estimate"], y.groupby([data["west"], X["farm"]]).mean().groupby("west").mean())


def test_probabilities_are_averaged_within_nests():
    model = skmv.MultivariateProbitClassifier(formula="region / farm", method="pairwise")
    model.fit(X, (y > 0.5).astype(int))
    probabilities = pd.Series(special.ndtr(model.decision_function(X)))
    table = marginal_means(model, X, "region").table()
    close(table["estimate"], nested_means(probabilities, "region", "farm"))


def test_what_is_not_nesting_stays_as_it_was():
    assert marginal_means(fit("region * number"), X, "region").table()["estimate"].isna().sum() == 2
    data = X.assign(copy=X["age"], code=X["region"].str.upper())
    assert marginal_means(fit("region + code", data), data, "region").table().isna().all(axis=None)
    model = fit("arm + region + age + copy", data)
    few = data[(data["arm"] == "a") == (data["region"] == "east")]
    at = {"age": 50, "copy": 50}
    close(*(marginal_means(model, rows, "arm", at=at).table() for rows in (few, data)))


@pytest.mark.parametrize("step", ["np.where(age > 50, 1, 0)", "I((age > 50) * 1.0)"])
def test_the_effect_of_a_step_is_its_height(step):
    table = marginal_effects(fit(f"arm + {step}"), X, "age").table()
    close(table, marginal_effects(fit("arm + I(age > 50)"), X, "age").table())
    assert table.index.tolist() == [("y", f"{step}[T.1]")]


@pytest.mark.parametrize(
    "formula",
    [
        "age + np.where(age > 50, 1, 0)",
        "np.where(age > 50, age, 0)",
        "np.floor(age / 10)",
        "np.round(1000 * age)",
        "np.where((age > 50) & (arm == 'a'), 1, 0)",
    ],
)
def test_a_slope_that_would_miss_a_jump_is_refused(formula):
    with pytest.raises(ValueError, match=r"jumps.*marginal_means"):
        marginal_effects(fit(formula), X, "age")


def test_a_hinge_has_a_slope():
    model = fit("np.maximum(age - 50, 0)")
    close(
        marginal_effects(model, X).table()["estimate"], model.coef_ * (X["age"] > 50).mean(), 1e-6
    )


def test_a_factor_named_target():
    data, Y = X.rename(columns={"arm": "target"}), pd.DataFrame({"u": y, "v": y**2})
    means = marginal_means(fit("target", data), data, "target")
    close(means.contrast("target").table()["estimate"], np.diff(y.groupby(X["arm"]).mean()))
    means = marginal_means(fit("target", data, Y), data, "target")
    with pytest.raises(ValueError, match=r"'target \(factor\)'.*'target \(y\)'"):
        means.contrast("target")
    assert means.contrast("target (factor)").table().index[0] == ("u", "b - a")
    assert means.contrast("target (y)").table().index[0] == ("v - u", "a")


def test_a_factor_named_category():
    data = X.rename(columns={"arm": "category"})
    model = skmv.MultivariateOrdinalClassifier(formula="category", method="pairwise")
    means = marginal_means(model.fit(data, np.digitize(y, [0, 1])), data, "category")
    with pytest.raises(ValueError, match=r"'category \(factor\)'"):
        means.contrast("category")
    assert means.contrast("category (factor)").test().df == 1


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_large_grid_does_not_hold_every_draw():
    model = skmv.BayesianSURRegressor(["age"], n_draws=1000, n_warmup=20, random_state=0)
    model.fit(X, y.to_frame())
    ages = np.linspace(20, 80, 2000)
    draws = (
        model.posterior_["intercept"].reshape(-1, 1)
        + model.posterior_["coef"].reshape(-1, 1) * ages
    )
    tracemalloc.start()
    table = marginal_means(model, X, "age", at={"age": ages}).table()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < draws.nbytes
    close(table[["lower", "upper"]].T, np.quantile(draws, [0.025, 0.975], axis=0))
