"""Models on a real local cluster against the same in one process."""

import contextlib
import os
import time
from collections import Counter

import numpy as np
import pytest

import rsmdp
from rsmdp import MDP
from rsmdp._core import internals
from rsmdp.model.build import _size
from rsmdp.model.cluster import _sharded, _waiting
from rsmdp.model.cluster._shards import Shards
from tests.solvers.interruptions import agree, at_sweep, interrupt, shop

CRITERIA = [{}, {"discount": 0.9}, {"horizon": 3}]


@pytest.fixture
def client(tmp_path_factory):
    with local_client(tmp_path_factory.mktemp("dask"), workers=3) as client:
        yield client


@contextlib.contextmanager
def local_client(folder, workers, idle_timeout=None, processes=True):
    """The client is not the default one, so nothing may rely on there being one."""
    distributed = pytest.importorskip("distributed")
    dask = pytest.importorskip("dask")
    with (
        # Or the cluster would give up a worker that happens to be down 15 s after an earlier death.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=processes,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={
                "dashboard": False,
                "dashboard_address": "127.0.0.1:0",
                "idle_timeout": idle_timeout,
            },
            local_directory=folder,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def scale(client, workers):
    client.cluster.scale(workers)
    while len(client.nthreads()) != workers:
        time.sleep(0.05)


def lose_a_worker(client, monkeypatch, gate):
    """Its shards go to its replacement. The gate stands for a build that takes long."""

    def wait_at_the_gate():
        while gate.exists():
            time.sleep(0.01)

    def held():
        holders = client.who_has(list(shards.futures.values()))
        return Counter(worker for each in holders.values() for worker in each)

    def kill():
        gate.touch()
        with contextlib.suppress(OSError):
            client.run(os._exit, 1, workers=[victim])
        while sum(future.status != "finished" for future in shards.futures.values()) < 2:
            time.sleep(0.01)
        wait = shards.wait_for_replacements
        shards.wait_for_replacements = lambda: (gate.unlink(), wait())

    monkeypatch.setattr(_sharded, "_SHARD_SIZE", 20)
    with shop(client, each_day=wait_at_the_gate) as spread:
        shards = internals(spread).shards
        assert list(held().values()) == [2, 2, 2]
        victim, shards.seconds_to_build = min(held()), np.inf
        at_sweep(monkeypatch, 2, kill)
        agree(*(rsmdp.solve_discounted(each, discount=0.9) for each in (spread, shop())))
        assert victim not in client.nthreads()
        assert list(held().values()) == [2, 2, 2]


def lose_the_only_worker(client, fuse):
    def die_once():
        if fuse.exists() and os.getpid() != here:
            fuse.unlink()
            os._exit(1)

    here = os.getpid()
    fuse.touch()
    with shop(client, each_day=die_once) as spread:
        assert not fuse.exists()
        agree(rsmdp.solve_average(spread), rsmdp.solve_average(shop()))


def pause_the_only_worker(client, monkeypatch):
    def pause_at(share, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = share

    client.run(pause_at, 1e-9)
    while client.sync(client.scheduler.ncores_running):
        time.sleep(0.01)
    with monkeypatch.context() as patch:
        patch.setattr(_waiting, "_PATIENCE", 0.5)
        with pytest.raises(MemoryError, match="paused a worker"):
            shop(client)
    client.run(pause_at, 0.8)


def spill_a_shard(client, monkeypatch):
    """A shard that comes back from disk has no operator, so it answers only full sweeps."""
    ask = Shards.ask

    def ask_the_others(self, job, shared, which=None):
        return ask(self, job, shared, which or range(1, len(self)))

    with monkeypatch.context() as patch, shop(client) as spread:
        patch.setattr(Shards, "ask", ask_the_others)
        for criterion in ({}, {"discount": 0.99}):
            agree(*(rsmdp.solve(each, "mean", **criterion) for each in (spread, shop())))


def give_a_worker_another_version(client, folder):
    def change(name, value):
        import rsmdp

        before = getattr(rsmdp, name)
        setattr(rsmdp, name, value)
        return before

    odd = min(client.nthreads())
    (folder / "__init__.py").write_text("# An older checkout.")
    for name, value, message in [
        ("__version__", "0.0.1", "has rsmdp 0.0.1, and this process has"),
        ("__file__", str(folder / "__init__.py"), "has another version"),
    ]:
        before = client.run(change, name, value, workers=[odd])[odd]
        with pytest.raises(rsmdp.ModelError, match=f"{odd} {message}"):
            shop(client)
        with pytest.raises(rsmdp.ModelError, match=message):
            rsmdp.sweep(shop(), ["mean"], executor=client)
        client.run(change, name, before, workers=[odd])


def test_on_a_cluster(client, monkeypatch, tmp_path):
    """One test, since each process that took a part of it would start a cluster."""

    class Broken(rsmdp.RiskMeasure):
        def value(self, outcomes, probabilities):
            return outcomes @ probabilities if os.getpid() == here else 1 / 0

    here = os.getpid()
    with shop(client) as spread:
        assert spread.n_outcomes == shop().n_outcomes
        for criterion in CRITERIA:
            found = rsmdp.solve(spread, "es:0.8", **criterion)
            agree(found, rsmdp.solve(shop(), "es:0.8", **criterion))
            assert rsmdp.verify(shop(), "es:0.8", found)
        mixed = shop().available / shop().available.sum(axis=1, keepdims=True)
        for policy, criterion in zip([np.zeros(10, int), mixed, found], CRITERIA, strict=True):
            agree(
                *(
                    rsmdp.evaluate(each, policy, "entropic:0.3", **criterion)
                    for each in (spread, shop())
                )
            )
        with pytest.raises(rsmdp.ModelError, match=r"stock=7.*order=3.*not available"):
            rsmdp.evaluate(spread, np.full(10, 3))
        with pytest.raises(ZeroDivisionError):
            rsmdp.solve_horizon(spread, Broken(), horizon=2)
        by_label = dict.fromkeys(spread.state_labels, spread.action_labels[0])
        for policy in (by_label, lambda state: 0):
            agree(*(rsmdp.evaluate(each, policy, discount=0.9) for each in (spread, shop())))
        with pytest.raises(ValueError, match="verify needs the whole model"):
            rsmdp.verify(spread, "es:0.8", found)
        with pytest.raises(rsmdp.ModelError, match="ShardedMDP takes no ambiguity"):
            spread.with_ambiguity(rsmdp.TotalVariation(radius=0.1))
        for call in (
            rsmdp.solve_total,
            lambda model: rsmdp.MDPEnv(model).reset(),
            lambda model: rsmdp.save(model, tmp_path / "m.npz"),
        ):
            with pytest.raises(rsmdp.ModelError, match="cluster"):
                call(spread)

        at_sweep(monkeypatch, 3, interrupt)
        with pytest.raises(KeyboardInterrupt):
            rsmdp.solve_average(spread, checkpoint=tmp_path / "c.npz")
        agree(
            rsmdp.solve_average(spread, checkpoint=tmp_path / "c.npz"), rsmdp.solve_average(shop())
        )
    with pytest.raises(rsmdp.ModelError, match="closed"):
        rsmdp.solve_average(spread)
    deadline = time.monotonic() + 20
    while any(client.has_what().values()) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not any(client.has_what().values())

    give_a_worker_another_version(client, tmp_path)
    spill_a_shard(client, monkeypatch)
    lose_a_worker(client, monkeypatch, tmp_path / "gate")

    for workers, measure in ((2, "entropic:0.3"), (1, "mean")):
        scale(client, workers)
        with shop(client, closes=True) as spread:
            for criterion in CRITERIA:
                agree(
                    *(
                        rsmdp.solve(each, measure, **criterion)
                        for each in (spread, shop(closes=True))
                    )
                )

    lose_the_only_worker(client, tmp_path / "fuse")
    pause_the_only_worker(client, monkeypatch)

    apart = MDP.from_dynamics(
        lambda s, a, w: (s.x, s.x), {"x": range(2)}, {"a": [0]}, client=client
    )
    with apart, pytest.raises(rsmdp.ConvergenceError, match="build it without a client") as caught:
        rsmdp.solve_average(apart)
    assert (caught.value.solution.lower <= [0, 1]).all()
    assert (caught.value.solution.upper >= [0, 1]).all()
    with pytest.raises(rsmdp.ModelError, match="x"):
        MDP.from_dynamics(lambda s, a, w: (s.x + 1, 0), {"x": range(2)}, {"a": [0]}, client=client)


@pytest.mark.parametrize("processes", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
def test_a_solve_outlives_the_idle_timeout_and_keeps_its_workers(processes, monkeypatch, tmp_path):
    """The cluster is left alone in mid-solve. Once the solve is over, it must be let go."""

    def wait_for_the_scheduler():
        cluster.adapt(minimum=1, maximum=2, interval="50ms", wait_count=1)
        time.sleep(2 * timeout)
        survivors.extend(client.nthreads())

    def wait_until(condition):
        deadline = time.monotonic() + 30
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.05)

    # The timeout is set only once the model is built, since a busy machine starts slowly.
    timeout = 1.5
    survivors = []
    with local_client(tmp_path, 2, "1h", processes) as client:
        cluster = client.cluster
        workers = set(client.nthreads())
        spread = shop(client)
        cluster.scheduler.idle_timeout = timeout
        at_sweep(monkeypatch, 2, wait_for_the_scheduler)
        found = rsmdp.solve_average(spread, "es:0.8")
        cluster.scheduler.idle_timeout = None
        assert set(survivors) == workers

        wait_until(lambda: len(cluster.scheduler.workers) < 2 and cluster.scheduler.idle_since)
        agree(found, rsmdp.solve_average(spread, "es:0.8"))
        if processes:  # Dask takes half a minute to close a cluster whose scheduler has gone.
            cluster.scheduler.idle_timeout = timeout
            wait_until(lambda: cluster.scheduler.status.name == "closed")
            with pytest.raises((rsmdp.ModelError, ConnectionError), match="lost its scheduler"):
                rsmdp.solve_average(spread)
    agree(found, rsmdp.solve_average(shop(), "es:0.8"))


@pytest.mark.exhaustive
def test_an_adaptive_cluster_that_starts_with_no_worker(tmp_path):
    with local_client(tmp_path, 0) as client:
        client.cluster.adapt(minimum=0, maximum=2, interval="100ms", wait_count=1)
        with shop(client) as spread:
            agree(rsmdp.solve_average(spread), rsmdp.solve_average(shop()))


def test_a_closed_client(monkeypatch, tmp_path):
    with local_client(tmp_path, 1, processes=False) as client:
        spread = shop(client)
        at_sweep(monkeypatch, 2, client.close)
        with pytest.raises(ConnectionError, match=r"closed.*while the model was in use"):
            rsmdp.solve_average(spread)
        for call in (lambda: rsmdp.solve_horizon(spread, horizon=2), lambda: shop(client)):
            with pytest.raises(rsmdp.ModelError, match="client is closed"):
                call()
        spread.close()


@pytest.mark.exhaustive
@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize("in_the_build", [True, False])
def test_workers_that_keep_dying_end_in_an_error(client, workers, in_the_build):
    def die():
        return os.getpid() == here or os._exit(1)

    class Fatal(rsmdp.RiskMeasure):
        def value(self, outcomes, probabilities):
            return die() * outcomes @ probabilities

    here = os.getpid()
    scale(client, workers)
    options = {"each_day": die} if in_the_build else {}
    with pytest.raises(MemoryError, match="keep dying"):
        rsmdp.solve_horizon(shop(client, **options), Fatal(), horizon=2)


def test_a_model_too_large_for_memory_is_refused_before_it_is_built(monkeypatch):
    monkeypatch.setattr(_size, "local_memory", lambda: 8e9)
    noise = {"d": (range(100), np.full(100, 0.01))}
    with pytest.raises(rsmdp.ModelError, match=r"1e\+09 outcomes and take 20\.\d GB.*client="):
        MDP.from_dynamics(lambda s, a, w: (w.d, w.d), {"x": range(10**5)}, {"a": range(100)}, noise)
