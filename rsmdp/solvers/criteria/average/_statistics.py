"""The long-run behaviour of one policy: where it spends its time, and how its reward varies."""

from dataclasses import dataclass, replace

import numpy as np

from rsmdp._core import Floats, Ints, Table, owners, pointers, scattered
from rsmdp.measures import Expectation
from rsmdp.model import MDP, ModelLike, as_mdp, table_of
from rsmdp.policies import PolicyLike
from rsmdp.solvers.algorithms import Monitor
from rsmdp.solvers.criteria._visits import stationary_visits
from rsmdp.solvers.criteria.average._accuracy import Accuracy
from rsmdp.solvers.criteria.average._problem import GainProblem
from rsmdp.solvers.operators import EntropicOperator, with_restart

# The tol to which the relative values behind the variance are solved.
_TOL = 1e-12
# They are too rough to use if the bounds on a class's gain are wider than this share of a reward.
_WIDEST_GAP = 1e-7


@dataclass(frozen=True, eq=False)
class PolicyStatistics:
    """The long run of a policy, from the model's start distribution.

    Attributes:
        stationary_distribution: (S,). The share of time spent in each state.
        mean: The mean reward per step.
        variance: The asymptotic variance: that of the sum of n rewards, over n. It is infinite if
            the process can settle in classes with different means, and NaN if the chain mixes too
            slowly for float64. For a small aversion ``a``, the entropic gain of a policy with one
            class is about ``mean - a * variance / 2``.
    """

    stationary_distribution: Floats
    mean: float
    variance: float


def policy_statistics(model: ModelLike, policy: PolicyLike) -> PolicyStatistics:
    """Return the stationary distribution, mean reward and asymptotic variance of a policy.

    ``policy`` holds (S,) action indices or (S, A) probabilities. After termination the process
    restarts from ``initial``.

    Returns:
        The ``stationary_distribution``, the ``mean`` and the ``variance``.

    Raises:
        ModelError: The policy does not fit the model or changes with time, or the model is timed or
            on a cluster.
        ConvergenceError: Some groups of states are left so rarely that their shares cannot be
            computed.

    Examples:
        A machine pays 1 while it works. It breaks with probability 0.1, and is mended with 0.4.

        >>> import rsmdp
        >>> machine = rsmdp.MDP.from_arrays([[[0.9, 0.1], [0.4, 0.6]]], [1, 0])
        >>> found = rsmdp.policy_statistics(machine, [0, 0])
        >>> found.stationary_distribution.round(6).tolist(), round(found.variance, 6)
        ([0.8, 0.2], 0.48)
    """
    mdp = as_mdp(model).with_ambiguity(None).with_policy(policy)
    problem = _neutral_problem(mdp)
    label, inner = problem.end_components
    absorption, reachable = _absorption(problem, label, mdp.initial)

    # Each closed class is one block.
    classes = problem.cut(label, inner)
    chain = classes.operator.table
    blocks = classes.blocks
    gains = problem.solve(classes, np.zeros(len(label)))
    is_resolved = gains.high - gains.low <= _WIDEST_GAP * problem.table.largest_reward

    # Visits per unit of time. A restart takes none.
    durations = blocks.durations()
    unresolved = np.intersect1d(reachable, np.flatnonzero(~is_resolved))
    visits = stationary_visits(chain, blocks, unresolved)
    visits /= blocks.spread(np.add.reduceat(visits * durations, blocks.ptr[:-1]))

    source = owners(chain.row_ptr)
    first_outcomes = chain.row_ptr[blocks.ptr[:-1]]
    flow = visits[source] * chain.probability
    rewards = chain.rewards()
    means = np.add.reduceat(flow * rewards, first_outcomes)

    if gains.low[reachable].max() > gains.high[reachable].min():
        variance = np.inf
    elif not is_resolved[reachable].all():
        variance = np.nan
    else:
        # These are martingale differences, so their variances add up.
        expected = (blocks.each(means) * durations)[source]
        differences = rewards - expected + (gains.w[chain.successor] - gains.w[source])
        variance = float(absorption @ np.add.reduceat(flow * differences**2, first_outcomes))

    shares = scattered(len(label), classes.states, visits * blocks.spread(absorption), 0.0)
    return PolicyStatistics(shares[: mdp.n_states], float(absorption @ means), variance)


def stationary_distribution(chain: MDP) -> Floats:
    """Return the long-run share of time in each state of a one-action model, from its start."""
    problem = _neutral_problem(chain)
    label, inner = problem.end_components
    absorption, _ = _absorption(problem, label, chain.initial)

    classes = problem.cut(label, inner)
    blocks = classes.blocks
    visits = stationary_visits(classes.operator.table, blocks)
    times = np.add.reduceat(visits * blocks.durations(), blocks.ptr[:-1])
    visits *= blocks.spread(absorption / times)
    return scattered(len(label), classes.states, visits, 0.0)[: chain.n_states]


def _neutral_problem(chain: MDP) -> GainProblem:
    """Return the risk-neutral long run of a one-action model, which restarts on termination."""
    table, restart = with_restart(table_of(chain), chain.initial, Expectation())
    accuracy = Accuracy.of(_TOL, table_of(chain))
    return GainProblem(EntropicOperator(table, 0.0), restart, accuracy, Monitor())


def _absorption(problem: GainProblem, label: Ints, initial: Floats) -> tuple[Floats, Ints]:
    """Return the probability of settling in each closed class, and the reachable classes.

    Make each class one node that returns to the start. The probabilities are then in proportion to
    the stationary distribution of that loop.
    """
    from scipy.sparse.csgraph import breadth_first_order

    n_classes = int(label.max()) + 1
    if n_classes == 1:
        return np.ones(1), np.zeros(1, int)

    loop = _looped_chain(problem.table, label, initial)
    looped = replace(problem, operator=EntropicOperator(loop, 0.0), restart=-1)
    origin = loop.n_states - 1
    reachable = breadth_first_order(looped.graph.adjacency(), origin, return_predecessors=False)
    block = np.full(loop.n_states, -1)
    block[reachable] = 0
    part = looped.cut(block, block >= 0)

    visits = np.zeros(loop.n_states)
    visits[part.states] = stationary_visits(part.operator.table, part.blocks)
    return visits[:n_classes] / visits[:n_classes].sum(), reachable[reachable < n_classes]


def _looped_chain(chain: Table, label: Ints, initial: Floats) -> Table:
    """Return a chain of one node for each closed class, the transient states, and an origin.

    Each class leads to the origin, which draws the start.
    """
    n_classes = int(label.max()) + 1
    is_transient = label < 0
    node = np.where(is_transient, n_classes + np.cumsum(is_transient) - 1, label)
    moves = chain.select_rows(np.flatnonzero(is_transient))
    origin = n_classes + int(is_transient.sum())
    starts = np.flatnonzero(initial)

    lengths = np.concatenate([np.ones(n_classes, int), np.diff(moves.row_ptr), [len(starts)]])
    return Table(
        state_ptr=np.arange(origin + 2),
        row_action=np.zeros(origin + 1, int),
        row_ptr=pointers(lengths),
        successor=np.concatenate([np.full(n_classes, origin), node[moves.successor], node[starts]]),
        probability=np.concatenate([np.ones(n_classes), moves.probability, initial[starts]]),
        row_reward=np.zeros(origin + 1),
    )
