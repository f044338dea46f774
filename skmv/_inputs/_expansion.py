"""formulaic's parser, with a limit on the terms that a formula's operators may expand to."""

import copy
from collections.abc import Callable
from typing import Any

from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import OrderedSet

from skmv._inputs._limits import MAX_COLUMNS


class TooManyTermsError(ValueError):
    """A formula expands to more terms than a design may have columns."""


def _interact(left: Any, right: Any) -> Any:
    """Expand ``left:right``, and stop as soon as the terms are too many."""
    terms = {}
    for first in left:
        terms.update(dict.fromkeys(first * second for second in right))
        if len(terms) > MAX_COLUMNS + 1:  # one may be the intercept
            raise TooManyTermsError
    return OrderedSet(terms)


def _cross(left: Any, right: Any) -> Any:
    """Expand ``left * right``."""
    return left | right | _interact(left, right)


def _power(check_exponent: Callable[..., Any]) -> Callable[..., Any]:
    """Expand ``terms**k`` one order at a time. formulaic lists all m^k products at once."""

    def expand(terms: Any, exponent: Any) -> Any:
        check_exponent(OrderedSet(list(terms)[:1]), exponent)
        expanded = terms
        for _ in range(min(int(str(next(iter(exponent)))), len(terms)) - 1):
            expanded = _interact(expanded, terms)
        return expanded

    return expand


class _BoundedOperators(DefaultOperatorResolver):
    @property
    def operators(self) -> list[Any]:
        operators = list(map(copy.copy, super().operators))
        for operator in operators:
            if operator.symbol in ("**", "^"):
                operator._to_terms = _power(operator._to_terms)
            elif operator.symbol in (":", "*"):
                operator._to_terms = _interact if operator.symbol == ":" else _cross
        return operators


PARSER = DefaultFormulaParser(operator_resolver=_BoundedOperators())
