"""Searches through the subsets of the columns."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skmv.selection._subsets import Subset, Subsets

# Criteria this close are equal, as for two copies of a column; order then decides.
_TIE = 1e-7


class Step(NamedTuple):
    """A move, the columns that it concerns, the subset after it, and what decided it."""

    action: str
    columns: tuple[int, ...]
    subset: Subset
    value: float


def _moves(subsets: Subsets, current: Subset, action: str) -> Iterator[tuple[int, Subset]]:
    """Yield each column that can move, with the subset that results."""
    if action == "drop":
        for j in reversed(current.members):
            yield j, subsets.fit([m for m in current.members if m != j])
    else:
        for j in range(subsets.n_columns):
            if j not in current.members:
                yield j, subsets.fit([*current.members, j])


def _actions(direction: str) -> tuple[str, ...]:
    return {"forward": ("add",), "backward": ("drop",), "both": ("drop", "add")}[direction]


def by_criterion(subsets: Subsets, start: Subset, criterion: str, direction: str) -> list[Step]:
    """Take the move that lowers the criterion most, until none does."""
    path = [Step("start", (), start, subsets.criterion(criterion, start))]
    while True:
        last, best = path[-1], None
        for action in _actions(direction):
            # A column that makes no difference may leave, but not enter.
            needed = last.value + _TIE if action == "drop" else last.value - 2 * _TIE
            for j, subset in _moves(subsets, last.subset, action):
                value = subsets.criterion(criterion, subset)
                helps = value <= needed if action == "drop" else value < needed
                if helps and (best is None or value < best.value - _TIE):
                    best = Step(action, (j,), subset, value)
        if best is None:
            return path
        path.append(best)


def by_p_value(subsets: Subsets, start: Subset, significance: float, direction: str) -> list[Step]:
    """Drop the least significant column if there is one to drop, else add the most significant."""
    path = [Step("start", (), start, np.nan)]
    visited = {start.members}
    while True:
        current, step = path[-1].subset, None
        for action in _actions(direction):
            sign = 1 if action == "add" else -1
            candidates = []
            for j, subset in _moves(subsets, current, action):
                p_value, f_value = subsets.wilks_test(*(current, subset)[::sign])
                if (p_value < significance) == (action == "add") and subset.members not in visited:
                    # F separates the p-values that underflow to 0.
                    rank = (sign * float(f"{p_value:.9g}"), -sign * float(f"{f_value:.9g}"))
                    candidates.append((rank, Step(action, (j,), subset, p_value)))
            if candidates:
                step = min(candidates, key=lambda candidate: candidate[0])[1]
                break
        if step is None:
            return path
        path.append(step)
        visited.add(step.subset.members)


def best_of_each_size(subsets: Subsets, criterion: str) -> list[Step]:
    """Try every subset, and return the best with no column, one column, and so on."""
    path = []
    for size in range(subsets.n_columns + 1):
        best = None
        for members in itertools.combinations(range(subsets.n_columns), size):
            subset = subsets.fit(members)
            value = subsets.criterion(criterion, subset)
            if best is None or value < best.value - _TIE:
                best = Step("best", members, subset, value)
        assert best is not None
        path.append(best)
    return path


def lowest(path: list[Step]) -> Step:
    """Return the earliest step with the lowest criterion."""
    least = min(step.value for step in path)
    return next(step for step in path if step.value <= least + _TIE)
