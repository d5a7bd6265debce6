"""The front end of the criteria that nest the risk step by step, for every kind of model.

`NestedCriterion.run` checks the arguments, opens the checkpoint, and delivers the solution or
raises. A criterion adds only its mathematics, as `NestedCriterion.compute`.
"""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from numpy.typing import ArrayLike

from rsmdp._core import ConvergenceError, Floats, SharedTable, check_count, check_tol, internals
from rsmdp._files import FilePath
from rsmdp._labels import Label
from rsmdp.measures import MeasureLike, RiskMeasure
from rsmdp.model import MDP, Measures, ModelLike, changed, measure_at, model_at, table_of, with_sink
from rsmdp.policies import Policy
from rsmdp.solutions import Solution
from rsmdp.solvers.algorithms import Checkpoint, check_method
from rsmdp.solvers.criteria._criterion import Criterion, Option, OwnSolution
from rsmdp.solvers.criteria._one_step import BellmanStep, lottery_step, step_from_values
from rsmdp.solvers.criteria._resuming import WarmStart, checkpoint_of
from rsmdp.solvers.operators import solvable_measure


class _DefaultLimit(int):
    """A number that can be told from the same one given by a user."""


#: The default of ``max_iterations``. On a cluster a solve stops sooner, unless the user set it.
DEFAULT_SWEEPS: int = _DefaultLimit(1_000_000)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keyword arguments of the public solvers, which describe them."""

    method: str = "auto"
    tol: float = 1e-8
    max_iterations: int | None = DEFAULT_SWEEPS
    warm_start: WarmStart = None
    terminal_reward: ArrayLike | Mapping[Label, float] | None = None
    checkpoint: FilePath | None = None
    strict: bool = True
    progress: bool | None = None

    @property
    def users_limit(self) -> int | None:
        """``max_iterations`` if the user gave a number, and otherwise None."""
        return None if self.max_iterations is DEFAULT_SWEEPS else self.max_iterations

    def checked(self) -> "Options":
        """Refuse the values that are wrong on any model."""
        tol = check_tol(self.tol)
        method = check_method(self.method)
        limit = self.max_iterations
        if self.users_limit is not None:
            limit = check_count("max_iterations", limit, 1)
        return replace(self, tol=tol, method=method, max_iterations=limit)


@dataclass(frozen=True)
class Task:
    """What is asked of a model, once checked.

    Attributes:
        policy: The policy to evaluate, or None to find the best. Only the criteria that override
            `Criterion.evaluate` to call `NestedCriterion.run` are given one.
        checkpoint: The open checkpoint. An `Equation` finds it by itself.
    """

    measures: Measures
    policy: Policy | None
    options: Options
    checkpoint: Checkpoint | None = None

    @property
    def measure(self) -> RiskMeasure:
        """The measure; if there is one for each step, the first."""
        return measure_at(self.measures, 0)


class Attempt(NamedTuple):
    """The best solution that was found, and what to do if it has not converged.

    Attributes:
        advice: What the user can change.
        excused: Whether its open bounds are no cause to raise, since no effort would close them.
        failure: The message of an inner solve that failed, which is raised in place of the usual.
    """

    solution: Solution
    advice: str
    excused: bool = False
    failure: str | None = None


class NestedCriterion(Criterion):
    """A criterion whose solutions hold a value for each state, from a Bellman equation."""

    by_state = True
    has_checkpoints = True

    def solve(self, model: ModelLike, measure: MeasureLike, **options: Option) -> OwnSolution:
        mdp = self.read_model(model)
        variant = self.on(mdp)
        assert isinstance(variant, NestedCriterion)
        return variant.run(mdp, measure, None, Options(**options))

    def run(
        self, mdp: MDP, measure: MeasureLike, policy: Policy | None, options: Options
    ) -> Solution:
        """Find the best policy or, given a ``policy``, its value."""
        task = Task(self.solvable(measure), policy, options.checked())
        facts = () if options.checkpoint is None else self.identity(mdp, task)
        with checkpoint_of(options.checkpoint, mdp, *facts) as checkpoint:
            attempt = self.compute(mdp, replace(task, checkpoint=checkpoint))

        solution = attempt.solution
        if policy is not None:
            solution = self._as_evaluation(solution, mdp, policy)
        if options.strict and attempt.failure is not None:
            raise ConvergenceError(attempt.failure, solution)
        strict = options.strict and not attempt.excused
        return self.deliver(mdp, task.measures, solution, strict, attempt.advice)

    def read_measure(self, measure: MeasureLike) -> Measures:
        """Return the measure in the form that its other methods take."""
        return solvable_measure(measure)

    def solvable(self, measure: MeasureLike) -> Measures:
        """Like `read_measure`, but also refuse a measure for which `compute` is not sound."""
        return self.read_measure(measure)

    def identity(self, mdp: MDP, task: Task) -> tuple[object, ...]:
        """Return what the values depend on beside the model. Checkpoints store a hash of it."""
        return self.family, task.measure

    @abstractmethod
    def compute(self, mdp: MDP, task: Task) -> Attempt:
        """Solve as far as the options allow, without raising if the bounds stay open."""

    def step(self, mdp: MDP, measures: Measures, solution: OwnSolution, time: int) -> BellmanStep:
        """Apply the Bellman operator once more to a solution's values."""
        later = self._later_values(solution, time)
        model = model_at(mdp, time)
        return step_from_values(model, measure_at(measures, time), later, solution)

    def row_values(self, mdp: MDP, measures: Measures, solution: OwnSolution, time: int) -> Floats:
        """Return the values of `step`, without spelling out shared lotteries for its weights."""
        step = None
        is_stationary = not (internals(mdp).steps or isinstance(measures, tuple))
        if is_stationary and isinstance(table_of(mdp), SharedTable):
            step = self._tilt_of_lotteries(mdp, measure_at(measures, 0), solution, time)
        return (self.step(mdp, measures, solution, time) if step is None else step).values

    def _later_values(self, solution: OwnSolution, time: int) -> Floats:
        """Return what each state is worth, seen from one step earlier."""
        return self.flags.get("discount", 1.0) * solution.value

    def _tilt(self, mdp: MDP, measure: RiskMeasure, solution: Solution, time: int) -> BellmanStep:
        model = changed(mdp, steps=())
        step = None
        if isinstance(table_of(model), SharedTable):
            step = self._tilt_of_lotteries(model, measure, solution, time)
        return self.step(model, measure, solution, time) if step is None else step

    def _tilt_of_lotteries(
        self, mdp: MDP, measure: RiskMeasure, solution: OwnSolution, time: int
    ) -> BellmanStep | None:
        later = self._later_values(solution, time)
        return lottery_step(mdp, with_sink(table_of(mdp)), measure, later)
