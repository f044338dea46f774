"""Running chains on threads, with a progress bar and a prompt answer to Ctrl-C."""

import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from skmv._parallel import progress_bar

#: Takes a chain from one sweep up to another. Its draws must not depend on where it pauses.
Advance: TypeAlias = Callable[[int, int], None]

# How long a chain runs before it looks up.
_PAUSE_EVERY = 0.1


def run_chains(chains: Sequence[Advance], n_sweeps: int, n_threads: int, verbose: bool) -> None:
    """Run every chain for ``n_sweeps`` sweeps.

    The calling thread only waits, so that it can be interrupted during a long sweep or
    while a kernel compiles.
    """
    done, errors, stop = [0] * len(chains), list[BaseException](), threading.Event()

    def work(mine: range) -> None:
        stride = 1
        try:
            for c in mine:
                while done[c] < n_sweeps and not stop.is_set():
                    began, end = time.perf_counter(), min(done[c] + stride, n_sweeps)
                    chains[c](done[c], end)
                    each = (time.perf_counter() - began) / (end - done[c])
                    stride = max(1, min(8 * stride, int(_PAUSE_EVERY / max(each, 1e-9))))
                    done[c] = end
        except BaseException as error:
            errors.append(error)
            stop.set()

    shares = (range(first, len(chains), n_threads) for first in range(min(n_threads, len(chains))))
    threads = [threading.Thread(target=work, args=(share,), daemon=True) for share in shares]
    with progress_bar(n_sweeps * len(chains), "Sampling", verbose) as bar:
        try:
            for thread in threads:
                thread.start()
            for thread in threads:
                while thread.is_alive():
                    thread.join(_PAUSE_EVERY)
                    bar.update(sum(done) - bar.n)
            bar.update(sum(done) - bar.n)
        finally:
            stop.set()
    if errors:
        raise errors[0]


def interruptibly(job: Callable[[], Any]) -> None:
    """Call a kernel so that Ctrl-C is answered while it compiles or runs."""
    run_chains([lambda start, stop: job()], 1, 1, verbose=False)
