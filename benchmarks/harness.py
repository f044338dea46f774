"""Timing against peers in the same run, on one thread."""

import gc
import os
import shutil
import subprocess
import tempfile
import time
import tracemalloc
from dataclasses import dataclass, field

from threadpoolctl import threadpool_limits


def seconds(*jobs, repeats=5):
    """Return each job's best CPU time. The jobs take turns, so that they share any noise."""
    best = [float("inf")] * len(jobs)
    with threadpool_limits(1):
        for _ in range(repeats):
            for j, job in enumerate(jobs):
                gc.collect()
                start = time.process_time()
                job()
                best[j] = min(best[j], time.process_time() - start)
    return best if len(jobs) > 1 else best[0]


def value_in_r(package, call, frame, n_values=1):
    """Return the numbers that an R call gives on the frame ``d``, or None without that package."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        frame.to_csv(file.name, index=False)
        script = f"""
            if (!suppressMessages(require({package}))) quit()
            d <- read.csv(commandArgs(TRUE), stringsAsFactors = TRUE, na.strings = "")
            cat("\\n", {call})"""
        one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        command = ["Rscript", "-e", script, file.name]
        printed = subprocess.check_output(command, env=one_thread, text=True).split()
    values = list(map(float, printed[-n_values:]))
    return values[0] if len(values) == 1 else values or None


def seconds_in_r(package, call, frame):
    """Return the CPU time of such a call."""
    return value_in_r(package, f"sum(system.time({call})[1:2])", frame)


def peak_bytes(job):
    """Return the most memory that the job holds at once, beyond what existed before it."""
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@dataclass
class Report:
    """Prints each figure as it arrives, beside its target if it has one."""

    misses: list = field(default_factory=list)

    def figure(self, name, value, unit="", *, at_least=None, at_most=None):
        bounds = [
            f"{sign} {b:g}" for sign, b in ((">=", at_least), ("<=", at_most)) if b is not None
        ]
        met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
        verdict = f"{'ok  ' if met else 'MISS'} {' and '.join(bounds)}" if bounds else ""
        shown = f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
        print(f"{name:<68}{shown:>10} {unit:<7}{verdict}".rstrip(), flush=True)
        if not met:
            self.misses.append(name)
