"""The cache of compiled code: never stale, and never the cause of a failure."""

import importlib
import sys

import pytest
from numba.core import caching

from rmab_farm._base import jit

KERNEL = "from inlined import factor\nfrom rmab_farm._base.jit import kernel\n"
KERNEL += "@kernel\ndef times(x):\n    return factor() * x\n"


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Write a kernel and what it inlines, and import both as a new process would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(caching.config, "CACHE_DIR", "")
    (tmp_path / "outer.py").write_text(KERNEL)

    def install(factor):
        source = "from rmab_farm._base.jit import inline\n"
        source += f"@inline\ndef factor():\n    return {factor}\n"
        (tmp_path / "inlined.py").write_text(source)
        jit._stamp.cache_clear()
        for name in ("outer", "inlined"):
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        return importlib.import_module("outer").times

    return install


def test_an_upgrade_of_inlined_code_is_compiled_anew(install):
    assert install(2)(10) == 20
    again = install(2)
    assert again(10) == 20
    assert again.stats.cache_hits
    assert install(3)(10) == 30


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:900] + bytes(300) + b[1200:]])
def test_a_damaged_cache_is_replaced(install, tmp_path, damage):
    install(2)(10)
    (file,) = tmp_path.rglob("*.nbc")
    file.write_bytes(damage(file.read_bytes()))
    for hit in (False, True):
        times = install(2)
        assert times(10) == 20
        assert bool(times.stats.cache_hits) == hit


def test_a_cache_that_cannot_be_read_or_written_is_passed_over(install, tmp_path):
    install(2)(10)
    (file,) = tmp_path.rglob("*.nbc")
    file.unlink()
    file.mkdir()
    assert install(2)(10) == 20
    assert list(file.parent.iterdir()) == [file]


def test_a_kernel_runs_where_there_is_no_cache(install, monkeypatch):
    monkeypatch.setattr(caching.CacheImpl, "_locator_classes", [])
    assert install(2)(21) == 42
