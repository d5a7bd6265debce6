"""What agents are graded on: a model, a measure and a criterion, whose optimum is found once."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rsmdp._core import Bounded, Floats, ModelError, check_count, difference, internals
from rsmdp.gym import AgentView, view_of
from rsmdp.learning._following import Episode, Walk
from rsmdp.learning._grade import Grade
from rsmdp.learning._paths import distribution_of, measure_of
from rsmdp.learning._reading import looks_at_history, read_agent, respondent_of
from rsmdp.measures import MeasureLike, as_measure
from rsmdp.model import ModelKind, ModelLike, as_model, table_of
from rsmdp.policies import Agent, MixedPolicy, Policy, StaticPolicy
from rsmdp.solutions import ConstrainedSolution, Solution
from rsmdp.solvers import (
    EXACT_TOL,
    MAX_ATOMS,
    Constrained,
    Criterion,
    Option,
    aversion_of,
    criterion_for,
    criterion_of,
    evaluate_read,
    expectations,
    measure_of_return,
    solve_constrained,
)

_CONSTRAINTS = ("limits", "at_least", "risk_limit")
# A limit that is exceeded by less than this, relatively, is met.
_ROUNDING = 1e-10
# A regret within the error is given as 0 only if it is at most this share of the optimum.
_SLIGHT_REGRET = 1e-2


def task_for(
    model: ModelLike,
    measure: MeasureLike,
    discount: float | None,
    horizon: int | None,
    total: bool,
    static: bool,
    options: dict[str, Option],
) -> "Task":
    """Return the task that the arguments of `grade` describe."""
    view = view_of(model)
    if static and view.clock is not None:
        horizon = view.clock.horizon if horizon is None else horizon
        discount = view.clock.discount if discount is None else discount

    constraints = {name: options[name] for name in _CONSTRAINTS if options.get(name) is not None}
    options = {name: value for name, value in options.items() if name not in _CONSTRAINTS}
    if not constraints:
        return _FreeTask(view, measure, criterion_for(discount, horizon, total, static), options)
    if aversion_of(as_measure(measure)) != 0:
        raise ValueError(
            "limits go with the mean, but a measure was given too; put the measure into "
            "risk_limit=(measure, limit)"
        )
    flags = {"discount": discount, "horizon": horizon, "total": total}
    return _LimitedTask(view, flags, constraints | options)


class Task(ABC):
    """A problem on which agents are graded."""

    def __init__(self, view: AgentView, criterion: Criterion) -> None:
        self._view = view
        self._mdp = as_model(view.env)
        self._criterion = criterion.on(self._mdp)

    @abstractmethod
    def solution(self) -> Solution | None:
        """Return the optimum, which is solved for only once; None if no solver has it."""

    @abstractmethod
    def grade(self, agent: Agent, deterministic: bool, max_atoms: int | None) -> Grade:
        """See `rsmdp.grade`."""

    def _played_policy(self, agent: Agent, deterministic: bool) -> tuple[Policy, np.ndarray]:
        policy = read_agent(agent, self._mdp, self._view, self._criterion, deterministic)
        played, unavailable = policy.as_played(table_of(self._mdp))
        return played, np.setdiff1d(unavailable, self._mdp.terminal_states)

    @property
    def _title(self) -> str:
        """Only the whole return, with neither a horizon nor a discount, has no title."""
        return self._criterion.title or "until termination"


class _FreeTask(Task):
    """The best value of a measure, with no limits."""

    def __init__(
        self,
        view: AgentView,
        measure: MeasureLike,
        criterion: Criterion,
        options: dict[str, Option],
    ) -> None:
        super().__init__(view, criterion)
        self._criterion.check_options(options)
        self._measure = measure
        self._options = options

    def solution(self) -> Solution | None:
        return self._best

    @cached_property
    def _best(self) -> Solution | None:
        if not self._criterion.can_optimise(self._measure):
            return None
        return self._criterion.solve(self._mdp, self._measure, **self._options)

    def grade(self, agent: Agent, deterministic: bool, max_atoms: int | None) -> Grade:
        if max_atoms is not None:
            max_atoms = check_count("max_atoms", max_atoms, 1, MAX_ATOMS)
        if looks_at_history(agent, self._view, self._criterion):
            return self._grade_by_paths(agent, deterministic, max_atoms)

        policy, unavailable = self._played_policy(agent, deterministic)
        options = dict(self._options)
        if not (policy.is_stationary and self._criterion.can_optimise(self._measure)):
            options["strict"] = False  # The paths may be too many for tol; `Grade.error` then says.
        own = evaluate_read(self._mdp, policy, self._measure, self._criterion, **options)
        if not (policy.is_stationary or np.isfinite(own.upper).all()):
            raise ModelError(
                "the policy has too many possible returns to be graded with a bound; "
                "rsmdp.simulate estimates its value"
            )
        inside = internals(own)
        return self._against_best(
            inside.from_start(), inside.by_state(), policy=_public(policy), unavailable=unavailable
        )

    def _grade_by_paths(self, agent: Agent, deterministic: bool, max_atoms: int | None) -> Grade:
        self._check_whole_return()
        respondent = respondent_of(agent, self._mdp, self._view, self._criterion, deterministic)
        clock = self._view.clock if respondent.sees_observations else None
        flags = self._criterion.flags
        episode = Episode(
            horizon=flags.get("horizon"),
            discount=flags.get("discount", 1.0),
            known_steps=None if clock is None else clock.horizon,
            sees_rounding=clock is None,
        )
        if clock is not None and clock.discount != episode.discount:
            raise ValueError(
                f"discount is {episode.discount:g}, but ReturnObservation shows the agent the "
                f"reward so far with discount {clock.discount:g}. Use the same in both"
            )

        walk = Walk(self._mdp, respondent, episode, max_atoms)
        returns = walk.returns()
        distribution = distribution_of(returns, self._mdp.minimize)
        return self._against_best(
            measure_of(returns, distribution, as_measure(self._measure), walk.time),
            None,
            policy=None,
            unavailable=np.flatnonzero(walk.unavailable),
            distribution=distribution,
        )

    def _check_whole_return(self) -> None:
        """Refuse a criterion that is no measure of the whole return. A nested mean is one."""
        family = self._criterion.family
        cause = "the agent looks at the time or the reward so far"
        if internals(self._mdp).kind != ModelKind.PLAIN:
            raise ModelError(
                f"{cause}, and can be graded only on a plain MDP in discrete time, with no "
                "ambiguity and not on a cluster"
            )
        if family == "static":
            return
        has_one_measure = not isinstance(self._measure, list | tuple)
        is_mean = has_one_measure and aversion_of(as_measure(self._measure)) == 0
        if family == "average" or not is_mean or "terminal_reward" in self._options:
            raise ModelError(f"{cause}, so only its whole return can be graded: pass static=True")

    def _against_best(
        self, start: Bounded[float] | None, by_state: Bounded[Floats] | None, **fields: Option
    ) -> Grade:
        """Compare the agent's value from the start, and from each state if it has them."""
        best = self._best
        best_start = None if best is None else internals(best).from_start()
        from_start = _compare(_as_array(start), _as_array(best_start), np.ones(1))
        optima = None if best is None or by_state is None else internals(best).by_state()
        figures = from_start
        if by_state is not None and optima is not None:
            figures = _compare(by_state, optima, self._mdp.initial)

        return Grade(
            **figures._asdict(),
            start_value=None if start is None else start.value,
            start_optimum=None if best_start is None else best_start.value,
            start_regret=None if best_start is None else from_start.regret,
            state_values=None if by_state is None else by_state.value,
            state_optima=None if optima is None else optima.value,
            measure=repr(as_measure(self._measure)) if best is None else best.measure,
            criterion=f"{self._criterion.risk}, {self._title}",
            bounds_cover=None if best is None else best.bounds_cover,
            minimize=self._mdp.minimize,
            **fields,
        )


class _LimitedTask(Task):
    """The best mean within limits on further costs, or on the risk."""

    def __init__(
        self, view: AgentView, flags: dict[str, Option], options: dict[str, Option]
    ) -> None:
        self._best: ConstrainedSolution = solve_constrained(view.env, **flags, **options)
        self._risk_limit = options.get("risk_limit")
        criterion = criterion_of(self._best)
        assert isinstance(criterion, Constrained)
        super().__init__(view, criterion.unconstrained)

    def solution(self) -> Solution:
        return self._best

    def grade(self, agent: Agent, deterministic: bool, max_atoms: int | None) -> Grade:
        if looks_at_history(agent, self._view, self._criterion):
            raise ModelError(
                "the agent looks at the time or the reward so far, and cannot be graded against "
                "limits. Grade its mean and its risk one by one, with static=True"
            )
        best = self._best
        policy, unavailable = self._played_policy(agent, deterministic)
        found = expectations(self._mdp, policy, self._criterion, EXACT_TOL / 16)
        violations = {name: _excess(found[name], most) for name, most in best.limits.items()}
        for name, least in (best.at_least or {}).items():
            shortfall = _excess(_negated(found[name]), -least)
            violations[name] = max(shortfall, violations.get(name, 0.0))

        risk = None
        if self._risk_limit is not None:
            measure, most = self._risk_limit
            arguments = as_measure(measure), best.horizon, best.discount
            risk = _negated(measure_of_return(self._mdp, policy, *arguments))
            violations["risk"] = _excess(risk, float(most))

        optimum = internals(best).from_start()
        figures = _compare(_as_array(found[None]), _as_array(optimum), np.ones(1))
        return Grade(
            **figures._asdict(),
            start_value=figures.value,
            start_optimum=figures.optimum,
            start_regret=figures.regret,
            state_values=None,
            state_optima=None,
            policy=_public(policy),
            unavailable=unavailable,
            measure=best.measure,
            criterion=f"{self._title}, within limits",
            bounds_cover=best.bounds_cover,
            minimize=self._mdp.minimize,
            costs={name: each.value for name, each in found.items() if name is not None},
            risk=None if risk is None else risk.value,
            violations=violations,
        )


def _negated(found: Bounded[float]) -> Bounded[float]:
    return Bounded(0.0 - found.value, -found.upper, -found.lower)


def _excess(found: Bounded[float], limit: float) -> float:
    """Return by how much a number exceeds its limit; 0 unless it does for certain."""
    return found.value - limit if found.lower > limit + _ROUNDING * abs(limit) else 0.0


def _public(policy: Policy) -> np.ndarray | StaticPolicy | MixedPolicy:
    if policy.mixture:
        return policy.as_mixed()
    return policy.rules[0] if policy.is_stationary else policy.plan()


class _Figures(NamedTuple):
    """The four main fields of a `Grade`."""

    value: float
    optimum: float
    regret: float
    error: float


def _as_array(found: Bounded[float] | None) -> Bounded[Floats]:
    """Return a value from the start as that of one state, which is NaN if it is not known."""
    return Bounded(*np.array(found or [math.nan] * 3)[:, None])


def _compare(own: Bounded[Floats], best: Bounded[Floats], weights: Floats) -> _Figures:
    """Average the values over the starts. A slight regret is 0 where the bounds cannot tell."""
    gaps = difference(best.value, own.value)
    errors = _error(own) + np.where(np.isnan(best.value), 0.0, _error(best))
    # A wide gap within a wider error is still the best estimate, and 0 would flatter the agent.
    is_slight = gaps <= _SLIGHT_REGRET * np.maximum(np.abs(best.value), 1)
    unresolved = np.isfinite(gaps) & (np.abs(gaps) <= errors) & is_slight
    regrets = np.where(unresolved, 0.0, gaps)
    errors += np.where(unresolved, np.abs(gaps), 0.0)

    starts = weights > 0
    with np.errstate(invalid="ignore"):  # Starts worth +inf and −inf have no average.
        columns = (own.value, best.value, regrets, errors)
        return _Figures._make(float(weights[starts] @ each[starts]) for each in columns)


def _error(found: Bounded[Floats]) -> Floats:
    return np.maximum(difference(found.upper, found.value), difference(found.value, found.lower))
