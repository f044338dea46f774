"""The subjects' rows, reduced to sufficient statistics for each pattern of visits."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skmv._linalg._blocks import row_patterns
from skmv._linalg._triangular import triangle
from skmv._typing import Booleans, Floats, Integers


@dataclass(frozen=True)
class Patterns:
    """Subjects in the order of their patterns, padded with zeros at missed visits.

    The likelihood depends on the subjects of a pattern through their cross-products alone. Where
    they are many, the rows of a triangular root stand in for them.

    Attributes
    ----------
    seen : ndarray of shape (pattern, T)
        The visits of each pattern.
    counts : ndarray of shape (pattern,)
        Its real subjects.
    pattern : ndarray of shape (m,)
        That of each subject or stand-in.
    X, y : ndarray of shapes (m, T, r) and (m, T)
        Their designs and responses.
    """

    seen: Booleans
    counts: Integers
    pattern: Integers
    X: Floats
    y: Floats

    @classmethod
    def of(cls, rows: Floats, schedule: Integers) -> Self:
        """Reduce the rows of [X y]. ``schedule`` has each visit's row, or −1 if it was missed."""
        seen, counts, blocks = [], [], []
        for visits, subjects in row_patterns(schedule >= 0):
            wide = rows[schedule[np.ix_(subjects, visits)]].reshape(len(subjects), -1)
            wide = triangle(wide) if len(wide) > wide.shape[1] else wide
            padded = np.zeros((len(wide), len(visits), rows.shape[1]))
            padded[:, visits] = wide.reshape(len(wide), -1, rows.shape[1])
            seen.append(visits)
            counts.append(len(subjects))
            blocks.append(padded)
        pattern = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
        X = np.concatenate([block[:, :, :-1] for block in blocks])
        y = np.concatenate([block[:, :, -1] for block in blocks])
        return cls(np.array(seen), np.array(counts), pattern, X, y)

    @property
    def n_visits(self) -> Integers:
        """The subjects seen at each occasion."""
        return self.counts @ self.seen

    def totals(self, values: Floats) -> Floats:
        """Sum over the subjects of each pattern."""
        return np.add.reduceat(values, np.searchsorted(self.pattern, range(len(self.counts))))

    def precisions(self, covariance: Floats) -> tuple[Floats, float]:
        """Return each pattern's padded inverse of its part of Σ, and log|V| over all subjects.

        Raises ``LinAlgError`` unless those parts are positive definite.
        """
        both = self.seen[:, :, None] & self.seen[:, None, :]
        lower = np.linalg.cholesky(np.where(both, covariance, np.eye(len(covariance))))
        log_det = 2 * self.counts @ np.log(np.diagonal(lower, axis1=1, axis2=2)).sum(axis=1)
        inverse = np.linalg.inv(lower)
        return both * (inverse.swapaxes(1, 2) @ inverse), float(log_det)
