"""lme4's grouping terms, such as ``(1 + x | school/class)``, cut out of a formula."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmv._inputs._design import read_formula
from skmv._inputs._formula import QUOTED, Formula, each_column, parse_formula
from skmv._inputs._table import Table

_FORM = "Write terms such as (1 + x | group), (1 | school/class) or (1 | a) + (1 | b)."


class GroupingTerm(NamedTuple):
    """What varies by the combinations of some columns. ``||`` makes it uncorrelated."""

    columns: tuple[str, ...]
    varying: Formula
    correlated: bool = True


@dataclass(frozen=True)
class MixedFormula:
    """The fixed terms, and those that vary by group."""

    fixed: Formula
    terms: tuple[GroupingTerm, ...]


def read_mixed_formula(
    table: Table, formula: Any, group_column: Any, random_slopes: Any, intercept: bool
) -> MixedFormula:
    """Read either way to state a hierarchical model."""
    fixed, stated = _split(formula) if isinstance(formula, str) else (formula, [])
    if stated and (group_column is not None or random_slopes is not None):
        raise ValueError(
            "The formula names the group, so group_column and random_slopes must be None."
        )
    terms = [
        GroupingTerm(columns, read_formula(table, varying, True), bar == "|")
        for varying, bar, group in stated
        for columns in _factors(group, table)
    ]
    if group_column is not None:
        slopes = () if random_slopes is None else random_slopes
        if not isinstance(slopes, list | tuple | range | np.ndarray | pd.Index):
            raise ValueError(f"random_slopes must be a list of columns, not {slopes!r}.")
        name = table.resolve(group_column, "group_column")
        names = dict.fromkeys(table.resolve(column, "random_slopes") for column in slopes)
        terms = [GroupingTerm((name,), each_column(tuple(names), True))]
    elif random_slopes is not None:
        raise ValueError("random_slopes needs group_column, to say by what the slopes vary.")

    reserved = tuple(name for term in terms for name in term.columns)
    mixed = MixedFormula(read_formula(table, fixed, intercept, reserved), tuple(terms))
    for columns, varying, _ in terms:
        name = ":".join(columns)
        if _columns_of(varying) & set(columns):
            raise ValueError(
                f"The group {name!r} cannot be one of its own slopes. Remove it from them."
            )
        if not (varying.intercept or varying.terms):
            raise ValueError(f"Nothing varies by {name!r}. {_FORM}")
        if len(columns) == 1 and name in _columns_of(mixed.fixed):
            raise ValueError(f"The group {name!r} cannot be a fixed effect too. Remove that term.")
    return mixed


def _columns_of(formula: Formula) -> set[str]:
    return {name for term in formula.terms for source in term for name in source.columns}


def _bare(text: str) -> str:
    """Blank out what is quoted, and keep every position."""
    return QUOTED.sub(lambda match: "_" * len(match[0]), text)


def _split(text: str) -> tuple[str, list[tuple[str, str, str]]]:
    """Return the rest of a formula, and each grouping term's left side, bar and right side."""
    bare = _bare(text)
    opened: list[int] = []
    bars: dict[int, list[int]] = {}
    found = []
    for at, sign in enumerate(bare):
        if sign in "({[":
            opened.append(at)
        elif sign == "|":
            bars.setdefault(opened[-1] if opened else -1, []).append(at)
        elif sign in ")}]" and opened:
            start = opened.pop()
            is_code = bare[start] != "(" or re.search(r"[\w\])]$", bare[:start])
            if start in bars and not opened and not is_code:
                found.append((start, bars[start][0], bars[start][-1] + 1, at))
    if -1 in bars:
        raise ValueError(f"The '|' of the formula {text!r} needs parentheses. {_FORM}")
    rest = text
    terms: list[tuple[str, str, str]] = []
    for start, bar, after_bar, end in reversed(found):
        before, after = rest[:start].rstrip(), rest[end + 1 :].strip()
        if after_bar - bar > 2:
            raise ValueError(f"A grouping term of {text!r} has more than one '|'. {_FORM}")
        if "~" not in bare and (before[-1:] not in "+" or after[:1] not in "+-"):
            raise ValueError(f"The grouping term of {text!r} must be joined on with '+'. {_FORM}")
        rest = f"{before.removesuffix('+')} {after}"
        varying = text[start + 1 : bar].strip()
        group = text[after_bar:end].strip()
        terms.insert(0, (varying or "1", text[bar:after_bar], group))
    return (rest.strip().removeprefix("+").strip() or "1") if terms else text, terms


def _factors(text: str, table: Table) -> Iterator[tuple[str, ...]]:
    """Yield the columns of each grouping factor: ``a/b`` stands for a and for a:b."""
    cuts = [-1, *(match.start() for match in re.finditer("/", _bare(text))), len(text)]
    columns: tuple[str, ...] = ()
    for start, stop in itertools.pairwise(cuts):
        part = text[start + 1 : stop].strip()
        terms = parse_formula(part, table.names, False).terms if part else ()
        if len(terms) != 1 or any(source.code is not None for source in terms[0]):
            raise ValueError(
                f"The group {text!r} must be a column, or columns joined by '/' or ':'. {_FORM}"
            )
        columns = tuple(dict.fromkeys([*columns, *(source.columns[0] for source in terms[0])]))
        yield columns
