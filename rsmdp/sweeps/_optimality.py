"""Tell whether a policy is optimal at an aversion, where a tie counts as optimal.

A policy is beaten if one of its actions falls short in the Bellman equation by more than the
solve's error. Where the equation does not decide optimality (the total reward, and a long-run
average whose bias is not unique), it is beaten if its own upper bound is below the optimum's lower.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from rsmdp._core import Bools, ConvergenceError, Floats, Ints, internals
from rsmdp.measures import Entropic
from rsmdp.model import MDP, table_of
from rsmdp.solvers import Criterion, Option, OwnSolution

_TOL = 1e-12
_MOST_REVERSIONS = 64


class _Optimum(NamedTuple):
    """An optimal policy, lower bounds, and which rows are beaten, if the equation can tell."""

    policy: Ints
    lower: Floats
    beaten: Bools | None


class OptimalityTest:
    """Tests policies of one model under one criterion, remembering its recent solves."""

    def __init__(self, mdp: MDP, criterion: Criterion) -> None:
        self._mdp = mdp
        self._criterion = criterion.on(mdp)
        self._rounding = _TOL * table_of(mdp).largest_reward
        self._warm: dict[str, Option] = {}
        size = table_of(mdp).n_rows * (criterion.flags.get("horizon") or 1)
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

        mended = best.policy
        groups = [np.flatnonzero(policy != best.policy)]
        for _ in range(_MOST_REVERSIONS):
            if not groups:
                break
            states = groups.pop(0)
            trial = mended.copy()
            trial[states] = policy[states]
            if not self.is_beaten(trial, aversion):
                mended = trial
            elif len(states) > 1:
                groups += np.array_split(states, 2)
        return mended

    def _mistakes(self, policy: Ints, beaten: Bools) -> Bools:
        states = np.broadcast_to(np.arange(self._mdp.n_states), policy.shape)
        return np.take_along_axis(beaten, table_of(self._mdp).find_rows(states, policy), axis=-1)

    def _solve(self, mdp: MDP, aversion: float, **options: Option) -> OwnSolution:
        solve = partial(self._criterion.solve, mdp, Entropic(aversion=aversion), progress=False)
        try:
            return solve(tol=_TOL, **options)
        except ConvergenceError:
            return solve(**options)

    def _optimum(self, aversion: float) -> _Optimum:
        solution = self._solve(self._mdp, aversion, **self._warm)
        measure = Entropic(aversion=aversion)
        if self._criterion.takes("warm_start"):
            self._warm = {"warm_start": solution}
        beaten = self._criterion.beaten_rows(self._mdp, measure, solution, self._rounding)
        return _Optimum(solution.policy, internals(solution).by_state().lower, beaten)
