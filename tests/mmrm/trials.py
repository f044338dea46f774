"""Simulated trials, and the model that fits them."""

import numpy as np
import pandas as pd

from skmv import MMRMRegressor

STRUCTURES = ["unstructured", "compound_symmetry", "ar1", "heterogeneous_ar1", "toeplitz"]
ASSUMPTIONS = ["missing_at_random", "jump_to_reference", "copy_reference", "copy_increments"]


def trial(rng, n=30, n_visits=4, dropout=0.3):
    """Two arms without a difference. Those who do badly are likelier to leave, as y's NaN show."""
    lag = np.abs(np.subtract.outer(range(n_visits), range(n_visits)))
    sd = np.linspace(1, 2, n_visits)
    Y = rng.multivariate_normal(np.zeros(n_visits), np.outer(sd, sd) * (0.3 + 0.7 * 0.6**lag), n)
    hazard = 1 - (1 - dropout) ** (1 / (n_visits - 1))
    for t in range(1, n_visits):
        leaves = rng.random(n) < hazard * np.where(Y[:, t - 1] < 0, 1.5, 0.5)
        Y[leaves | np.isnan(Y[:, t - 1]), t] = np.nan
    X = pd.DataFrame(
        {
            "patient": np.repeat(np.arange(n), n_visits),
            "visit": np.tile([f"V{t + 1:02}" for t in range(n_visits)], n),
            "arm": np.repeat(np.resize(["control", "drug"], n), n_visits),
            "age": np.repeat(rng.normal(50, 10, n), n_visits),
        }
    )
    return X, pd.Series(Y.ravel(), name="score")


def model(formula="age + arm * visit", **parameters):
    columns = {"subject_column": "patient", "occasion_column": "visit"}
    return MMRMRegressor(formula=formula, **columns | parameters)
