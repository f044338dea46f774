"""The root of every estimator: safe refits, versioned pickles, and the columns of X."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from skmv._inputs._spelling import refuse_unsplit
from skmv._inputs._table import Table, as_table
from skmv._messages import warn
from skmv._typing import Data

#: The layout of pickled state. A change that a default in the class cannot cover raises it,
#: and adds a step to ``Estimator.__setstate__`` that brings the earlier one up to date.
FORMAT_VERSION = 1


class Estimator(BaseEstimator):
    """Base class of skmv's estimators."""

    n_features_in_: int
    _column_names: tuple[str, ...]
    _cautions: Sequence[str] = ()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "n_features_in_")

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
        super().__setstate__(state)

    @contextmanager
    def _fitting(self, *, afresh: bool = True) -> Iterator[None]:
        """Start a fit, and put the earlier one back if it fails or is interrupted.

        Fitted state is replaced and never changed in place, so a shallow copy keeps it.
        """
        before = dict(vars(self))
        try:
            self._cautions = []
            if afresh:
                for name in before:
                    if name.endswith("_") and not name.startswith("_"):
                        delattr(self, name)
            yield
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(before)
            raise

    def _caution(self, message: str, category: type[Warning] = UserWarning) -> None:
        """Warn, and repeat the warning in the summary."""
        self._cautions = [*self._cautions, message]
        warn(message, category)

    def _caution_each(self, messages: Iterable[str]) -> None:
        for message in dict.fromkeys(messages):
            self._caution(message)

    def _check_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                f"This {type(self).__name__} instance is not fitted yet. Call 'fit' first."
            )

    def _training_table(self, X: Data) -> Table:
        """Wrap the X of ``fit`` and record its columns."""
        refuse_unsplit(X, "X")
        table = as_table(X)
        self.n_features_in_ = len(table.names)
        self._column_names = table.names
        if table.named and any(isinstance(label, str) for label in table.values.columns):
            self.feature_names_in_ = np.array(table.names, dtype=object)
        return table

    def _later_table(self, X: Data, needed: tuple[str, ...] | None = None) -> Table:
        """Wrap a later X, under the column names of ``fit``.

        If the model names the columns that are ``needed``, a frame is matched by name.
        Otherwise scikit-learn's rules hold.
        """
        self._check_fitted()
        table = as_table(X)
        by_name = hasattr(self, "feature_names_in_") or set(needed or ()) <= set(table.names)
        if needed is not None and table.named and by_name:
            return table
        if table.named and table.names == self._column_names:
            return table
        values, known = table.values, self._column_names
        reordered = table.names != known and set(table.names) == set(known)
        if isinstance(values, pd.DataFrame) and any(isinstance(c, str) for c in values.columns):
            values = values.iloc[:1].set_axis(table.names, axis=1)
        elif isinstance(values, pd.DataFrame) and reordered:
            # scikit-learn would not notice, since it ignores names that are numbers.
            raise ValueError("The columns of X must be in the same order as they were in fit.")
        validate_data(self, values, reset=False, skip_check_array=True)
        values = table.values
        if table.named and all(isinstance(label, str) for label in values.columns):
            renaming = dict(zip(table.names, known, strict=True))
            is_pandas = isinstance(values, pd.DataFrame)
            values = values.set_axis(known, axis=1) if is_pandas else values.rename(renaming)
        return replace(table, values=values, names=known)
