"""The design within subjects, as orthonormal contrasts among the targets."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy.linalg import helmert

from skmv._arguments import as_names
from skmv._inputs._columns import refuse_gaps
from skmv._inputs._levels import Levels
from skmv._inputs._schema import Schema
from skmv._inputs._table import Table, as_table, is_frame
from skmv._messages import listing, warn
from skmv._typing import Floats, Integers


def within_contrasts(within: Any, schema: Schema) -> dict[tuple[str, ...], Floats]:
    """Return a (p, df) basis for each set of the factors, from the empty one to all of them."""
    targets = schema.targets.names
    if is_frame(within):
        sizes, cells = _read_frame(within, targets)
    elif isinstance(within, Mapping) and within:
        sizes = {str(name): _count_levels(name, levels) for name, levels in within.items()}
        cells = np.arange(len(targets))
    else:
        raise ValueError(
            "within must map each within-subject factor to its levels, as in {'time': ['pre', "
            f"'post']}}, or be a frame with a row for each target. It is {within!r}."
        )
    if math.prod(sizes.values()) != len(targets) or len(set(cells)) < len(cells):
        product = " × ".join(f"{size} of {name!r}" for name, size in sizes.items())
        raise ValueError(
            f"within has the levels {product}, which make {math.prod(sizes.values())} occasions, "
            f"and each must be exactly one of the {len(targets)} targets, {listing(targets)}. List "
            "every level, or fit the model to those columns of y alone."
        )
    if single := [name for name, size in sizes.items() if size < 2]:
        raise ValueError(f"The within-subject factor {listing(single)} has one level. Drop it.")
    if shared := [term.name for term in schema.design.all_terms() if term.name in sizes]:
        raise ValueError(f"{listing(shared)} is a term of the model already. Rename it in within.")

    if isinstance(within, Mapping) and (misplaced := _misplaced(within, sizes, targets)):
        warn(
            f"within lets its last factor vary fastest over the targets {listing(targets, 6)}, but "
            f"their names put the levels of {listing(misplaced)} elsewhere. If the names are "
            "right, reorder within, or pass a frame with each target's levels in a row."
        )

    def basis(factors: tuple[str, ...]) -> Floats:
        parts = (helmert(n, full=True).T for n in sizes.values())
        own = (
            h[:, 1:] if name in factors else h[:, :1] for name, h in zip(sizes, parts, strict=True)
        )
        return reduce(np.kron, own)[cells]

    # R lists terms by their order, and within an order by their last factor.
    sets = (s for r in range(len(sizes) + 1) for s in itertools.combinations(sizes, r))
    place = list(sizes).index
    return {s: basis(s) for s in sorted(sets, key=lambda s: (len(s), [*map(place, s[::-1])]))}


def _words(name: str) -> set[str]:
    """Split a target's name: "T1_left" has the words "t1" and "left", and also "t" and "1"."""
    return {*re.findall(r"[^\W_]+", name.lower()), *re.findall(r"\d+|[^\W\d_]+", name.lower())}


def _misplaced(
    within: Mapping[Any, Any], sizes: dict[str, int], targets: Sequence[str]
) -> list[str]:
    """Name the factors whose levels stand in the targets' names, in another arrangement."""
    words = list(map(_words, targets))
    assumed = np.unravel_index(np.arange(len(targets)), list(sizes.values()))
    found = []
    for name, levels, positions in zip(sizes, within.values(), assumed, strict=True):
        labels = {str(level).lower() for level in levels} if np.ndim(levels) else set()
        named = [tuple(own & labels) for own in words]
        is_named = all(len(own) == 1 for own in named)
        if is_named and len(set(zip(named, positions, strict=True))) > len(labels):
            found.append(name)
    return found


def _count_levels(name: object, levels: Any) -> int:
    if isinstance(levels, int | np.integer) and levels > 0:
        return int(levels)
    if np.ndim(levels) != 1 or len(set(levels)) < len(levels):
        raise ValueError(
            f"within[{name!r}] must list each level once, not {levels!r}. To give each target its "
            "own labels, pass a frame with a row for each."
        )
    return len(levels)


def _read_frame(frame: Any, targets: Sequence[str]) -> tuple[dict[str, int], Integers]:
    """Return each factor's number of levels, and each target's cell in their crossing."""
    table = as_table(frame, "within")
    if table.n_rows != len(targets) or not table.names:
        raise ValueError(
            f"within has {table.n_rows} row(s) and {len(table.names)} column(s). It needs a column "
            f"for each factor, and a row for each of the targets {listing(targets)}."
        )
    labels = as_names(table.row_labels, targets) or []
    if is_labelled := bool(set(labels) & set(targets)):
        if absent := [name for name in targets if name not in labels]:
            raise ValueError(f"The rows of within name targets, but not {listing(absent)}. Add it.")
        table = table.take(np.array([labels.index(name) for name in targets]))
    sizes = {}
    cells = np.zeros(len(targets), dtype=np.intp)
    for name in table.names:
        refuse_gaps(column := table.column(name), "Give every target a level of each factor.")
        levels = Levels.of(column)
        sizes[name] = len(levels.labels)
        cells = cells * sizes[name] + levels.locate(column)
    if not is_labelled:
        _refuse_two_pairings(table, targets)
    return sizes, cells


def _refuse_two_pairings(table: Table, targets: Sequence[str]) -> None:
    """Raise if rows numbered 0, 1, … give another design by number than by position.

    Position holds if the targets' names bear it out.
    """
    labels, positions = table.row_labels.tolist(), list(range(len(targets)))
    if set(labels) != set(positions):
        return
    numbered = [f"y{j}" for j in positions]
    numbers = map(numbered.index, targets) if set(numbered) == set(targets) else positions
    rows = [labels.index(j) for j in numbers]
    factors = [table.column(name).astype(str).str.lower().to_numpy() for name in table.names]
    differing = [
        own for own in factors if len(set(zip(own, own[rows], strict=True))) > len(set(own))
    ]
    words = list(map(_words, targets))
    if differing and not any(all(map(set.__contains__, words, own)) for own in differing):
        raise ValueError(
            f"The rows of within are numbered {listing(labels)}, and matching them to the targets "
            f"{listing(targets)} by number gives another design than by position. Label each row "
            "with its target's name. If the positions are right, that is "
            "within.set_axis(model.target_names_)."
        )
