"""Columns of which it is not plain whether they belong to the rows or to their groups."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from skmv._messages import listing
from skmv._typing import Floats, Integers
from skmv.normal._imputing._fit import Groups

# A column that differs within at most this share of the groups is probably miscoded there.
_MISCODED = 0.05


def doubtful_layers(
    names: list[str], values: Floats, codes: Integers, groups: Groups
) -> Iterator[str]:
    """Describe those that no group has twice, and those that are constant in nearly all groups."""
    by_group = pd.DataFrame(values).groupby(codes)
    counts = by_group.count().to_numpy()
    low, high = by_group.min().to_numpy(), by_group.max().to_numpy()
    if once := dict.fromkeys(names[v] for v in np.flatnonzero(counts.max(axis=0) == 1)):
        yield (
            f"No group of {groups.column!r} has two values of {listing(once)}, so it is taken as "
            "constant within groups, as a baseline is. If it is, fill it down each group "
            "beforehand. If it varies, the data cannot show by how much: leave it out."
        )
    miscoded = {}
    for v in np.flatnonzero((counts == 0).any(axis=0)):
        differs = high[:, v] > low[:, v]
        steady = low[(counts[:, v] > 1) & ~differs, v]
        # A rare event is constant in most groups too, but at the same value.
        if 0 < differs.sum() <= _MISCODED * len(steady) and np.ptp(steady) > 0:
            miscoded[names[v]] = [groups.levels.labels[g] for g in np.flatnonzero(differs)]
    for name, labels in miscoded.items():
        yield (
            f"{name!r} is constant within each group of {groups.column!r} except "
            f"{listing(labels)}. So its gaps are imputed row by row, which weakens its effects. "
            "If it describes the groups, correct those rows."
        )
