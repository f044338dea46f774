"""The bootstrap of whole rows, and its result."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from skmv._arguments import check_level
from skmv._inputs._schema import Schema
from skmv._linalg._normal import correlation
from skmv._messages import listing, warn
from skmv._parallel import count_threads, progress_bar
from skmv._report._tables import coefficient_index
from skmv._typing import Floats
from skmv.linear._resampling import MAX_ATTEMPTS, Resampler

# Past this share of redrawn resamples, the intervals are visibly conditional on rank.
_MANY_REDRAWN = 0.05


@dataclass(frozen=True, eq=False)
class BootstrapResult:
    """Refits of a linear model to B resamples of its rows, or of its clusters.

    Attributes
    ----------
    coef : ndarray of shape (B, p, k), or (B, k) for a 1-D y
        The coefficients.
    intercept : ndarray of shape (B, p), or (B,) for a 1-D y
        The intercepts.
    correlation : ndarray of shape (B, p, p)
        The correlations of the residuals.
    n_redrawn : int
        Resamples that lost rank and were drawn again.
    """

    coef: Floats = field(repr=False)
    intercept: Floats = field(repr=False)
    correlation: Floats = field(repr=False)
    n_redrawn: int
    _labels: list[tuple[str, str]] = field(repr=False)
    _estimate: Floats = field(repr=False)
    _draws: Floats = field(repr=False)

    def coef_table(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Return the coefficients with bootstrap errors and percentile intervals.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            Index ``(target, coefficient)``; columns ``estimate`` (from all the rows),
            ``std_error, lower, upper``.
        """
        tail = (1 - check_level(confidence_level)) / 2
        lower, upper = np.quantile(self._draws, [tail, 1 - tail], axis=0)
        columns = {
            "estimate": self._estimate,
            "std_error": self._draws.std(axis=0, ddof=1),
            "lower": lower,
            "upper": upper,
        }
        return pd.DataFrame(columns, index=coefficient_index(self._labels))


def batch_sizes(n_resamples: int, n_rows: int, width: int) -> list[int]:
    """Split the resamples into batches of bounded memory, whatever the threads."""
    size = int(np.clip(2**20 // max(n_rows, width**2), 4, 100))
    return [min(size, n_resamples - start) for start in range(0, n_resamples, size)]


def run_bootstrap(
    resampler: Resampler,
    schema: Schema,
    sizes: list[int],
    rng: np.random.Generator,
    n_jobs: int | None,
    verbose: bool,
) -> BootstrapResult:
    """Refit each batch with a random stream of its own, and gather the results."""
    design, targets, shown = schema.design, schema.targets, schema.equations[0]
    fit, total, p = resampler.fit, sum(sizes), len(targets.names)
    coef, products = np.empty((total, p, len(fit.coef))), np.empty((total, p, p))
    done, n_redrawn, lost = 0, 0, Counter[int]()

    def cause() -> str:
        terms = [t.name for t in design.terms if any(j in lost for j in t.columns)]
        units = "clusters" if schema.ids else "rows"
        return (
            f"{n_redrawn:,} resamples lost rank in {listing(terms)}, where few {units} decide a "
            "coefficient"
        )

    run = Parallel(count_threads(n_jobs), backend="threading")
    streams = list(zip(sizes, rng.spawn(len(sizes)), strict=True))
    with progress_bar(total, "Resampling", verbose) as bar, run:
        for start in range(0, len(streams), run.n_jobs):
            jobs = streams[start : start + run.n_jobs]
            batches = run(delayed(resampler.draw)(*job) for job in jobs)
            for (size, _), batch in zip(jobs, batches, strict=True):
                n_redrawn += batch.n_redrawn
                lost += batch.lost
                # A small batch can run out of attempts by chance; the whole run decides.
                while len(batch.coef) < size and n_redrawn < MAX_ATTEMPTS * (done + 20):
                    more = resampler.draw(size - len(batch.coef), rng)
                    batch.coef += more.coef
                    batch.residual_products += more.residual_products
                    n_redrawn += more.n_redrawn
                if len(batch.coef) < size:
                    raise ValueError(
                        f"The bootstrap was given up: {cause()}. Merge rare levels, or drop terms."
                    )
                coef[done : done + size] = np.transpose(batch.coef, (0, 2, 1))
                products[done : done + size] = batch.residual_products
                done += size
                bar.update(size)
    if n_redrawn > _MANY_REDRAWN * total:
        warn(
            f"{cause()}. They were drawn again, so the intervals there are too narrow. Merge rare "
            "levels, or drop the term."
        )

    correlations = correlation(products)
    undefined = int(np.isnan(correlations).any(axis=(1, 2)).sum())
    if undefined and p > 1 and fit.residual_root.any(axis=0).all():
        warn(
            f"In {undefined:,} resamples a target is constant or fitted exactly, so its "
            "correlations there are NaN. Summarise them with numpy.nanquantile."
        )

    coef[:, :, np.setdiff1d(fit.kept, resampler.shared)] = np.nan
    estimated = np.where(np.isin(np.arange(len(fit.coef)), fit.kept), 1.0, np.nan)
    return BootstrapResult(
        coef=targets.shaped(coef[:, :, 1:]),
        intercept=targets.shaped(coef[:, :, 0]),
        correlation=correlations,
        n_redrawn=n_redrawn,
        _labels=schema.labels(),
        _estimate=fit.coef[shown].T.ravel(),
        _draws=(coef * estimated)[:, :, shown].reshape(total, -1),
    )
