"""The scorer gets its weights in each of scikit-learn's ways."""

import copy

import numpy as np
import pytest
from sklearn import config_context
from sklearn.model_selection import GridSearchCV, cross_val_score

from skmv import MultivariateLinearRegression as Model
from skmv.metrics import log_density_scorer
from tests.support import close, survey

X, y = survey()
WEIGHTS = np.linspace(0.2, 5, 90)
FOLD = [(np.arange(60), np.arange(60, 90))]
EXPECTED = Model().fit(X[:60], y[:60], WEIGHTS[:60]).log_density(X, y, sample_weight=WEIGHTS)[60:]


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("in_a_dict", [False, True])
def test_a_search_passes_the_weights(routing, in_a_dict):
    with config_context(enable_metadata_routing=routing):
        model = Model().set_fit_request(sample_weight=True) if routing else Model()
        scoring = {"score": log_density_scorer} if in_a_dict else log_density_scorer
        search = GridSearchCV(model, {}, scoring=scoring, cv=FOLD, refit=False)
        close(
            search.fit(X, y, sample_weight=WEIGHTS).cv_results_["mean_test_score"], EXPECTED.mean()
        )


def test_the_request_can_be_changed():
    with config_context(enable_metadata_routing=True):
        model, scorer = Model().set_fit_request(sample_weight="w"), copy.copy(log_density_scorer)

        def score():
            return cross_val_score(model, X, y, cv=FOLD, scoring=scorer, params={"w": WEIGHTS})

        assert scorer.set_score_request(sample_weight="w") is scorer
        close(score(), EXPECTED.mean())
        scorer.set_score_request(sample_weight=False)
        with pytest.warns(UserWarning, match="weight 1 is assumed"):
            score()
