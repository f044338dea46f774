"""The fit of each classical estimator, from passes over the partitions."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias, TypeVar

from skmv._inputs._design import Design
from skmv._inputs._formula import Formula, sources_of
from skmv._inputs._table import Table, is_dask
from skmv._inputs._targets import target_table
from skmv._inputs._variables import Variable
from skmv._linalg._moments import Moments
from skmv._linalg._patterns import PatternRows
from skmv._typing import Data
from skmv.distributed._partitions import Partitions
from skmv.distributed._passes import Passes
from skmv.distributed._survey import learn_variables
from skmv.linear import MultivariateLinearRegression
from skmv.sur import SURRegressor

_Model = TypeVar("_Model", MultivariateLinearRegression, SURRegressor)
_Learn: TypeAlias = Callable[[Sequence[Formula]], list[Variable]]

# The largest summary of a y with gaps. Merging two takes some four times their size.
_MAX_PATTERN_BYTES = 5e8


def fit(estimator: _Model, X: Data, y: Data, sample_weight: Data = None) -> _Model:
    """Fit a linear model or SUR to data that Dask holds in partitions.

    Each partition is reduced to a small factor where it lies, and the factors are merged
    in a tree. The work runs on the active ``distributed.Client``, or else on Dask's local
    scheduler. Needs the extra ``dask``.

    Parameters
    ----------
    estimator : MultivariateLinearRegression or SURRegressor
        It is fitted in place, as by its own ``fit``. Transforms that need more of the data
        than a mean and a spread, such as ``bs(x, df=4)`` and ``poly(x, 2)``, are refused.
    X : Dask frame or array of shape (n, n_features)
        The predictors. A factor's levels are gathered over all partitions.
    y : Dask frame, series or array of shape (n, p) or (n,)
        The targets, which may also be in memory. Rows are paired with X by position, however
        the two are partitioned. Frames whose row labels disagree are refused.
    sample_weight : Dask series or array of shape (n,), optional
        Precisions of the rows, paired in the same way.

    Returns
    -------
    MultivariateLinearRegression or SURRegressor
        The estimator, which holds nothing of Dask's. It has no ``leverage_`` or
        ``cooks_distance_``: pass each partition to ``influence``.

    Examples
    --------
    >>> import dask.dataframe as dd
    >>> from sklearn.datasets import load_linnerud
    >>> from skmv import MultivariateLinearRegression, distributed
    >>> data = dd.from_pandas(load_linnerud(as_frame=True).frame, npartitions=4)
    >>> model = MultivariateLinearRegression(formula="Situps + Jumps")
    >>> distributed.fit(model, data, data[["Weight", "Waist", "Pulse"]]).r_squared_.round(2)
    array([0.26, 0.52, 0.07])
    """
    _check_arguments(estimator, X)
    with estimator._fitting():
        estimator._check_parameters()
        partitions = Partitions(X, y, sample_weight)
        table = estimator._training_table(partitions.X_header)
        targets, estimator._targets = target_table(partitions.y_header)
        passes = Passes(partitions, table, targets, estimator._usable_rows)
        dtypes = X.dtypes if hasattr(X, "dtypes") else [X.dtype] * len(table.names)
        numeric = {name for name, d in zip(table.names, dtypes, strict=True) if d.kind in "iuf"}

        def learn(formulas: Sequence[Formula]) -> list[Variable]:
            return learn_variables(sources_of(formulas), numeric, passes)

        if isinstance(estimator, SURRegressor):
            _fit_system(estimator, table, targets, learn, passes)
        else:
            _fit_linear(estimator, table, learn, passes)
    return estimator


def _check_arguments(estimator: object, X: Data) -> None:
    if not isinstance(estimator, MultivariateLinearRegression | SURRegressor):
        raise TypeError(
            "skmv.distributed.fit takes a MultivariateLinearRegression or an SURRegressor, not "
            f"{estimator!r}. Fit other estimators in memory, and transform the data with Dask."
        )
    try:
        import dask  # noqa: F401
    except ImportError as error:
        raise ImportError(
            "skmv.distributed needs Dask. Install the extra skmv[dask], or dask[complete] itself."
        ) from error
    if not is_dask(X):
        raise TypeError(
            f"X must be a Dask frame or array, not {type(X).__name__}. For data in memory, call "
            "the estimator's own fit."
        )
    if X.ndim != 2:
        raise ValueError(
            f"X must have rows and columns, but is {X.ndim}-dimensional. Reshape your data: "
            "frame[['x']] or array[:, None] for a single column."
        )


def _fit_linear(
    model: MultivariateLinearRegression, table: Table, learn: _Learn, passes: Passes
) -> None:
    formula = model._read_formula(table, model.formula, model.fit_intercept)
    model._design = Design.of(learn([formula]), formula)
    model._begin()
    over_rows = partial(passes.over_rows, model._design)
    moments = over_rows(Moments.of, Moments.merge)
    model._count(passes.counts)
    model._fit_moments(moments)
    model._check_design()
    model._fit_sandwich(over_rows)


def _fit_system(
    model: SURRegressor, table: Table, targets: Table, learn: _Learn, passes: Passes
) -> None:
    formulas = model._read_equations(table, targets)
    model._design, model._columns = Design.union(learn(formulas), formulas, table)
    over_rows = partial(passes.over_rows, model._design)
    data = over_rows(PatternRows.of, _merge_patterns)
    model._count(passes.counts)
    model._fit_patterns(data, over_rows)


def _merge_patterns(first: PatternRows, second: PatternRows) -> PatternRows:
    merged = first.merge(second)
    if merged.rows.nbytes > _MAX_PATTERN_BYTES:
        raise ValueError(
            "y has so many patterns of gaps that their summaries, one for each pattern, take over "
            f"{_MAX_PATTERN_BYTES / 1e6:.0f} MB. Fit fewer targets together, or drop the rows "
            "that have the rarest patterns."
        )
    return merged
