"""The cache of compiled kernels never runs stale code, and never stops a solve."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import rsmdp
from rsmdp._core import kernel
from rsmdp._core._cache import _CheckedFiles

compiles = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")


def double(x):
    return 2 * x


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("RSMDP_COMPILE_AT_ONCE", "1")
    return tmp_path


def is_loaded(x=3):
    """Call the kernel as a new process would, and tell whether it came from the cache."""
    compiled = kernel(double)
    assert repr(compiled(x)) == repr(2 * x)
    return bool(compiled.stats.cache_hits)


def python(script, cwd=None, **settings):
    command, env = [sys.executable, "-Bc", script], os.environ | settings
    run = subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=env)
    assert run.returncode == 0, run.stderr
    return run.stdout.strip()


@compiles
def test_an_upgrade_of_a_called_kernel_takes_effect_and_leaves_no_old_files(folder):
    package = folder / "rsmdp"
    shutil.copytree(Path(rsmdp.__file__).parent, package, ignore=shutil.ignore_patterns("__pyc*"))
    head = "from rsmdp._core import kernel\n"
    (package / "outer.py").write_text(
        f"{head}from rsmdp.inner import inner\n@kernel\ndef outer(): return inner()"
    )
    script = "from rsmdp.outer import outer; print(outer(), len(outer.stats.cache_hits))"
    for version, expected in [(1, "1 0"), (1, "1 1"), (2, "2 0")]:
        source = f"{head}{chr(10) * version}@kernel\ndef inner(): return {version}"
        (package / "inner.py").write_text(source)
        assert python(script, cwd=folder) == expected
        assert len(list(folder.rglob("*.nb[ic]"))) == 4


def flip_middle(data):
    k = len(data) // 2
    return data[:k] + bytes([data[k] ^ 255]) + data[k + 1 :]


@compiles
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda data: data[:-9], flip_middle])
def test_a_damaged_file_is_compiled_again_and_mended(folder, suffix, damage):
    assert not is_loaded()
    (path,) = folder.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert [is_loaded(), is_loaded()] == [False, True]


@compiles
def test_a_failed_write_leaves_no_index_to_the_wrong_code(folder, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    is_loaded(3)
    next(folder.rglob("*.nbi")).unlink()
    monkeypatch.setattr(_CheckedFiles, "_save_data", full)
    assert [is_loaded(0.25), is_loaded(0.25)] == [False, False]


def test_prefetch_works_without_the_compiler():
    script = "from rsmdp._core import *; print(kernel(lambda x: prefetch(x, 9) or x[0])([7]))"
    assert python(script, NUMBA_DISABLE_JIT="1") == "7"
