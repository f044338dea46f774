"""A damaged or unwritable cache of kernels costs a compilation, and nothing else."""

from pathlib import Path

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

import skmv
from skmv._kernels._compile import _digest, entry, kernel


def compiled():
    def double(x):
        return 2 * x

    return entry(double)


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_damaged_file_is_replaced(suffix, share, tmp_path):
    assert compiled()(2) == 4
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    assert compiled()(2) == 4
    mended = compiled()
    assert (mended(2), mended.stats.cache_hits.total()) == (4, 1)


def test_a_failed_write_ends_nothing(monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", full)
    assert compiled()(2) == 4


def test_a_kernel_from_the_cache_serves_another_caller():
    def halving():
        def half(x):
            if x < 0:
                raise FloatingPointError
            return x / 2

        return kernel(half)

    half = halving()
    assert entry(lambda x: half(x) + 1)(4.0) == 3
    half = halving()
    quarter = entry(lambda x: half(half(x)))
    assert (quarter(4.0), half.stats.cache_hits.total()) == (1, 1)
    with pytest.raises(FloatingPointError):
        quarter(-1.0)


def test_an_edit_anywhere_in_the_package_renames_the_cache(tmp_path):
    assert compiled().__qualname__.endswith(_digest(Path(skmv.__file__).parent))
    for name, floor in (("before", 1), ("after", 2)):
        (folder := tmp_path / name / "inner").mkdir(parents=True)
        (folder / "constants.py").write_text(f"FLOOR = {floor}")
    assert _digest(tmp_path / "before") != _digest(tmp_path / "after")
