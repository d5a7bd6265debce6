"""What a criterion owns, so that nothing else has to ask which one is in use.

A *family* is a way to add rewards up, such as ``"average"``. Its *variants* are the criteria that
solve it for each kind of model; `_variants.py` lists them all.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeAlias, TypeVar

import numpy as np

from rsmdp._core import Bools, ConvergenceError, ModelError, internals, warn
from rsmdp.measures import MeasureLike, RiskMeasure
from rsmdp.model import MDP, Measures, Model, ModelLike, as_model, following, measure_at, model_at
from rsmdp.policies import Policy, PolicyLike, StaticPolicy, read_policy
from rsmdp.solutions import THIS_POLICY, Solution, noun_of
from rsmdp.solvers.criteria._convergence import not_converged
from rsmdp.solvers.criteria._cuts import warn_if_cut_matters
from rsmdp.solvers.criteria._one_step import BellmanStep
from rsmdp.solvers.operators import aversion_of, solvable_measure

S = TypeVar("S", bound=Solution)
#: An instance of the criterion's `solution_type`, which is known only at run time.
OwnSolution: TypeAlias = Any
#: The value of one of a solver's keyword arguments, which the solver checks.
Option: TypeAlias = Any

# What to add when an option is passed to a criterion that does not take it.
_HINTS = {
    "method": "; it is for the long-run average only",
    "checkpoint": "; the whole return has none",
    "resolution": "; it is for static=True only",
}


@dataclass(frozen=True)
class Refused:
    """Stands in the table of variants where a kind of model has no sound solver."""

    reason: str


def variant_for(family: str, model: Model) -> "type[Criterion]":
    """Return the criterion of this family that solves this kind of model, or say why none does."""
    variant = Criterion.variants[family, internals(model).kind]
    if isinstance(variant, Refused):
        raise ModelError(variant.reason)
    return variant


class Criterion(ABC):
    """A way to add rewards up over time. Its dataclass fields are the flags that select it."""

    #: The table `VARIANTS`. It lists the subclasses, so the package sets it once they exist.
    variants: ClassVar[Mapping[tuple[str, str], "type[Criterion] | Refused"]]

    #: Its permanent name in files and sweeps.
    name: ClassVar[str]
    #: The name of the criterion of plain models that it is a variant of.
    family: ClassVar[str]
    solution_type: ClassVar[type[Solution]]
    #: The keyword arguments of its solver, other than its flags and ``checkpoint``.
    options: ClassVar[tuple[str, ...]]
    #: Whether a solve can be written to a checkpoint and go on from there.
    has_checkpoints: ClassVar[bool] = False
    #: How the risk is applied, for programs and for people.
    risk: ClassVar[str] = "nested"
    risk_in_words: ClassVar[str] = ", nested step by step"
    #: Whether its solutions hold one decision rule for all times.
    stationary: ClassVar[bool] = True
    #: Whether they have a value for each state, and not only one for the start.
    by_state: ClassVar[bool] = False

    def on(self, model: Model) -> "Criterion":
        """Return the criterion with these flags that is meant for this kind of model."""
        variant = variant_for(self.family, model)
        return variant(**vars(self))

    @property
    def flags(self) -> dict[str, Option]:
        """Its ``discount`` and ``horizon``, where it has them."""
        return {name: value for name, value in vars(self).items() if value is not None}

    @property
    def noun(self) -> str:
        """What its values are called."""
        return noun_of(self.solution_type)

    @property
    def title(self) -> str:
        """A few words for a figure."""
        shown = self.flags
        if shown.get("discount") == 1:
            del shown["discount"]
        return ", ".join(f"{name} {value:.8g}" for name, value in shown.items())

    @abstractmethod
    def describe(self, mdp: Model) -> str:
        """Say what is maximised on this model."""

    def takes(self, option: str) -> bool:
        """Whether its solver has this argument."""
        if option == "checkpoint":
            return self.has_checkpoints
        return option in self.options or option in vars(self)

    def check_options(self, names: Iterable[str]) -> None:
        """Refuse an option that belongs to another criterion."""
        for name in names:
            if not self.takes(name):
                hint = _HINTS.get(name, "")
                raise ValueError(f"{name} does not apply to the {self.name} criterion{hint}")

    def read_model(self, model: ModelLike) -> MDP:
        """Return the model in the form that its other methods take."""
        return as_model(model)

    def check_measure(self, measure: MeasureLike) -> RiskMeasure:
        """Return the measure, provided that a policy can be evaluated under it."""
        return solvable_measure(measure)

    def can_optimise(self, measure: MeasureLike) -> bool:
        """Whether its solver takes this measure, given that a policy can be evaluated under it."""
        return True

    def read_policy(self, source: PolicyLike, mdp: Model, env: object = None) -> Policy:
        """Read a user's policy, as one for this criterion's number of steps."""
        return read_policy(source, mdp, self.flags.get("horizon", math.inf), env=env)

    @abstractmethod
    def solve(self, model: ModelLike, measure: MeasureLike, **options: Option) -> OwnSolution:
        """Find the best policy, on any kind of model that the family takes."""

    def evaluate(
        self, mdp: MDP, policy: Policy, measure: MeasureLike, **options: Option
    ) -> OwnSolution:
        """Enclose the value of a policy, by solving the model that following it leaves."""
        rule = policy.stationary_rule("evaluate it with a horizon or static=True")
        try:
            solution = self.solve(following(mdp, rule), measure, **options)
        except ConvergenceError as error:
            error.solution = self._as_evaluation(error.solution, mdp, policy)
            raise
        return self._as_evaluation(solution, mdp, policy)

    def _as_evaluation(self, solution: S, mdp: Model, policy: Policy) -> S:
        """Relabel the solution of a policy's one-action model as the value of that policy."""
        return replace(
            solution,
            policy=self._policy_field(policy),
            action_labels=mdp.action_labels,
            action_variables=mdp.action_variables,
            bounds_cover=THIS_POLICY,
        )

    def _policy_field(self, policy: Policy) -> np.ndarray | StaticPolicy:
        """Return the policy in the form that this criterion's solutions hold."""
        return policy.rules[0].copy()

    def deliver(self, mdp: MDP, measure: Measures, solution: S, strict: bool, advice: str) -> S:
        """Return the solution with any warnings; raise if it is ``strict`` and did not converge."""
        internals(solution).proof.source = mdp, measure
        if strict and not solution.converged:
            raise not_converged(solution, advice)

        if solution.bounds_cover != THIS_POLICY:
            for caution in internals(mdp).cautions:
                message = caution(mdp, solution)
                if message:
                    warn(message)
        if solution.converged:
            self._check_cuts(mdp, measure, solution)
        return solution

    def _check_cuts(self, mdp: MDP, measures: Measures, solution: Solution) -> None:
        """Warn once if the first or the last step depends on where noise was cut off."""
        policy = internals(solution).as_policy()
        if not len(policy.rules):
            return

        last_time = (policy.horizon or 1) - 1
        for time in {0, last_time}:
            model = model_at(mdp, time)
            measure = measure_at(measures, time)
            if internals(model).cuts is None or aversion_of(measure) == 0:
                continue
            rule = policy.rule(time)
            if solution.bounds_cover == THIS_POLICY:
                model = following(model, rule)
                rule = np.zeros(mdp.n_states, np.int64)
            step = self._tilt(model, measure, solution, time)
            if warn_if_cut_matters(model, measure, step, rule):
                return

    def _tilt(
        self, mdp: MDP, measure: RiskMeasure, solution: OwnSolution, time: int
    ) -> BellmanStep:
        """Return a step that shows the worst case's weights, on the model of that time.

        Only a criterion that calls `deliver` needs this.
        """
        raise NotImplementedError

    def beaten_rows(
        self, mdp: MDP, measure: RiskMeasure, solution: OwnSolution, margin: float
    ) -> Bools | None:
        """Mark the rows that no optimal policy takes, or return None if the equation cannot tell.

        A row must fall short by more than ``margin``, and the solve's own error.
        """
        return None
