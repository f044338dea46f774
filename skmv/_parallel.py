"""Threads and progress bars."""

from typing import Any

import numpy as np
from joblib import effective_n_jobs


def count_threads(n_jobs: Any) -> int:
    """Return the threads that ``n_jobs`` asks for: None is one, and −1 is all cores."""
    whole = isinstance(n_jobs, int | np.integer) and not isinstance(n_jobs, bool)
    if n_jobs is not None and not (whole and n_jobs != 0):
        raise ValueError(
            f"n_jobs must be None, a positive whole number, or -1 for all cores, not {n_jobs!r}."
        )
    return int(effective_n_jobs(n_jobs))


def progress_bar(total: int, description: str, verbose: Any) -> Any:
    """Return a tqdm bar, which is silent unless ``verbose``."""
    from tqdm import tqdm

    if not isinstance(verbose, int | np.integer | np.bool_):
        raise ValueError(f"verbose must be True or False, not {verbose!r}.")
    return tqdm(total=total, desc=description, disable=not verbose)
