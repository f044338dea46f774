"""Opening the pickles of earlier releases. Nothing else knows of them.

A pickle names the module of each class, so a module that has gone is stood in for here. An
estimator's state then goes through ``MIGRATIONS``, from each format to the next.
"""

import sys
from types import ModuleType, SimpleNamespace

from skmv._base._estimator import MIGRATIONS
from skmv._legacy._format_1 import from_format_1
from skmv._legacy._format_2 import from_format_2
from skmv._legacy._latent_imputer import LatentImputerFit
from skmv._legacy._tree_draws import JointErrors, StoredTreeDraws, StoredTreeFit
from skmv.hierarchical import HierarchicalRegressor
from skmv.imputation import MultipleImputationRegressor
from skmv.linear import MultivariateLinearRegression
from skmv.probit import MultivariateProbitClassifier
from skmv.quantile import PolyaTreeQuantileRegressor
from skmv.sur import BayesianSURRegressor, SURRegressor

#: The modules that have gone, and the classes that pickles look for in them.
_MOVED: dict[str, dict[str, type]] = {
    "skmv._base._bayesian": {"Lengths": SimpleNamespace},
    "skmv.hierarchical._regression": {"HierarchicalRegressor": HierarchicalRegressor},
    "skmv.imputation._regression": {"MultipleImputationRegressor": MultipleImputationRegressor},
    "skmv.linear._regression": {"MultivariateLinearRegression": MultivariateLinearRegression},
    "skmv.normal._imputer_fit": {"ImputerFit": LatentImputerFit},
    "skmv.probit._classifier": {"MultivariateProbitClassifier": MultivariateProbitClassifier},
    "skmv.quantile._errors": {"JointErrors": JointErrors},
    "skmv.quantile._estimator": {"PolyaTreeQuantileRegressor": PolyaTreeQuantileRegressor},
    "skmv.quantile._fit": {"QuantileFit": StoredTreeFit},
    "skmv.quantile._quantiles": {"QuantileDraws": StoredTreeDraws},
    "skmv.quantile._regression": {"PolyaTreeQuantileRegressor": PolyaTreeQuantileRegressor},
    "skmv.sur._bayesian": {"BayesianSURRegressor": BayesianSURRegressor},
    "skmv.sur._regression": {"SURRegressor": SURRegressor},
}


def install() -> None:
    """Let ``pickle`` find the moved classes, and estimators find their migrations."""
    for name, classes in _MOVED.items():
        sys.modules[name] = module = ModuleType(name)
        vars(module).update(classes)
    MIGRATIONS.update({1: from_format_1, 2: from_format_2})
