"""Running chains on threads, with a progress bar and a prompt answer to Ctrl-C."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import wraps
from typing import Any, Self, TypeAlias, TypeVar, cast

import numpy as np

from skmv._arguments import as_generator, check_count
from skmv._parallel import count_threads, progress_bar
from skmv._typing import Floats, Seed

#: Takes a chain from one draw up to another, and keeps those whose number is not negative. They
#: must not depend on where it pauses.
Advance: TypeAlias = Callable[[int, int], None]

_Method = TypeVar("_Method", bound=Callable[..., Any])

# How long a chain runs before it looks up.
_PAUSE_EVERY = 0.1


#: The most memory that a posterior's draws may take, and the most that "auto" aims for.
MAX_BYTES, _AUTO_BYTES = 2e9, 2e8


@dataclass(frozen=True)
class Chains:
    """The parameters that every Bayesian estimator has. After ``plan``, no length is "auto"."""

    n_draws: Any
    n_warmup: Any
    n_chains: int
    random_state: Seed
    n_jobs: int | None
    verbose: bool

    @classmethod
    def of(cls, estimator: Any) -> Self:
        """Read them from an estimator."""
        return cls(*(getattr(estimator, parameter.name) for parameter in fields(cls)))

    def plan(
        self,
        values_per_draw: int,
        affordable: float = 0,
        *,
        least: int = 200,
        most: int = 1000,
        warmup: float = 0.25,
    ) -> Self:
        """Settle the chains' lengths, and refuse draws that would not fit in memory.

        ``affordable`` is how many sweeps the size of the data allows over all chains. It is
        reckoned from that size and never from a clock, so that fits can be repeated. "auto"
        keeps between ``least`` and ``most`` draws a chain, after ``warmup`` times as many.
        """
        n_chains = check_count("n_chains", self.n_chains)
        bytes_per_draw = 8 * values_per_draw * n_chains
        draws = min(np.clip(0.8 * affordable / n_chains, least, most), _AUTO_BYTES / bytes_per_draw)
        n_draws = _count_or_auto("n_draws", self.n_draws, 1, max(int(draws), min(least, 50)))
        n_warmup = _count_or_auto("n_warmup", self.n_warmup, 0, int(warmup * max(draws, least)))
        if (size := n_draws * bytes_per_draw) > MAX_BYTES:
            raise ValueError(
                f"{n_chains} chains of {n_draws:,} draws of {values_per_draw:,} values would take "
                f"{size / 1e9:,.1f} GB, and the limit is {MAX_BYTES / 1e9:g} GB. "
                "Lower n_draws or n_chains, or use fewer columns."
            )
        return replace(self, n_draws=n_draws, n_warmup=n_warmup, n_chains=n_chains)

    def empty(self, *shape: int) -> Floats:
        """Return room for the (chain, draw, …) draws of a parameter of this shape."""
        return np.empty((self.n_chains, self.n_draws, *shape))

    def run(self, start_chain: Callable[[np.random.Generator, Any], Advance], draws: Any) -> None:
        """Fill ``draws``, a named tuple of arrays from ``empty``.

        ``start_chain`` gets a stream of random numbers of its own, and its chain's part of them.
        """
        streams = as_generator(self.random_state).spawn(self.n_chains)
        with explaining_singularity():
            chains = list(map(start_chain, streams, by_chain(draws)))
            n_threads = count_threads(self.n_jobs)
            run_chains(chains, self.n_draws, n_threads, self.verbose, self.n_warmup)


def by_chain(draws: Any) -> list[Any]:
    """Split a named tuple of (chain, draw, …) arrays into one for each chain."""
    return [draws._make(own) for own in zip(*draws, strict=True)]


def run_chains(
    chains: Sequence[Advance],
    n_draws: int,
    n_threads: int = 1,
    verbose: bool = False,
    n_warmup: int = 0,
) -> None:
    """Take every chain from draw −``n_warmup`` to ``n_draws``, under one progress bar."""
    with progress_bar((n_warmup + n_draws) * len(chains), "Sampling", verbose) as bar:
        advance_chains(chains, range(-n_warmup, n_draws), n_threads, bar)


def advance_chains(chains: Sequence[Advance], draws: range, n_threads: int, bar: Any) -> None:
    """Take every chain through these draws, and add them to the bar.

    The calling thread only waits, so that it can be interrupted during a long sweep or
    while a kernel compiles.
    """
    n_sweeps, before = draws.stop - draws.start, bar.n
    done = [0] * len(chains)
    errors: list[BaseException] = []
    stop = threading.Event()

    def work(mine: range) -> None:
        stride = 1
        try:
            for c in mine:
                while done[c] < n_sweeps and not stop.is_set():
                    began = time.perf_counter()
                    end = min(done[c] + stride, n_sweeps)
                    chains[c](draws.start + done[c], draws.start + end)
                    each = (time.perf_counter() - began) / (end - done[c])
                    stride = max(1, min(8 * stride, int(_PAUSE_EVERY / max(each, 1e-9))))
                    done[c] = end
        except BaseException as error:
            errors.append(error)
            stop.set()

    shares = (range(first, len(chains), n_threads) for first in range(min(n_threads, len(chains))))
    threads = [threading.Thread(target=work, args=(share,), daemon=True) for share in shares]
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            while thread.is_alive():
                thread.join(_PAUSE_EVERY)
                bar.update(before + sum(done) - bar.n)
        bar.update(before + sum(done) - bar.n)
    finally:
        stop.set()
    if errors:
        raise errors[0]


def interruptibly(job: Callable[[], Any]) -> None:
    """Call a kernel so that Ctrl-C is answered while it compiles or runs."""
    run_chains([lambda start, stop: job()], 1)


@contextmanager
def explaining_singularity() -> Iterator[None]:
    """Turn a kernel's failed factorisation into an error that gives its causes."""
    try:
        yield
    except FloatingPointError:
        raise ValueError(
            "The sampler met a matrix that is singular to working precision. Some columns are "
            "collinear under a nearly flat prior, or a prior is on a scale far from the data's. "
            "Drop such columns, centre and rescale the data, or use default priors."
        ) from None


def _count_or_auto(name: str, value: Any, minimum: int, automatic: int) -> int:
    if isinstance(value, str) and value == "auto":
        return automatic
    return check_count(f"{name}, unless 'auto',", value, minimum)


def announcing_compilation(fit: _Method) -> _Method:
    """Make a ``fit`` say once, under ``verbose``, that it has to compile."""

    @wraps(fit)
    def announcing(estimator: Any, *args: Any, **kwargs: Any) -> Any:
        if not np.any(estimator.verbose):
            return fit(estimator, *args, **kwargs)
        from skmv._kernels._compile import announce

        announce.set()
        try:
            return fit(estimator, *args, **kwargs)
        finally:
            announce.clear()

    return cast(_Method, announcing)
