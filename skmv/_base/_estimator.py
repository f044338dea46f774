"""The root of every estimator, and the one way to its fit."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags

from skmv._base._protocols import Fit
from skmv._inputs._identifiers import identifiers
from skmv._inputs._schema import Schema
from skmv._messages import warn

#: The layout of pickled state. A change to a released fit's fields raises it, unless it merely adds
#: one with a default.
FORMAT_VERSION = 3

#: For each earlier format, the function that turns an estimator's state into the next one's.
MIGRATIONS: dict[int, Callable[[type, dict[str, Any]], dict[str, Any]]] = {}

_Fit = TypeVar("_Fit", bound=Fit)


class Estimator(BaseEstimator, Generic[_Fit]):
    """Parameters and, once fitted, one frozen fit with the public attributes that it gives."""

    _fit: _Fit

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "_fit" in vars(self)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_format_version")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was saved in format {version}, and this release of "
                f"skmv reads formats up to {FORMAT_VERSION}. Upgrade skmv to open it."
            )
        for step in range(version, FORMAT_VERSION):
            state = MIGRATIONS[step](type(self), state)
        super().__setstate__(_defaults(type(self)) | state)


def _defaults(cls: type) -> dict[str, Any]:
    """Return the defaults of skmv's keyword parameters. A pickle lacks those added after it."""
    own = next(base for base in cls.__mro__ if base.__module__.startswith("skmv."))
    return getattr(vars(own).get("__init__"), "__kwdefaults__", None) or {}


def fit_of(estimator: Estimator[_Fit]) -> _Fit:
    """Return all that an estimator has learned. This is the one way to it from outside."""
    if not estimator.__sklearn_is_fitted__():
        raise NotFittedError(
            f"This {type(estimator).__name__} instance is not fitted yet. Call 'fit' first."
        )
    return estimator._fit  # noqa: SLF001


def keep_fit(estimator: Any, fit: Fit) -> Any:
    """Give the fit's warnings, then put it in the place of any earlier one. Return the estimator.

    Nothing has changed before this, so a fit that fails or is interrupted loses nothing.
    """
    # Reading the rows has warned of ids, before the work began.
    given = identifiers(fit.schema.design) if isinstance(fit.schema, Schema) else []
    for caution in fit.cautions:
        if caution not in given:
            warn(caution)
    attributes = {"_fit": fit, **fit.schema.attributes(), **fit.attributes()}
    for name in [name for name in vars(estimator) if name.endswith("_") and name[0] != "_"]:
        delattr(estimator, name)
    vars(estimator).update(attributes)
    return estimator
