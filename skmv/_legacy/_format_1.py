"""From format 1, where an estimator held what it had learned in private attributes, to one fit.

Its parameters and public attributes are the same in both formats.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skmv._base._likelihood import Likelihood
from skmv._inputs._grouping import Grouping
from skmv._inputs._schema import Features, Schema
from skmv._inputs._targets import RowCounts
from skmv._legacy._latent_imputer import LatentImputerFit
from skmv._legacy._tree_draws import JointErrors, StoredTreeFit
from skmv._mcmc._posterior import Sample
from skmv._typing import Floats
from skmv.hierarchical import HierarchicalRegressor
from skmv.hierarchical._fit import HierarchicalFit
from skmv.imputation import MultipleImputationRegressor
from skmv.imputation._fit import ImputedFit, outer_schema
from skmv.imputation._joint import JointLayout
from skmv.imputation._pooling import Pooled
from skmv.linear import MultivariateLinearRegression
from skmv.linear._fit import LinearFit, LinearSettings, RowDiagnostics
from skmv.normal import BayesianMultivariateNormal, BayesianMVNImputer
from skmv.normal._fit import NormalFit
from skmv.normal._relations import Relations
from skmv.probit import MultivariateProbitClassifier
from skmv.probit._fit import PairwiseProbit, SampledProbit
from skmv.probit._labels import Labels
from skmv.quantile import PolyaTreeQuantileRegressor
from skmv.selection import StepwiseSelector
from skmv.selection._fit import Selection
from skmv.sur import BayesianSURRegressor, SURRegressor
from skmv.sur._bayesian_fit import BayesianSystemFit
from skmv.sur._fit import SystemFit
from skmv.sur._fitting import method_notes


class _Format1:
    """An estimator's state in format 1, which notes the private attributes that are read of it."""

    def __init__(self, state: dict[str, Any]) -> None:
        # The earliest pickles of this format lack these.
        self.state = {"_cautions": [], "_n_left_out": 0, "_numeric": (), **state}
        self.read = {"_cautions", "_n_left_out", "_numeric", "_matches_names"}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            self.read.add(name)
        return self.state[name]

    def features(self) -> Features:
        return Features(self._column_names, "feature_names_in_" in self.state, None)

    def schema(self, equations: Any = None, groupings: Sequence[Grouping] = ()) -> Schema:
        parts = self._targets, self._design, self._matches_names, equations, groupings
        return Schema.of(self.features(), *parts)

    def counts(self, n_gaps: int = 0) -> RowCounts:
        """Return the counts of a Bayesian fit, which kept no totals. One target gets the gaps."""
        totals: Floats = np.full((4, len(self._targets.names)), np.nan)
        totals[0] = self.n_samples_
        totals[0, 0] -= n_gaps
        return RowCounts(self.n_samples_ + self._n_left_out, self.n_samples_, totals, False)

    def sample(self) -> Sample:
        return Sample(self.posterior_._parameters, self._lengths.n_warmup)


def _linear(old: _Format1) -> LinearFit:
    n, rows = old.n_samples_, None
    counts = RowCounts(n + old._n_weightless, n, old._totals, old._weighted)
    if "leverage_" in old.state:
        rows = RowDiagnostics(old.leverage_, old._distance, old._row_labels, old._row_checksum)
    cautions = []
    if old._sandwich is not None and len(old._sandwich.blind):
        cautions.append(old._sandwich.why_undefined(old._cov_type))
    settings = LinearSettings(old._stated_as[0], old._stated_as[1], old._cov_type)
    solved = old._moments, old._fit, old._singular, old._sandwich
    return LinearFit(old.schema(), counts, settings, *solved, cautions, rows)


def _system(old: _Format1) -> SystemFit:
    n = old.n_samples_
    counts = RowCounts(n + old._n_left_out, n, old._totals, old._weighted)
    old.read.add("_n_gaps")
    return SystemFit(
        old.schema(old._columns),
        counts,
        old._method,
        old._cov_type,
        old._basis,
        old._shift,
        shift_root=old._shift_root,
        table_root=old._table_root,
        df=old._df,
        covariance=old.covariance_,
        likelihood=Likelihood(old.log_likelihood_, old.n_parameters_, n, old._singular),
        r_squared=old.r_squared_,
        mcelroy_r_squared=old.mcelroy_r_squared_,
        breusch_pagan=old._breusch_pagan,
        n_restrictions=old._n_restrictions,
        n_iter=old.n_iter_,
        cautions=old._cautions,
        notes=list(method_notes(counts, old._method, old._df_resid, old._least_squares)),
    )


def _bayesian_system(old: _Format1) -> BayesianSystemFit:
    counts = old.counts(old._n_gaps)
    return BayesianSystemFit(old.schema(old._columns), counts, old.sample(), old._cautions)


def _hierarchical(old: _Format1) -> HierarchicalFit:
    old.read.add("_effects")  # the posterior holds them too
    schema = old.schema(groupings=[Grouping(old._group, old._levels, old._varying)])
    return HierarchicalFit(schema, old.counts(), old.sample(), old._cautions)


def _probit(old: _Format1) -> SampledProbit | PairwiseProbit:
    schema = old.schema()
    counts = old.counts(int(old._has_gaps))
    labels = Labels(old.classes_, [])
    # A refit by the other method left the earlier one's attributes behind.
    old.read |= {"_ensemble", "_lengths", "_covariance", "_correlation_errors"}
    if "posterior_" in old.state:
        return SampledProbit(schema, counts, old.sample(), old._cautions, labels)
    estimates = old._ensemble, old._covariance, old._correlation_errors
    return PairwiseProbit(schema, counts, labels, *estimates, old._cautions)


def _quantiles(old: _Format1) -> StoredTreeFit:
    fields = dict(vars(old._draws.joint))
    if "heights" in fields:  # estimators that are pickled together may share their draws
        fields["ratios"] = fields.pop("heights")
    draws = replace(old._draws, joint=JointErrors(**fields))
    tree = old._quantile, old._smooth, draws
    return StoredTreeFit(old.schema(), old.counts(), old.sample(), old._cautions, *tree)


def _normal(old: _Format1) -> NormalFit:
    rows = old.n_samples_, old._n_left_out
    return NormalFit(old.features(), old._column_names, old.sample(), *rows, old._cautions)


def _imputer(old: _Format1) -> LatentImputerFit:
    normal: dict[str, Any] = vars(_normal(old)) | {"names": tuple(old.continuous_features_)}
    own = ("encoding", "mark", "with_gaps", "indicated", "draws", "typical")
    fields = {name: getattr(old, f"_{name}") for name in own}
    return LatentImputerFit(**normal, **fields, relations=Relations(len(old._typical.mean)))


def _imputed(old: _Format1) -> ImputedFit:
    layout = JointLayout(old._column_names, old._targets, old._target_columns)
    schema = outer_schema(old.features(), layout, old.estimators_[0])
    pooled = Pooled(**{name[1:]: value for name, value in vars(old._pooled).items()})
    sizes = old.n_samples_, old._n_incomplete, old._n_left_out
    return ImputedFit(schema, layout, old.imputer_, old.estimators_, pooled, *sizes, old._cautions)


def _selection(old: _Format1) -> Selection:
    found = old.support_, old._numeric, old._criterion, old._steps
    return Selection(old.features(), old.n_samples_, *found, [])


_FITS: dict[type, Any] = {
    MultivariateLinearRegression: _linear,
    SURRegressor: _system,
    BayesianSURRegressor: _bayesian_system,
    HierarchicalRegressor: _hierarchical,
    MultivariateProbitClassifier: _probit,
    PolyaTreeQuantileRegressor: _quantiles,
    BayesianMultivariateNormal: _normal,
    BayesianMVNImputer: _imputer,
    MultipleImputationRegressor: _imputed,
    StepwiseSelector: _selection,
}


def from_format_1(cls: type, state: dict[str, Any]) -> dict[str, Any]:
    """Gather the private attributes into a fit. Those of scikit-learn or of a subclass stay."""
    if "n_features_in_" not in state:
        return state
    old = _Format1(state)
    fit = next(_FITS[base] for base in cls.__mro__ if base in _FITS)(old)
    return {name: value for name, value in state.items() if name not in old.read} | {"_fit": fit}
