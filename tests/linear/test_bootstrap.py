import numpy as np
import pandas as pd
import pytest

from skmv import MultivariateLinearRegression as Model
from tests.support import close, load_data, survey


@pytest.mark.parametrize("formula", ["a + x + z", "0 + x + z + I(2 * z)"])
@pytest.mark.parametrize("outlier", [0, 1e7], ids=["plain", "outliers"])
def test_it_equals_a_refit_loop(formula, outlier):
    X, y = survey()
    X.loc[0, "x"] += outlier
    y.loc[1, "v"] += outlier
    w = np.linspace(0.5, 2, 90)
    model = Model(formula=formula).fit(X, y, w)
    result = model.bootstrap(X, y, w, n_resamples=25, random_state=3)
    (stream,) = np.random.default_rng(3).spawn(1)
    for b, rows in enumerate(stream.integers(90, size=(25, 90))):
        refit = Model(formula=formula).fit(X.iloc[rows], y.iloc[rows], w[rows])
        close(result.coef[b], refit.coef_, 1e-7, 1e-7)
        close(result.intercept[b], refit.intercept_, 1e-7, 1e-7)
        close(result.correlation[b], refit.correlation_, 1e-7, 1e-7)
    table = result.coef_table(0.8)
    close(table["estimate"], model.coef_table()["estimate"])
    draws = result.coef[:, 1, model.design_names_.index("x")]
    close(table.loc[("v", "x")].iloc[1:], [draws.std(ddof=1), *np.quantile(draws, [0.1, 0.9])])
    assert table["std_error"].isna().sum() == 3 * len(model.aliased_)


def test_plastic_film():
    film = load_data("plastic").astype({"rate": pd.CategoricalDtype(["Low", "High"])})
    y = film[["tear", "gloss", "opacity"]]
    result = Model(formula="rate").fit(film, y).bootstrap(film, y, random_state=0)
    table = result.coef_table().xs("rate[T.High]", level="coefficient")
    close(table.loc[["tear", "gloss"], ["lower", "upper"]], [[0.27, 0.91], [-0.9, -0.1]], 0, 0.04)


def test_threads_change_nothing_and_progress_is_on_request(capsys):
    X, y = survey()
    model = Model().fit(X, y["u"])
    one = model.bootstrap(X, y["u"], n_resamples=350, random_state=np.random.default_rng(0))
    assert capsys.readouterr() == ("", "")
    two = model.bootstrap(
        X, y["u"], n_resamples=350, random_state=np.random.default_rng(0), n_jobs=2, verbose=True
    )
    assert "350/350" in capsys.readouterr().err
    assert one.coef.shape == (350, 5)
    np.testing.assert_array_equal(one.coef, two.coef)


@pytest.mark.parametrize("level", ["aardvark", "zebra"])
@pytest.mark.parametrize("count", [1, 2])
def test_a_rare_level_is_named(level, count):
    X, y = survey()
    X.loc[: count - 1, "a"] = level
    with pytest.warns(UserWarning, match="lost rank in 'a',"):
        result = Model().fit(X, y).bootstrap(X, y, n_resamples=300, random_state=0)
    assert len(result.coef) == 300
    close(result.n_redrawn / (300 + result.n_redrawn), np.exp(-count), atol=0.07)


def test_a_hopeless_design_ends_in_an_error():
    X, y = survey(40)
    X["a"] = [f"site {i % 30}" for i in range(40)]
    with pytest.raises(ValueError, match=r"given up.*'a'.*Merge rare levels"):
        Model().fit(X, y).bootstrap(X, y, n_resamples=20)


@pytest.mark.parametrize("bad", [{"n_resamples": 1}, {"n_jobs": 0}, {"random_state": "a"}])
def test_bad_arguments(bad):
    X, y = survey()
    with pytest.raises(ValueError, match=f"{next(iter(bad))} must be"):
        Model().fit(X, y).bootstrap(X, y, **bad)


def test_other_rows_and_undefined_correlations():
    X, y = survey()
    with pytest.raises(ValueError, match="a level is absent"):
        Model().fit(X, y).bootstrap(X[X.a != "ant"], y[X.a != "ant"])
    y["v"] = 1.0 * (y.index < 2)
    with pytest.warns(UserWarning, match="correlations there are NaN"):
        Model().fit(X, y).bootstrap(X, y, n_resamples=100, random_state=0)
