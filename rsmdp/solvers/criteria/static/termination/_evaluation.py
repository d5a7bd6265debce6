"""The measure of a given policy's return until termination.

Paths are followed until few go on. What those few may still earn is bounded from the rows that the
policy can take, as if it chose among them in the worst way, and in the best.
"""

import math
from functools import cached_property

import numpy as np

from rsmdp._core import EPS, Bools, Bounded, Floats, Graph, Ints, Table, internals
from rsmdp.measures import Entropic, EVaR, RiskMeasure
from rsmdp.model import table_of
from rsmdp.policies import Policy
from rsmdp.solvers.criteria.static._atoms import LEAST_MASS
from rsmdp.solvers.criteria.static._ending import Ending
from rsmdp.solvers.criteria.static._episodes import Episodes, reachable_states
from rsmdp.solvers.criteria.static._measures import as_shortfall
from rsmdp.solvers.criteria.static._paths import Unfinished, follow_towards_the_end
from rsmdp.solvers.criteria.static._problem import StaticProblem
from rsmdp.solvers.criteria.static.termination._bands import banded_table
from rsmdp.solvers.criteria.static.termination._tables import totals_of, with_rewards
from rsmdp.solvers.operators import aversion_of

# The mass that may be left over, in turn. An exponential measure can weigh very rare paths.
_LEFT_OVER = 1e-14, 1e-40, 1e-150
# This stands for an infinite return, and a measure beyond the second number is infinite too.
_HUGE = 1e100
_SURELY_INFINITE = 1e60
_FUTURE_TOL = 1e-10
# Aversions to try for a bound on the losses, times the largest reward.
_AVERSIONS = 1e-1, 1e-2, 1e-3, 1e-4
# The paths so far may suggest too high an aversion for EVaR. These shares of it are tried.
_SHARES_OF_AVERSION = 1.0, 0.9, 0.7, 0.5, 0.2, 0.05


def enclose_until_termination(
    problem: StaticProblem, policy: Policy, measure: RiskMeasure, max_atoms: int
) -> tuple[Bounded[float], bool]:
    """Enclose the value of a policy that may depend on the time or on the reward so far.

    Also returns whether more atoms might narrow the bounds.
    """
    run = Episodes(problem.mdp, policy, None, 1.0, None)
    for left_over in _LEFT_OVER:
        paths = follow_towards_the_end(run, left_over, max_atoms)
        problem.monitor.count += paths.time
        found = _enclose(paths, _Future(problem, policy, paths), measure)
        is_merged = bool((paths.high - paths.low > problem.allowed(found.value)).any())
        is_unbounded = math.isinf(found.upper - found.lower)
        if problem.tolerance.is_met(found) or is_unbounded or is_merged:
            break
    return found, is_merged


class _Future:
    """Bounds, for each path, on what it may still earn. They are 0 for a path that has ended."""

    def __init__(self, problem: StaticProblem, policy: Policy, paths: Unfinished) -> None:
        ending = Ending(problem.mdp, policy)
        self._plan = policy.memory
        self._monitor = problem.monitor
        self._going = np.flatnonzero(paths.states >= 0)
        self._states = paths.states[self._going]
        self._so_far = paths.high[self._going]
        self._least_so_far = paths.low[self._going]
        self._n_paths = len(paths.states)
        self._ending = ending

        table = self._whole_table = table_of(problem.mdp)
        on_the_way = table.rewards()[~table.terminations()]
        least = paths.low[self._going].min(initial=np.inf)
        most = paths.high[self._going].max(initial=-np.inf)
        if (on_the_way < 0).any():
            least = -np.inf
        if (on_the_way > 0).any():
            most = np.inf
        self._table = self._with_rows(ending.rows_between(least, most))

    def _with_rows(self, taken: Bools) -> Table:
        """A state whose action is not available is never visited, and may take any."""
        table = self._whole_table
        first_rows = table.state_ptr[:-1]
        taken[first_rows[~np.logical_or.reduceat(taken, first_rows)]] = True
        return table.select_rows(np.flatnonzero(taken))

    def far_tail(self, paths: Unfinished, sign: float) -> tuple[Floats, Floats]:
        """Return returns and their masses that lie beyond those of the paths that go on.

        They are lower for the ``sign`` -1 and higher for 1, in the order of distributions.
        """
        going = self._going[~paths.is_endless[self._going]]
        mass = paths.mass[going].sum()
        if not len(going):
            return np.zeros(0), np.zeros(0)
        so_far = paths.high if sign > 0 else -paths.low
        rewards = sign * self._table.rewards()
        if not (self._best(rewards.clip(min=0), 0.0)[going] > 0).any():
            return sign * so_far[going], paths.mass[going]

        # By Chernoff's bound, each further 1/aversion beyond the edge is e times less likely.
        for share in _AVERSIONS:
            aversion = share / self._table.largest_reward
            edge = float((so_far + self._best(rewards, -aversion))[going].max())
            if edge < math.inf:
                depths = np.arange(max(math.ceil(math.log(mass / LEAST_MASS)), 1))
                masses = mass * (1 - 1 / math.e) * np.exp(-depths)
                returns = edge + (depths + 1) / aversion
                returns[-1] = math.inf  # It stands for all that lies further out.
                return sign * returns, masses
        return np.array([sign * math.inf]), np.array([mass])

    def entropic(self, aversion: float) -> tuple[Floats, Floats]:
        """Bound the entropic value of the return to come."""
        rewards = self._table.rewards()
        least = -self._best(-rewards, -aversion)
        most = self._best(rewards, aversion)
        if not np.isfinite([least, most]).all() and self._bands is not None:
            rewards = self._bands[0].rewards()
            least = np.maximum(least, -self._best(-rewards, -aversion, self._bands))
            most = np.minimum(most, self._best(rewards, aversion, self._bands))
        return least, most

    def losses(self) -> Floats:
        """Bound the mean of the negative part of the return to come, by Chernoff's method."""
        rewards = self._table.rewards()
        losses = self._best(-rewards.clip(max=0), 0.0)
        for share in _AVERSIONS:
            if np.isfinite(losses).all():
                break
            aversion = share / self._table.largest_reward
            edge = self._best(-rewards, -aversion)
            losses = np.minimum(losses, np.logaddexp(0, aversion * edge) / aversion)
        if not np.isfinite(losses).all():
            losses[self._going] = np.minimum(losses[self._going], self._losses_by_excursions())
        if not np.isfinite(losses).all() and self._bands is not None:
            paid = self._bands[0].rewards()
            losses = np.minimum(losses, self._best(-paid.clip(max=0), 0.0, self._bands))
        return losses

    @cached_property
    def _bands(self) -> tuple[Table, Ints] | None:
        """A table without the cycles of rows that no reward so far goes round, and the nodes."""
        if self._plan is None or self._plan.step is not None:
            return None
        so_far = self._least_so_far, self._so_far
        return banded_table(self._whole_table, self._plan, self._states, *so_far)

    def _losses_by_excursions(self) -> Floats:
        """Bound the losses where the rows could lose for ever, but the policy's lowest rule ends.

        Below its lowest switch the policy follows that rule, and each stay there loses a bounded
        mean. A stay begins with a loss from above the switch, of which there are few if every way
        of going on drifts down. Both bounds are Ville's inequality for an entropic value.
        """
        size = self._table.largest_reward
        rewards = self._table.rewards()
        height = np.maximum(self._so_far - self._ending.lowest_switch, 0)
        lowest_rule = self._with_rows(self._ending.rows_between(-np.inf, -np.inf))
        depth = math.inf
        stays = np.full(len(height), np.inf)
        for share in _AVERSIONS:
            rate = share / size
            depth = min(depth, self._spread(lowest_rule, -lowest_rule.rewards(), rate) + 1 / rate)
            bonus = np.where(rewards < 0, share * size, 0.0)
            exponent = rate * (height + self._spread(self._table, rewards + bonus, rate))
            with np.errstate(over="ignore"):
                stays = np.minimum(stays, 1 + np.exp(exponent) / -math.expm1(-(share**2)))
        return height + size + stays * depth

    def _spread(self, table: Table, rewards: Floats, rate: float) -> float:
        """Return the range of the best risk-seeking values, the end's included."""
        measure = Entropic(aversion=-rate)
        found, _ = totals_of(with_rewards(table, rewards), measure, _FUTURE_TOL, self._monitor)
        reachable = reachable_states(Graph(self._table), self._states)
        return float(found.upper[reachable].max(initial=0) - found.lower[reachable].min(initial=0))

    def _best(
        self, rewards: Floats, aversion: float, within: tuple[Table, Ints] | None = None
    ) -> Floats:
        """Bound each path's entropic total, by default in the table of the rows it may take."""
        table, states = within or (self._table, self._states)
        best = np.zeros(self._n_paths)
        if len(self._going):
            measure = Entropic(aversion=aversion)
            found, _ = totals_of(with_rewards(table, rewards), measure, _FUTURE_TOL, self._monitor)
            best[self._going] = found.upper[states]
        return best


def _enclose(paths: Unfinished, future: _Future, measure: RiskMeasure) -> Bounded[float]:
    # An episode that never ends has an infinite sum, if its mean says which.
    endless = np.zeros((2, len(paths.mass)))
    if paths.is_endless.any():
        least_mean, most_mean = (mean[paths.is_endless] for mean in future.entropic(0.0))
        endless[0, paths.is_endless] = np.where(least_mean == np.inf, np.inf, -np.inf)
        endless[1, paths.is_endless] = np.where(most_mean == -np.inf, -np.inf, np.inf)

    estimate = _value(measure, paths.at + endless[0], paths.mass)
    if not measure.monotone:
        return Bounded(estimate, -math.inf, math.inf)

    low = paths.low + endless[0]
    high = paths.high + endless[1]
    rest = _rest_of(paths, future, measure)
    if rest is None:
        is_known = (paths.states < 0) | paths.is_endless
        below = map(np.append, (low[is_known], paths.mass[is_known]), future.far_tail(paths, -1))
        above = map(np.append, (high[is_known], paths.mass[is_known]), future.far_tail(paths, 1))
        lower = _value(measure, *below)
        upper = _value(measure, *above)
    else:
        least, most, error = rest
        lower = _value(measure, low + np.where(paths.is_endless, 0, least), paths.mass) - error
        upper = _value(measure, high + np.where(paths.is_endless, 0, most), paths.mass)
    if lower == upper and math.isinf(lower):
        return Bounded(lower, lower, upper)

    size = float(np.abs(paths.at) @ paths.mass) + (abs(estimate) if math.isfinite(estimate) else 0)
    rounding = (16 * EPS * (paths.time + 1) + internals(measure).accuracy) * size
    return Bounded(min(max(estimate, lower), upper), lower - rounding, upper + rounding)


def _value(measure: RiskMeasure, returns: Floats, masses: Floats) -> float:
    """Return the measure of returns that may be infinite."""
    value = float(measure.value(returns.clip(-_HUGE, _HUGE), masses / masses.sum()))
    return value if abs(value) < _SURELY_INFINITE else math.copysign(math.inf, value)


def _rest_of(
    paths: Unfinished, future: _Future, measure: RiskMeasure
) -> tuple[Floats | float, Floats | float, float] | None:
    """Return sure rewards to come that are as bad as the true ones, up to an error, and as good.

    Returns None for a measure of which too little is known.
    """
    aversion = aversion_of(measure)
    if aversion is not None:
        least, most = future.entropic(aversion)
        if aversion <= 0 and (least[~paths.is_endless] == -np.inf).any():
            least = np.maximum(least, -future.losses())
        return least, most, 0.0
    if isinstance(measure, EVaR):
        return _rest_under_evar(paths, future, measure)
    shortfall = as_shortfall(measure)
    if shortfall is None:
        return None
    # Mean–ES is concave, and falls by at most this slope times the mean of the losses.
    tail, weight = shortfall
    slope = 1 - weight + weight / tail
    may_end = ~paths.is_endless
    _, most = future.entropic(0.0)
    return 0.0, most, slope * float(paths.mass[may_end] @ future.losses()[may_end])


def _rest_under_evar(
    paths: Unfinished, future: _Future, measure: EVaR
) -> tuple[Floats, Floats, float]:
    """The lower bound is proven at one aversion, and EVaR's own search may find a better one."""
    likely_best = _aversion_of_evar(paths, measure.tail)
    for share in _SHARES_OF_AVERSION:
        aversion = share * likely_best
        least, _ = future.entropic(aversion)
        if (least > -np.inf).all():
            break
    _, most = future.entropic(0.0)
    returns = (paths.low + least).clip(-_HUGE, _HUGE)
    chances = paths.mass / paths.mass.sum()
    proven = Entropic(aversion=aversion).value(returns, chances)
    excess = measure.value(returns, chances) - proven - math.log(measure.tail) / aversion
    return least, most, max(float(excess), 0.0)


def _aversion_of_evar(paths: Unfinished, tail: float) -> float:
    """Return about the aversion at which the paths so far attain their EVaR."""
    from scipy.optimize import minimize_scalar

    returns = paths.at[~paths.is_endless]
    masses = paths.mass[~paths.is_endless]
    spread = float(np.ptp(returns)) if len(returns) else 0.0
    if not spread:
        return 1.0

    def negated(log_aversion: float) -> float:
        aversion = math.exp(log_aversion) / spread
        value = Entropic(aversion=aversion).value(returns, masses / masses.sum())
        return -float(value) - math.log(tail) / aversion

    return math.exp(minimize_scalar(negated, bounds=(-20, 30), options={"xatol": 1e-9}).x) / spread
