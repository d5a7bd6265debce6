import json
import os
import subprocess
import sys
from importlib.metadata import version

import pytest

import rsmdp_envs
from rsmdp.cli import main

COMMAND = [sys.executable, "-m", "rsmdp"]


@pytest.mark.parametrize("command", [[], ["solve"], ["sweep"], ["tree"], ["envs"]])
def test_help(capsys, command):
    assert main([*command, "--help"]) == 0
    assert capsys.readouterr().out.startswith(" ".join(["usage: rsmdp", *command]))


def test_version_and_no_command(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"rsmdp {version('rsmdp')}\n"
    assert main([]) == 2
    assert "solve" in capsys.readouterr().err


def test_envs(capsys):
    assert main(["envs"]) == 0
    assert {*rsmdp_envs.catalogue(), "FrozenLake-v1"} <= set(capsys.readouterr().out.split())
    assert main(["envs", "rsmdp/Queue"]) == 0
    assert "Rewards" in capsys.readouterr().out
    assert main(["envs", "FrozenLake8x8-v1", "--json"]) == 0
    assert (
        json.loads(capsys.readouterr().out)["FrozenLake8x8-v1"]["parameters"]["map_name"] == "8x8"
    )


@pytest.mark.parametrize(
    ("failure", "status", "message"),
    [
        (KeyboardInterrupt(), 130, "interrupted"),
        (MemoryError(), 1, "out of memory"),
        (KeyError("x"), 1, "RSMDP_TRACEBACK"),
        (ValueError("two\nlines \x07"), 1, r"two lines \x07"),
    ],
)
def test_any_failure_is_one_line(capsys, monkeypatch, failure, status, message):
    def fail(*args, **kwargs):
        raise failure

    monkeypatch.delenv("RSMDP_TRACEBACK", raising=False)
    monkeypatch.setattr("rsmdp.solvers.solve", fail)
    assert main(["solve", "rsmdp/Forest-v0"]) == status
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_standard_input_and_an_ascii_terminal():
    result = subprocess.run(
        [*COMMAND, "solve", "-", "--horizon", "1"],
        input="s,a,s',p,r\n状,go,状,1,2\n".encode(),
        capture_output=True,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
    )
    assert (result.returncode, result.stderr) == (0, b"")
    assert rb"\u72b6" in result.stdout


def test_a_closed_pipe_is_silent():
    read, write = os.pipe()
    os.close(read)
    with open(write, "wb") as pipe:
        result = subprocess.run([*COMMAND, "envs"], stdout=pipe, stderr=subprocess.PIPE)
    assert (result.returncode, result.stderr) == (141, b"")
