"""Looking through scikit-learn's pipelines and searches to the model inside."""

from typing import Any

from sklearn.pipeline import Pipeline

from skmv._typing import Data


def unwrap(estimator: Any, X: Data = None) -> tuple[Any, Data]:
    """Return the final model, and X as the steps before it transform it."""
    while True:
        if isinstance(estimator, Pipeline):
            if X is not None:
                for _, step in estimator.steps[:-1]:
                    X = X if step is None or step == "passthrough" else step.transform(X)
            estimator = estimator.steps[-1][1]
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            return estimator, X
