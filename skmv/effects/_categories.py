"""The rows of a table of estimates: a set for each target, or for each level of an ordered one."""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skmv._report._tables import labelled_index
from skmv.effects._predictors import Predictors
from skmv.effects._quantities import Quantities


def labelled(
    predictors: Predictors,
    quantities: Quantities,
    names: list[str],
    cells: Sequence[tuple[Any, ...]],
) -> tuple[pd.MultiIndex, Quantities]:
    """Label quantities that run over these cells within each target.

    A level's probability is that of reaching it, less that of reaching the next.
    """
    categories = predictors.categories
    leading = ["target"] if categories is None else ["target", "category"]
    # A level of the index cannot share its name with the first ones.
    names = leading + [f"{name} (factor)" if name in leading else name for name in names]
    if categories is None:
        targets = predictors.fit.schema.targets.names
        return labelled_index([(t, *cell) for t in targets for cell in cells], names), quantities
    has_next = [float(a[0] == b[0]) for a, b in itertools.pairwise(categories)]
    differences = sparse.eye_array(len(categories)) - sparse.diags_array(has_next, offsets=1)
    index = labelled_index([(*category, *cell) for category in categories for cell in cells], names)
    of_levels = quantities.combined(sparse.kron(differences, sparse.eye_array(len(cells)), "csr"))
    return index, replace(of_levels, by_category=True)


def resolve_level(index: pd.Index, level: Hashable) -> Hashable:
    """Return the index's name for a level, where a factor may be named as the targets' level is."""
    if (factor := f"{level} (factor)") in index.names and level in index.names:
        if len(index.unique(level)) == 1:
            return factor
        raise ValueError(
            f"{level!r} names both your factor and the level of the index that comes from y. Write "
            f"{factor!r} for the factor, or '{level} (y)' for the other."
        )
    return {"target (y)": "target", "category (y)": "category"}.get(str(level), level)


def on_mean_level(index: pd.Index, quantities: Quantities) -> Quantities:
    """Turn effects on each level's probability into one effect on the expected position.

    The same slopes move every level. Where those are zero the effects' covariance has a lower rank
    than at the estimates, so a Wald test of them all would have too many degrees of freedom.
    """
    effects, _ = index.droplevel("category").factorize()
    positions = pd.Series(effects).groupby(effects).cumcount().to_numpy(dtype=float)
    return quantities.combined(sparse.csr_array((positions, (effects, np.arange(len(index))))))
