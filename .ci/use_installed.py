"""Fit every estimator from an installed package that has no extras."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import skmv

package = Path(skmv.__file__).parent
assert package.is_relative_to(sys.prefix)
assert (package / "py.typed").exists()

skmv.precompile()
compiled = set(package.rglob("*.nbc"))

rng = np.random.default_rng(0)
X = pd.DataFrame({"x": rng.normal(size=400), "g": rng.choice(list("abcde"), 400)})
y = pd.DataFrame(X[["x"]].to_numpy() + rng.normal(size=(400, 2)), columns=["u", "v"])
holes = X.assign(x=X["x"].mask(rng.random(400) < 0.1))
seed = {"random_state": 0}

linear = skmv.MultivariateLinearRegression(formula="x + C(g)").fit(X, y)
for model in [
    linear,
    skmv.SURRegressor(["x", "x + g"]).fit(X, y),
    skmv.MMRMRegressor(formula="x", subject_column="g", covariance="compound_symmetry").fit(
        X, y["u"]
    ),
    system := skmv.BayesianSURRegressor(**seed).fit(X, y),
    skmv.MultipleImputationRegressor(**seed).fit(holes, y),
    skmv.MultivariateProbitClassifier(**seed).fit(X, y > 0),
    skmv.HierarchicalRegressor(formula="x + (1 | g)", **seed).fit(X, y["u"]),
    skmv.PolyaTreeQuantileRegressor(formula="x", **seed).fit(X, y),
    skmv.MixtureQuantileRegressor(formula="x", **seed).fit(X, y),
]:
    slope = pickle.loads(pickle.dumps(model)).coef_table().loc[("u", "x")]
    assert abs(slope["estimate"] - 1) < 4 * slope["std_error"], model
    assert "Rows used" in str(model.summary())
    assert len(model.predict(X)) == 400
assert 10 < skmv.diagnostics.loo(system, X, y).p_loo < 20
assert len(skmv.MultivariateOrdinalClassifier(**seed).fit(X, y.round()).predict_proba(X)) == 2
for model in (skmv.ShrinkageRegressor(), skmv.ConformalRegressor(adaptive=True)):
    assert abs(model.fit(X, y).predict_region(X, 0.8).contains(y).mean() - 0.8) < 0.05
assert "x" in skmv.StepwiseSelector().fit_transform(X, y)
assert skmv.BayesianMVNImputer(**seed).fit_transform(holes).notna().all(axis=None)
assert abs(skmv.BayesianMultivariateNormal(**seed).fit(y).correlation_[0, 1] - 0.5) < 0.15
assert compiled
assert set(package.rglob("*.nbc")) == compiled, "precompile() left something to compile"

for extra, needs_it in {
    "plot": lambda: skmv.plots.plot_coefficients(linear),
    "arviz": lambda: skmv.diagnostics.to_arviz(system, X, y),
    "dask": lambda: skmv.distributed.fit(linear, X, y),
}.items():
    try:
        needs_it()
    except ImportError as error:
        message = str(error)
    else:
        message = "The extra was installed."
    assert f"skmv[{extra}]" in message, message
print(f"skmv {skmv.__version__} works on Python {sys.version.split()[0]}.")
