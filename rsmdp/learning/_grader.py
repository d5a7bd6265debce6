"""Solve once, and grade many agents or many checkpoints of one."""

import importlib
import operator
from numbers import Integral
from typing import Protocol, TypedDict

from rsmdp._core import check_count
from rsmdp._labels import counted
from rsmdp.learning._grade import Grade
from rsmdp.learning._tasks import task_for
from rsmdp.measures import MeasureLike
from rsmdp.model import ModelLike
from rsmdp.policies import Agent, PolicyLike
from rsmdp.solutions import Solution
from rsmdp.solvers import Option


class Callback(Protocol):
    """An instance of Stable-Baselines3's ``BaseCallback``."""

    def on_step(self) -> bool: ...


class GradeRow(TypedDict):
    """One grade in `Grader.rows`."""

    agent: str
    seed: int | None
    steps: int | None
    measure: str
    criterion: str
    value: float
    optimum: float
    regret: float
    error: float


class Grader:
    """Finds the optimum once, and then grades any number of agents against it.

    It takes the arguments of `grade`, without the agent. One grader can serve several agents and
    seeds: `plots.regret` draws a line for each name in its rows, with a band over the seeds.

    Attributes:
        solution: The optimal solution; None if `solve_static` cannot optimise the measure.
        rows: A dictionary for each grade so far, with the agent's name under ``"agent"``, its
            ``"seed"`` and training ``"steps"``, and the grade's ``"measure"``, ``"criterion"``,
            ``"value"``, ``"optimum"``, ``"regret"`` and ``"error"``.

    Raises:
        ModelError: As `grade` does.

    Examples:
        >>> import rsmdp
        >>> bet = rsmdp.MDP.from_outcomes(
        ...     state=0, action=[0, 1, 1], next_state=0,
        ...     probability=[1, 0.5, 0.5], reward=[1, 0, 3],
        ... )
        >>> grader = rsmdp.learning.Grader(bet, "es:0.5", discount=0.9)
        >>> _ = grader([0], name="safe"), grader([1], name="bold")
        >>> [(row["agent"], round(row["regret"], 6)) for row in grader.rows]
        [('safe', 0.0), ('bold', 10.0)]
    """

    def __init__(
        self,
        model: ModelLike,
        measure: MeasureLike = None,
        *,
        discount: float | None = None,
        horizon: int | None = None,
        total: bool = False,
        static: bool = False,
        deterministic: bool = True,
        max_atoms: int | None = None,
        **options: Option,
    ) -> None:
        self._task = task_for(model, measure, discount, horizon, total, static, options)
        self._deterministic = deterministic
        self._max_atoms = max_atoms
        self.solution: Solution | None = self._task.solution()
        self.rows: list[GradeRow] = []

    def __call__(
        self,
        agent: PolicyLike,
        *,
        name: str | None = None,
        seed: int | None = None,
        steps: int | None = None,
        deterministic: bool | None = None,
    ) -> Grade:
        """Return an agent's grade, and add it to the rows.

        Args:
            agent: Anything that `grade` takes.
            name: Its name in the rows; by default, that of its class or function.
            seed: The seed of its training; by default its attribute ``seed``, if it has one.
            steps: How long it has trained; by default its ``num_timesteps`` or ``steps``.
            deterministic: As in `grade`; by default, as the grader was made.
        """
        if deterministic is None:
            deterministic = self._deterministic
        result = self._task.grade(agent, deterministic, self._max_atoms)
        row = GradeRow(
            agent=_name_of(agent) if name is None else name,
            seed=_whole_attribute(agent, "seed") if seed is None else seed,
            steps=_whole_attribute(agent, "num_timesteps", "steps") if steps is None else steps,
            measure=result.measure,
            criterion=result.criterion,
            value=result.value,
            optimum=result.optimum,
            regret=result.regret,
            error=result.error,
        )
        self.rows.append(row)
        return result

    def callback(
        self, every: int = 1000, *, name: str | None = None, seed: int | None = None
    ) -> Callback:
        """Return a Stable-Baselines3 callback that grades the agent as it trains.

        It grades at the start, after each ``every`` steps and at the end, and logs the value and
        the regret under ``grade/``. It leaves the training and its random numbers as they are.
        ``name`` and ``seed`` go to the rows.

        Raises:
            ImportError: Stable-Baselines3 is not installed.
        """
        checkpoints = _Checkpoints(self, check_count("every", every, 1), name, seed)
        try:
            callbacks = importlib.import_module("stable_baselines3.common.callbacks")
        except ImportError as error:
            raise ImportError(
                "the callback needs Stable-Baselines3: pip install 'rsmdp[rl]'. In a training "
                "loop of your own, call grader(agent, steps=...)"
            ) from error
        methods = {
            "_on_training_start": lambda callback: checkpoints.start(callback.model),
            "_on_step": lambda callback: checkpoints.step(callback.model),
            "_on_training_end": lambda callback: checkpoints.record(callback.model),
        }
        # The class is made here, since its base is in a library that may not be installed.
        return type("GradingCallback", (callbacks.BaseCallback,), methods)()

    def __repr__(self) -> str:
        return f"Grader({self.solution!r}, {counted(len(self.rows), 'grade')})"


class _Checkpoints:
    """Decides when an agent in training is graded."""

    def __init__(self, grader: Grader, every: int, name: str | None, seed: int | None) -> None:
        self._grader = grader
        self._every = every
        self._name = name
        self._seed = seed
        self._last_steps = 0
        self._last_row: GradeRow | None = None

    def start(self, agent: Agent) -> None:
        self._last_row = None
        self.record(agent)

    def step(self, agent: Agent) -> bool:
        """Grade the agent if it has passed a multiple of ``every``. Training always goes on."""
        if agent.num_timesteps // self._every > self._last_steps // self._every:
            self.record(agent)
        return True

    def record(self, agent: Agent) -> None:
        """Grade the agent. The last update follows the last step, and its grade replaces that."""
        rows = self._grader.rows
        result = self._grader(agent, name=self._name, seed=self._seed)
        if len(rows) > 1 and rows[-2] is self._last_row and agent.num_timesteps == self._last_steps:
            del rows[-2]
        self._last_steps = agent.num_timesteps
        self._last_row = rows[-1]
        agent.logger.record("grade/value", result.value)
        agent.logger.record("grade/regret", result.regret)


def _name_of(agent: object) -> str:
    return str(getattr(agent, "__name__", type(agent).__name__))


def _whole_attribute(agent: object, *names: str) -> int | None:
    """Return the first of these attributes that is a whole number."""
    values = (getattr(agent, name, None) for name in names)
    return next((operator.index(value) for value in values if isinstance(value, Integral)), None)
