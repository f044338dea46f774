"""Leave-one-out on 100,000 rows, and compiling ahead."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc

import numpy as np

from benchmarks.harness import seconds
from skmv import BayesianSURRegressor
from skmv.diagnostics import loo


def run(report):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100_000, 10))
    y = X[:, :3] + rng.normal(size=(100_000, 3))
    model, few = (BayesianSURRegressor(random_state=0).fit(X[:n], y[:n]) for n in (None, 1000))
    took = seconds(lambda: loo(few, X[:1000], y[:1000]), repeats=2)
    report.figure("loo of 1,000 rows, 3 targets and 4,000 draws", took, "s")
    tracemalloc.start()
    loo(model, X, y)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    report.figure("loo of 100,000 rows: memory beyond the inputs", peak, "MB", at_most=500)

    with tempfile.TemporaryDirectory() as cache:
        for name in ("precompile()", "  again, from the cache"):
            began, call = time.perf_counter(), "import skmv; skmv.precompile()"
            subprocess.run(
                [sys.executable, "-c", call],
                env=os.environ | {"NUMBA_CACHE_DIR": cache},
                check=True,
            )
            report.figure(name, time.perf_counter() - began, "s")
