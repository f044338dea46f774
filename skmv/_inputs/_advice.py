"""What to tell the user of a formula that fails, where the cause can be seen in its text."""

import keyword
import re
from collections.abc import Sequence

from skmv._inputs._formulaic import formula_names

#: R's functions, and what to write for them.
_FROM_R = {
    "factor": "C(x)",
    "as.factor": "C(x)",
    "ordered": "C(x, contr.poly)",
    "relevel": "C(x, contr.treatment('level'))",
    "ns": "cr(x, knots=np.quantile(x, [0.25, 0.5, 0.75]), constraints='center'), which gives the "
    "fit of ns(x, df=4). For another df, list df - 1 evenly spaced quantiles, which must differ",
    "ifelse": "np.where(condition, a, b)",
    "pmin": "np.minimum(x, y)",
    "pmax": "np.maximum(x, y)",
    "offset": "nothing, and subtract the offset from y",
}


def refuse_r_nesting(bare: str, outline: str, text: str) -> None:
    """Refuse ``%in%``, which formulaic reads with a main effect that R's does not have."""
    if "%in%" in outline:
        raise ValueError(
            f"The formula {text!r} has '%in%', which is not supported. For R's a %in% g write g:a. "
            "For g + a %in% g write g / a."
        )
    if "%in%" in bare:
        raise ValueError(
            f"The formula {text!r} has '%in%' in an expression, which is Python. For R's "
            "a %in% c('u', 'v') write a.isin(['u', 'v'])."
        )


def why_unparsed(bare: str, names: Sequence[str]) -> str:
    """Return advice on a formula that is no valid syntax. ``bare`` lacks its quoted parts."""
    for word in re.findall(r"\w+", bare):
        if keyword.iskeyword(word) and word in names:
            return (
                f"The column name {word!r} is a reserved word in Python, so inside a call put it "
                f"in backticks: `{word}`."
            )
    if re.search(r"\([^()]*\|", bare):
        return (
            "A term such as (1 | group) is for HierarchicalRegressor and MixtureQuantileRegressor. "
            "For a name that has such signs, use backticks."
        )
    return (
        "Write terms as in 'a * b + np.log(x)', and put a name that has spaces or signs in "
        "backticks."
    )


def refuse_unknown_function(name: str, text: str) -> None:
    """Raise for a call of a function that formulas do not have."""
    if name in _FROM_R:
        remedy = f"For R's {name} write {_FROM_R[name]}."
    elif hasattr(formula_names()["np"], name):
        remedy = f"Write np.{name}."
    else:
        remedy = "Compute the column before the fit: a formula cannot see your own functions."
    raise ValueError(f"The formula {text!r} calls {name}, which formulas do not have. {remedy}")
