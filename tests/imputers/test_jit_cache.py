"""Compiled steps are cached, and compiled again when any source changes or the cache is damaged."""

import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

CALLER = """
from pmi.imputers._callee import base
from pmi.imputers._jit import jit

@jit
def total():
    return base() + 1
"""
CALLEE = """
from pmi.imputers._constants import BASE
from pmi.imputers._jit import jit

@jit
def base():
    return BASE
"""
REPORT = "from pmi.imputers._caller import total; print(total(), len(total.stats.cache_hits))"


@pytest.fixture
def package(tmp_path, monkeypatch):
    """A package with pmi's own compiler and cache, and two small steps."""
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    (folder := tmp_path / "pmi/imputers").mkdir(parents=True)
    for name in ("_version.py", "imputers/_jit.py", "imputers/_jit_cache.py"):
        shutil.copy(ROOT / "pmi" / name, tmp_path / "pmi" / name)
    sources = {"_caller": CALLER, "_callee": CALLEE, "_constants": "BASE = 1", "../__init__": ""}
    for name, source in sources.items():
        (folder / f"{name}.py").write_text(source)
    return folder


def value_and_hits(package):
    command = [sys.executable, "-B", "-c", REPORT]
    done = subprocess.run(command, cwd=package.parents[1], capture_output=True, check=True)
    return tuple(map(int, done.stdout.split()))


def test_a_change_in_what_a_step_calls_is_noticed(package):
    assert [value_and_hits(package) for _ in range(2)] == [(2, 0), (2, 1)]
    (package / "_constants.py").write_text("BASE = 5")
    assert value_and_hits(package) == (6, 0)


def test_a_damaged_cache_is_made_again(package):
    value_and_hits(package)
    for index in package.glob("__pycache__/_callee*.nbi"):
        index.write_bytes(index.read_bytes()[:40])
    for code in package.glob("__pycache__/_caller*.nbc"):
        content = bytearray(code.read_bytes())
        content[len(content) // 4] ^= 1
        code.write_bytes(content)
    assert [value_and_hits(package) for _ in range(2)] == [(2, 0), (2, 1)]


def test_no_folder_need_be_writable(package, monkeypatch):
    (package / "__pycache__").write_text("A file, so that no folder can be made here.")
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(package / "__pycache__"))
    assert value_and_hits(package) == (2, 0)
