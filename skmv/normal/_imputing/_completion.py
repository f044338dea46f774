"""Rows whose gaps are being drawn, under one draw of the parameters after another."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from skmv._typing import Floats, Integers
from skmv.normal._best_fill import Parameters, best_fill
from skmv.normal._encoding import Discrete
from skmv.normal._imputing._levels import discriminant
from skmv.normal._imputing._matching import Donors
from skmv.normal._sampler_inputs import by_pattern

#: Rounds of levels and of normal gaps that make a row with both forget its start.
N_ROUNDS = 6


class Matched(NamedTuple):
    """Rows with a gap in a column, their donors' values, and the share beyond all donors."""

    rows: Integers
    numbers: Floats
    beyond: float


class Completion:
    """Standardised vectors, with the present draws in place of their gaps.

    The ``factors`` are drawn level by level. Every other gap is drawn as normal, and may then be
    matched. Variables that are ``held`` are the caller's to set.
    """

    def __init__(
        self, values: Floats, factors: Mapping[int, Discrete], held: Integers | None = None
    ) -> None:
        self.gaps, self.values = np.isnan(values), np.nan_to_num(values)
        self.gaps[:, [] if held is None else held] = False
        self.factors = {
            j: own for j, own in factors.items() if self.gaps[:, own.variables[0]].any()
        }
        self.factor_rows = {
            j: np.flatnonzero(self.gaps[:, c.variables[0]]) for j, c in self.factors.items()
        }
        normal = self.gaps.copy()
        for column in self.factors.values():
            normal[:, column.variables] = False
        self._patterns = by_pattern(normal, np.asarray(normal.any(axis=1)))
        self.normal_rows = self._patterns[0]

    def start(self, at: Parameters, rng: np.random.Generator) -> None:
        """Draw the levels given each row's observed values alone, and then the other gaps."""
        if self.factors:
            self.values[self.gaps] = np.nan
            best_fill(
                self.factors,
                at,
                self.values,
                np.unique(np.concatenate([*self.factor_rows.values()])),
                rng,
            )
            np.nan_to_num(self.values, copy=False)
        self.draw_normal(at, rng)

    def draw(self, at: Parameters, logits: Mapping[int, Floats], rng: np.random.Generator) -> None:
        """Draw every gap afresh."""
        self.start(at, rng)
        for _ in range(N_ROUNDS if self.factors else 0):
            self.sweep(at, logits, rng)

    def sweep(self, at: Parameters, logits: Mapping[int, Floats], rng: np.random.Generator) -> None:
        """Draw each factor's gaps given the rest, and then the normal gaps."""
        for j, column in self.factors.items():
            self.draw_levels(j, logits[j] if j in logits else discriminant(at, column), rng)
        self.draw_normal(at, rng)

    def draw_levels(self, j: int, coefficients: Floats, rng: np.random.Generator) -> None:
        """Draw one factor's gaps under these coefficients of its log odds."""
        rows, column = self.factor_rows[j], self.factors[j]
        scores = coefficients[0] + self.values[rows] @ coefficients[1:]
        levels = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
        self.values[rows[:, None], column.variables] = column.points[levels]

    def draw_normal(self, at: Parameters, rng: np.random.Generator) -> None:
        """Draw each row's normal gaps together."""
        if len(self.normal_rows):
            from skmv.normal._row_steps import draw_gaps

            draw_gaps(rng, self.values, *self._patterns, at.mean, at.precision)

    def match(
        self, at: Parameters, donors: Mapping[int, Donors], rng: np.random.Generator
    ) -> dict[int, Matched]:
        """Replace the draws of these columns by donors' values, one column after another."""
        matched = {}
        for j, own in donors.items():
            if len(rows := np.flatnonzero(self.gaps[:, own.variable])):
                chosen = own.choose(predicted := own.predict(at, self.values[rows]), rng)
                self.values[rows, own.variable] = own.values[chosen]
                matched[j] = Matched(rows, own.numbers[chosen], own.share_beyond(predicted))
        return matched
