import itertools
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from skmv import MultivariateLinearRegression, StepwiseSelector
from tests.support import close, load_data, survey


def candidates(seed=0):
    """`proxy` is the best single column, and useless once x and z are in."""
    X, y = survey(120, seed)
    rng = np.random.default_rng(seed + 100)
    X = X.assign(proxy=X.x + X.z + rng.normal(0, 0.3, 120), noise=rng.normal(size=120))
    return X, y.assign(u=y.u + 2 * X.x + 3 * X.z)


def refitter(X, y):
    @cache
    def fit(columns):
        return MultivariateLinearRegression().fit(X[[c for c in X if c in columns]], y)

    return fit


def naive_path(X, y, criterion, direction):
    fit = refitter(X, y)
    current, path = frozenset(X if direction == "backward" else ()), []
    while True:
        drops = [c for c in X if c in current and direction != "forward"]
        adds = [c for c in X if c not in current and direction != "backward"]
        if criterion == "p_value":
            value = {
                c: fit(current | {c}).compare(fit(current - {c})).loc["wilks", "p_value"]
                for c in drops + adds
            }
            moves = sorted((c for c in drops if value[c] >= 0.05), key=value.get, reverse=True)
            moves += sorted((c for c in adds if value[c] < 0.05), key=value.get)
        else:
            value = {c: getattr(fit(current ^ {c}), f"{criterion}_") for c in drops + adds}
            now = getattr(fit(current), f"{criterion}_")
            moves = sorted((c for c in value if value[c] < now), key=value.get)
        if not moves:
            return path, current
        path.append(("drop" if moves[0] in current else "add", moves[0], value[moves[0]]))
        current ^= {moves[0]}


@pytest.mark.parametrize("direction", ["forward", "backward", "both"])
@pytest.mark.parametrize("criterion", ["aic", "aicc", "bic", "p_value"])
def test_each_path_equals_a_naive_one(criterion, direction):
    X, y = candidates()
    selector = StepwiseSelector(criterion=criterion, direction=direction).fit(X, y)
    path, chosen = naive_path(X, y, criterion, direction)
    assert [label[1:] for label in selector.path_.index[1:]] == [step[:2] for step in path]
    close(selector.path_[criterion].iloc[1:], [step[2] for step in path], atol=0)
    assert set(selector.get_feature_names_out()) == chosen
    assert ("drop" in selector.path_.index.get_level_values("action")) == (direction != "forward")


@pytest.mark.parametrize("criterion", ["aic", "aicc", "bic"])
def test_exhaustive_search_equals_brute_force(criterion):
    X, y = candidates(1)
    fit = refitter(X, y)
    subsets = [s for size in range(7) for s in itertools.combinations(X, size)]
    scores = {s: getattr(fit(s), f"{criterion}_") for s in subsets}
    selector = StepwiseSelector(criterion=criterion, direction="exhaustive").fit(X, y)
    assert tuple(selector.get_feature_names_out()) == min(scores, key=scores.get)
    best = [min(v for s, v in scores.items() if len(s) == size) for size in range(7)]
    close(selector.path_[criterion], best)


def test_plastic_film():
    film = load_data("plastic")
    selector = StepwiseSelector(direction="exhaustive").fit(film.iloc[:, 3:], film.iloc[:, :3])
    assert list(selector.get_feature_names_out()) == ["rate", "additive"]
    close(selector.path_["aic"], [155.4330, 143.7768, 137.9592], atol=5e-5)


@pytest.mark.parametrize("direction", ["forward", "backward", "both", "exhaustive"])
def test_copies_constants_units_and_origins_change_nothing(direction):
    X, y = candidates()
    messy = X.assign(z=X.z + 1e9, x=X.x * 1e-9, again=X.x * 3, flat=0.1, one_level="a")
    chosen = StepwiseSelector(direction=direction).fit(messy, y * 1e6).get_feature_names_out()
    assert list(chosen) == list(StepwiseSelector(direction=direction).fit_transform(X, y))


def test_factors_reach_the_next_step_intact():
    X, y = candidates()
    X = X.astype({"a": pd.CategoricalDtype(["cat", "bee", "ant"])}).set_axis(X.index * 2)
    pipeline = make_pipeline(StepwiseSelector(), MultivariateLinearRegression()).fit(X, y)
    kept = pipeline[0].transform(X)
    pd.testing.assert_frame_equal(kept, X[kept.columns])
    assert pipeline[-1].design_names_[:2] == ["a[T.bee]", "a[T.ant]"]
    assert cross_val_score(pipeline, X, y).mean() > 0.3
    assert pipeline[0].transform(pl.DataFrame(X.to_dict("list"))).columns == list(kept)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "check",
    [
        "dataframe_column_names_consistency",
        "set_output_transform",
        "set_output_transform_pandas",
        "set_output_transform_polars",
        "global_output_transform_pandas",
        "transformer_get_feature_names_out",
        "transformer_get_feature_names_out_pandas",
    ],
)
def test_names_and_output(check):
    getattr(estimator_checks, f"check_{check}")("selector", StepwiseSelector())


def test_keeping_nothing_warns_and_leaves_an_intercept():
    X, y = candidates()
    pipeline = make_pipeline(StepwiseSelector(criterion="bic"), MultivariateLinearRegression())
    with pytest.warns(UserWarning, match="No column was selected"):
        pipeline.fit(X[["noise"]], y)
    close(pipeline.predict(X[["noise"]])[0], y.mean())


def test_a_leaked_target_warns():
    X, y = candidates()
    with pytest.warns(UserWarning, match="'leak' fit a target"):
        StepwiseSelector().fit(X.assign(leak=y.v), y)


@pytest.mark.parametrize(
    ("parameters", "shape", "message"),
    [
        ({"direction": "exhaustive"}, (99, 19), "limit is 18 columns. Use direction='both'"),
        ({"direction": "exhaustive", "criterion": "p_value"}, (99, 3), "not nested"),
        ({"direction": "backward"}, (10, 12), "too few"),
        ({"significance": 5}, (99, 3), "significance must"),
        ({}, (2, 3), "Use more rows"),
    ],
)
def test_refusals(parameters, shape, message):
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match=message):
        StepwiseSelector(**parameters).fit(rng.normal(size=shape), rng.normal(size=(shape[0], 2)))


def test_a_saturated_selection_warns():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="probably fits noise"):
        StepwiseSelector(criterion="bic").fit(rng.normal(size=(20, 80)), rng.normal(size=20))


def test_a_selection_that_runs_away_points_to_stricter_criteria():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 120))
    y = X[:, :2] + rng.normal(size=(60, 2))
    with pytest.warns(UserWarning, match="fits noise.*'aicc' or 'bic'.*significance=0.0004"):
        StepwiseSelector().fit(X, y)
    for criterion in ("aicc", "bic"):
        assert StepwiseSelector(criterion=criterion).fit(X, y).support_[:2].all()
    strict = StepwiseSelector(criterion="p_value", significance=0.0004).fit(X, y)
    assert np.flatnonzero(strict.support_).tolist() == [0, 1]
