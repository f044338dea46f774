"""Dask: 50 features and 10 targets, generated in partitions of 100,000 rows. Wall-clock time."""

import pickle
import time
from contextlib import contextmanager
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


@contextmanager
def workers(count):
    """Start a cluster whose workers have imported skmv. An idle one would take its share of CPU."""
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=count, **options) as cluster, Client(cluster) as client:
        fit_seconds(MultivariateLinearRegression(), *simulate(4 * PARTITION))
        yield client


def scaling(report):
    """Report the speed on two workers, and return one worker's seconds for a partition."""
    model, rounds = MultivariateLinearRegression(), []
    for _ in range(2):  # the clusters take turns, so that they share any noise
        with workers(1):
            alone = fit_seconds(model, *simulate(ROWS))
        with workers(2):
            rounds.append([alone, *(fit_seconds(model, *simulate(n)) for n in (ROWS // 10, ROWS))])
    alone, tenth, both = np.min(rounds, axis=0)
    report.figure("20 million rows (9.6 GB) on two workers", both, "s")
    report.figure("  speed against one worker", alone / both, "times", at_least=1.6)
    report.figure("  time against 2 million rows", both / tenth, "times", at_most=12)
    error = np.abs(model.coef_ - COEF.T).max() * np.sqrt(ROWS)
    report.figure("  largest error among the 500 slopes", error, "se")
    return alone * PARTITION / ROWS


def a_billion_rows(report, partition_seconds, sent):
    """Extrapolate. The client and the scheduler share this process, and are the serial part."""
    model, count = MultivariateLinearRegression(), 10**9 // PARTITION
    X, Y = (array.compute() for array in simulate(PARTITION))
    report.figure("a partition", (X.nbytes + Y.nbytes) / 1e6, "MB")
    report.figure("  its factor", len(pickle.dumps(Moments.of(X, Y))) / 1e3, "kB")
    report.figure("  bytes sent for it on average: tasks, factors, heartbeats", sent / 1e3, "kB")
    serial = fit_seconds(model, *simulate(100 * count, 100), clock=time.process_time)
    report.figure("a billion rows (480 GB) on 100 workers would send", sent * count / 1e6, "MB")
    report.figure("  and take, of each worker", partition_seconds * count / 100, "s")
    report.figure("  and of the scheduler, timed on 10,000 small partitions", serial, "s")


def run(report):
    partition_seconds = scaling(report)
    with workers(2) as client:
        system = SURRegressor(np.arange(K).reshape(P, -1).tolist(), method="ml")
        report.figure("  SUR of ten equations", fit_seconds(system, *simulate(ROWS)), "s")
        before = loopback_bytes()
        fit_seconds(MultivariateLinearRegression(), *simulate(ROWS))
        sent = (loopback_bytes() - before) * PARTITION / ROWS
        peak = max(client.run(peak_bytes).values())
        report.figure("  peak memory of a worker, in either fit", peak / 1e6, "MB", at_most=1000)
        a_billion_rows(report, partition_seconds, sent)
