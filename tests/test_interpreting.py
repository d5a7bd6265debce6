"""A kernel gives the same results as plain Python, and is compiled once that pays."""

import io
import math
import sys
import threading
from collections import namedtuple

import gymnasium
import numba
import numpy as np
import pytest

import rsmdp
from rsmdp._core import _cache, _interpreting, _jit, expect_work, in_blocks, kernel
from rsmdp._core._interpreting import _interpreted
from rsmdp.solvers.operators import _entropic_arrays, _entropic_kernels
from tests.both_ways import BothWays, agree
from tests.test_cache import python

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")

Pair = namedtuple("Pair", ["size", "entries"])
MULTIPLIER = 0x9E3779B97F4A7C15


@pytest.fixture
def new_environment(tmp_path, monkeypatch):
    """Kernels made from now on have an empty cache, and are left to decide when to compile."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("RSMDP_COMPILE_AT_ONCE", "0")
    return tmp_path


def narrow_integers(small, large):
    return small[0] * 10 - small[1] * 100, large[0] * large[1], ~(small[0] > 0)


def hashes(bits):
    wrapped = (bits[0] ^ np.uint64(7)) * np.uint64(MULTIPLIER)
    by_small_factors = np.uint64(2**31) * np.uint64(2**31) * np.uint64(12)
    return np.int64(wrapped), np.int64(by_small_factors), np.int64(np.uint64(-len(bits)))


def beyond_the_reals(x):
    x[0] /= x[1]
    return -1 / x[1], x[1] / x[1], math.log(x[1]), math.exp(1e3 + x[1]), math.sqrt(x[1] - 1)


def extremes_with_nan(x):
    return max(x[0], x[1]), max(x[1], x[0]), min(x[0], x[1]), min(x[1], x[0])


def single_times_double(single, factor):
    return single[0] * factor


def rows_and_slices(pair):
    row = pair.entries[1]
    row[:2] = pair.size
    return pair.entries[1, 0], row.size, row.sum(), row[np.arange(3)[1:]]


@pytest.mark.parametrize(
    ("function", "arguments", "expected"),
    [
        (
            narrow_integers,
            (np.uint8([200, 3]), np.int32([2**30, 2**30])),
            (1700, 2**60, False),
        ),
        (hashes, (np.uint64([4]),), (3 * MULTIPLIER % 2**64 - 2**64, 0, -1)),
        (beyond_the_reals, (np.array([1.0, 0]),), (-np.inf, np.nan, -np.inf, np.inf, np.nan)),
        (extremes_with_nan, (np.array([1, np.nan]),), (1.0, np.nan, 1.0, np.nan)),
        (single_times_double, (np.float32([0.5]), 0.1), 0.05),
        (rows_and_slices, (Pair(4, np.ones((2, 3))),), (4.0, 3, 9.0, np.array([4.0, 1]))),
    ],
)
@pytest.mark.usefixtures("new_environment")
def test_plain_python_has_the_arithmetic_of_a_machine(function, arguments, expected):
    function = kernel(function)
    assert agree(function(*arguments), expected, rtol=0)
    assert not function.overloads


def count_up(x, times):
    for _ in range(times):
        for k in range(len(x)):
            x[k] += 1


def add_whole_arrays(x):
    x[0] += 1
    return x + x


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.usefixtures("new_environment")
def test_a_call_that_takes_too_long_is_undone_and_compiled():
    counting, x = kernel(count_up), np.zeros(2)
    counting(x, 10**7)
    assert counting.overloads
    assert x.tolist() == [10**7] * 2


@pytest.mark.usefixtures("new_environment")
def test_what_plain_values_cannot_do_is_undone_and_compiled():
    assert kernel(add_whole_arrays)(np.zeros(2)).tolist() == [2, 0]


@pytest.mark.usefixtures("new_environment")
def test_an_interrupted_call_has_written_nothing(monkeypatch):
    checks = iter([lambda: None, interrupt])
    monkeypatch.setattr(_interpreting, "check_deadline", lambda: next(checks)())
    monkeypatch.setattr(_interpreting, "_interpreted", _interpreted.__wrapped__)
    x = np.zeros(2)
    with pytest.raises(KeyboardInterrupt):
        kernel(count_up)(x, 5)
    assert x.tolist() == [0, 0]


@pytest.mark.usefixtures("new_environment")
def test_many_short_calls_earn_a_compilation_for_their_own_types_only():
    counting, x = kernel(count_up), np.zeros(10)
    calls = 0
    while not counting.overloads:
        counting(x, 10)
        calls += 1
    assert calls > 10
    assert x[0] == 10 * calls

    in_next_process = kernel(count_up)
    in_next_process(np.zeros(10, np.float32), 1)
    assert not in_next_process.overloads
    in_next_process(x, 1)
    assert in_next_process.stats.cache_hits


@pytest.mark.parametrize(
    ("saved", "compiles"), [(b"99.0", True), (b"nan", False), (b"\xff", False)]
)
def test_the_time_of_earlier_processes_counts(new_environment, saved, compiles):
    _cache.KernelCache(count_up).save_seconds(1e-3)
    (path,) = new_environment.rglob("*.seconds")
    path.write_bytes(saved)
    counting = kernel(count_up)
    counting(np.zeros(2), 1)
    assert bool(counting.overloads) == compiles


@pytest.mark.usefixtures("new_environment")
def test_large_arrays_and_expected_work_are_compiled_at_once():
    large, expected = kernel(count_up), kernel(count_up)
    expect_work(expected, 1e9)
    expected(np.zeros(2, np.int64), 0)
    large(np.zeros(10**6), 0)
    assert large.overloads
    assert expected.overloads


@pytest.mark.usefixtures("new_environment")
def test_threads_that_share_arrays_never_interpret(monkeypatch):
    monkeypatch.setattr("rsmdp._core._threads._chosen", 2)
    counting, x = kernel(count_up), np.zeros(8)
    in_blocks(lambda start, stop: counting(x[start:stop], 1), 8, work=10**6)
    assert counting.overloads
    assert x.tolist() == [1] * 8


def test_each_thread_has_its_own_deadline():
    _jit.remember_source(count_up)
    attempts = {}

    def attempt(seconds):
        attempts[seconds] = _interpreting.try_interpreting(count_up, (np.zeros(2), 10**5), seconds)

    threads = [threading.Thread(target=attempt, args=(seconds,)) for seconds in (60, 0)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert attempts[60].error is None
    assert isinstance(attempts[0].error, TimeoutError)


@pytest.mark.parametrize("is_terminal", [False, True])
@pytest.mark.usefixtures("new_environment")
def test_a_compilation_is_announced_on_a_terminal_only(monkeypatch, is_terminal):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", screen)
    kernel(count_up)(np.zeros(10**6), 0)
    assert ("rsmdp: compiling" in screen.getvalue()) == is_terminal


def test_a_small_model_compiles_nothing_in_a_new_environment(new_environment):
    script = """
import gymnasium, rsmdp
lake = gymnasium.make("FrozenLake-v1")
for measure in ("mean", "entropic:0.1", "es:0.2"):
    for criterion in ({}, {"discount": 0.9}, {"horizon": 5}, {"horizon": 5, "static": True}):
        rsmdp.solve(lake, measure, **criterion)
print(rsmdp.solve_total(lake).value[0])
"""
    assert float(python(script)) == pytest.approx(14 / 17, rel=1e-8)
    assert not list(new_environment.rglob("*.nbc"))
    assert list(new_environment.rglob("*.seconds"))


@pytest.mark.parametrize("measure", ["mean", "entropic:0.1", "es:0.2"])
def test_the_kernels_of_the_solvers_agree_both_ways(measure):
    with BothWays() as comparison:
        lake = rsmdp.MDP.from_env(gymnasium.make("FrozenLake-v1"))
        for criterion in ({}, {"discount": 0.9}, {"total": True}, {"horizon": 5, "static": True}):
            rsmdp.solve(lake, measure, **criterion)
    assert len(comparison.calls) > 10
    assert not comparison.faults


def random_arrays(rng, scale, has_outcome_rewards):
    """Thirty states with short rows, and a last one with a single long row, as a restart has."""
    state_ptr = np.cumsum([0, *rng.integers(1, 4, 30), 1], dtype=np.int32)
    lengths = [*rng.integers(1, 5, state_ptr[-2]), 60]
    probability = np.concatenate([rng.dirichlet(np.full(n, 30)) for n in lengths])
    size = len(probability)
    arrays = (
        state_ptr,
        np.cumsum([0, *lengths], dtype=np.int32),
        rng.integers(31, size=size, dtype=np.int32),
        probability,
        scale * rng.normal(size=len(lengths)),
        scale * rng.integers(-1, 2, size * has_outcome_rewards),
    )
    for array in arrays:
        array.setflags(write=False)
    return arrays


@pytest.mark.parametrize("aversion", [0.0, 1e-20, 0.01, 0.7, -0.7, 40.0, -2000.0])
@pytest.mark.parametrize("seed", range(4))
def test_the_versions_on_whole_arrays_give_the_same_bits(aversion, seed):
    rng = np.random.default_rng(seed)
    table = random_arrays(rng, 10.0 ** (seed - 2), has_outcome_rewards=seed % 2)
    first_w = rng.normal(size=31)
    results = []
    for module in (_entropic_arrays, _entropic_kernels):
        w = first_w.copy()
        out = np.zeros(len(table[4])), np.zeros(len(table[4])), np.zeros(len(table[3]))
        assert module.back_up(table, aversion, w, out, 0.5, 2, 31) is None
        backed_up = tuple(array.copy() for array in out)
        records = np.zeros((5, 4))
        options = (30 if seed < 2 else -1, 0.05 * seed, 0.9, 0.0)
        sweeps = module.sweep_repeatedly(table, aversion, w, out, options, np.zeros(31), records)
        results.append((backed_up, sweeps, w, out, records))
    assert agree(*results, rtol=0)
