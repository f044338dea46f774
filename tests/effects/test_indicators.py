"""The effect of a numeric column of 0 and 1 is the change from 0 to 1."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skmv
from skmv.effects import marginal_effects
from tests.support import close

RNG = np.random.default_rng(0)
X = pd.DataFrame({"t": (RNG.random(300) < 0.2).astype(int), "x": RNG.normal(size=300)})
Y = 1.5 * X["t"] - 1.5 + 0.3 * X["x"] + RNG.normal(size=300)
CURVED = "np.exp(2 * t) * x"


def probit(**parameters):
    return skmv.MultivariateProbitClassifier(method="pairwise", **parameters)


def change(model, rows, convert=lambda rows: rows):
    predict = getattr(model, "predict_proba", model.predict)
    difference = predict(convert(rows.assign(t=1))) - predict(convert(rows.assign(t=0)))
    return difference.reshape(len(rows), -1)[:, -1].mean()


def effect(model, rows, feature="t"):
    return marginal_effects(model, rows, feature).table()["estimate"].iloc[-1]


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (probit(), Y > 0),
        (probit(formula="center(t) * x"), Y > 0),
        (GridSearchCV(make_pipeline(probit()), {}, cv=2), Y > 0),
        (skmv.MultivariateOrdinalClassifier(method="pairwise"), np.digitize(Y, [-1, 0])),
        (skmv.MultivariateLinearRegression(formula=CURVED), Y),
        (skmv.SURRegressor([CURVED]), Y),
    ],
)
def test_it_is_the_change_in_any_subset(model, y):
    model.fit(X, y)
    for rows in (X, X[X["t"] == 1], X[X["t"] == 0], X[:1]):
        close(effect(model, rows), change(model, rows), 1e-6)
    assert marginal_effects(model, X).table().index.unique("feature").tolist() == ["t", "x"]


@pytest.mark.filterwarnings("ignore:The pipeline changes")
@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame,
        lambda rows: rows.astype({"t": bool}).to_numpy(dtype=float),
        lambda rows: pl.DataFrame(rows.to_dict("list")),
        lambda rows: sparse.csr_array(rows.to_numpy()),
    ],
)
def test_any_container_and_a_scaler(convert, scaled):
    steps = [StandardScaler(with_mean=False)] * scaled
    model = make_pipeline(*steps, probit()).fit(convert(X), Y > 0)
    for rows in (X, X[X["t"] == 1]):
        close(effect(model, convert(rows), 0), change(model, rows, convert), 1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_missing_values_do_not_hide_it():
    rows = X.assign(t=X["t"].mask(np.arange(300) % 7 == 0))
    model = make_pipeline(SimpleImputer(), StandardScaler(), probit()).fit(rows, Y > 0)
    close(effect(model, rows, 0), change(model, rows), 1e-6)
    imputer = skmv.BayesianMVNImputer(n_draws=20, n_chains=2)
    linear = skmv.MultivariateLinearRegression(formula=CURVED)
    model = skmv.MultipleImputationRegressor(linear, imputer=imputer, n_imputations=2)
    model.set_params(random_state=0).fit(rows, Y)
    for own in (rows, rows[rows["t"] == 1]):
        close(effect(model, own), change(model, own), 1e-6)


def test_a_third_value_in_any_training_row_makes_it_a_slope():
    model, rows = skmv.MultivariateLinearRegression(formula="I(t**3)"), X.astype(float)
    rows.loc[299, "t"] = 0.5
    for train in (rows, rows[::-1], rows.assign(t=np.where(rows.index < 50, 2 * X["t"], X["t"]))):
        model.fit(train, Y.loc[train.index])
        close(effect(model, X), 3 * model.coef_[0] * X["t"].mean(), 1e-6)


def test_batches_are_judged_together():
    model = skmv.MultivariateLinearRegression(formula="I(t**3)")
    for value in (0, 1):
        model.partial_fit(X[X["t"] == value], Y[X["t"] == value])
    close(effect(model, X[:1]), model.coef_[0])
    model.partial_fit(X[:1].assign(t=2), Y[:1])
    close(effect(model, X), 3 * model.coef_[0] * X["t"].mean(), 1e-6)


def test_a_fit_without_the_record_is_judged_by_x():
    model = probit().fit(X, Y > 0)
    del vars(model._fit.schema.design)["two_values"]
    close(effect(model, X), change(model, X), 1e-6)
    with pytest.warns(UserWarning, match="pass rows with both values"):
        effect(model, X.assign(t=1))
