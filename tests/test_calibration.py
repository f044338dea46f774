"""A quick seeded slice of the calibration table, which ``benchmarks/calibration`` runs in full."""

import re

import pytest

import skmv
from benchmarks.calibration.cases import CASES
from benchmarks.calibration.data import KINDS
from benchmarks.calibration.table import PAGE, REFUSED, measure

SLICE = [
    ("Linear", "Few rows", 40),
    ("Linear, HC3", "Unequal", 60),
    ("Linear, CR2", "Unequal groups", 60),
    ("SUR", "Missing", 20),
    ("SUR, recursive", "Strong", 60),
    ("Bayesian SUR", "Strong", 10),
    ("Normal", "Strong", 20),
    ("Probit, pairwise", "Strong", 30),
    ("Ordinal", "Strong", 6),
    ("Hierarchical, one target", "Few groups", 20),
]


def named(name, members):
    return next(one for one in members if one.name == name)


@pytest.mark.parametrize(("case", "kind", "n_replicates"), SLICE)
def test_no_cell_misses_its_target(case, kind, n_replicates):
    cells = measure(named(case, CASES), named(kind, KINDS), n_replicates)
    assert all(cell.has_target and cell.check != REFUSED for cell in cells)
    assert not [cell for cell in cells if cell.is_miss]


def test_the_table_sees_intervals_that_are_too_narrow(monkeypatch):
    monkeypatch.setitem(skmv.SURRegressor.__init__.__kwdefaults__, "cov_type", "classical")
    cells = measure(named("SUR", CASES), named("Many targets", KINDS), 10)
    assert any(cell.is_miss for cell in cells)


def test_the_page_has_every_case_and_kind():
    page = PAGE.read_text(encoding="utf-8")
    firsts = set(re.findall(r"(?m)^\| ([^|]+) \|", page))
    assert {one.name for one in (*CASES, *KINDS)} <= firsts
