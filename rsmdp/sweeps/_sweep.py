"""Solve every cell of a grid, here or on an executor, and keep each row as it finishes."""

import os
import queue
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Future
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from rsmdp._core import progress_bar
from rsmdp._files import FilePath
from rsmdp.measures import MeasureLike, RiskMeasure
from rsmdp.model import KullbackLeibler, Model, ModelLike, TotalVariation
from rsmdp.solvers import criterion_for
from rsmdp.sweeps import _grid
from rsmdp.sweeps._fingerprint import has_fingerprint
from rsmdp.sweeps._grid import Cell, Row
from rsmdp.sweeps._journal import Journal, different_sweep, stored_rows
from rsmdp.sweeps._models import Source, WithRadius, as_source
from rsmdp.sweeps._worker import Job, Worker, failure, run_cell

_SPARE_TASKS = 256  # Waiting on the executor, beyond two for each worker.
_SPARE_OUTCOMES = 10**7  # In the models of those tasks.
_SMALL_MODEL = 10**4  # Up to this many outcomes, sending a model beats building it again.
_CHECKED_SETTINGS = 8


def sweep(
    model: ModelLike | str | Callable[..., ModelLike],
    measures: MeasureLike | Iterable[RiskMeasure | str] = None,
    *,
    aversions: float | Iterable[float] | None = None,
    parameters: Mapping[str, Any] | None = None,
    radii: float | Iterable[float] | None = None,
    ball: type[TotalVariation | KullbackLeibler] = TotalVariation,
    optimistic: bool = False,
    discount: float | Iterable[float] | None = None,
    horizon: int | Iterable[int] | None = None,
    total: bool = False,
    static: bool = False,
    yardstick: MeasureLike = None,
    tol: float | None = None,
    method: str | None = None,
    max_iterations: int | None = None,
    resolution: int | None = None,
    warm_start: bool = True,
    executor: Any = None,
    out: FilePath | None = None,
    progress: bool | None = None,
) -> list[dict[str, Any]]:
    """Solve for every combination of the measures and parameters, and return a row for each.

    The rows are flat dictionaries in the order of the grid, ready for ``pandas.DataFrame``. A
    cell that fails has a message under ``"error"``, and the others go on.

    Args:
        model: An `MDP`, an environment, a Gymnasium id, or a function that takes the parameters
            and returns a model.
        measures: Risk measures, or text such as ``"es:0.1"``. By default, the expectation.
        aversions: Add an `Entropic` measure for each of these.
        parameters: The values to try for each argument of the environment or function. Anything
            iterable but text or a mapping lists values, so put a single list inside another.
        radii: Solve under ambiguity of each of these radii, which fill the column ``"radius"``.
        ball: Their kind: the class `TotalVariation` or `KullbackLeibler`.
        optimistic: Take the best case in those balls.
        discount: One discount or several. The criterion is chosen as in `solve`.
        horizon: One horizon or several.
        total: Add up the rewards until termination.
        static: Measure the risk of the whole return.
        yardstick: One measure under which to report every policy's ``"risk"``.
        tol: As in the solvers.
        method: As in `solve_average`.
        max_iterations: As in the solvers. A cell that runs out keeps its bounds.
        resolution: As in `solve_static`.
        warm_start: Start each average or discounted solve from its worker's last solution.
        executor: Any `concurrent.futures.Executor`, or a Dask client. It is left running.
        out: A CSV file that gets each row as it finishes. If it holds part of this sweep, only
            the missing and failed cells are solved. Any other content is refused and kept.
        progress: Show a progress bar; by default, only on a terminal.
    """
    criteria = _grid.read_criteria(discount, horizon, total, static)
    kind, limits = (
        criterion_for(**criteria[0]),
        {"max_iterations": max_iterations, "resolution": resolution},
    )
    options = _grid.read_options(kind, tol=tol, method=method, **limits)
    yardstick = None if yardstick is None else kind.check_measure(yardstick)
    values = _grid.read_parameters(parameters)
    axes = values | _grid.read_radii(radii, ball, optimistic, values)
    grid = _grid.Grid(axes, criteria, _grid.read_measures(measures, aversions), yardstick)
    if out is not None:
        grid.snap(stored_rows(out))
    executor = _read_executor(executor)
    source = as_source(model, values)
    if radii is not None:
        source = Source(WithRadius(source, ball, optimistic))

    def note(mdp: Any) -> None:
        grid.describe_as(kind.on(mdp).name, mdp.minimize)

    if grid.n_settings == 1:  # If the only model is bad, so is the call.
        mdp = source.build(grid.first_setting())
        if executor is None or mdp.n_outcomes <= _SMALL_MODEL:
            source = Source(mdp)
        note(mdp)
        grid.show_any_costs()
    cells = grid.cells(sorted(options.items()))
    job = Job(os.urandom(8).hex(), source, options, grid.yardstick, bool(warm_start))
    results: dict[str, Row] = {}
    with ExitStack() as stack:
        if out is not None:
            journal = Journal(out, list(grid.row(cells[0], {})), grid.results)
            check = partial(_check_models, cells, source, out, note)
            stack.enter_context(journal.open({cell.id for cell in cells}, check))
            results.update(journal.results)
        bar = stack.enter_context(
            progress_bar("sweep", len(cells), len(results), progress, "cells")
        )
        failed = 0

        def keep(cell: Cell, result: Row) -> None:
            nonlocal failed
            results[cell.id] = result
            if "criterion" in result:
                grid.describe_as(result["criterion"], result["minimize"])
            if out is not None:
                journal.append(grid.row(cell, result))
            if not result["converged"]:
                bar.set_postfix_str(f"{(failed := failed + 1)} failed", refresh=False)
            bar.update()

        missing = [cell for cell in cells if cell.id not in results]
        if executor is None:
            worker = Worker(job)
            for cell in missing:
                keep(cell, worker.run(cell))
        else:
            _distribute(executor, job, missing, keep)
        if out is not None:
            journal.sort([cell.id for cell in cells])
    grid.show_any_costs()
    return [grid.row(cell, results[cell.id]) for cell in cells]


def _read_executor(executor: Any) -> Any:
    if hasattr(executor, "get_executor"):
        return executor.get_executor()
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise ValueError(
            "executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor(), or a "
            f"Dask client, not {executor!r:.60}"
        )
    return executor


def _distribute(
    executor: Any, job: Job, cells: list[Cell], keep: Callable[[Cell, Row], None]
) -> None:
    """Keep the executor supplied with cells, and pass on each result as it arrives."""
    size = job.source.maker.n_outcomes if isinstance(job.source.maker, Model) else 1
    most = 2 * _workers(executor) + min(_SPARE_TASKS, _SPARE_OUTCOMES // size)
    waiting: dict[Future[Row], Cell] = {}
    finished: queue.SimpleQueue[Future[Row]] = queue.SimpleQueue()

    def collect() -> None:
        future = finished.get()
        cell = waiting.pop(future)
        if future.cancelled():
            raise BrokenExecutor("the executor was shut down, or lost its scheduler")
        if isinstance(error := future.exception(), BrokenExecutor | CancelledError):
            raise BrokenExecutor(str(error))
        if error is not None and not isinstance(error, Exception):
            raise error
        keep(cell, future.result() if error is None else failure(error))

    try:
        for cell in cells:
            while len(waiting) >= most or not finished.empty():
                collect()
            waiting[future := executor.submit(run_cell, job, cell)] = cell
            future.add_done_callback(finished.put)
        while waiting:
            collect()
    finally:  # After an interrupt or a broken executor, keep what is done and drop the rest.
        for future in waiting:
            future.cancel()
        for future, cell in waiting.items():
            if future.done() and not future.cancelled() and future.exception() is None:
                keep(cell, future.result())


def _workers(executor: Any) -> int:
    """Guess how many cells can run at once; the interface of an executor does not say."""
    if hasattr(client := getattr(executor, "_client", None), "nthreads"):
        return max(sum(client.nthreads().values()), 1)  # type: ignore[union-attr]
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1


def _check_models(
    cells: list[Cell],
    source: Source,
    out: FilePath,
    note: Callable[[Any], None],
    stored: dict[str, Row],
) -> None:
    """Build some of the stored rows' models again, since the same call may now give others."""
    examples = list({cell.setting: cell for cell in cells if cell.id in stored}.values())
    count = min(len(examples), _CHECKED_SETTINGS)
    for index in np.linspace(0, len(examples) - 1, count).round().astype(int):
        cell = examples[index]
        if not has_fingerprint(mdp := source.build(cell.parameters), stored[cell.id]["model"]):
            raise different_sweep(out, "its rows come from another model")
        note(mdp)
