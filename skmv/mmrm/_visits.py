"""Which subject was seen when: reading the two columns, and what a covariance needs of them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from skmv._inputs._clusters import read_labels
from skmv._inputs._levels import Levels
from skmv._inputs._table import Table
from skmv._messages import listing
from skmv._typing import Booleans, Integers
from skmv.mmrm._structures import SERIAL, lags

_MAX_OCCASIONS, _MAX_UNSTRUCTURED = 200, 40

_NUMBER = re.compile(r"((?:(?<!\S)-)?\d+(?:\.\d+)?)")
_IN_ORDER = (
    "Give the column a Categorical dtype that lists them in time order, as with "
    "pd.Categorical(column, categories=[...], ordered=True), or use numbers."
)


@dataclass(frozen=True)
class Visits:
    """The columns of the subject and the occasion, if any, and the occasions in their order."""

    subject: str | None
    occasion: str | None
    occasions: Levels

    @classmethod
    def learn(
        cls, table: Table, subject: str | None, occasion: str | None
    ) -> tuple[Self, Integers]:
        """Read the training rows, and return their ``schedule`` too."""
        if subject is None:
            return cls(None, None, _numbered(1)), np.arange(table.n_rows)[:, None]
        _, subjects = read_labels(table, subject, "subject")
        if occasion is None:
            places = _count_off(subjects)
            occasions = _numbered(places.max() + 1)
        else:
            occasions, places = read_labels(table, occasion, "occasion")
        if (count := len(occasions.labels)) > _MAX_OCCASIONS:
            raise ValueError(
                f"The subjects have {count:,} different occasions, and the limit is "
                f"{_MAX_OCCASIONS}. Label each row with its scheduled visit and not its exact "
                "time, or use HierarchicalRegressor or clustered errors."
            )
        visits = cls(subject, occasion, occasions)
        return visits, visits.schedule(table, subjects, places)

    def places(self, table: Table, handle_unknown: str) -> Integers:
        """Return the position of each later row's occasion, or 0 where occasions are all alike."""
        if self.occasion is None:
            return np.zeros(table.n_rows, dtype=np.intp)
        return self.occasions.encode(table.column(self.occasion), handle_unknown)

    def later_schedule(self, table: Table, handle_unknown: str) -> Integers:
        """Return the ``schedule`` of later rows. One without a subject is a subject of its own."""
        if self.subject is None:
            return np.arange(table.n_rows)[:, None]
        subjects, labels = pd.factorize(table.column(self.subject))
        subjects[subjects < 0] = len(labels) + np.arange((subjects < 0).sum())
        if self.occasion is not None:
            return self.schedule(table, subjects, self.places(table, handle_unknown))
        if (places := _count_off(subjects)).max() >= len(self.occasions.labels):
            raise ValueError(
                f"A subject has {places.max() + 1} rows, and none had more than "
                f"{len(self.occasions.labels)} in fit. Pass no more than that for a subject."
            )
        return self.schedule(table, subjects, places)

    def schedule(self, table: Table, subjects: Integers, places: Integers) -> Integers:
        """Return the (subject, T) position of each visit's row, or −1 for a missed visit."""
        schedule = np.full((subjects.max() + 1, len(self.occasions.labels)), -1)
        schedule[subjects, places] = rows = np.arange(table.n_rows)
        if len(repeats := rows[schedule[subjects, places] != rows]):
            row = repeats[0]
            subject = table.column(str(self.subject)).iloc[row]
            raise ValueError(
                f"The subject {listing([subject])} has more than one row for the occasion "
                f"{self.occasions.labels[places[row]]!r}: the rows "
                f"{listing(table.row_labels[[row, schedule[subjects[row], places[row]]]])}. In all "
                f"{len(repeats):,} row(s) repeat a visit. Keep or average one row for each visit. "
                "If labels of subjects start again in each site or arm, make them unique."
            )
        return schedule

    def refuse_uninformative(self, seen: Booleans, covariance: str) -> None:
        """Raise if these patterns of visits say nothing about some parameter of the covariance."""
        labels, together = self.occasions.labels, seen.T @ seen
        if covariance == "unstructured" and len(labels) > _MAX_UNSTRUCTURED:
            raise ValueError(
                f"There are {len(labels)} occasions, and covariance='unstructured' takes at most "
                f"{_MAX_UNSTRUCTURED}. Use 'heterogeneous_ar1' or 'toeplitz', or fewer occasions."
            )
        if len(labels) > 1 and seen.sum(axis=1).max() == 1:
            raise ValueError(
                f"No subject in {self.subject!r} has two observed visits, so their correlation "
                "cannot be estimated. Check subject_column: a subject's rows must share one label."
            )
        unseen = ~together
        if covariance == "toeplitz":
            unseen = ~np.isin(lags(len(labels)), lags(len(labels))[together])
        if covariance in ("unstructured", "toeplitz") and unseen.any():
            first, second = (labels[j] for j in np.argwhere(unseen)[0])
            raise ValueError(
                f"The occasions {first!r} and {second!r} are never observed together in a subject, "
                f"so covariance={covariance!r} cannot be estimated. Use 'heterogeneous_ar1', 'ar1' "
                "or 'compound_symmetry', which infer that correlation from the others."
            )

    def check_order(self, table: Table, covariance: str) -> list[str]:
        """Refuse or describe occasions whose order looks accidental, where it matters."""
        labels: Any = self.occasions.labels
        is_text = all(isinstance(label, str) for label in labels)
        if covariance not in SERIAL or self.occasion is None or len(labels) < 3 or not is_text:
            return []
        dtype = table.column(self.occasion).dtype
        is_declared = isinstance(dtype, pd.CategoricalDtype)
        if is_declared and (dtype.ordered or list(labels) != sorted(labels)):
            return []
        doubt = (
            f"The occasions in {self.occasion!r} are in alphabetical order, {listing(labels)}, and "
            f"covariance={covariance!r} takes that as their order in time. {_IN_ORDER}"
        )
        is_misordered = list(labels) != sorted(labels, key=_by_numbers)
        if is_misordered and not is_declared:
            raise ValueError(doubt)
        is_series = len({_NUMBER.sub("", label) for label in labels}) == 1
        return [doubt] if is_misordered or not (is_series or max(map(len, labels)) == 1) else []

    def notes(self, covariance: str) -> Iterator[str]:
        """Say what a summary should of the subjects and the occasions."""
        labels, declared = self.occasions.labels, self.occasions.declared
        if self.subject is None:
            yield (
                "No subject_column is given, so the rows are taken as independent and this is an "
                "ordinary regression."
            )
        if covariance in SERIAL and len(labels) > 2:
            are_numbers = all(isinstance(label, int | float) for label in labels)
            steps = np.diff(np.array(labels if are_numbers else list(map(declared.index, labels))))
            if not np.allclose(steps, steps[0], atol=0):
                yield (
                    f"covariance={covariance!r} takes the occasions {listing(labels)} as equally "
                    "spaced, which they are not. 'unstructured' does not assume that."
                )


def _numbered(count: int) -> Levels:
    return Levels.of(pd.Series(range(count)))


def _count_off(subjects: Integers) -> Integers:
    """Return each row's place among its subject's."""
    return pd.Series(subjects).groupby(subjects).cumcount().to_numpy()


def _by_numbers(label: str) -> list[str | float]:
    """Return a key that puts V2 before V10."""
    return [float(part) if j % 2 else part for j, part in enumerate(_NUMBER.split(label))]
