"""The public names, the layers, and an installation that cannot be written to."""

import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import rsmdp

PACKAGE = Path(rsmdp.__file__).parent


def python(script, **options):
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, **options)
    assert run.returncode == 0, run.stderr
    return run.stdout.strip()


@pytest.mark.parametrize("part", ["measures", "model", "trees", "gym", "io", "solvers", "sweeps"])
def test_each_public_name_is_at_the_top(part):
    module = importlib.import_module(f"rsmdp.{part}")
    for name in module.__all__:
        assert getattr(rsmdp, name) is getattr(module, name)
        assert name in dir(rsmdp)


def test_no_name_needs_matplotlib_or_the_catalogue():
    script = (
        "import sys; from rsmdp import *; print({'matplotlib', 'rsmdp_envs'} & set(sys.modules))"
    )
    assert python(script) == "set()"


def test_solving_works_where_no_cache_can_be_written(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "rsmdp", ignore=shutil.ignore_patterns("__pycache__"))
    # A file in place of each cache folder stops even a user whom permissions do not.
    for folder in [tmp_path / "rsmdp", *(p for p in (tmp_path / "rsmdp").rglob("*") if p.is_dir())]:
        (folder / "__pycache__").touch()
    blocked = str(tmp_path / "rsmdp" / "__pycache__")
    settings = os.environ | {"HOME": blocked, "XDG_CACHE_HOME": blocked, "NUMBA_CACHE_DIR": blocked}
    script = """
import rsmdp
print(rsmdp.__file__, rsmdp.solve_average(rsmdp.MDP.from_arrays([[[1]]], [2])).gain[0])"""
    assert python(script, cwd=tmp_path, env=settings) == f"{tmp_path / 'rsmdp' / '__init__.py'} 2.0"
