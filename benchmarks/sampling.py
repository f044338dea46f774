"""Measures of samplers. Warm-up is included, and compilation is not."""

import _thread
import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time

import numpy as np
from arviz_stats.base import array_stats

from benchmarks.harness import seconds

os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"


def ess_per_second(model, *data):
    time = seconds(lambda: model.fit(*data), repeats=3)
    return model.posterior_.table()["ess_bulk"].min() / time


def nuts_speed(model, *data, n_warmup=500, n_draws=1000, n_chains=4):
    """Return the least bulk ESS per CPU second of NumPyro's NUTS, with each chain one XLA call."""
    import jax
    import numpyro
    from numpyro.infer import NUTS

    numpyro.enable_x64()
    kernel = NUTS(model)
    keys = jax.random.split(jax.random.PRNGKey(0), n_chains)
    starts = [kernel.init(key, n_warmup, model_args=data, model_kwargs={}) for key in keys]

    def step(state, _):
        state = kernel.sample(state, data, {})
        return state, {name: value for name, value in state.z.items() if name != "latent"}

    chain = jax.jit(lambda state: jax.lax.scan(step, state, length=n_warmup + n_draws)[1])
    chain = chain.lower(starts[0]).compile()
    began = time.process_time()
    chains = [jax.block_until_ready(chain(start)) for start in starts]
    elapsed = time.process_time() - began
    draws = np.stack(
        [np.column_stack([np.reshape(v, (len(v), -1)) for v in c.values()]) for c in chains]
    )
    return array_stats.ess(np.moveaxis(draws[:, n_warmup:], 2, 0), method="bulk").min() / elapsed


def compile_seconds(call):
    """Time a first fit in a new process with an empty cache, less a second fit."""
    code = f"""
import time, numba, numpy as np
from skmv import *
X, Y = np.random.default_rng(0).normal(size=(2, 50, 3))
times = [time.process_time()]
for _ in range(2):
    {call}
    times.append(time.process_time())
print(2 * times[1] - times[0] - times[2])"""
    with tempfile.TemporaryDirectory() as folder:
        environment = {**os.environ, "NUMBA_CACHE_DIR": folder}
        return float(subprocess.check_output([sys.executable, "-c", code], env=environment))


def interrupt_seconds(model, *data):
    """Return how long a fit goes on after Ctrl-C."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    threading.Timer(1, _thread.interrupt_main).start()
    began = time.perf_counter()
    with contextlib.suppress(KeyboardInterrupt):
        model.fit(*data)
    return time.perf_counter() - began - 1
