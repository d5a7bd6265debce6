"""The long-run average criterion: ``Tw = w + gain``.

For any ``w``, and any monotone, cash-additive measure, every optimal gain lies between the least
and the greatest entry of ``Tw − w``, and the greedy policy earns at least the least. Most models
are solved by narrowing that. Where the gain depends on the start it never closes, and the
expectation and the entropic measure go on to take the model apart.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from rsmdp._types import Floats, Ints
from rsmdp.measures import RiskMeasure
from rsmdp.model._mdp import as_mdp
from rsmdp.model._solutions import AverageSolution, Certificate
from rsmdp.model._table import Table
from rsmdp.solvers._bellman import Bellman
from rsmdp.solvers._blocks import Blocks
from rsmdp.solvers._equation import Equation
from rsmdp.solvers._exponential import ExponentialBellman
from rsmdp.solvers._iteration import Iteration
from rsmdp.solvers._options import (
    WIDEST_ROUNDING,
    Monitor,
    OutOfIterationsError,
    check_state_values,
    check_tol,
    deliver,
)
from rsmdp.solvers._problem import operator, solvable_measure, with_restart
from rsmdp.solvers.average._averse import averse_gains, policy_levels, separated
from rsmdp.solvers.average._bias import solve_bias
from rsmdp.solvers.average._neutral import neutral_gains
from rsmdp.solvers.average._seeking import seeking_gains
from rsmdp.solvers.average._setting import Accuracy, Bound, Gains, Setting
from rsmdp.solvers.average._traps import gains_beside_traps

_DEFAULT_LIMITS = {"auto": 1_000_000, "policy_iteration": 1_000_000, "rvi": 100_000}


def solve_average(
    model: Any,
    measure: RiskMeasure | None = None,
    *,
    method: str = "auto",
    tol: float = 1e-8,
    max_iterations: int | None = None,
    warm_start: Any = None,
    strict: bool = True,
    progress: bool | None = None,
) -> AverageSolution:
    """Maximise the long-run value per step.

    `Expectation` and `Entropic` are solved on any finite model, with a gain for each state. Other
    measures are nested step by step, and solved where the gain is the same from every start.

    Args:
        model: An `MDP` or a Gymnasium environment. After termination it restarts from ``initial``.
        measure: Any monotone, cash-additive measure. By default, the expectation.
        method: ``"rvi"`` is plain relative value iteration, which needs one gain for all states.
            ``"policy_iteration"`` uses linear solves. ``"auto"`` switches by what it observes.
        tol: The gap allowed between the bounds, relative to the larger of ``|gain|`` and
            ``min(1, largest |reward|)``.
        max_iterations: The most sweeps over all actions: by default a million, or 100,000
            for ``"rvi"``.
        warm_start: An earlier long-run solution, or an (S,) bias to start from.
        strict: Raise `ConvergenceError` if the bounds do not close.
        progress: Show progress; by default, only on a terminal and for long solves.
    """
    mdp, measure, tol = as_mdp(model), solvable_measure(measure), check_tol(tol)
    if not isinstance(method, str) or method not in _DEFAULT_LIMITS:
        raise ValueError(f"method must be 'auto', 'rvi' or 'policy_iteration', not {method!r}")
    size, (table, restart) = mdp.n_states, with_restart(mdp._table, mdp.initial, measure)
    start = np.zeros(table.n_states)
    if warm_start is not None:
        earlier = getattr(warm_start, "bias", warm_start)
        start[:size] = check_state_values(earlier, "warm_start", size)
    least, most = mdp._table.reward_range
    accuracy = Accuracy(tol, mdp._table.largest_reward, most - least)
    limit = _DEFAULT_LIMITS[method] if max_iterations is None else max_iterations
    with Monitor(limit, progress) as monitor:
        bellman, shaping = operator(table, measure), None
        run = _Run(bellman, restart, accuracy, monitor, method, start)
        may_retry = method != "rvi" and bellman.linear and monitor.count < monitor.limit
        if may_retry and not accuracy.accepts(run.gains):
            # A huge bias leaves no digits for its fine detail. Move it into the rewards and repeat.
            assert isinstance(bellman, ExponentialBellman)
            again = _Run(bellman.shaped(run.bias), restart, accuracy, monitor, method, 0 * start)
            if again.gains.widest_gap() < run.gains.widest_gap():
                run, shaping = again, run.bias
    gains, bias = run.gains, run.bias if shaping is None else shaping + run.bias
    low, high = (bound[:size].copy() for bound in gains.interval())
    solution = AverageSolution(
        gain=(low + high) / 2,
        bias=bias[:size] - bias[0],
        policy=table.row_action[gains.rows[:size]].astype(np.int64),
        lower=low,
        upper=high,
        converged=_is_closed(gains, accuracy, table),
        iterations=monitor.count,
        history=_history(monitor.history(), run.proven_after, low, high),
        method=run.method,
        certificate=Certificate(
            lower_level=_pair(gains.lower),
            upper_level=_pair(gains.upper),
            lower_potential=gains.lower.potential,
            upper_potential=gains.upper.potential,
            shaping=shaping,
        ),
        measure=repr(measure),
        state_labels=mdp.state_labels,
        action_labels=mdp.action_labels,
    )
    return deliver(solution, strict, run.advice)


def gains_by_parts(setting: Setting, w: Floats, rows: Ints) -> Gains:
    """Find the gain of every state, given a first guess at the bias and the policy."""
    if setting.bellman.aversion > 0:
        return averse_gains(setting, w, rows)
    return (seeking_gains if setting.bellman.aversion else neutral_gains)(setting, w)


class _Run:
    """One solve. Its attributes hold the best result, even if the sweeps ran out."""

    def __init__(
        self,
        bellman: Bellman,
        restart: int,
        accuracy: Accuracy,
        monitor: Monitor,
        method: str,
        start: Floats,
    ) -> None:
        equation = Equation(bellman, Blocks.whole(bellman.table, restart), 0.0, monitor, final=True)
        self._whole = Iteration(equation, accuracy.target, start, method)
        self._parts: Gains | None = None
        self._bias: Floats | None = None
        self.proven_after = 0
        self._diagnosed, self._width = False, np.inf
        self.advice = "Raise max_iterations or tol."
        if method == "rvi":
            self.advice = (
                "Relative value iteration is slow on this model, which mixes slowly or has gains "
                "that depend on the start. Use method='auto', or raise max_iterations."
            )
        with suppress(OutOfIterationsError):
            if not isinstance(bellman, ExponentialBellman):
                self._whole.run()
                self.advice = (
                    "The gain probably depends on the start, which solve_average handles only for "
                    "Expectation and Entropic. solve_discounted takes any measure on any model."
                )
            elif method == "rvi":
                self._iterate_plainly(Setting(bellman, restart, accuracy, Monitor(), "auto"))
            else:
                self._solve(Setting(bellman, restart, accuracy, monitor, method))
        self.proven_after = self.proven_after or monitor.count

    @property
    def gains(self) -> Gains:
        if self._parts is not None:
            return self._parts
        whole = self._whole
        lower, upper = (Bound(end.repeat(len(whole.w)), whole.w) for end in (whole.low, whole.high))
        return Gains(whole.rows, lower, upper, bool(whole.done[0]))

    @property
    def bias(self) -> Floats:
        return self._whole.w if self._bias is None else self._bias

    @property
    def method(self) -> str:
        return self._whole.method if self._parts is None else "policy_iteration"

    def _iterate_plainly(self, setting: Setting) -> None:
        def is_hopeless(whole: Iteration) -> bool:
            before, self._width = self._width, float(whole.high[0] - whole.low[0])
            if self._diagnosed or whole.equation.monitor.count < 200 or self._width < 0.9 * before:
                return False
            self._diagnosed = True
            low, high = gains_by_parts(setting, whole.w, whole.rows).interval()
            if low.max() - high.min() <= setting.accuracy.allowed(low, high).min():
                return False
            self.advice = (
                f"The gain depends on the start (from {high.min():.6g} to {low.max():.6g}), so "
                "relative value iteration cannot converge. Use method='auto'."
            )
            return True

        self._whole.run(is_hopeless)

    def _solve(self, setting: Setting) -> None:
        whole, accuracy = self._whole, setting.accuracy
        if not whole.run(lambda _: True).done[0]:
            if (gains := gains_beside_traps(setting, whole)) is not None:
                self._parts, self._bias = gains, gains.lower.potential
                return
            if not _may_have_several_gains(setting, whole):
                whole.run(lambda whole: _may_have_several_gains(setting, whole))
        if whole.narrow[0] or (whole.done[0] and accuracy.accepts(self.gains)):
            return
        gains = gains_by_parts(setting, whole.w, whole.rows)
        if gains.widest_gap() <= self.gains.widest_gap():
            self._parts, self._bias = gains, gains.lower.potential
            self.proven_after = setting.monitor.count
            self._bias, rows = solve_bias(setting, gains)
            if (rows != gains.rows).any():
                better = gains._replace(
                    rows=rows, lower=_earned(setting.following(rows), self._bias)
                )
                if accuracy.accepts(better) or better.widest_gap() <= 2 * gains.widest_gap():
                    self._parts = better
        self.advice = (
            "Parts of the model exchange probability so rarely that float64 cannot prove more. "
            "Raise tol, or remove the negligible links between them."
        )


def _may_have_several_gains(setting: Setting, whole: Iteration) -> bool:
    aversion = setting.bellman.aversion
    if aversion < 0:
        return bool(setting.strong_components.any())
    return setting.end_components[0].max() > 0 or (aversion > 0 and bool(separated(whole)[0]))


def _earned(policy: Setting, w: Floats) -> Bound:
    if policy.bellman.aversion > 0:
        return policy_levels(policy, w)
    return gains_by_parts(policy, w, np.arange(len(w))).lower


def _is_closed(gains: Gains, accuracy: Accuracy, table: Table) -> bool:
    if accuracy.accepts(gains):
        return True
    rounding = WIDEST_ROUNDING * table.follow(gains.rows).largest_reward
    return gains.finished and gains.widest_gap() <= rounding


def _history(sweeps: Floats, proven: int, low: Floats, high: Floats) -> Floats:
    """Return the best bounds after each sweep on the state whose final bounds are widest.

    Sweeps over parts of the model bound nothing until sweep number ``proven`` joins them up.
    """
    widest = (high - low).argmax()
    sweeps[proven - 1 :] = low[widest], high[widest]
    sweeps[:, 0] = np.maximum.accumulate(sweeps[:, 0]).clip(max=low[widest])
    sweeps[:, 1] = np.minimum.accumulate(sweeps[:, 1]).clip(min=high[widest])
    return sweeps


def _pair(bound: Bound) -> Floats:
    pair = np.empty((2, len(bound.level)))
    pair[0], pair[1] = bound.level, bound.correction
    return pair
