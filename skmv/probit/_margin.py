"""One label's own probit, at the mode of its posterior.

X is (P, n), in coordinates where each coefficient has a normal prior of unit variance. The priors
act as penalties, which keep a separated label finite.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from skmv._typing import Floats
from skmv.probit._intervals import STEP_SCALE, Derivatives, Intervals, Outcome

# Rows that give the starting values on large data.
_PILOT_ROWS = 10_000

# A level without rows keeps the width that so many would give it.
_EMPTY_LEVEL = 0.5


@dataclass(frozen=True)
class Margin:
    """The mode, its Hessian in coefficients and steps, and the rows' means and derivatives."""

    X: Floats
    outcome: Outcome
    coef: Floats
    steps: Floats
    hessian: Floats
    index: Floats
    derivatives: Derivatives

    def scores(self, rows: slice) -> Floats:
        """Return some rows' (parameter, row) scores."""
        by_index, by_steps, *_ = self.derivatives
        return np.vstack([self.X[:, rows] * by_index[rows], by_steps[:, rows]])

    def intervals(self) -> Intervals:
        """Return where each row's error lies."""
        return Intervals.at(self.outcome, self.index, self.steps)


def pilot_rows(n: int) -> slice | None:
    """Return evenly spaced rows that give a start, if there are many more."""
    return slice(None, None, n // _PILOT_ROWS) if n >= 4 * _PILOT_ROWS else None


def fit_margin(
    X: Floats, outcome: Outcome, location: Floats, start: Floats | None = None
) -> Margin:
    """Fit one label by Newton's method, halving steps that do not help."""
    P = len(X)
    shares = np.cumsum(outcome.counts + 0.5) / (outcome.counts + 0.5).sum()
    theta = np.r_[np.zeros(P) if start is None else start, np.diff(special.ndtri(shares[:-1]))]
    if start is None and (rows := pilot_rows(X.shape[1])):
        pilot = fit_margin(X[:, rows].copy(), outcome.take(rows), location)
        theta = np.r_[pilot.coef, pilot.steps]
    padding = _EMPTY_LEVEL * (outcome.counts[1:-1] == 0)
    move, best = np.zeros_like(theta), -np.inf
    for _ in range(200):
        coef, steps, log_posterior = theta[:P], theta[P:], -np.inf
        if (steps > 0).all():
            log_chances = (intervals := Intervals.at(outcome, coef @ X, steps)).log_chances()
            log_posterior = outcome.weights @ log_chances - np.sum((coef - location) ** 2) / 2
            log_posterior += padding @ np.log(steps) - steps.sum() / STEP_SCALE
        if not log_posterior >= best - 1e-9 * abs(best):
            theta = theta - (move := move / 2)
            continue
        best = log_posterior
        found = Derivatives.of(X, outcome, intervals, log_chances)
        hessian = found.information + np.diag(
            np.r_[np.ones(P), padding / steps**2 + STEP_SCALE**-2]
        )
        gradient = np.r_[
            X @ (outcome.weights * found.by_index) - (coef - location),
            found.by_steps @ outcome.weights + padding / steps - 1 / STEP_SCALE,
        ]
        theta = theta + (move := linalg.cho_solve(linalg.cho_factor(hessian), gradient))
        if move @ gradient < 1e-4 and (theta[P:] > 0).all():
            break
    return Margin(X, outcome, theta[:P], theta[P:], hessian, theta[:P] @ X, found)
