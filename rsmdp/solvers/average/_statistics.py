"""The long-run behaviour of one policy: where it spends its time, and how its reward varies."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._errors import ConvergenceError
from rsmdp._types import Floats, Ints
from rsmdp.measures import Expectation
from rsmdp.model._mdp import as_mdp
from rsmdp.model._table import Table, owners, pointers
from rsmdp.solvers._blocks import Blocks
from rsmdp.solvers._exponential import ExponentialBellman
from rsmdp.solvers._krylov import bicgstab
from rsmdp.solvers._options import Monitor
from rsmdp.solvers._problem import with_restart
from rsmdp.solvers.average._setting import Accuracy, Setting, scattered


@dataclass(frozen=True, eq=False)
class PolicyStatistics:
    """The long run of a policy, from the model's start distribution.

    Attributes:
        stationary_distribution: (S,). The share of time spent in each state.
        mean: The mean reward per step.
        variance: The asymptotic variance: that of the sum of n rewards, over n. It is infinite if
            the process can settle in classes with different means. For a small aversion ``a``, the
            entropic gain of a policy with one class is about ``mean - a * variance / 2``.
    """

    stationary_distribution: Floats
    mean: float
    variance: float


def policy_statistics(model: Any, policy: ArrayLike) -> PolicyStatistics:
    """Return the stationary distribution, mean reward and asymptotic variance of a policy.

    ``policy`` holds (S,) action indices or (S, A) probabilities. After termination the process
    restarts from ``initial``.
    """
    mdp = as_mdp(model).with_policy(getattr(policy, "policy", policy))
    table, restart = with_restart(mdp._table, mdp.initial, Expectation())
    least, most = mdp._table.reward_range
    accuracy = Accuracy(1e-12, table.largest_reward, most - least)
    setting = Setting(ExponentialBellman(table, 0.0), restart, accuracy, Monitor(), "auto")
    label, inner = setting.end_components
    weight, reached = _absorption(setting, label, mdp.initial)
    part = setting.cut(label, inner)
    chain, blocks, found = (
        part.bellman.table,
        part.blocks,
        setting.iteration(part, np.zeros(len(label))).run(),
    )

    clock, starts = blocks.durations(), blocks.ptr[:-1]
    visits = _stationary(chain, blocks)
    visits /= blocks.spread(np.add.reduceat(visits * clock, starts))
    source = owners(chain.row_ptr)
    flow, reward, first = visits[source] * chain.probability, chain.rewards(), chain.row_ptr[starts]
    means = np.add.reduceat(flow * reward, first)
    # Each step's surprise is a martingale difference, so their variances add up.
    surprise = (
        reward - (blocks.each(means) * clock)[source] + (found.w[chain.successor] - found.w[source])
    )
    variances = np.add.reduceat(flow * surprise**2, first)
    if not found.done[reached].all():
        raise _too_rare()
    one_mean = found.low[reached].max() <= found.high[reached].min()
    share = scattered(len(label), part.states, visits * blocks.spread(weight), 0.0)
    variance = float(weight @ variances) if one_mean else np.inf
    return PolicyStatistics(share[: mdp.n_states], float(weight @ means), variance)


def _absorption(setting: Setting, label: Ints, initial: Floats) -> tuple[Floats, Ints]:
    """Return the chance of settling in each closed class, and the classes that are in reach.

    Make each class one node that returns to the start. The chances are then in proportion to the
    stationary distribution of that loop.
    """
    from scipy.sparse.csgraph import breadth_first_order

    table, count = setting.table, int(label.max()) + 1
    if count == 1:
        return np.ones(1), np.zeros(1, int)
    passing, starts = np.flatnonzero(label < 0), np.flatnonzero(initial)
    node = np.where(label < 0, count + np.cumsum(label < 0) - 1, label)
    moves, origin = table.select_rows(passing), count + len(passing)
    lengths = np.concatenate([np.ones(count, int), np.diff(moves.row_ptr), [len(starts)]])
    loop = Table(
        np.arange(origin + 2),
        np.zeros(origin + 1, int),
        pointers(lengths),
        np.concatenate([np.full(count, origin), node[moves.successor], node[starts]]),
        np.concatenate([np.ones(count), moves.probability, initial[starts]]),
        np.zeros(origin + 1),
    )
    closed = replace(setting, bellman=ExponentialBellman(loop, 0.0), restart=-1)
    order = breadth_first_order(closed.graph.adjacency(), origin, return_predecessors=False)
    inside = scattered(origin + 1, order, np.zeros(len(order), int), -1)
    part = closed.cut(inside, inside >= 0)
    visits = scattered(origin + 1, part.states, _stationary(part.bellman.table, part.blocks), 0.0)
    return visits[:count] / visits[:count].sum(), order[order < count]


def _stationary(chain: Table, blocks: Blocks) -> Floats:
    """Return the stationary distribution of each block, all of which are irreducible."""
    from rsmdp.solvers._linear import LinearSolver, assemble, bordered

    system, solver = assemble(chain, chain.probability, 0.0), LinearSolver()
    starts, outflow = blocks.ptr[:-1], system.data[system.ptr[:-1]]
    visits = blocks.each(1 / blocks.sizes)
    if (solve := solver.factorise(system, left=True)) is None:
        balance = bordered(system, Blocks(blocks.ptr)).T.tocsr()
        totals = scattered(len(visits), blocks.last, np.ones(len(blocks)), 0.0)
        result = bicgstab(balance, totals - balance @ visits, 1e-13 / len(visits))
        if result is not None:
            visits = (visits + result).clip(min=0)
            if np.abs(balance @ visits - totals).sum() <= 1e-11 * len(blocks):
                return visits
        if (solve := solver.factorise(system, left=True, insist=True)) is None:
            raise _too_rare()
    for _ in range(50):  # Inverse iteration on a matrix that is singular but for rounding.
        before, visits = visits, np.abs(solve(visits * outflow))
        visits /= blocks.spread(np.add.reduceat(visits, starts))
        if np.abs(visits - before).max() <= 1e-14:
            return visits
    raise _too_rare()


def _too_rare() -> ConvergenceError:
    return ConvergenceError(
        "parts of the policy's chain exchange probability too rarely for its stationary "
        "distribution to be computed in float64"
    )
