"""All that we take from formulaic, and all that we assume of its internals.

It parses a formula, and supplies the transforms and the contrasts. We rely on its operator table,
on the marks that it puts on transforms and their values, and on the ``_state`` dict in which a
transform remembers the training data. It is imported on first use.
"""

import inspect
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce, wraps
from typing import Any, Literal, NamedTuple

import numpy as np

from skmv._inputs._limits import MAX_COLUMNS, MAX_DEGREE, MAX_SPLINE_COLUMNS
from skmv._typing import Floats

_BUILTINS = {f.__name__: f for f in (abs, bool, float, int, len, list, range, round, str, dict)}

_LIMITS = {"degree": MAX_DEGREE, "df": MAX_SPLINE_COLUMNS, "knots": MAX_SPLINE_COLUMNS}


@cache
def formula_names() -> dict[str, Any]:
    """Return what a formula can refer to besides columns."""
    from formulaic.transforms import TRANSFORMS

    bases = {name: _limited(TRANSFORMS[name]) for name in ("poly", "bs", "cr", "cs", "cc")}
    # formulaic's own exp10 computes x**10.
    return {**_BUILTINS, **TRANSFORMS, **bases, "exp10": lambda x: 10.0**x}


def _limited(basis: Callable[..., Any]) -> Callable[..., Any]:
    """Refuse a basis of too many columns before it is computed."""
    signature = inspect.signature(basis)

    @wraps(basis)
    def checked(*args: Any, **kwargs: Any) -> Any:
        given = signature.bind(*args, **kwargs).arguments
        for name, limit in _LIMITS.items():
            if given.get(name) is not None:
                size = len(given[name]) if name == "knots" else given[name]
                if size > limit:
                    raise ValueError(f"{name} is {size:,}, and the limit is {limit:,}. Lower it.")
        return basis(*args, **kwargs)

    return checked


def _extending_bs(on_extension: Callable[[], None], *args: Any, **kwargs: Any) -> Any:
    """Evaluate ``bs``, and continue its outer polynomials past the boundary knots, as R does."""
    bs = formula_names()["bs"]
    try:
        return bs(*args, **kwargs)
    except ValueError:
        if "extrapolation" in kwargs:
            raise
    extended = bs(*args, **kwargs, extrapolation="extend")  # any other fault is raised again
    on_extension()
    return extended


def is_stateful(name: str) -> bool:
    """Tell whether the transform of this name learns from the data."""
    return getattr(formula_names().get(name), "__is_stateful_transform__", False)


def remembering(name: str, state: dict[str, Any], on_extension: Callable[[], None]) -> Any:
    """Return a stateful transform that fills ``state`` if it is empty, and else follows it."""
    call = partial(_extending_bs, on_extension) if name == "bs" else formula_names()[name]
    return partial(call, _state=state)


def centring_state(template: dict[str, Any], n: int, mean: Floats, norm: Floats) -> dict[str, Any]:
    """Return what ``center`` or ``scale`` learns from n rows, given its state from any others.

    ``mean`` and ``norm`` are those of the argument's columns, the norm taken about the mean.
    """
    shape = np.shape(template["center"])
    state = {**template, "center": mean.reshape(shape)[()]}
    if template["scale"] is not None:
        with np.errstate(all="ignore"):
            state["scale"] = (norm / np.sqrt(n - template["ddof"])).reshape(shape)[()]
    return state


def unwrapped(value: Any) -> tuple[Any, bool, Sequence[Any] | None]:
    """Return a transform's plain value, whether it is a factor, and any names of its columns."""
    if (metadata := getattr(value, "__formulaic_metadata__", None)) is None:
        return value, False, None
    return value.__wrapped__, metadata.kind.value == "categorical", metadata.column_names


def use_of_order(contrasts: Any) -> Literal["needed", "followed", "none"]:
    """Tell what the coding that ``C(column, contrasts)`` names makes of the levels' order.

    Helmert's contrasts also serve for levels that have none. Scores that are out of order have
    been matched to the levels by the user.
    """
    from formulaic.transforms.contrasts import DiffContrasts, HelmertContrasts, PolyContrasts

    kind = contrasts if inspect.isclass(contrasts) else type(contrasts)
    if issubclass(kind, PolyContrasts) and contrasts.scores is not None:
        return "needed" if list(contrasts.scores) == sorted(contrasts.scores) else "none"
    if issubclass(kind, PolyContrasts | DiffContrasts):
        return "needed"
    return "followed" if issubclass(kind, HelmertContrasts) else "none"


def contrast_matrix(contrasts: Any, labels: list[Any]) -> tuple[Floats, tuple[str, ...]]:
    """Ask formulaic for the coding that ``C(column, contrasts)`` names."""
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts

    if inspect.isclass(contrasts):
        contrasts = contrasts()
    if not isinstance(contrasts, Contrasts):
        contrasts = CustomContrasts(contrasts)
    matrix = np.array(contrasts.get_coding_matrix(labels, reduced_rank=True), dtype=np.float64)
    spanned = np.column_stack([np.ones(len(labels)), matrix])
    if spanned.shape[1] != len(labels) or np.linalg.matrix_rank(spanned) < len(labels):
        raise ValueError("there must be one independent contrast fewer than there are levels.")
    pattern = contrasts.get_factor_format(labels, reduced_rank=True)
    fields = contrasts.get_coding_column_names(labels, reduced_rank=True)
    return matrix, tuple(pattern.format(name="", field=field) for field in fields)


class TooManyTermsError(ValueError):
    """A formula expands to more terms than a design may have columns."""


class ParsedFactor(NamedTuple):
    """A factor of a term: its text, and whether it is a ``literal``, a ``lookup`` or ``python``."""

    text: str
    kind: str


def parse_terms(text: str, columns: list[str]) -> list[list[ParsedFactor]] | None:
    """Return a formula's terms, in which "." stands for ``columns``; or None if it has parts."""
    from formulaic import Formula

    parsed = Formula(
        text, _parser=_parser(), _context={"__formulaic_variables_available__": columns}
    )
    if not isinstance(parsed, Sequence):
        return None
    return [[ParsedFactor(f.expr, f.eval_method.value) for f in term.factors] for term in parsed]


@cache
def _parser() -> Any:
    """Return formulaic's parser, with products that stop as soon as the terms are too many."""
    from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
    from formulaic.parser.types import Operator, OrderedSet

    def interact(left: Any, right: Any) -> Any:
        terms = {}
        for first in left:
            terms.update(dict.fromkeys(first * second for second in right))
            if len(terms) > MAX_COLUMNS + 1:  # one may be the intercept
                raise TooManyTermsError
        return OrderedSet(terms)

    def power(terms: Any, exponent: Any) -> Any:
        """Expand one order at a time. formulaic would list all m^k products at once."""
        if not (order := str(next(iter(exponent)))).isdigit() or not int(order):
            raise ValueError("The right-hand argument of `**` must be a positive integer.")
        return reduce(interact, [terms] * max(min(int(order), len(terms)), 1))

    bounded = {":": interact, "*": lambda a, b: a | b | interact(a, b), "**": power, "^": power}

    class BoundedOperators(DefaultOperatorResolver):
        @property
        def operators(self) -> list[Any]:
            return [self.replaced(o) if o.symbol in bounded else o for o in super().operators]

        def replaced(self, old: Any) -> Any:
            same = {name: getattr(old, name) for name in ("arity", "precedence", "associativity")}
            return Operator(old.symbol, to_terms=bounded[old.symbol], **same)

    return DefaultFormulaParser(operator_resolver=BoundedOperators())
