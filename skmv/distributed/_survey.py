"""Learning the variables of a design over all partitions, as ``Variable.learn`` does in memory.

No partition can be judged alone. One may lack a level, or hold labels that all look like
numbers, and its mean is not the one that ``center`` needs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from skmv._inputs._columns import kind_of, refuse_gaps, refuse_misread
from skmv._inputs._expressions import State, centred_arguments, declares_factor, evaluate
from skmv._inputs._formula import Source
from skmv._inputs._formulaic import centring_state
from skmv._inputs._table import Table
from skmv._inputs._variables import Variable, numeric_inputs, prepare
from skmv._linalg._moments import Moments
from skmv._linalg._triangular import column_norms
from skmv.distributed._partitions import join
from skmv.distributed._passes import Passes
from skmv.distributed._tallies import MAX_TALLIED, Sample, Tally


@dataclass(frozen=True)
class _Findings:
    """What some rows show of one source.

    Attributes
    ----------
    inputs : list of Tally or None
        Of each column that it reads, unless that holds numbers or is declared a factor.
    sample : Sample or None
        Rows on which to try an expression.
    centred : list of Moments or None
        Of the argument of each stateful call that learns a mean and a spread.
    levels : Tally or None
        Of an expression that is a factor, once its state is known.
    """

    inputs: list[Tally | None]
    sample: Sample | None
    centred: list[Moments | None]
    levels: Tally | None

    def merge(self, other: Self) -> Self:
        return type(self)(
            list(map(partial(join, Tally.merge), self.inputs, other.inputs)),
            join(Sample.merge, self.sample, other.sample),
            list(map(partial(join, Moments.merge), self.centred, other.centred)),
            join(Tally.merge, self.levels, other.levels),
        )


def learn_variables(sources: Sequence[Source], numeric: set[str], passes: Passes) -> list[Variable]:
    """Learn the variables. The plain columns among those declared ``numeric`` need no pass."""
    learned = {s: Variable(s) for s in sources if s.code is None and s.columns[0] in numeric}
    pending: dict[Source, State | None] = dict.fromkeys(s for s in sources if s not in learned)
    while pending:  # a second time for factors such as C(center(x) > 0), whose levels need a state
        survey = passes.over_tables(partial(_survey, pending, numeric), _merge)
        pending = {}
        for source, findings in survey.items():
            try:
                learned[source], finished = _learn(source, findings)
            except ValueError as error:
                tallies = filter(None, [*findings.inputs, findings.levels])
                if any(len(tally.values) == MAX_TALLIED for tally in tallies):
                    error.add_note(f"Counting stopped at {MAX_TALLIED:,} distinct values.")
                raise
            if not finished:
                pending[source] = learned[source].state
    return [learned[source] for source in sources]


def _survey(
    states: dict[Source, State | None], numeric: set[str], table: Table
) -> dict[Source, _Findings]:
    return {source: _examine(source, state, numeric, table) for source, state in states.items()}


def _merge(a: dict[Source, _Findings], b: dict[Source, _Findings]) -> dict[Source, _Findings]:
    return {source: findings.merge(b[source]) for source, findings in a.items()}


def _examine(source: Source, state: State | None, numeric: set[str], table: Table) -> _Findings:
    raw = [table.column(name) for name in source.columns]
    for column in raw:
        kind_of(column)  # refuses values that cannot be counted
    inputs = [None if c.name in numeric or declares_factor(source) else Tally.of(c) for c in raw]
    if source.code is None:
        return _Findings(inputs, None, [], None)
    try:
        columns = prepare(source, raw, numeric_inputs(raw))
        arguments = centred_arguments(source)
        levels = None
        centred = [_moments(argument, columns) if argument else None for argument in arguments]
        if state is not None or not arguments:
            value, _ = evaluate(source, columns, state)
            if value.has_levels:
                refuse_gaps(value.columns[0])
                levels = Tally.of(value.columns[0])
    except ValueError:
        for name in () if declares_factor(source) else source.columns:
            table.variable(name)  # the likelier cause, which is reported first in memory
        raise
    return _Findings(inputs, Sample.of(raw), centred, levels)


def _moments(argument: Source, columns: list[pd.Series]) -> Moments:
    try:
        values = np.column_stack(evaluate(argument, columns)[0].columns).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{argument.label} in the formula cannot be evaluated on these rows: "
            f"{error.__cause__ or error}"
        ) from error
    return Moments.of(values, values[:, :0])


def _learn(source: Source, findings: _Findings) -> tuple[Variable, bool]:
    """Return the variable, and whether it is finished: a factor may still lack its levels."""
    for column in filter(None, findings.inputs):
        refuse_misread(column.values, repeats=column.repeats)
    tally: Any = findings.inputs[0] if findings.sample is None else findings.levels
    raw = [tally.values] if findings.sample is None else findings.sample.columns
    known = _state(source, raw, findings.centred)
    variable, value = Variable.before_levels(source, raw, in_batches=True, known=known)
    operands = (  # the sample does not know which level is the most frequent
        replace(operand, order=column.levels()) if operand.order and column else operand
        for operand, column in zip(variable.operands, findings.inputs, strict=False)
    )
    variable = replace(variable, operands=tuple(operands))
    if not value.has_levels or tally is None:
        return variable, not value.has_levels
    return variable.with_levels(tally.levels(), value.contrasts), True


def _state(source: Source, raw: list[pd.Series], centred: list[Moments | None]) -> State | None:
    """Return the state of the calls that centre or scale, with that of the others left empty."""
    if not any(centred):
        return None
    _, templates = evaluate(source, prepare(source, raw, numeric_inputs(raw)))
    return tuple(
        {} if m is None else centring_state(template, m.n_rows, m.mean, column_norms(m.root))
        for template, m in zip(templates, centred, strict=True)
    )
