import re
import shutil
import subprocess

import numpy as np
import pytest

import skmv
from skmv.effects import marginal_means
from tests.support import survey

NAMES = [r"\input{x} 5% & a_b", "a|b", "[1]*$x^2$ <b>#~`--\n"]
X, Y = survey()
X, Y = (
    X.assign(a=X["a"].map(dict(zip(["ant", "bee", "cat"], NAMES, strict=True)))),
    Y.set_axis(NAMES, axis=1),
)
X = X.rename(columns={"x": NAMES[0], "z": NAMES[1]})
MODEL = skmv.MultivariateLinearRegression().fit(X, Y)
SMALL = skmv.SURRegressor().fit(X[["b"]], Y)
COMPARISON = skmv.compare_coefficients({NAMES[0]: SMALL, NAMES[1]: MODEL})
REPORTS = [MODEL.summary(), SMALL.summary(), COMPARISON, marginal_means(MODEL, X, "a")]


@pytest.mark.parametrize("report", REPORTS)
def test_names_stay_text_in_latex(report):
    text = report.to_latex()
    assert r"\textbackslash{}input\{x\} 5\% \& a\_b" in text
    assert r"a\textbar{}b" in text
    assert not re.search(r"\\input|(?<!\\)[%_#]|^\s*[\[*]", text, re.MULTILINE)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_latex_compiles_without_packages(tmp_path):
    body = "\n\n".join(report.to_latex() for report in REPORTS)
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "a.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert run.returncode == 0, run.stdout[-1000:]


@pytest.mark.parametrize("report", REPORTS)
def test_names_stay_text_in_markdown(report):
    for table in re.findall(r"(?:^\|.*\n?)+", report.to_markdown(), re.MULTILINE):
        rows = [re.findall(r" ((?:\\.|[^|\\])*) \|", line) for line in table.splitlines()]
        assert len(set(map(len, rows))) == 1
        assert not re.search(r"[*_`<$\[]", re.sub(r"\\.", "", table))
    assert r"\\input{x} 5% \& a\_b" in report.to_markdown()
    assert "<b>" not in report._repr_html_()


def test_a_comparison_has_every_coefficient_and_the_criteria():
    rows = [re.split(r"\s\s+", line.strip()) for line in str(COMPARISON).splitlines()]
    slope = MODEL.coef_table().loc[(NAMES[0], NAMES[0])]
    assert [NAMES[0], f"{slope['estimate']:.4g}* ({slope['std_error']:.4g})"] in rows
    assert ["Rows", "90", "90"] in rows
    assert ["AIC", f"{SMALL.aic_:.1f}", f"{MODEL.aic_:.1f}"] in rows
    assert len(COMPARISON.table()) == len(MODEL.coef_table())
    with pytest.raises(ValueError, match="must be a dict"):
        skmv.compare_coefficients([MODEL])
    with pytest.raises(TypeError, match="have coef_table, not a StepwiseSelector"):
        skmv.compare_coefficients({"a": skmv.StepwiseSelector()})


def test_estimates_keep_the_digits_that_their_errors_support():
    model = skmv.MultivariateLinearRegression(formula="b").fit(X, 1013 + Y.iloc[:, 0] / 5)
    means = marginal_means(model, X, "b")
    rows = [line.split("|")[3:7] for line in means.to_markdown().splitlines()[2:]]
    exact = means.table().iloc[:, :4].to_numpy()
    assert (abs(np.array(rows, dtype=float) - exact) <= exact[:, [1]] / 20).all()
    for report in (model.summary(), skmv.compare_coefficients({"model": model})):
        printed = float(re.search(r"Intercept +([\d.]+)", str(report))[1])
        assert abs(printed - model.intercept_) <= exact[0, 1] / 20
