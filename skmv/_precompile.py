"""Compiling every sampler ahead of its first use."""

from typing import Any

import numpy as np
import pandas as pd

from skmv._messages import silenced
from skmv._parallel import progress_bar
from skmv.diagnostics import loo
from skmv.hierarchical import HierarchicalRegressor
from skmv.normal import BayesianMultivariateNormal, BayesianMVNImputer
from skmv.probit import MultivariateProbitClassifier
from skmv.quantile import MixtureQuantileRegressor, PolyaTreeQuantileRegressor
from skmv.sur import BayesianSURRegressor


def precompile(*, verbose: bool = False) -> None:
    """Compile every sampler into numba's cache on disk, so that no later fit has to.

    It takes a few minutes. Call it in the build step of a container's image. If the package's
    folder will be read-only, set ``NUMBA_CACHE_DIR`` to the same writable folder there and at run
    time.

    Parameters
    ----------
    verbose : bool, default=False
        Show a progress bar.
    """
    rng, rows = np.random.default_rng(0), np.arange(60)
    X = pd.DataFrame({"x": rng.normal(size=60), "g": rows % 6, "h": rows % 12, "k": rows % 5})
    y = pd.DataFrame(X[["x"]].to_numpy() + rng.normal(size=(60, 2)))
    gaps = y.mask(rng.random(y.shape) < 0.1)
    survey = X[["x", "g"]].assign(u=gaps[0], v=(y[1] > 0).astype(str).mask(gaps[1].isna()))
    short: dict[str, Any] = {"n_draws": 30, "n_warmup": 10, "n_chains": 1, "random_state": 0}
    levels = "x + (x | g) + (1 | h) + (1 | k)"
    jobs = [
        lambda: BayesianSURRegressor(**short).fit(X, gaps),
        lambda: BayesianMultivariateNormal(**short).fit(gaps),
        lambda: BayesianMVNImputer(**short).fit(survey).sample_imputations(survey, 2, 0),
        lambda: BayesianMVNImputer(group_column="g", **short).fit_transform(survey),
        lambda: MultivariateProbitClassifier(**short).fit(X, y > 0).log_density(X, y > 0),
        lambda: MultivariateProbitClassifier(method="pairwise").fit(X, y > 0),
        lambda: HierarchicalRegressor(formula="x + (x | g)", **short).fit(X, y[0]),
        lambda: HierarchicalRegressor(formula=levels, **short).fit(X, gaps),
        lambda: PolyaTreeQuantileRegressor(formula="x", **short).fit(X, y),
        lambda: loo(MixtureQuantileRegressor(formula="x", **short).fit(X, gaps), X, gaps),
    ]
    with silenced(), progress_bar(len(jobs), "Compiling", verbose) as bar:
        for job in jobs:
            job()
            bar.update()
