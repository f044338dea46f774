"""Dask: 50 features and 10 targets, generated in partitions of 100,000 rows. Wall-clock time."""

import pickle
import time
from pathlib import Path

import dask.array as da
import numpy as np
import psutil
from dask.distributed import Client, LocalCluster

from skmv import MultivariateLinearRegression, SURRegressor, distributed
from skmv._linalg._moments import Moments

K, P, PARTITION, ROWS = 50, 10, 100_000, 20_000_000
COEF = np.random.default_rng(0).normal(0, 0.3, (K, P))


def simulate(n, partition=PARTITION):
    rng = da.random.default_rng(0)
    X = rng.standard_normal((n, K), chunks=(partition, K))
    return X, X @ COEF + rng.standard_normal((n, P), chunks=(partition, P))


def fit_seconds(model, *data, clock=time.perf_counter):
    start = clock()
    distributed.fit(model, *data)
    return clock() - start


def peak_bytes():
    """Return this process's largest resident size so far, which Linux records."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def loopback_bytes():
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


def scaling(report, two, one):
    """Report the speed on two workers, and return one worker's seconds for a partition."""
    model, best = MultivariateLinearRegression(), np.full(3, np.inf)
    for _ in range(3):  # the clusters take turns, so that they share any noise
        for j, (cluster, n) in enumerate([(two, ROWS // 10), (one, ROWS), (two, ROWS)]):
            with Client(cluster):
                fit_seconds(model, *simulate(4 * PARTITION))  # the workers import skmv
                best[j] = min(best[j], fit_seconds(model, *simulate(n)))
    tenth, alone, both = best
    report.figure("20 million rows (9.6 GB) on two workers", both, "s")
    report.figure("  speed against one worker", alone / both, "times", at_least=1.6)
    report.figure("  time against 2 million rows", both / tenth, "times", at_most=12)
    error = np.abs(model.coef_ - COEF.T).max() * np.sqrt(ROWS)
    report.figure("  largest error among the 500 slopes", error, "se")
    return alone * PARTITION / ROWS


def a_billion_rows(report, partition_seconds):
    """Extrapolate. The client and the scheduler share this process, and are the serial part."""
    model, count = MultivariateLinearRegression(), 10**9 // PARTITION
    X, Y = (array.compute() for array in simulate(PARTITION))
    report.figure("a partition", (X.nbytes + Y.nbytes) / 1e6, "MB")
    report.figure("  its factor", len(pickle.dumps(Moments.of(X, Y))) / 1e3, "kB")
    before = loopback_bytes()
    fit_seconds(model, *simulate(ROWS))
    sent = (loopback_bytes() - before) * PARTITION / ROWS
    report.figure("  all bytes sent for it: tasks, factors and heartbeats", sent / 1e3, "kB")
    serial = fit_seconds(model, *simulate(100 * count, 100), clock=time.process_time)
    report.figure("a billion rows (480 GB) on 100 workers would send", sent * count / 1e6, "MB")
    report.figure("  and take, of each worker", partition_seconds * count / 100, "s")
    report.figure(
        "  and of the client and scheduler, timed on 10,000 small partitions", serial, "s"
    )


def run(report):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as two:
        with LocalCluster(n_workers=1, **options) as one:
            partition_seconds = scaling(report, two, one)
        with Client(two) as client:
            system = SURRegressor(np.arange(K).reshape(P, -1).tolist(), method="ml")
            report.figure("  SUR of ten equations", fit_seconds(system, *simulate(ROWS)), "s")
            peak = max(client.run(peak_bytes).values())
            report.figure("  peak memory of a worker", peak / 1e6, "MB", at_most=1000)
            a_billion_rows(report, partition_seconds)
