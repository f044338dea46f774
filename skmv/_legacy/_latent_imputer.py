"""The imputer of earlier pickles, in which a binary or ordinal column with gaps has a latent.

The latents stand first in the vector, and row j of ``cuts`` has the ends of latent j's intervals.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from skmv._inputs._table import Table
from skmv._mcmc._chains import interruptibly
from skmv._messages import listing
from skmv._typing import Booleans, Data, Floats, Integers
from skmv.normal._best_fill import Parameters, conditionals, level_scores
from skmv.normal._imputing._fit import EncodedFit
from skmv.normal._sampler_inputs import by_pattern

_PROPAGATION_SWEEPS = 8

# Sweeps that take a row's latents from their expectations to an independent draw.
_IMPUTATION_SWEEPS = 40


@dataclass(frozen=True)
class LatentImputerFit(EncodedFit):
    """It fills and draws as its release did: without matching, logits or groups."""

    bounds = groups = None

    def roles(self) -> dict[str, Sequence[int]]:
        """Return the columns that are treated in each way."""
        return {
            "Normal": [*self.encoding.continuous],
            "By a latent": [*self.encoding.ordered],
            "By indicators": [*self.encoding.unordered],
            "Constant or empty": [*self.encoding.fixed],
        }

    def _read(self, table: Table) -> tuple[Floats, Integers, dict[int, Booleans], Booleans]:
        """Return the vectors with NaN for latents, the categories, the gaps, and their rows."""
        values, gaps = self.encoding.vectors(table, self.mark)
        d = len(self.encoding.ordered)
        codes = np.empty((table.n_rows, d), dtype=np.int32)
        values[:, :d] = np.nan
        for at, j in enumerate(self.encoding.ordered):
            codes[:, at] = np.nan_to_num(self.encoding.numbers(table, j, self.mark), nan=-1)
        incomplete = np.zeros(table.n_rows, dtype=bool)
        for j in self.encoding.owners():
            incomplete |= gaps[j]
        return values, codes, gaps, incomplete

    def _complete(
        self, table: Table, gaps: dict[int, Booleans], values: Floats, levels: dict[int, Integers]
    ) -> Data:
        chosen = {j: own[gaps[j]] for j, own in levels.items()}
        return self.complete(table, gaps, self.numbers(values, gaps) | chosen)

    def _best_fill(
        self,
        at: Any,
        values: Floats,
        codes: Integers,
        wanted: Integers,
        rng: np.random.Generator | None = None,
    ) -> dict[int, Integers]:
        """Replace NaN by expectations. Return the likeliest levels, or draw them by ``rng``."""
        levels = {j: np.zeros(len(values), np.intp) for j in self.encoding.discrete()}
        for given in conditionals(at, values, wanted):
            rows, unknown, mean, covariance = given
            if len(at.cuts):
                _condition_on_categories(mean, covariance, at.cuts, codes[rows])
            values[rows[:, None], unknown] = mean
            for a, j in enumerate(self.encoding.ordered):
                scaled = (at.cuts[a] - mean[:, [a]]) / np.sqrt(covariance[:, a, [a]])
                levels[j][rows] = np.diff(special.ndtr(scaled)).argmax(axis=1)
            for j, column in self.encoding.factors().items():
                hit, scores = level_scores(at, given, column)
                if rng is not None:
                    scores += rng.gumbel(size=scores.shape)
                levels[j][hit] = scores.argmax(axis=1)
        return levels

    def fill(self, table: Table) -> Data:
        """Return the data with each gap at its expected value or likeliest level."""
        values, codes, gaps, incomplete = self._read(table)
        levels = self._best_fill(self.typical, values, codes, np.flatnonzero(incomplete))
        return self._complete(table, gaps, values, levels)

    def _arranged(
        self, at: Any, values: Floats, codes: Integers, chosen: Booleans
    ) -> tuple[Any, ...]:
        """Sort rows by their gaps, and start the latents at their expectations."""
        gaps = np.isnan(values)
        gaps[:, : len(at.cuts)] = codes < 0
        order, missing, starts = by_pattern(gaps, chosen)
        if len(at.cuts):
            self._best_fill(at, values, codes, order)
        return order, np.nan_to_num(values[order]), (missing, starts, codes[order])

    def impute(self, table: Table, count: int, rng: np.random.Generator) -> list[Data]:
        """Return completions, each under its own draw of the parameters."""
        from skmv._legacy._latent_draws import impute

        values, codes, gaps, incomplete = self._read(table)
        draws: Any = self.draws
        drawn = {j: column for j, column in self.encoding.factors().items() if gaps[j].any()}
        several = [j for j, column in drawn.items() if len(column.counts) > 2]
        if factors := [table.names[j] for j in several if j in self.with_gaps]:
            raise ValueError(
                f"The unordered factor {listing(factors)} has gaps, which an imputer fitted by an "
                "earlier release cannot draw. Fit it again."
            )
        given = values.copy() if drawn else values
        order, start, categories = self._arranged(self.typical, values, codes, incomplete)
        completions = []
        for i in self.picked(count, rng):
            # Copies, since an unpickled array may be read-only, which would compile anew.
            cuts, levels = draws.cuts[i].copy(), {}
            at = Parameters(draws.mean[i].copy(), draws.covariance[i], cuts)
            if drawn:  # each level given those before it, and then the rest given them all
                values = given.copy()
                for j, column in drawn.items():
                    holes = np.flatnonzero(gaps[j])
                    levels[j] = self._best_fill(at, values.copy(), codes, holes, rng)[j]
                    values[holes[:, None], column.variables] = column.points[levels[j][holes]]
                order, start, categories = self._arranged(at, values, codes, incomplete)
            if len(order):
                rows = start.copy()
                n_sweeps = _IMPUTATION_SWEEPS if len(cuts) else 1
                interruptibly(
                    partial(impute, rng, categories, rows, cuts, at.mean, at.precision, n_sweeps)
                )
                values[order] = rows
            for a, j in enumerate(self.encoding.ordered):
                levels[j] = np.searchsorted(cuts[a], values[:, a]) - 1
            completions.append(self._complete(table, gaps, values, levels))
        return completions


def _condition_on_categories(
    mean: Floats, covariance: Floats, cuts: Floats, codes: Integers
) -> None:
    """Confine the leading latents to their intervals, by expectation propagation, in place.

    Each interval is stood in for by the normal factor that gives the latent the mean and
    variance that the interval would. With one interval this is exact.
    """
    d = len(cuts)
    site_precision, site_shift = np.zeros((2, d, len(mean)))
    for _ in range(_PROPAGATION_SWEEPS if d > 1 else 1):
        for a in range(d):
            seen, column = codes[:, a] >= 0, covariance[:, a].copy()
            variance, centre = column[:, a], mean[:, a].copy()
            cavity = 1 / np.maximum(1 / variance - site_precision[a], 1e-12)
            location = cavity * (centre / variance - site_shift[a])
            sd = np.sqrt(cavity)
            low = np.where(seen, cuts[a, codes[:, a]], -np.inf)
            high = np.where(seen, cuts[a, codes[:, a] + 1], np.inf)
            shift, shrink = _truncated_moments((low - location) / sd, (high - location) / sd)
            new_centre, new_variance = location + sd * shift, cavity * shrink
            site_precision[a] = 1 / new_variance - 1 / cavity
            site_shift[a] = new_centre / new_variance - location / cavity
            slopes = column / variance[:, None]
            mean += slopes * (new_centre - centre)[:, None]
            covariance += (
                slopes[:, :, None] * (slopes * (new_variance - variance)[:, None])[:, None]
            )


def _truncated_moments(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Return the mean and variance of a standard normal between bounds, safe in the tails."""
    flip = low > -high
    a, b = np.where(flip, -high, low), np.where(flip, -low, high)
    log_upper = special.log_ndtr(b)
    log_mass = log_upper + np.log1p(-np.exp(np.minimum(special.log_ndtr(a) - log_upper, -1e-16)))
    at_a, at_b = (np.exp(-(x**2) / 2 - log_mass) / np.sqrt(2 * np.pi) for x in (a, b))
    mean = np.clip(at_a - at_b, a, b)
    variance = 1 + np.nan_to_num(a) * at_a - np.nan_to_num(b) * at_b - mean**2
    return np.where(flip, -mean, mean), np.clip(variance, 1e-6, 1.0)
