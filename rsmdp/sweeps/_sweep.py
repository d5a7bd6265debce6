"""Solve every cell of a grid, here or on an executor, and keep each row as it finishes."""

import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor

import numpy as np

from rsmdp._core import progress_bar
from rsmdp._files import FilePath
from rsmdp.measures import MeasureLike, RiskMeasure
from rsmdp.model import KullbackLeibler, ModelLike, TotalVariation
from rsmdp.solvers import Criterion, criterion_for
from rsmdp.sweeps import _grid
from rsmdp.sweeps._executors import DaskClient, distribute, read_executor
from rsmdp.sweeps._fingerprint import has_fingerprint
from rsmdp.sweeps._grid import Cell, Row
from rsmdp.sweeps._journal import Journal, different_sweep, stored_rows
from rsmdp.sweeps._models import Parameter, Source, WithRadius, as_source
from rsmdp.sweeps._worker import Job, Worker

_SMALL_MODEL = 10**4  # Up to this many outcomes, sending a model beats building it again.
_CHECKED_SETTINGS = 8


def sweep(
    model: ModelLike | str | Callable[..., ModelLike],
    measures: MeasureLike | Iterable[RiskMeasure | str] = None,
    *,
    aversions: float | Iterable[float] | None = None,
    parameters: Mapping[str, Parameter] | None = None,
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
    executor: Executor | DaskClient | None = None,
    out: FilePath | None = None,
    progress: bool | None = None,
) -> list[Row]:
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
            The model must have no ambiguity of its own.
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

    Returns:
        A dictionary for each cell, with its settings, the optimum as ``"gain"`` or ``"value"``, its
            bounds, and the ``"mean"`` of its policy. ``docs/sweeps.md`` lists all the columns.

    Raises:
        ValueError: A list is empty, the cells are too many, an option does not go with the
            criterion, or ``out`` holds something else.
        ModelError: The environment or a parameter is unknown, or the sweep's only model is not
            valid.
        OSError: ``out`` cannot be written.

    Examples:
        Action 0 pays 1 for sure, and action 1 pays 0 or 3 on the toss of a coin. Enough aversion
        gives up a third of the mean.

        >>> import rsmdp
        >>> bet = rsmdp.MDP.from_outcomes(
        ...     state=0, action=[0, 1, 1], next_state=0,
        ...     probability=[1, 0.5, 0.5], reward=[1, 0, 3],
        ... )
        >>> rows = rsmdp.sweep(bet, aversions=[0, 0.2, 1])
        >>> [(row["aversion"], round(row["gain"], 2), round(row["mean"], 2)) for row in rows]
        [(0.0, 1.5, 1.5), (0.2, 1.28, 1.5), (1.0, 1.0, 1.0)]
    """
    criteria = _grid.read_criteria(discount, horizon, total, static)
    criterion = criterion_for(**criteria[0])
    options = _grid.read_options(
        criterion, tol=tol, method=method, max_iterations=max_iterations, resolution=resolution
    )
    yardstick = None if yardstick is None else criterion.check_measure(yardstick)
    values = _grid.read_parameters(parameters)
    axes = values | _grid.read_radii(radii, ball, optimistic, values)
    grid = _grid.Grid(axes, criteria, _grid.read_measures(measures, aversions), yardstick)
    if out is not None:
        grid.snap(stored_rows(out))
    executor = read_executor(executor)
    source = as_source(model, values)
    if radii is not None:
        source = Source(WithRadius(source, ball, optimistic))
        if not values:  # All radii share one model, so refuse it at once if it will not do.
            source.build(grid.first_setting())

    if grid.n_settings == 1:  # If the only model is bad, so is the call.
        mdp = source.build(grid.first_setting())
        if executor is None or mdp.n_outcomes <= _SMALL_MODEL:
            source = Source(mdp)
        grid.describe_as(criterion.on(mdp).name, mdp.minimize)
        grid.show_any_costs()

    job = Job(os.urandom(8).hex(), source, options, grid.yardstick, bool(warm_start))
    return _Run(grid, criterion, job).rows(executor, out, progress)


class _Run:
    """The cells of one call of `sweep`, and the results that they have so far."""

    def __init__(self, grid: _grid.Grid, criterion: Criterion, job: Job) -> None:
        self._grid = grid
        self._criterion = criterion
        self._job = job
        self._cells = grid.cells(sorted(job.options.items()))
        self._results: dict[str, Row] = {}
        self._journal: Journal | None = None
        self._n_failed = 0

    def rows(
        self, executor: Executor | None, out: FilePath | None, progress: bool | None
    ) -> list[Row]:
        """Solve the cells that ``out`` lacks, and return the rows of all."""
        ids = [cell.id for cell in self._cells]
        if out is None:
            self._solve_missing(executor, progress)
        else:
            columns = list(self._grid.row(self._cells[0], {}))
            journal = Journal(out, columns, self._grid.results)
            with journal.open(set(ids), lambda stored: self._check_models(out, stored)):
                self._journal = journal
                self._results.update(journal.results)
                self._solve_missing(executor, progress)
                journal.sort(ids)

        self._grid.show_any_costs()
        return [self._grid.row(cell, self._results[cell.id]) for cell in self._cells]

    def _solve_missing(self, executor: Executor | None, progress: bool | None) -> None:
        missing = [cell for cell in self._cells if cell.id not in self._results]
        with progress_bar("sweep", len(self._cells), len(self._results), progress, "cells") as bar:

            def keep(cell: Cell, result: Row) -> None:
                self._record(cell, result)
                if not result["converged"]:
                    self._n_failed += 1
                    bar.set_postfix_str(f"{self._n_failed} failed", refresh=False)
                bar.update()

            if executor is None:
                worker = Worker(self._job)
                for cell in missing:
                    keep(cell, worker.run(cell))
            else:
                distribute(executor, self._job, missing, keep)

    def _record(self, cell: Cell, result: Row) -> None:
        self._results[cell.id] = result
        if "criterion" in result:
            self._grid.describe_as(result["criterion"], result["minimize"])
        if self._journal is not None:
            self._journal.append(self._grid.row(cell, result))

    def _check_models(self, out: FilePath, stored: dict[str, Row]) -> None:
        """Build some of the stored rows' models again, since the same call may now give others."""
        examples = list({cell.setting: cell for cell in self._cells if cell.id in stored}.values())
        count = min(len(examples), _CHECKED_SETTINGS)
        for index in np.linspace(0, len(examples) - 1, count).round().astype(int):
            cell = examples[index]
            mdp = self._job.source.build(cell.parameters)
            if not has_fingerprint(mdp, stored[cell.id]["model"]):
                raise different_sweep(out, "its rows come from another model")
            self._grid.describe_as(self._criterion.on(mdp).name, mdp.minimize)
