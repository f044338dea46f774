"""Columns that say which rows belong together, and sums over those rows."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from skmv._inputs._columns import refuse_gaps
from skmv._inputs._levels import Levels
from skmv._inputs._table import Table
from skmv._linalg._blocks import block_length, row_blocks
from skmv._typing import Floats, Integers, Rows

#: Takes X, Y and the weights of some clusters of one size, which follow one another, and that size.
#: Returns an array with a row for each cluster.
OverClusters: TypeAlias = Callable[[Floats, Floats, Floats | None, int], Floats]


def read_ids(estimator: Any, X: Table) -> tuple[tuple[str, str], ...]:
    """Return the cluster's column, or the subject's and then the occasion's, each by its role.

    An estimator with folds has a group's column, whose rows they keep together.
    """
    roles = ("group",) if hasattr(estimator, "cv") else ("cluster", "subject", "occasion")
    ids = {
        role: X.resolve(column, f"{role}_column")
        for role in roles
        if (column := getattr(estimator, f"{role}_column", None)) is not None
    }
    if len(set(ids.values())) < len(ids):
        raise ValueError("subject_column and occasion_column must name two different columns.")
    return () if [*ids] == ["occasion"] else tuple(ids.items())


def read_labels(
    table: Table, name: str, role: str, quietly: bool = False
) -> tuple[Levels, Integers]:
    """Return a column's distinct labels, of any type, and the position of each row's among them."""
    column = table.column(name)
    needed = f"an {role}" if role == "occasion" else f"a {role}"
    refuse_gaps(column, f"Every training row needs {needed}: label those rows, or drop them.")
    levels = Levels.of(column, quietly=quietly)
    return levels, levels.locate(column)


def equal_clusters(clusters: Integers, length: int) -> Iterator[Integers]:
    """Yield (cluster, size) positions of the rows of equally large clusters, about so many rows."""
    order = np.argsort(clusters, kind="stable")
    sizes = np.bincount(clusters)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes).tolist():
        alike = starts[sizes == size]
        for some in row_blocks(len(alike), max(1, length // size)):
            yield order[alike[some, None] + np.arange(size)]


def by_cluster(
    summarise: OverClusters, X: Rows, Y: Floats, weights: Floats | None, clusters: Integers
) -> Iterator[tuple[Integers, Floats]]:
    """Yield some clusters at a time, by number, with their summaries."""
    for batch in equal_clusters(clusters, 4 * block_length(X.shape[1] + Y.shape[1])):
        rows = batch.ravel()
        own = None if weights is None else weights[rows]
        yield clusters[batch[:, 0]], summarise(X[rows], Y[rows], own, batch.shape[1])
