"""The disk cache of kernels is never stale, and never stops a call."""

import gc
import importlib
import sys

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from xspde import _compile

INNER = """from xspde._compile import {kind} as decorate
@decorate
def inner(x):
    return x * {factor}
"""
OUTER = """import cached_inner
from cached_constant import SHIFT
from xspde._compile import kernel
@kernel
def outer(x):
    return cached_inner.inner(x) + SHIFT
"""


@pytest.fixture
def session(tmp_path, monkeypatch):
    """Import a version of three modules afresh, and give a result and whether it was cached."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "cached_outer.py").write_text(OUTER)

    def run(factor, shift, kind="kernel"):
        (tmp_path / "cached_inner.py").write_text(INNER.format(factor=factor, kind=kind))
        (tmp_path / "cached_constant.py").write_text(f"SHIFT = {shift}")
        for name in ("cached_outer", "cached_inner", "cached_constant"):
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        _compile._file_digest.cache_clear()
        outer = importlib.import_module("cached_outer").outer
        return outer(10), bool(outer.stats.cache_hits)

    return run


@pytest.mark.parametrize("kind", ["kernel", "inner"])
def test_a_change_in_another_file_is_noticed(session, kind):
    found = [session(*version, kind) for version in ((2, 0), (2, 0), (3, 0), (3, 1), (3, 1))]
    assert found == [(20, False), (20, True), (30, False), (31, False), (31, True)]


def test_a_full_disk_stops_nothing_and_leaves_nothing_stale(session, monkeypatch):
    def full(*args):
        raise OSError(28, "No space left on device")

    session(2, 0)
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_save_data", full)
        assert session(3, 0) == (30, False)
    assert session(3, 0) == (30, False)


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_written_anew(session, tmp_path, pattern):
    session(2, 0)
    for path in tmp_path.rglob(pattern):
        path.write_bytes(path.read_bytes()[:20])
    assert [session(2, 0), session(2, 0)] == [(20, False), (20, True)]


def test_compiling_leaves_the_collector_as_it_was(session):
    session(2, 0)
    assert gc.isenabled()
    gc.disable()
    try:
        session(3, 0)
        assert not gc.isenabled()
    finally:
        gc.enable()
