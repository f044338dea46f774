"""Signs that one fitted linear model is not nested in another.

The fits keep no rows, so nesting cannot be proved. It can be contradicted by their
terms, by their leverages and by their residual cross-products.
"""

from typing import TYPE_CHECKING

import numpy as np

from skmv._base._likelihood import same_totals
from skmv._inputs._design import Design
from skmv._linalg._triangular import column_norms
from skmv._messages import listing
from skmv._typing import Floats
from skmv.linear._hypotheses import nested_eigenvalues

if TYPE_CHECKING:
    from skmv.linear._regression import MultivariateLinearRegression as Model


def compare_fits(larger: "Model", smaller: "Model") -> tuple[Floats, int]:
    """Return the eigenvalues of H E⁻¹ and the degrees of freedom of H."""
    residual_root = larger._regular_root()
    order = smaller._targets.positions_of(larger._targets)
    if order is None or not same_totals(larger._totals, smaller._totals[:, order]):
        raise ValueError(
            "The models were not fitted to the same rows and targets. Fit both to the same y."
        )
    a, b = larger._moments, smaller._moments
    if not np.allclose([a.weight, a.log_weight], [b.weight, b.log_weight], rtol=1e-9, atol=1e-9):
        raise ValueError("The models have different weights. Give both the same sample_weight.")
    q = larger.rank_ - smaller.rank_
    if q <= 0:
        raise ValueError(
            f"The nested model must be the smaller, but it has {smaller.rank_} coefficients per "
            f"target against {larger.rank_}. Call larger.compare(smaller), or use compare_models "
            "for models that are not nested."
        )

    roots = nested_eigenvalues(residual_root, smaller._fit.residual_root[:, order])
    rounding = (larger._fit.residual_noise / column_norms(residual_root)).max()
    scaled = residual_root / column_norms(residual_root)
    tolerance = (1e-8 + 10 * rounding * np.linalg.cond(scaled)) * (1 + roots[0])
    reason = None
    if hasattr(larger, "feature_names_in_") and hasattr(smaller, "feature_names_in_"):
        reason = _foreign_term(larger._design, smaller._design)
    if reason is None and (roots[-1] < -tolerance or (np.abs(roots[q:]) > tolerance).any()):
        reason = "its residuals differ from the larger model's in a way that no restriction can"
    if reason is None and _has_more_leverage(larger, smaller):
        reason = "it gives some rows more leverage"
    if reason is not None:
        raise ValueError(
            f"The smaller model is not nested in this one: {reason}. Use compare_models for "
            "models that are not nested, or linear_hypothesis to state a restriction."
        )
    return np.maximum(roots[:q], 0.0), q


def _foreign_term(larger: Design, smaller: Design) -> str | None:
    if foreign := [name for name in smaller.columns_used if name not in larger.columns_used]:
        return f"it uses {listing(foreign)}, which this model does not"
    known = {variable.source for variable in larger.variables}
    available = [{larger.variables[j].source for j in term.variables} for term in larger.terms]
    for term in smaller.terms:
        sources = {smaller.variables[j].source for j in term.variables}
        rewritten = any(source.code for source in known - sources)
        if sources <= known and not rewritten and not any(sources <= s for s in available):
            return f"it has the term {term.name!r}, which this model does not"
    return None


def _has_more_leverage(larger: "Model", smaller: "Model") -> bool:
    """Tell whether the leverages rule out nesting, whatever the order of the rows."""
    if not (hasattr(larger, "leverage_") and hasattr(smaller, "leverage_")):
        return False
    big, small = larger.leverage_, smaller.leverage_
    if len(big) != len(small) or larger._row_checksum != smaller._row_checksum:
        big, small = np.sort(big)[-larger.n_samples_ :], np.sort(small)[-larger.n_samples_ :]
    return bool((small > big * (1 + 1e-4) + 1e-12).any())
