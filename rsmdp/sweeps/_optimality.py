"""Tell whether a policy is optimal at an aversion, where a tie counts as optimal.

A policy is beaten if one of its actions falls short in the Bellman equation by more than the
solve's error. Where the equation does not decide optimality (the total reward, and a long-run
average whose bias is not unique), it is beaten if its own upper bound is below the optimum's lower.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from rsmdp._errors import ConvergenceError
from rsmdp._types import Bools, Floats, Ints
from rsmdp.measures import Entropic
from rsmdp.model._closing import with_sink
from rsmdp.model._graph import Graph
from rsmdp.model._mdp import MDP
from rsmdp.model._solutions import AverageSolution, DiscountedSolution, HorizonSolution
from rsmdp.solvers import solve
from rsmdp.solvers._bellman import Bellman
from rsmdp.solvers._problem import operator, with_restart

_TOL = 1e-12
_MOST_REVERSIONS = 64


class _Optimum(NamedTuple):
    """An optimal policy, lower bounds, and which rows are beaten, if the equation can tell."""

    policy: Ints
    lower: Floats
    beaten: Bools | None


class Judge:
    """Judges policies of one model under one criterion, remembering its recent solves."""

    def __init__(self, mdp: MDP, criterion: dict[str, Any]) -> None:
        self._mdp, self._criterion = mdp, criterion
        self._rounding = _TOL * mdp._table.largest_reward
        self._warm: dict[str, Any] = {}
        size = mdp._table.n_rows * (criterion["horizon"] or 1)
        self.optimum = lru_cache(maxsize=int(np.clip(10**7 // size, 4, 512)))(self._optimum)

    def is_beaten(self, policy: Ints, aversion: float) -> bool:
        """Tell whether another policy is better by more than the error of the solves."""
        best = self.optimum(aversion)
        if np.array_equal(policy, best.policy):
            return False
        if best.beaten is not None:
            return bool(self._mistakes(policy, best.beaten).any())
        own = self._solve(self._mdp.with_policy(policy), aversion)
        return bool((own.upper + self._rounding < best.lower).any())

    def mend(self, policy: Ints, aversion: float) -> Ints:
        """Return an optimal policy that keeps the actions of ``policy`` wherever it can."""
        best = self.optimum(aversion)
        if best.beaten is not None:
            return np.where(self._mistakes(policy, best.beaten), best.policy, policy)
        mended, trials = best.policy, 0
        groups = [np.flatnonzero(policy != best.policy)]
        while groups and (trials := trials + 1) <= _MOST_REVERSIONS:
            states, trial = groups.pop(0), mended.copy()
            trial[states] = policy[states]
            if not self.is_beaten(trial, aversion):
                mended = trial
            elif len(states) > 1:
                groups += np.array_split(states, 2)
        return mended

    def _mistakes(self, policy: Ints, beaten: Bools) -> Bools:
        states = np.broadcast_to(np.arange(self._mdp.n_states), policy.shape)
        return np.take_along_axis(beaten, self._mdp._table.find_rows(states, policy), axis=-1)

    def _solve(self, mdp: MDP, aversion: float, **options: Any) -> Any:
        options |= {**self._criterion, "progress": False}
        try:
            return solve(mdp, Entropic(aversion=aversion), tol=_TOL, **options)
        except ConvergenceError:
            return solve(mdp, Entropic(aversion=aversion), **options)

    def _optimum(self, aversion: float) -> _Optimum:
        solution, beaten = self._solve(self._mdp, aversion, **self._warm), None
        measure = Entropic(aversion=aversion)
        if isinstance(solution, AverageSolution | DiscountedSolution):
            self._warm = {"warm_start": solution}
        if isinstance(solution, AverageSolution):
            beaten = self._beaten_in_the_long_run(solution, measure)
        elif isinstance(solution, DiscountedSolution | HorizonSolution):
            bellman = operator(with_sink(self._mdp._table), measure)
            margin = 2 * (solution.upper - solution.lower).max()
            later = solution.value[1:] if solution.policy.ndim == 2 else [solution.value]
            rows = [self._compare(bellman, solution.discount * v, margin)[1] for v in later]
            shape = (*solution.policy.shape[:-1], self._mdp._table.n_rows)
            beaten = np.array([each[: shape[-1]] for each in rows], bool).reshape(shape)
        return _Optimum(solution.policy, np.atleast_2d(solution.lower)[0], beaten)

    def _beaten_in_the_long_run(self, solution: AverageSolution, measure: Entropic) -> Bools | None:
        """The bias is unique if there is one gain, and one place where good actions can stay."""
        mdp, bias = self._mdp, solution.bias
        if solution.start_dependent:
            return None
        table, restart = with_restart(mdp._table, mdp.initial, measure)
        if restart >= 0:
            bias = np.append(bias, measure.value(bias, mdp.initial))
        bellman, scale = operator(table, measure), mdp._table.largest_reward or 1.0
        residual = np.ptp(self._compare(bellman, bias, 0.0)[0][: mdp.n_states])
        # The bias has no bounds. Its error is the residual times the mixing time, estimated here.
        margin = 100 * residual * (1 + np.ptp(bias) / scale)
        beaten = self._compare(bellman, bias, margin)[1]
        if margin > 1e-5 * scale or Graph(table).end_components(~beaten)[0].max() > 0:
            return None
        beaten = beaten[: mdp._table.n_rows]
        return None if self._mistakes(solution.policy, beaten).any() else beaten

    def _compare(self, bellman: Bellman, w: Floats, margin: float) -> tuple[Floats, Bools]:
        """Return each state's best residual, and the rows that miss it by more than ``margin``."""
        table = bellman.table
        values, errors, _ = bellman.row_values(np.pad(w, (0, table.n_states - len(w))))
        best, floor = (
            np.maximum.reduceat(v, table.state_ptr[:-1]) for v in (values, values - errors)
        )
        return best, values + errors + margin + self._rounding < floor[table.row_state]
