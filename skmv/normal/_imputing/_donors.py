"""Which columns the imputer matches, and the donors that it keeps for them."""

from dataclasses import replace
from functools import partial

import numpy as np

from skmv._inputs._table import Table
from skmv._mcmc._chains import interruptibly
from skmv._messages import listing
from skmv.normal._encoding import ColumnSettings
from skmv.normal._imputing._completion import Completion
from skmv.normal._imputing._fit import ImputerFit
from skmv.normal._imputing._groups import GroupedCompletion
from skmv.normal._imputing._matching import MAX_DONORS, Donors, is_not_normal


def with_donors(
    fit: ImputerFit, table: Table, columns: ColumnSettings, rng: np.random.Generator
) -> ImputerFit:
    """Complete some rows once, decide which columns to match, and keep their donors."""
    encoding, groups, at = fit.encoding, fit.groups, fit.typical
    chosen, candidates = _columns_to_match(fit, table, columns)
    if not (chosen or candidates):
        return fit

    # The rows are few, but include some that observe each column.
    order = rng.permutation(table.n_rows)
    bounds, kept = {}, []
    for j in (*chosen, *candidates):
        numbers = encoding.numbers(table, j, fit.mark)
        bounds[j] = float(np.nanmin(numbers)), float(np.nanmax(numbers))
        kept.append(order[~np.isnan(numbers[order])][:MAX_DONORS].copy())
    if groups is None:
        table = table.take(np.unique(np.concatenate(kept)))
        rows = Completion(encoding.vectors(table, fit.mark)[0], encoding.factors())
    else:
        values, _ = encoding.vectors(table, fit.mark)
        codes = groups.levels.locate(table.column(groups.column)).astype(np.intp)
        rows = GroupedCompletion(encoding, values, groups.layers, codes, groups.known)
    last_logits = {j: draws[-1] for j, draws in fit.logits.items()}
    interruptibly(partial(rows.draw, at, last_logits, rng))

    donors, places = {}, encoding.places()
    for j in sorted(bounds):
        if isinstance(rows, GroupedCompletion) and groups and j in groups.known:
            between = at.of(groups.layers.of_group)
            variable = int(np.searchsorted(groups.layers.constant, places[j]))
            found = Donors.of(between, variable, rows.of_groups.values, groups.known[j], rng)
        else:
            found = Donors.of(at, places[j], rows.values, encoding.numbers(table, j, fit.mark), rng)
        if j in chosen or is_not_normal(found.values, found.predicted):
            donors[j] = found
    matched = {j: bounds[j] for j in donors if j in encoding.continuous}
    return replace(fit, donors=donors, bounds=matched)


def _columns_to_match(
    fit: ImputerFit, table: Table, columns: ColumnSettings
) -> tuple[list[int], list[int]]:
    """Return those that are matched in any case, and those that are if they prove not normal."""
    ordered, continuous = list(fit.encoding.ordered), list(fit.encoding.continuous)
    if discrete := sorted(columns.listed - {*continuous, *fit.encoding.fixed}):
        raise ValueError(
            f"matching lists {listing(table.names[j] for j in discrete)}, which is discrete or "
            "passed through. Its imputations are observed values in any case: take it off the list."
        )
    if columns.matching == "auto":
        owners = fit.encoding.owners()
        exact = {owners[v] for relation in fit.relations.exact() for v in relation.involved}
        return ordered, [j for j in continuous if j not in exact]
    return ordered + [j for j in continuous if columns.matching or j in columns.listed], []
