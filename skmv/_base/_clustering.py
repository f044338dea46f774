"""What the estimators with clustered errors share: their checks, CR1's factor, and their notes.

References
----------
Cameron, A. C. and Miller, D. L. (2015). A practitioner's guide to cluster-robust inference. Journal
of Human Resources 50, 317-372.
"""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any

import numpy as np

from skmv._arguments import check_choice
from skmv._inputs._coding import INTERCEPT
from skmv._inputs._design import Design, Term
from skmv._inputs._schema import Schema
from skmv._linalg._least_squares import LeastSquares
from skmv._messages import listing, warn
from skmv._typing import Booleans, Floats, Integers

CLUSTERED = ("CR1", "CR2")

# Cameron and Miller put "few" at between 20 and 50 clusters.
_FEW_CLUSTERS = 40


def read_cov_type(estimator: Any, options: Sequence[str]) -> str:
    """Return ``cov_type``, which must agree with ``cluster_column``."""
    cov_type, column = estimator.cov_type, estimator.cluster_column
    check_choice("cov_type", cov_type, options)
    if cov_type in CLUSTERED and column is None:
        raise ValueError(
            f"cov_type={cov_type!r} needs cluster_column, the column of X that labels the clusters."
        )
    if cov_type not in CLUSTERED and column is not None:
        clustered = " or ".join(repr(option) for option in options if option in CLUSTERED)
        raise ValueError(
            f"cluster_column is given, but cov_type={cov_type!r} takes the rows as independent. "
            f"Set cov_type to {clustered}."
        )
    return cov_type


def refuse_one_cluster(schema: Schema, n_clusters: int) -> None:
    """Raise unless there are clusters to compare."""
    if n_clusters < 2:
        raise ValueError(
            f"All rows lie in one cluster of {schema.id_columns['cluster']!r}, and clustered "
            "errors come from the differences between clusters. Name a column that has many."
        )


def stata_factor(n_clusters: int, n_rows: float, rank: float) -> float:
    """Return what CR1 multiplies the sandwich by."""
    return n_clusters / (n_clusters - 1) * (n_rows - 1) / ((n_rows - rank) or np.nan)


def cluster_facts(schema: Schema, n_clusters: int | None) -> dict[str, object]:
    """Return a summary's line on the clusters, if there are any."""
    return {"Clusters": f"{n_clusters:,}, by {schema.id_columns['cluster']}"} if n_clusters else {}


def cluster_notes(schema: Schema, n_clusters: int | None, cov_type: str) -> Iterator[str]:
    """Say what clustered errors cannot do on these data."""
    if n_clusters is None:
        return
    if n_clusters < _FEW_CLUSTERS:
        yield f"{n_clusters} clusters are few. " + (
            "CR1's intervals are then too narrow, more so if the clusters differ in size. "
            "MultivariateLinearRegression's cov_type='CR2' allows for that."
            if cov_type == "CR1"
            else "CR2 allows for that by its df, but do not rely on a test with under 4 of them."
        )
    if (column := schema.id_columns["cluster"]) in schema.design.columns_used:
        yield (
            f"Each coefficient of {column!r} rests on single clusters, as the intercept then does, "
            "so their clustered errors are far too small. Report the other coefficients alone."
        )


def terms_in_one_cluster(
    schema: Schema, equation: Integers, fit: LeastSquares, meat: Floats, n_clusters: int
) -> list[Term]:
    """Return the terms of an equation that single out a cluster, as a treatment of just one does.

    The residuals are orthogonal to each column. So a combination of a term's columns and the
    constant that is zero outside one cluster has a score of zero in every cluster, and ``meat``,
    the scores' cross-products in the fit's basis, is singular in that direction.
    """
    columns = np.r_[0, equation[equation > 0]]  # of [1 X], by their numbers in the fit
    estimated = {int(columns[j]): j for j in fit.kept}
    constant = np.eye(fit.rank, int(0 in estimated))
    centred = fit.root - constant @ (constant.T @ fit.root)
    cluster, design = schema.id_columns["cluster"], schema.design
    terms, bases = [], [constant]
    for term in design.terms:
        own = [estimated[j] for j in term.columns if j in estimated]
        # The scores of G clusters span at most G − 1 directions in any case.
        if 0 < len(own) < n_clusters - 1 and cluster not in design.of_term(term).columns_used:
            terms.append(term)
            bases.append(np.linalg.qr(centred[:, own]).Q)
    basis = np.hstack(bases)
    products = basis.T @ meat @ basis
    owner = np.repeat(np.arange(len(bases)), [own.shape[1] for own in bases])

    def nullity(j: int) -> int:
        """Count the singular directions in the span of the constant and the j-th basis."""
        at = np.flatnonzero((owner == 0) | (owner == j))
        variances = np.linalg.eigvalsh(products[np.ix_(at, at)])
        return int((variances * fit.rank < 1e-12 * np.trace(meat)).sum())

    of_constant = nullity(0)
    return [term for j, term in enumerate(terms, 1) if nullity(j) > of_constant]


def cluster_cautions(design: Design, undefined: Booleans, single: Sequence[Term]) -> Iterator[str]:
    """Describe the columns of [1 X] whose scores are all zero, and the ``terms_in_one_cluster``."""
    if undefined.any():
        yield (
            "The clustered standard error of "
            f"{listing(compress((INTERCEPT, *design.names), undefined))} is undefined: each such "
            "coefficient compares single clusters, and nothing shows how much those vary. It takes "
            "several clusters at each level."
        )
    if names := dict.fromkeys(term.name for term in single if not undefined[term.columns].any()):
        yield (
            f"The term {listing(names)} singles out one cluster, as a treatment or a level does "
            "that no other cluster has. Its clustered standard errors leave out that cluster's own "
            "variation, so they and its p-values are far too small. It takes several clusters at "
            "each level: merge rare levels, or do not report a test of this term."
        )


def warn_of_mean_errors(n_clusters: int | None, noise: Floats) -> None:
    """Warn before intervals for the regression function, where the rows are clustered."""
    if n_clusters and len(noise) and not noise.any():
        warn(
            "kind='confidence' takes the rows as independent and ignores the clusters, so it may "
            "be far too narrow. skmv.effects.marginal_means uses the clustered errors."
        )
