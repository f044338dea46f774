"""With groups, the regions hold their level for new groups."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    PredefinedSplit,
    cross_val_predict,
)
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmv import ConformalRegressor, MultivariateLinearRegression, ShrinkageRegressor
from skmv._base._calibration import Calibration
from skmv.diagnostics import mardia_test
from tests.support import close


def draw(rng, n_groups, size, p=2):
    g = np.repeat(np.arange(n_groups), size)
    x = rng.normal(size=(n_groups, 8))[g] + 0.1 * rng.normal(size=(len(g), 8))
    y = x[:, :1] + rng.normal(size=(n_groups, p))[g] + 0.3 * rng.normal(size=(len(g), p))
    frame = pd.DataFrame(x).add_prefix("x")
    frame.insert(1, "site", [f"s{label:03}" for label in g])
    return frame, y


X, Y = draw(np.random.default_rng(0), 30, 4)
PLAIN, SITES = X.drop(columns="site"), X["site"]
NUMBERED = X.assign(site=np.arange(120) // 4)
MODELS = [ShrinkageRegressor(cv=3), ConformalRegressor(KNeighborsRegressor(), cv=3)]


def bounds(model, X):
    return model.predict_interval(X, 0.9, simultaneous=True)


def grouped(model, column="site"):
    return clone(model).set_params(group_column=column)


@pytest.mark.parametrize("model", [*MODELS, ConformalRegressor(cv=3, adaptive=True)])
def test_the_column_stands_for_groups_and_is_no_regressor(model):
    expected = bounds(clone(model).fit(PLAIN, Y, groups=SITES), PLAIN)
    search = GridSearchCV(make_pipeline(grouped(model)), {}, cv=GroupKFold(2))
    inside = search.fit(X, Y, groups=SITES).best_estimator_[-1]
    for rows in (X, PLAIN, X.assign(site=None)):
        close(bounds(inside, rows), expected)
    for rows in (NUMBERED.to_numpy(), pl.DataFrame(X.to_dict("list"))):
        close(bounds(grouped(model, 1).fit(rows, Y), rows), expected)
    mardia_test(inside, X, Y)


@pytest.mark.parametrize("model", MODELS)
def test_cross_val_predict(model):
    folds = list(GroupKFold(2).split(X, Y, SITES))
    train, test = folds[0]
    direct = clone(model).fit(PLAIN.iloc[train], Y[train], groups=SITES.iloc[train])
    close(cross_val_predict(grouped(model), X, Y, cv=folds)[test], direct.predict(PLAIN.iloc[test]))


@pytest.mark.parametrize("model", MODELS)
def test_regions_cover_new_groups(model):
    covered, rng = [], np.random.default_rng(0)
    for _ in range(25):
        fitted, (new_X, new_y) = grouped(model).fit(*draw(rng, 20, 6)), draw(rng, 200, 1)
        covered.append(fitted.predict_region(new_X, 0.9).contains(new_y).mean())
    close(np.mean(covered), 0.9, atol=3 * np.sqrt(0.9 * 0.1 / 20 / 25))


def test_copies_of_a_row_count_once():
    errors, sizes = np.random.default_rng(0).normal(size=(15, 3)), np.arange(15) % 4 * 3 + 1
    groups = np.repeat(np.arange(15), sizes)
    once = Calibration.out_of_fold(errors, errors)
    copied = Calibration.out_of_fold(errors[groups], errors, groups)
    for level in (0.45, 0.7, 0.9):
        close(copied.half_widths(level, False), once.half_widths(level, False))
    with pytest.raises(ValueError, match=r"count as 15\. Fit on more groups.* 0\.937"):
        copied.radius(0.95)


def test_a_prefit_model_is_calibrated_by_group():
    inner, covered, rng = Ridge().fit(PLAIN, Y[:, [0, 1] * 4]), [], np.random.default_rng(0)
    model = ConformalRegressor(inner, cv="prefit", group_column="site")
    for _ in range(60):
        new_X, new_y = draw(rng, 100, 1, 8)
        region = model.fit(*draw(rng, 20, 10, 8)).predict_region(new_X, 0.8)
        covered.append(region.contains(new_y).mean())
    # Ten groups are ranked, and a rank among them can add 1/11 to the level.
    assert 0.8 - np.sqrt(0.8 * 0.2 / 10 / 60) < np.mean(covered) < 0.8 + 1 / 11
    model.set_params(adaptive=True).fit(*draw(rng, 20, 10, 8)).predict_region(new_X, 0.8)


@pytest.mark.parametrize(
    "inner",
    [
        MultivariateLinearRegression(formula="."),
        MultivariateLinearRegression(formula=". - site"),
        MultivariateLinearRegression(cluster_column="site", cov_type="CR1"),
        make_pipeline(
            make_column_transformer(("drop", ["site"]), remainder="passthrough"), Ridge(0)
        ),
        make_pipeline(StandardScaler(), Ridge(0)),
    ],
)
def test_the_estimator_sees_the_column_only_if_it_names_it(inner):
    expected = ConformalRegressor(cv=2).fit(PLAIN, Y, SITES)
    model = ConformalRegressor(inner, cv=2, group_column="site").fit(X, Y)
    close(bounds(model, X), bounds(expected, PLAIN), 1e-6)


def test_a_formula_may_name_the_column():
    model = ShrinkageRegressor(formula="x0 + site", group_column="site", cv=2).fit(NUMBERED, Y)
    assert model.design_names_ == ["x0", "site"]
    inner = MultivariateLinearRegression(formula="x0 + site")
    model = ConformalRegressor(inner, group_column="site").fit(NUMBERED, Y)
    assert model.estimator_.design_names_ == ["x0", "site"]


def test_an_arrays_columns_keep_their_names():
    rows, inner = NUMBERED.to_numpy(), MultivariateLinearRegression(formula="x0 + x2")
    model = ConformalRegressor(inner, group_column=1).fit(rows, Y)
    close(model.predict(rows), inner.fit(rows, Y).predict(rows))
    for columns in ([0, 2], slice(2, 4)):
        steps = make_pipeline(make_column_transformer((StandardScaler(), columns)), Ridge())
        with pytest.raises(ValueError, match="by their labels"):
            ConformalRegressor(steps, group_column=1).fit(rows, Y)


def test_a_wrapper_takes_the_column_of_the_model_inside():
    model = ConformalRegressor(grouped(MODELS[0]), cv=2)
    close(bounds(grouped(model).fit(X, Y), X), bounds(model.fit(X, Y), X))


@pytest.mark.parametrize("model", MODELS)
def test_no_folds_divide_a_group(model):
    def fit(groups=None, X=X, **parameters):
        return grouped(model).set_params(**parameters).fit(X, Y, groups=groups)

    thirds = np.arange(120) // 40
    close(bounds(fit(cv=KFold(3)), X), bounds(fit(cv=PredefinedSplit(thirds)), X))
    pairs = np.arange(120) // 8
    close(bounds(fit(pairs), X), bounds(fit(X=X.assign(site=pairs)), X))
    with pytest.raises(ValueError, match="such as GroupKFold"):
        fit(cv=PredefinedSplit(np.arange(120) % 3))
    with pytest.raises(ValueError, match="cross one another"):
        fit(np.arange(120) % 3)
    with pytest.raises(ValueError, match="needs a group"):
        fit(X=X.assign(site=SITES.mask(thirds == 0)))
    with pytest.raises(ValueError, match="in one group"):
        fit(X=X.assign(site=1))
    with pytest.raises(ValueError, match="name them as group_column"):
        fit(X=PLAIN, cv=GroupKFold(3), group_column=None)


@pytest.mark.parametrize("estimator", [ShrinkageRegressor, ConformalRegressor])
def test_cv_may_be_any_iterable_of_splits(estimator):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(60, 2)), rng.normal(size=60)
    splits = list(KFold(3).split(X))
    expected = estimator(cv=splits).fit(X, y).predict_interval(X)
    masks = [[np.isin(range(60), rows) for rows in split] for split in splits]
    for cv in (np.array(masks), dict(enumerate(splits)).values(), iter(splits)):
        model = estimator(cv=cv).fit(X, y)
        np.testing.assert_array_equal(model.predict_interval(X), expected)
    with pytest.raises(ValueError, match="A generator serves one fit only"):
        model.fit(X, y)
