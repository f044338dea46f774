"""A fit that compiles says so."""

from types import SimpleNamespace

import pytest

from skmv._kernels._compile import entry
from skmv._mcmc._chains import announcing_compilation


@pytest.mark.parametrize("verbose", [False, True])
def test_once_and_under_verbose(verbose, capsys, tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    double = entry(lambda x: 2 * x)
    fit = announcing_compilation(lambda _: double(1) + double(1.0))
    for expected in (verbose, 0):
        assert fit(SimpleNamespace(verbose=verbose)) == 4
        assert capsys.readouterr().err.count("Compiling") == expected
