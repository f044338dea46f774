"""What the steps behind a Dask collection say about its rows."""

import re
from collections.abc import Hashable, Iterable

from skmv._messages import warn
from skmv._typing import Data

# The names of Dask's tasks whose rows can come out in another order each time. They are private
# to Dask, so tests/distributed/test_lineage.py fails when one changes.
_SHUFFLE = re.compile("diskshuffle|p2pshuffle|hashjoinp2p|taskshuffle|simpleshuffle|broadcastjoin")
_RANDOM = re.compile("(sample|pd_split|random_split_take)-")

SHUFFLED_APART = (
    "X, y and any weights do not come from one run of the same shuffle (a merge, set_index, "
    "sort_values or shuffle), which leaves rows in no fixed order, so they cannot be paired. Pass "
    "columns of one Dask frame as they are, without .values, to_dask_array, persist or compute."
)


def steps(keys: Iterable[Hashable]) -> set[str]:
    """Return the names of the steps in a graph."""
    return {str(key[0] if isinstance(key, tuple) else key) for key in keys}


def shuffles(names: set[str]) -> frozenset[str]:
    """Pick out the steps that leave rows in no fixed order."""
    return frozenset(filter(_SHUFFLE.match, names))


def warn_of_unstable_sample(frame: Data, names: set[str]) -> None:
    """Warn if Dask would draw other rows for this frame than the fit does.

    Its optimiser joins small Parquet partitions, and its random seeds go by partition.
    """
    if any(map(_RANDOM.match, names)) and frame.optimize().npartitions != frame.npartitions:
        warn(
            "X is a random sample or split of partitions that Dask regroups, differently for each "
            "choice of columns. The rows fitted need not be those that compute() gives, and may "
            "overlap a test set. Split by the values of a column, or save the split and read it "
            "back."
        )
