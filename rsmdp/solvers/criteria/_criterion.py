"""What a criterion owns, so that nothing else has to ask which one is in use."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import wraps
from typing import Any, ClassVar, TypeVar, cast

import numpy as np

from rsmdp._core import Bools, ConvergenceError, Floats, ModelError, warn
from rsmdp.measures import MeasureLike, RiskMeasure
from rsmdp.model import MDP, PLAIN, ModelLike, as_model
from rsmdp.policies import Policy, read_policy
from rsmdp.solutions import THIS_POLICY, Solution
from rsmdp.solvers.criteria._convergence import not_converged
from rsmdp.solvers.criteria._cuts import warn_if_leaning
from rsmdp.solvers.criteria._one_step import BellmanStep, step_from_values
from rsmdp.solvers.criteria._steps import measure_at
from rsmdp.solvers.operators import aversion_of, solvable_measure

S = TypeVar("S", bound=Solution)

_OWNERS = {
    "method": "; it is for the long-run average only",
    "checkpoint": "; the whole return has none",
    "resolution": "; it is for static=True only",
}


#: The criterion of each family for each kind of model, or else the reason that there is none.
_VARIANTS: dict[tuple[str, str], "type[Criterion] | str"] = {}
Solver = TypeVar("Solver", bound=Callable[..., Any])


def refuse_family(family: str, kind: str, reason: str) -> None:
    """Record why no criterion of this family takes this kind of model."""
    _VARIANTS[family, kind] = reason


def share_family(family: str, kind: str) -> None:
    """Let the criterion of plain models serve this kind too, which differs only in its operator."""
    _VARIANTS[family, kind] = _VARIANTS[family, PLAIN]


def variant_for(family: str, model: Any) -> "type[Criterion]":
    if isinstance(found := _VARIANTS[family, getattr(model, "_kind", PLAIN)], str):
        raise ModelError(found)
    return found


def for_any_model(family: str) -> Callable[[Solver], Solver]:
    """Make the public solver of plain models hand any other kind to that kind's own."""

    def decorate(solver: Solver) -> Solver:
        @wraps(solver)
        def solve(model: Any, measure: Any = None, **options: Any) -> Any:
            if not isinstance(model, list | tuple):
                variant = variant_for(family, model := as_model(model))
                if variant.model_kind != PLAIN:
                    return variant.solver(model, measure, **options)
            return solver(model, measure, **options)

        return cast(Solver, solve)

    return decorate


class Criterion(ABC):
    """A way to add rewards up over time. Its dataclass fields are the flags that select it."""

    #: Its permanent name in files and sweeps.
    name: ClassVar[str]
    #: The name of the criterion of plain models that it is a variant of, and its own kind of model.
    family: ClassVar[str]
    model_kind: ClassVar[str] = PLAIN
    #: The function that solves it, and the type of that function's result.
    solver: ClassVar[Callable[..., Any]]
    solution_type: ClassVar[type[Solution]]
    #: How the risk is applied, for programs and for people.
    risk: ClassVar[str] = "nested"
    risk_in_words: ClassVar[str] = ", nested step by step"
    #: Whether its solutions hold one decision rule for all times.
    stationary: ClassVar[bool] = True
    #: Whether they have a value for each state, and not only one for the start.
    by_state: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls) and cls.model_kind == PLAIN:
            cls.family = cls.name
        if hasattr(cls, "family"):
            _VARIANTS[cls.family, cls.model_kind] = cls

    def on(self, model: Any) -> "Criterion":
        """Return the criterion with these flags that is meant for this kind of model."""
        return variant_for(self.family, model)(**vars(self))

    @property
    def flags(self) -> dict[str, Any]:
        """Its ``discount`` and ``horizon``, where it has them."""
        return {name: value for name, value in vars(self).items() if value is not None}

    @property
    def noun(self) -> str:
        """What its values are called."""
        return self.solution_type._noun

    @property
    def title(self) -> str:
        """A few words for a figure."""
        flags = {
            name: value for name, value in self.flags.items() if (name, value) != ("discount", 1)
        }
        return ", ".join(f"{name} {value:.8g}" for name, value in flags.items())

    @abstractmethod
    def describe(self, mdp: MDP) -> str:
        """Say what is maximised on this model."""

    def takes(self, option: str) -> bool:
        """Whether its solver has this argument."""
        return option in inspect.unwrap(type(self).solver).__kwdefaults__

    def check_options(self, names: Iterable[str]) -> None:
        """Refuse an option that belongs to another criterion."""
        for name in names:
            if not self.takes(name):
                owner = _OWNERS.get(name, "")
                raise ValueError(f"{name} does not apply to the {self.name} criterion{owner}")

    def read_model(self, model: Any) -> MDP:
        """Return the model in the form that its other methods take."""
        return as_model(model)

    def read_measure(self, measure: Any) -> Any:
        """Likewise for the measure of a solution by state."""
        return solvable_measure(measure)

    def check_measure(self, measure: MeasureLike) -> RiskMeasure:
        """Return the measure, provided that a policy can be evaluated under it."""
        return solvable_measure(measure)

    def solve(self, model: ModelLike, measure: MeasureLike, **options: Any) -> Any:
        """Find the best policy."""
        return type(self).solver(model, measure, **self.flags, **options)

    def read_policy(self, source: Any, mdp: MDP, env: Any = None) -> Policy:
        """Read a user's policy, as one for this criterion's number of steps."""
        return read_policy(source, mdp, self.flags.get("horizon", math.inf), env=env)

    def evaluate(self, mdp: MDP, policy: Policy, measure: MeasureLike, **options: Any) -> Any:
        """Enclose the value of a policy, by solving the model that following it leaves."""
        rule = policy.stationary_rule("evaluate it with a horizon or static=True")
        try:
            solution = self.solve(mdp._following(rule), measure, **options)
        except ConvergenceError as error:
            error.solution = self._as_evaluation(error.solution, mdp, policy)
            raise
        return self._as_evaluation(solution, mdp, policy)

    def _as_evaluation(self, solution: Any, mdp: MDP, policy: Policy) -> Any:
        shown = self._policy_field(policy)
        fields: dict[str, Any] = {"action_labels": mdp.action_labels, "bounds_cover": THIS_POLICY}
        return replace(solution, policy=shown, action_variables=mdp.action_variables, **fields)

    def _policy_field(self, policy: Policy) -> Any:
        """Return the policy in the form that this criterion's solutions hold."""
        return policy.rules[0].copy()

    def deliver(self, mdp: Any, measure: Any, solution: S, strict: bool, advice: str) -> S:
        """Return the solution with any warnings; raise if it is ``strict`` and did not converge."""
        if strict and not solution.converged:
            raise not_converged(solution, advice)
        for caution in mdp._cautions if solution.bounds_cover != THIS_POLICY else ():
            if message := caution(mdp, solution):
                warn(message)
        policy = solution._as_policy()
        for time in {0, (policy.horizon or 1) - 1} if len(policy.rules) else ():
            model, own = mdp._at(time), measure_at(measure, time)
            if model._cuts is not None and aversion_of(own) != 0 and solution.converged:
                rule = policy.rule(time)
                if solution.bounds_cover == THIS_POLICY:
                    model, rule = model._following(rule), np.zeros(mdp.n_states, np.int64)
                if warn_if_leaning(model, own, self._tilt(model, own, solution, time), rule):
                    break
        return solution

    def _tilt(self, mdp: MDP, measure: RiskMeasure, solution: Any, time: int) -> BellmanStep:
        """Return a step that shows the worst case's weights, on the model of that time."""
        return self.step(mdp._changed(_steps=()), measure, solution, time)

    def verify_evaluation(
        self, mdp: MDP, measure: RiskMeasure, solution: Any, policy: Policy
    ) -> bool:
        """Prove the bounds of a stationary policy's value again."""
        own = replace(solution, policy=np.zeros(mdp.n_states, np.int64))
        return self.verify(mdp._following(policy.rules[0]), measure, own)

    def verify(self, mdp: MDP, measure: RiskMeasure, solution: Any) -> bool:
        """Prove the bounds of one of its solutions again. Only those `by_state` need this."""
        raise NotImplementedError

    def step(self, mdp: MDP, measure: RiskMeasure, solution: Any, time: int) -> BellmanStep:
        """Apply the Bellman operator once more to a solution's values."""
        return step_from_values(mdp, measure, self._later_values(solution, time), solution)

    def _later_values(self, solution: Any, time: int) -> Floats:
        """Return what each state is worth, seen from one step earlier."""
        return self.flags.get("discount", 1.0) * solution.value

    def beaten_rows(
        self, mdp: MDP, measure: RiskMeasure, solution: Any, margin: float
    ) -> Bools | None:
        """Mark the rows that no optimal policy takes, or return None if the equation cannot tell.

        A row must fall short by more than ``margin``, and the solve's own error.
        """
        return None
