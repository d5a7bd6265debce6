"""Solving on any number of threads, from several at once, after a fork, and until Ctrl-C."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import rsmdp
from tests.solvers.models import garnet

ROOT = Path(__file__).resolve().parents[1]
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and POSIX signals")


@pytest.fixture(autouse=True)
def restore_default():
    yield
    rsmdp.set_num_threads(None)


def answers(mdp):
    average = rsmdp.solve_average(mdp, rsmdp.Entropic(aversion=1))
    nested = rsmdp.solve_discounted(mdp, rsmdp.MeanES(tail=0.5, weight=0.2), discount=0.5)
    return [each.tobytes() for each in (average.lower, average.bias, average.policy, nested.value)]


@pytest.mark.parametrize("options", [{"per_outcome": True}, {"traps": [0, 2]}], ids=str)
def test_every_number_of_threads_gives_the_same_bits(options):
    results = []
    for count in (1, 2, 5):
        rsmdp.set_num_threads(count)
        results.append(answers(garnet(12_000, **options)))
    assert results[0] == results[1] == results[2]


def test_several_python_threads_solve_at_once():
    rsmdp.set_num_threads(2)
    mdp = garnet(6000)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(answers, [mdp] * 4)) == [answers(mdp)] * 4


@posix
def test_a_forked_child_solves_after_its_parent():
    script = """
import multiprocessing, rsmdp
from tests.solvers.models import garnet
rsmdp.set_num_threads(2)
mdp = garnet(6000)
def gain(_): return rsmdp.solve_average(mdp).gain[0]
first = gain(0)
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(pool.map(gain, range(2)) == [first, gain(0)])
"""
    run = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, timeout=200)
    assert run.stdout.strip() == b"True", run.stderr


@posix
@pytest.mark.parametrize("size", [200, 50_000])
def test_ctrl_c_stops_an_endless_solve(size):
    script = f"""
import os, signal, threading, rsmdp
from tests.solvers.models import walk
signal.signal(signal.SIGINT, signal.default_int_handler)
mdp = walk({size}, [(1e-9, 1e-9)] * 2, range({size}))
rsmdp.solve_average(mdp, method="rvi", max_iterations=3, strict=False)
threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT]).start()
rsmdp.solve_average(mdp, method="rvi", max_iterations=10**12)
"""
    run = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, timeout=200)
    assert run.returncode == -signal.SIGINT, run.stderr


def test_the_number_of_threads(monkeypatch):
    monkeypatch.setenv("RSMDP_NUM_THREADS", "3")
    assert rsmdp.get_num_threads() == 3
    rsmdp.set_num_threads(1)
    assert rsmdp.get_num_threads() == 1
    for bad in (0, -1, 1.5, "2", 10**6):
        with pytest.raises(ValueError, match="whole number from 1"):
            rsmdp.set_num_threads(bad)
    rsmdp.set_num_threads(None)
    monkeypatch.setenv("RSMDP_NUM_THREADS", "many")
    with pytest.raises(ValueError, match="RSMDP_NUM_THREADS"):
        rsmdp.get_num_threads()
