"""The grouping factor of a hierarchical model, and the terms that vary by it."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmv._inputs._design import read_formula
from skmv._inputs._formula import QUOTED, Formula, each_column, parse_formula
from skmv._inputs._levels import Levels
from skmv._inputs._table import Table
from skmv._typing import Integers

_SUPPORTED = "One term such as (1 + x | group) is supported, with correlated effects."


@dataclass(frozen=True)
class MixedFormula:
    """The fixed terms, the terms that vary by group, and the column that holds the group."""

    fixed: Formula
    varying: Formula
    group: str | None


def read_mixed_formula(
    table: Table, formula: Any, group_column: Any, random_slopes: Any, intercept: bool
) -> MixedFormula:
    """Read either way to state a hierarchical model."""
    fixed, varying, group = _split(formula) if isinstance(formula, str) else (formula, None, None)
    if varying is not None and group is not None:
        if group_column is not None or random_slopes is not None:
            raise ValueError(
                "The formula names the group, so group_column and random_slopes must be None."
            )
        name, random = _group_name(group, table), read_formula(table, varying, True)
    elif group_column is not None:
        slopes = () if random_slopes is None else random_slopes
        if not isinstance(slopes, list | tuple | range | np.ndarray | pd.Index):
            raise ValueError(f"random_slopes must be a list of columns, not {slopes!r}.")
        name = table.resolve(group_column, "group_column")
        names = dict.fromkeys(table.resolve(column, "random_slopes") for column in slopes)
        random = each_column(tuple(names), True)
    elif random_slopes is not None:
        raise ValueError("random_slopes needs group_column, to say by what the slopes vary.")
    else:
        return MixedFormula(read_formula(table, fixed, intercept), Formula(False, ()), None)

    if any(name in source.columns for term in random.terms for source in term):
        raise ValueError(
            f"The group {name!r} cannot be one of its own slopes. Remove it from them."
        )
    if not (random.intercept or random.terms):
        raise ValueError(f"Nothing varies by {name!r}. {_SUPPORTED}")
    if isinstance(fixed, str) and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", fixed):
        stated = read_formula(table, fixed, intercept).terms
        if any(name in source.columns for term in stated for source in term):
            raise ValueError(f"The group {name!r} cannot be a fixed effect too. Remove that term.")
    others = table.select([j for j, column in enumerate(table.names) if column != name])
    return MixedFormula(read_formula(others, fixed, intercept), random, name)


def _split(text: str) -> tuple[str, str | None, str | None]:
    """Cut lme4's ``(terms | group)`` out of a formula."""
    bare = QUOTED.sub(lambda match: "_" * len(match[0]), text)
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
                found.append((start, bars[start], at))
    if -1 in bars:
        raise ValueError(f"The '|' of the formula {text!r} needs parentheses. {_SUPPORTED}")
    if not found:
        return text, None, None
    start, (bar, *further), end = found[0]
    if len(found) > 1 or further:
        problem = "'||'" if further else "more than one grouping term"
        raise ValueError(f"The formula {text!r} has {problem}. {_SUPPORTED}")
    before, after = text[:start].strip(), text[end + 1 :].strip()
    if "~" not in bare and (before[-1:] not in "+" or after[:1] not in "+-"):
        raise ValueError(f"The grouping term of {text!r} must be joined on with '+'. {_SUPPORTED}")
    rest = f"{before.removesuffix('+')} {after}".strip().removeprefix("+").strip()
    return rest or "1", text[start + 1 : bar].strip() or "1", text[bar + 1 : end].strip()


def _group_name(text: str, table: Table) -> str:
    terms = parse_formula(text, table.names, False).terms if text else ()
    if len(terms) != 1 or len(terms[0]) != 1 or terms[0][0].code is not None:
        raise ValueError(
            f"The group {text!r} must be a single column, without nesting or crossing. "
            f"{_SUPPORTED} For groups within groups, make one column that labels the inner ones."
        )
    return terms[0][0].columns[0]


def locate_groups(groups: Levels, column: pd.Series) -> Integers:
    """Return the number of each row's group.

    The known ones come first. Then come the new ones, and one for each missing label.
    """
    codes, m = groups.locate(column).astype(np.intp), len(groups.labels)
    new, labels = pd.factorize(column[codes < 0])
    groups.check_new(column[codes < 0])
    new[new < 0] = len(labels) + np.arange((new < 0).sum())
    codes[codes < 0] = m + new
    return codes
