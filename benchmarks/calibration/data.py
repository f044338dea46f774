"""The columns of the calibration table: ordinary kinds of data, all from one model.

Every target is SLOPE · x plus an error. The factor ``arm`` and each target's own column ``z`` have
no effect on its mean, so tests of them are tests of a true hypothesis.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

SLOPE = 0.5
#: The standard deviation of the groups' effects, which are correlated as the errors are.
GROUP_SD = 0.7


@dataclass(frozen=True)
class Kind:
    """A kind of data. ``cut`` is where a target becomes a label of 1."""

    name: str
    description: str
    n: int = 150
    p: int = 3
    rho: float = 0.4
    errors: str = "normal"
    treated_sd: float = 1.0
    rounded: bool = False
    missing: bool = False
    cut: float = 0.0
    group_sizes: tuple = ()

    def _normals(self, rng, n):
        shared, own = rng.normal(size=(n, 1)), rng.normal(size=(n, self.p))
        return np.sqrt(self.rho) * shared + np.sqrt(1 - self.rho) * own

    def draw(self, rng, first_group=0):
        """Return X and complete targets."""
        sizes = self.group_sizes or (1,) * self.n
        g = np.repeat(np.arange(len(sizes)), sizes)
        n, treated = len(g), g % 3 == 0
        X = pd.DataFrame(rng.normal(size=(n, self.p))).add_prefix("z")
        X = X.assign(
            x=rng.normal(size=n), arm=np.where(treated, "new", "control"), g=first_group + g
        )
        errors = self._normals(rng, n)
        if self.errors == "skewed":
            errors = (np.exp(0.6 * errors) - np.exp(0.18)) / 0.79
        if self.errors == "heavy":
            errors /= np.sqrt(rng.chisquare(4, (n, 1)) / 2)
        errors[treated] *= self.treated_sd
        if self.group_sizes:
            errors += GROUP_SD * self._normals(rng, len(sizes))[g]
        y = pd.DataFrame(SLOPE * X[["x"]].to_numpy() + errors).add_prefix("y")
        return X, y.round() if self.rounded else y

    def study(self, rng):
        """Return training rows, and new ones in new groups."""
        X, y = self.draw(rng)
        new = replace(self, n=60, group_sizes=self.group_sizes and (1,) * 60).draw(rng, 10**6)
        chance = special.expit(3 * np.sign(y[["y0"]].to_numpy()) / 2 - 1)
        gone = self.missing & (rng.random(y.shape) < chance) & (np.arange(self.p) > 0)
        return Study(self, X, y.mask(gone), y, *new)

    @cached_property
    def population(self):
        """Many rows' X and errors, from which to read what is true of those."""
        many = replace(self, n=300_000, group_sizes=self.group_sizes and (1,) * 300_000)
        X, y = many.draw(np.random.default_rng(0))
        return X, y - SLOPE * X[["x"]].to_numpy()

    @cached_property
    def correlation(self):
        return self.population[1].corr().iloc[0, 1]

    @cached_property
    def sd(self):
        return self.population[1].std().mean()


@dataclass(frozen=True)
class Study:
    """Training rows, their targets before any went missing, and new rows."""

    kind: Kind
    X: pd.DataFrame
    y: pd.DataFrame
    complete: pd.DataFrame
    new_X: pd.DataFrame
    new_y: pd.DataFrame

    @property
    def new_means(self):
        return SLOPE * self.new_X[["x"] * self.kind.p].to_numpy()


KINDS = [
    Kind("Plain", "150 rows, and 3 targets whose normal errors have a correlation of 0.4"),
    Kind("Few rows", "20 rows", n=20),
    Kind("Many targets", "15 targets on 60 rows", n=60, p=15),
    Kind("Strong", "6 targets on 40 rows, with correlations of 0.85", n=40, p=6, rho=0.85),
    Kind("Skewed", "lognormal errors, with a skewness of 2.3", errors="skewed"),
    Kind("Heavy", "errors from Student's t on 4 df", errors="heavy"),
    Kind("Unequal", "the smaller arm's errors are 2.5 times as large", treated_sd=2.5),
    Kind("Rounded", "targets are rounded to whole numbers, about one sd apart", rounded=True),
    Kind(
        "Missing",
        "the later targets are missing in 62% of the rows where the first is high, and else in 8%",
        missing=True,
    ),
    Kind("Rare", "300 rows, of which 5% have each label", n=300, cut=1.84),
    Kind("Few groups", "6 groups of 15 rows; whole groups are treated", group_sizes=(15,) * 6),
    Kind(
        "Unequal groups",
        "24 such groups of 1 to 30 rows",
        group_sizes=(1, 2, 2, 3, 4, 6, 12, 30) * 3,
    ),
]
