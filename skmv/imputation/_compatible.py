"""Imputations of X that agree with the analysis's own formula, with its interactions and powers.

The model is p(X) p(y | X): the imputer's normal model for the columns that the formula reads, and a
multivariate regression on the formula's design. A sweep draws the parameters of both from the
completed rows. It then proposes each row's gaps from p(X), and accepts them by p(y | X). Columns
that the formula does not read are further targets, so that they still inform the gaps.

References
----------
Bartlett, J. W., Seaman, S. R., White, I. R. and Carpenter, J. R. (2015). Multiple imputation of
covariates by fully conditional specification: accommodating the substantive model. Statistical
Methods in Medical Research 24, 462-487.

Cotter, S. L., Roberts, G. O., Stuart, A. M. and White, D. (2013). MCMC methods for functions:
modifying old algorithms to make them faster. Statistical Science 28, 424-446.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from skmv._inputs._design import Design
from skmv._inputs._table import Table, as_table
from skmv._linalg._least_squares import LeastSquares
from skmv._linalg._moments import Moments
from skmv._linalg._normal import conditional_means, inverse_wishart_roots
from skmv._linalg._triangular import invert, triangle
from skmv._messages import listing
from skmv._typing import Data, Floats, Integers
from skmv.normal._best_fill import Parameters
from skmv.normal._imputing._chain import NormalLayer
from skmv.normal._imputing._completion import Completion
from skmv.normal._imputing._fit import ImputerFit
from skmv.normal._imputing._levels import discriminant

# Sweeps before the first completion and between two, and the proposals for a row in each.
_BURN_IN, _SPACING, _N_PROPOSALS = 30, 5, 3

# The correlation of a local proposal with the row's present values.
_NEAR = 0.9

# The share of a target's variance that the regression leaves at least.
_RIDGE = 1e-10

# A predictor with more skewness than this, and than chance explains, is far from p(X).
_SKEWED = 1.0


def skewed_predictors(table: Table, imputer: ImputerFit, design: Design) -> list[str]:
    """Describe the formula's continuous columns that have gaps and are far from normal."""
    names = []
    for j in imputer.encoding.continuous:
        if j in imputer.with_gaps and table.names[j] in design.columns_used:
            numbers = imputer.encoding.numbers(table, j, imputer.mark)
            seen = stats.zscore(numbers[~np.isnan(numbers)])
            if abs(np.mean(seen**3)) > max(_SKEWED, 4 * (6 / len(seen)) ** 0.5):
                names.append(table.names[j])
    message = (
        f"The predictor {listing(names)} is skewed, and compatible=True draws it from a normal "
        "model, which can bias its terms more than compatible=False does. Transform the column "
        "before the fit, as by its logarithm, and state the formula in that."
    )
    return [message] if names else []


@dataclass
class _Regression:
    """One draw of the targets' regression on the design."""

    fit: LeastSquares
    root: Floats

    @classmethod
    def draw(cls, X: Floats, Y: Floats, rng: np.random.Generator) -> "_Regression":
        """Draw B and Ω under a flat prior."""
        n, q = Y.shape
        fit = LeastSquares.solve(Moments.of(X, Y), Y.shape[1], True)
        if n - fit.rank < q + 2:
            raise ValueError(
                f"compatible=True regresses {q} variable(s) on {fit.rank} design columns, and {n} "
                "rows are too few for that. Drop from X the columns that the formula does not use."
            )
        scale = triangle(np.vstack([fit.residual_root, np.sqrt(_RIDGE * n) * np.eye(q)]))
        root = triangle(inverse_wishart_roots(n - fit.rank, scale, 1, rng)[0])
        shift = fit.whitener @ rng.standard_normal((fit.rank, q)) @ root
        origin = (
            fit.origin
            + np.r_[np.zeros(X.shape[1]), shift[0] + fit.origin[: X.shape[1]] @ shift[1:]]
        )
        return cls(replace(fit, coef=fit.coef + shift, origin=origin), root)

    def log_likelihoods(self, X: Floats, Y: Floats) -> Floats:
        """Return that of each row's observed targets, less a constant."""
        residuals = conditional_means(Y - self.fit.predict(X), np.zeros(Y.shape[1]), self.root)
        return -((residuals @ invert(self.root)) ** 2).sum(axis=1) / 2

    def completed(self, X: Floats, Y: Floats, rng: np.random.Generator) -> Floats:
        """Draw the gaps, by moving a fresh draw of each row onto its observed targets."""
        fresh = self.fit.predict(X) + rng.standard_normal(Y.shape) @ self.root
        return fresh + conditional_means(Y - fresh, np.zeros(Y.shape[1]), self.root)


class CompatibleChain:
    """Completions of a joint table of X and y, starting from one of the imputer's."""

    def __init__(self, table: Table, start: Table, imputer: ImputerFit, design: Design) -> None:
        self.table, self.imputer, self.design = table, imputer, design
        encoding = imputer.encoding
        owners = np.array(imputer.encoding.owners())
        values, self.gaps = encoding.vectors(table, imputer.mark)
        self.vectors, _ = encoding.vectors(start, imputer.mark)
        self.read = [
            j for j in dict.fromkeys(owners.tolist()) if table.names[j] in design.columns_used
        ]
        self.in_x = np.isin(owners, self.read)
        self.Y, self.start = values[:, ~self.in_x], start
        place = np.cumsum(self.in_x) - 1
        factors = {
            j: c._replace(variables=place[c.variables])
            for j, c in encoding.discrete().items()
            if j in self.read
        }
        self.rows = Completion(np.ascontiguousarray(values[:, self.in_x]), factors)
        self.rows.values[:] = self.vectors[:, self.in_x]
        self.X = design.matrix(start, "error")[:]
        self.layer = NormalLayer.default(table.n_rows, np.ones(self.in_x.sum()))
        self.limits = self._limits()

    def _limits(self) -> Floats:
        """Return the least and greatest value of each variable that the formula is sure to take."""
        encoding, values = self.imputer.encoding, self.rows.values
        limits = np.outer([-np.inf, np.inf], np.ones(values.shape[1]))
        for v, j in enumerate(np.array(encoding.owners())[self.in_x].tolist()):
            name = self.table.names[j]
            codes = [u.source.code or "" for u in self.design.variables if name in u.source.columns]
            if any(re.search(r"\b(bs|cr|cs|cc)\(", code) for code in codes):
                limits[:, v] = values[:, v].min(), values[:, v].max()
            elif j in self.imputer.bounds and self.imputer.bounds[j][0] >= 0:
                limits[0, v] = values[:, v].min()
        return limits

    def completions(self, count: int, rng: np.random.Generator) -> Iterator[Data]:
        """Yield completed frames, in which just the analysis's columns are fit for use."""
        Y = self.vectors[:, ~self.in_x]
        for sweep in range(1 - _BURN_IN, 1 + _SPACING * (count - 1)):
            at = self.layer.update(self.rows.values, rng)
            regression = _Regression.draw(self.X, Y, rng)
            proposals = [
                (self.rows.normal_rows, partial(propose, at, rng))
                for propose in (self.rows.draw_normal, self._draw_near)
            ]
            for j, column in self.rows.factors.items():
                shares = rng.dirichlet(
                    0.5
                    + np.bincount(column.level_of(self.rows.values), minlength=len(column.counts))
                )
                odds = discriminant(at, column._replace(counts=shares))
                proposals.append(
                    (self.rows.factor_rows[j], partial(self.rows.draw_levels, j, odds, rng))
                )
            for rows, propose in proposals * _N_PROPOSALS:
                if len(rows):
                    self._metropolis(rows, propose, regression, rng)
            Y = regression.completed(self.X, self.Y, rng)
            if sweep >= 0 and sweep % _SPACING == 0:
                yield self._frame(Y)

    def _draw_near(self, at: Parameters, rng: np.random.Generator) -> None:
        """Move the normal gaps a little, by a step that keeps p(X) (Cotter et al. 2013).

        Fresh draws seldom reach the values that an extreme y calls for. Two of them are mixed
        with the present values, by weights that sum to one and whose squares do too.
        """
        values = self.rows.values
        half_gap = np.sqrt((1 - _NEAR) * (1 + 3 * _NEAR)) / 2
        present, step = values.copy(), 0.0
        for weight in (1 - _NEAR) / 2 + np.array([half_gap, -half_gap]):
            self.rows.draw_normal(at, rng)
            step = step + weight * (values - present)
        values[:] = present + step

    def _metropolis(
        self,
        rows: Integers,
        propose: Callable[[], None],
        regression: _Regression,
        rng: np.random.Generator,
    ) -> None:
        values, before = self.rows.values, self.rows.values[rows]
        propose()
        possible = ((self.limits[0] <= values[rows]) & (values[rows] <= self.limits[1])).all(axis=1)
        values[rows[~possible]] = before[~possible]
        X, Y = self._design_of(rows), self.Y[rows]
        log_ratio = regression.log_likelihoods(X, Y) - regression.log_likelihoods(self.X[rows], Y)
        accepted = np.log(rng.random(len(rows))) < log_ratio
        self.X[rows[accepted]], values[rows[~accepted]] = X[accepted], before[~accepted]

    def _design_of(self, rows: Integers) -> Floats:
        """Return the design of these rows at their present values."""
        encoding, vectors = self.imputer.encoding, self.vectors[rows]
        vectors[:, self.in_x] = self.rows.values[rows]
        changed = {j: np.ones(len(rows), dtype=bool) for j in self.read if self.gaps[j].any()}
        columns = {name: self.start.column(name).array[rows] for name in self.design.columns_used}
        for j, numbers in encoding.decode(vectors, changed).items():
            dtype = float if j in encoding.continuous else columns[self.table.names[j]].dtype
            columns[self.table.names[j]] = (
                pd.Series(encoding.as_values(j, numbers)).astype(dtype).array
            )
        return self.design.matrix(as_table(pd.DataFrame(columns)), "error")[:]

    def _frame(self, Y: Floats) -> Data:
        imputer = self.imputer
        vectors = np.empty_like(self.vectors)
        vectors[:, self.in_x], vectors[:, ~self.in_x] = self.rows.values, Y
        return imputer.complete(self.table, self.gaps, imputer.encoding.decode(vectors, self.gaps))
