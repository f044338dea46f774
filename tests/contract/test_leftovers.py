"""Columns that should not have been left in X: a target, an id, or a constant with rounding."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skmv
from tests.contract.estimators import SUPERVISED, X, Y, each, output, without
from tests.support import close

OWN = "among its own regressors"
NUMBERS = X[["x", "z"]].join(Y)


@each(SUPERVISED)
def test_a_target_left_in_x_is_refused(case):
    with pytest.raises(ValueError, match=f"'u'.*{OWN}"):
        case.fit(case.X.assign(u=pd.DataFrame(case.y)["u"]))


@each(["linear", "shrinkage", "conformal"])
def test_a_target_is_recognised_by_its_values(case):
    with pytest.raises(ValueError, match=OWN):
        case.fit(NUMBERS.to_numpy(), Y.to_numpy())
    with pytest.raises(ValueError, match=OWN):
        case.fit(NUMBERS, formula="x + scale(u)")
    case.fit(NUMBERS, formula="x + z")
    case.fit(X.assign(u=np.roll(Y["u"], 1)))  # last period's


def test_a_target_with_missing_values_or_in_partitions():
    with pytest.raises(ValueError, match=OWN):
        skmv.SURRegressor(["x + u", "x", "z"]).fit(NUMBERS, Y.assign(u=Y["u"].iloc[9:]))
    data = dd.from_pandas(NUMBERS.assign(v=Y["v"].to_numpy()[::-1]), npartitions=2)
    with pytest.raises(ValueError, match=f"'u', 'w' is {OWN}"):
        skmv.distributed.fit(skmv.MultivariateLinearRegression(), data, Y)


@pytest.mark.parametrize("convert", [pd.DataFrame, np.asarray, pl.from_pandas])
def test_conformal_asks_another_librarys_regressor_whether_it_reads_the_target(convert):
    data = convert(NUMBERS)
    with pytest.raises(ValueError, match=OWN):
        skmv.ConformalRegressor(make_pipeline(StandardScaler(), Ridge())).fit(data, Y)
    with pytest.raises(ValueError, match=OWN):
        skmv.ConformalRegressor(Ridge().fit(data, Y), cv="prefit").fit(data, Y)
    picking = make_column_transformer((StandardScaler(), [0, 1]))
    skmv.ConformalRegressor(make_pipeline(picking, Ridge())).fit(data, Y)


def repeated(case, times):
    rows = np.tile(np.arange(120), times)
    return (part.iloc[rows].reset_index(drop=True) for part in (case.X, case.y))


@each(without(SUPERVISED, "pooled"))
def test_an_id_of_many_rows_is_refused_at_once(case):
    X, y = repeated(case, 5)
    with pytest.raises(ValueError, match=r"'name' has 600 levels.*limit.* 500\. Drop"):
        case.fit(X.assign(name=[f"p{i}" for i in range(600)]), y)


@each(["shrinkage", "ordinal", "mmrm", "hierarchical"])
def test_an_id_of_many_subjects_is_refused_at_once(case):
    X, y = repeated(case, 20)
    with pytest.raises(ValueError, match=r"'name' has 1,200 levels.*limit.* 1,000\. Drop"):
        case.fit(X.assign(name=[f"p{i // 2}" for i in range(2400)]), y)


@each(["mmrm", "hierarchical"])
def test_a_second_label_of_the_groups_is_refused(case):
    groups = np.arange(120) // 3
    with pytest.raises(ValueError, match=r"'name' has 40 levels.*the same groups as 'g'"):
        case.fit(case.X.assign(g=groups, name=[f"p{i}" for i in groups]))


def test_an_id_that_the_formula_names_is_fitted_under_one_warning():
    X = pd.DataFrame({"name": [f"p{i % 501}" for i in range(600)]})
    with pytest.warns(UserWarning, match="as an id has") as caught:
        model = skmv.MultivariateLinearRegression(formula="name").fit(X, np.sin(X.index))
    assert len(caught) == 1
    assert "as an id has" in str(model.summary())


TOTAL = np.random.default_rng(0).dirichlet([1, 1, 1], 120).astype(np.float32).sum(axis=1)


@each(["linear", "sur", "mmrm", "pairwise", "shrinkage", "conformal"])
@pytest.mark.filterwarnings("ignore:The fit cannot estimate")
def test_float32_rounding_is_no_variation(case):
    assert np.ptp(TOTAL) > 0
    models = [case.fit(case.X.assign(total=total)) for total in (TOTAL, 1.0)]
    close(*(output(model, case.X.assign(total=0.99)) for model in models))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("formula", [None, "x0 + scale(x0):x1"])
def test_float32_rounding_in_an_array(dtype, formula):
    values = np.c_[X["x"], TOTAL].astype(dtype)
    model = skmv.MultivariateLinearRegression(formula=formula).fit(values, Y)
    assert len(model.aliased_) == 1
    model.predict(values)  # which would warn of rows that differ from the constant


def test_small_exact_differences_are_kept():
    X = np.c_[1e7 + (Y["u"] > 0)].astype(np.float32)
    assert not skmv.MultivariateLinearRegression().fit(X, Y).aliased_


@each(["shrinkage", "hierarchical"])
def test_many_small_levels_are_named_before_the_work(case):
    X, y = repeated(case, 10)
    with pytest.raises(UserWarning, match=r"'name' has 600 levels.*will be slow"):
        case.fit(X.assign(name=[f"p{i // 2}" for i in range(1200)]), y)
