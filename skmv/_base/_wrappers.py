"""Looking through scikit-learn's pipelines and searches to the model inside."""

from typing import Any

from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from skmv._base._estimator import Estimator, fit_of
from skmv._inputs._schema import Schema
from skmv._inputs._targets import Targets
from skmv._typing import Data


def unwrap(estimator: Any, X: Data = None) -> tuple[Any, Data]:
    """Return the final model, and X as the steps before it transform it."""
    while True:
        if isinstance(estimator, Pipeline):
            if X is not None:
                for _, step in estimator.steps[:-1]:
                    X = X if step is None or step == "passthrough" else step.transform(X)
            estimator = estimator.steps[-1][1]
        elif isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            return estimator, X


def supervised_steps(model: Any) -> list[str]:
    """Name the kinds of transformer, anywhere inside a model, that learn from y."""
    parts = getattr(model, "best_estimator_", model).get_params().values()
    transformers = (p for p in parts if isinstance(p, BaseEstimator) and hasattr(p, "transform"))
    return [type(own).__name__ for own in transformers if _learns_from_y(own)]


def _learns_from_y(step: Any) -> bool:
    """Tell that by its tags. Those of scikit-learn's selectors may leave it to what they wrap."""
    inner = getattr(step, "estimator", step) if isinstance(step, SelectorMixin) else step
    return hasattr(step, "score_func") or any(
        get_tags(own).target_tags.required for own in (step, inner)
    )


def group_parameters(model: Any) -> list[str]:
    """Name the argument of ``fit`` by which groups reach the model inside, or a search's folds."""
    if get_config()["enable_metadata_routing"]:
        return list(get_routing_for_object(model).consumes("fit", ["groups"]))
    if isinstance(model, Pipeline):
        name, last = model.steps[-1]
        return [f"{name}__{own}" for own in group_parameters(last)]
    if has_fit_parameter(model, "groups"):
        return ["groups"]
    is_search = hasattr(model, "refit") and hasattr(model, "estimator")
    return list(get_routing_for_object(model.cv).consumes("split", ["groups"])) if is_search else []


def fitted_targets(regressor: Any) -> Targets | None:
    """Return the layout of y, if the regressor is one of skmv's.

    A fit without a design of its own, as around another library's model, keeps it as ``targets``.
    """
    inner = unwrap(regressor)[0]
    if not isinstance(inner, Estimator):
        return None
    fit = fit_of(inner)
    return fit.schema.targets if isinstance(fit.schema, Schema) else fit.targets


def design_model(model: Any) -> Any:
    """Return the estimator inside any wrappers, which must be one of skmv's with coefficients."""
    inner = unwrap(model)[0]
    if not (isinstance(inner, Estimator) and hasattr(inner, "coef_table")):
        advice = " A search must have been fitted, with refit=True."
        raise TypeError(
            f"The model must be one of skmv's fitted estimators that have coef_table, not a "
            f"{type(inner).__name__}.{advice if hasattr(inner, 'refit') else ''}"
        )
    return inner
