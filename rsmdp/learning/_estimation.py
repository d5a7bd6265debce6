"""The maximum-likelihood model of logged transitions: each outcome at its observed frequency.

Outcomes that differ only in their reward stay apart, because averaging them would hide risk.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import (
    MAX_ACTIONS,
    Bools,
    Graph,
    Ints,
    ModelError,
    check_count,
    check_number,
    internals,
    owners,
    real_array,
)
from rsmdp._labels import counted
from rsmdp.learning._confidence import robust_model
from rsmdp.learning._datasets import is_dataset, log_of_dataset
from rsmdp.learning._exploration import play
from rsmdp.learning._hidden_state import warn_of_hidden_state
from rsmdp.learning._log import Log, Transitions, checked_transitions
from rsmdp.learning._spaces import check_pairs
from rsmdp.model import (
    MAX_REWARD,
    MDP,
    ModelLike,
    Start,
    changed,
    names_of,
    numbered_ids,
    table_of,
    with_sink,
)
from rsmdp.solutions import Solution

#: A column of indices or of any other labels, or another library's object that holds a whole log.
Logged: TypeAlias = Any

MAX_STATES = 10**7
# Columns are taken to be in time order if at least this share of the transitions that could go on
# from the one before do so. The others follow a truncation.
_LEAST_LINKED = 0.7


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EstimatedModel:
    """A model estimated from a log, and what the log leaves unknown.

    Attributes:
        mdp: The estimate. An action that was never tried is unavailable in it.
        counts: (S, A). How often each action was tried in each state.
        untried: (K, 2). The states and actions that were never tried.
        unvisited: The states in which nothing was tried. Each has one action that terminates.
    """

    mdp: MDP
    counts: Ints
    untried: Ints
    unvisited: Ints

    def robust(
        self,
        *,
        confidence: float = 0.95,
        support: ArrayLike | ModelLike | None = None,
        reward_range: ArrayLike | None = None,
    ) -> MDP:
        """Return the estimate with intervals around its probabilities, set by the counts.

        With that ``confidence``, the policy of any solution of it earns at least the solution's
        ``lower`` in the true model, from each state. What was never seen may lead to any state, or
        end the process, at the least reward. Untried actions stay unavailable.

        It assumes that the log is of one Markov model with these states and this start, and that no
        reward is below the least one. The intervals narrow only if outcomes repeat, so round any
        continuous rewards down first.

        Args:
            confidence: The chance that all the intervals hold at once.
            support: What can happen: an (S, A, S) mask of successors, or a model that lists every
                possible outcome, whose probabilities are ignored.
            reward_range: The least and the greatest possible reward; by default, those of the log.
        """
        return robust_model(self.mdp, self.counts, confidence, support, reward_range)

    def __repr__(self) -> str:
        return (
            f"EstimatedModel({self.mdp!r} from {self.counts.sum():,} transitions, "
            f"untried pairs: {len(self.untried):,}, unvisited states: {len(self.unvisited):,})"
        )


def estimate_model(
    state: Logged,
    action: Logged = None,
    next_state: Logged = None,
    reward: ArrayLike | None = None,
    terminated: ArrayLike | None = None,
    *,
    n_states: int | None = None,
    n_actions: int | None = None,
    available: ArrayLike | None = None,
    initial: Start | None = None,
    unvisited_reward: float = 0.0,
    steps: int | None = None,
    seed: int | None = 0,
    progress: bool | None = None,
) -> EstimatedModel:
    """Estimate a model from logged transitions, or by playing an environment.

    It warns if a log in time order shows that the observation is not the whole state.

    Args:
        state: A column of indices, or of other labels, as in `MDP.from_outcomes`. Or, alone, an
            environment to explore: its observations become the labels, and its resets the start.
            Or, alone, a Minari dataset or a replay buffer of Stable-Baselines3, likewise.
        terminated: Whether the transition terminated. Truncation does not count.
        n_states: The number of states; by default, as many as the log mentions.
        n_actions: The number of actions, likewise.
        available: (S, A) booleans: the actions that exist. Only these are reported as untried.
        initial: The start. By default, the frequencies of the log's first state and of those
            that follow a termination, which is right only for a log in time order.
        unvisited_reward: What a state with no logged action pays as it terminates. A low value
            makes solvers avoid the unknown.
        steps: The number of steps to take in the environment.
        seed: Seeds the exploration and the environment's first reset.
        progress: Show progress; by default, only on a terminal and for long explorations.

    Returns:
        The model, with the counts behind it and what the log leaves unknown.

    Raises:
        ModelError: The columns differ in length or hold a bad entry, the log's actions are not
            discrete, or its observations look continuous.
        ValueError: An environment has no ``steps`` or has spaces that are not finite, or a log
            comes with ``steps``.

    Examples:
        >>> import rsmdp
        >>> log = {"state": [0, 0], "action": [0, 0], "next_state": [0, 0], "reward": [1, -3]}
        >>> estimate = rsmdp.learning.estimate_model(**log)
        >>> [(each.probability, each.reward) for each in estimate.mdp.outcomes(0, 0)]
        [(0.5, -3.0), (0.5, 1.0)]
    """
    fallback = check_number("unvisited_reward", unvisited_reward, -MAX_REWARD, MAX_REWARD, "[]")
    if hasattr(state, "step"):
        others = (action, next_state, reward, terminated, n_states, n_actions, available)
        if steps is None or any(each is not None for each in others):
            raise ValueError(
                "an environment goes with steps= and no log, as in "
                "estimate_model(env, steps=100_000)"
            )
        log = play(state, steps, seed, progress)
    elif steps is not None:
        raise ValueError("steps is for exploring an environment, but the first argument is not one")
    elif is_dataset(state):
        if any(each is not None for each in (action, next_state, reward, terminated)):
            raise ValueError(f"a {type(state).__name__} is a whole log, so pass no other column")
        log = log_of_dataset(state)
    else:
        log = _log_of_columns(state, action, next_state, reward, terminated)

    offered = _offered_actions(log, available, n_states, n_actions)
    estimate = _estimate(log, offered, initial, fallback)
    if log.opens is not None:
        warn_of_hidden_state(log.transitions, log.opens, names_of(estimate.mdp))
    return estimate


def _log_of_columns(
    state: Logged,
    action: Logged,
    next_state: Logged,
    reward: ArrayLike | None,
    terminated: ArrayLike | None,
) -> Log:
    *ids, states, actions = numbered_ids(state, action, next_state, None, None, "transition")
    transitions = checked_transitions(*ids, reward, terminated)
    opens = _openings(transitions)
    return Log(
        transitions=transitions,
        opens=opens,
        state_labels=None if states is None else list(states),
        action_labels=None if actions is None else list(actions),
    )


def _openings(transitions: Transitions) -> Bools | None:
    """Mark where episodes begin, if the columns are in time order.

    Columns that are sorted by state would pass for that, if states mostly stay as they are.
    """
    state = transitions.state
    goes_on = ~transitions.terminated[:-1]
    is_linked = goes_on & (state[1:] == transitions.next_state[:-1])
    is_sorted = (state[1:] >= state[:-1]).all()
    if is_sorted or is_linked.sum() <= _LEAST_LINKED * goes_on.sum():
        return None
    return np.append(True, ~is_linked)


def _offered_actions(
    log: Log, available: ArrayLike | None, n_states: int | None, n_actions: int | None
) -> Bools:
    """Return the (S, A) actions that exist, after checking that the log keeps to them."""
    offered = log.available if available is None else real_array("available", available) != 0
    if offered is not None and offered.ndim == 2:
        n_states = offered.shape[0] if n_states is None else n_states
        n_actions = offered.shape[1] if n_actions is None else n_actions

    state, action, next_state, _, _ = log.transitions
    shape = (
        _size("n_states", n_states, MAX_STATES, state=state, next_state=next_state),
        _size("n_actions", n_actions, MAX_ACTIONS, action=action),
    )
    check_pairs(*shape, "to count")
    if offered is None:
        return np.ones(shape, bool)
    _check_available(offered, shape, state.astype(np.int64), action.astype(np.int64))
    return offered


def _estimate(log: Log, offered: Bools, initial: Start | None, fallback: float) -> EstimatedModel:
    """Count the outcomes. A state with no logged action pays ``fallback`` and terminates."""
    n_states, n_actions = offered.shape
    states, actions, successors = (column.astype(np.int64) for column in log.transitions[:3])
    rewards = log.transitions.reward
    terminated = log.transitions.terminated

    pairs = states * n_actions + actions
    counts = np.bincount(pairs, minlength=offered.size).reshape(offered.shape)
    kinds, frequency = _distinct(pairs * n_states + successors, rewards, terminated)
    never_left = np.flatnonzero(~counts.any(axis=1))
    unvisited = np.setdiff1d(never_left, log.terminal).astype(np.int64)
    if initial is None:
        starts = states[np.append(True, terminated[:-1])] if log.starts is None else log.starts
        initial = np.bincount(starts, minlength=n_states) / len(starts)

    mdp = MDP.from_outcomes(
        np.append(states[kinds], unvisited),
        np.append(actions[kinds], offered[unvisited].argmax(axis=1)),
        np.append(successors[kinds], unvisited),
        np.append(frequency / counts.flat[pairs[kinds]], np.ones(len(unvisited))),
        np.append(rewards[kinds], np.full(len(unvisited), fallback)),
        np.append(terminated[kinds], np.ones(len(unvisited), bool)),
        initial,
        state_labels=log.state_labels,
        action_labels=log.action_labels or range(n_actions),
        state_variables=log.state_variables,
    )
    if len(unvisited):
        mdp = changed(mdp, cautions=(partial(_profit_from_unvisited, unvisited),))
    untried = np.argwhere(offered & (counts == 0))
    untried = untried[~np.isin(untried[:, 0], log.terminal)]
    return EstimatedModel(mdp=mdp, counts=counts, untried=untried, unvisited=unvisited)


def _profit_from_unvisited(unvisited: Ints, mdp: MDP, solution: Solution) -> str | None:
    """Notice a policy that leads to a state with no data, whose made-up end beats going on."""
    from scipy.sparse.csgraph import dijkstra

    table = with_sink(table_of(mdp))
    rules = internals(solution).as_policy().rules
    states = np.broadcast_to(np.arange(mdp.n_states), rules.shape)
    taken = np.zeros(table.n_rows, bool)
    taken[table.find_rows(states, rules)] = True

    edges = Graph(table).adjacency(taken)
    reachable = dijkstra(edges, indices=np.flatnonzero(mdp.initial), min_only=True) < np.inf
    source = owners(edges.indptr)
    target = edges.indices
    entering = reachable[source] & np.isin(target, unvisited)

    paid = table.rewards()[table.outcome_ptr[unvisited[0]]]
    by_state = internals(solution).by_state()
    value_before = solution.upper if by_state is None else by_state.upper[source[entering]]
    gains = np.broadcast_to(value_before < paid, entering.sum())
    profitable = np.unique(target[entering][gains])
    if not len(profitable):
        return None
    return (
        f"the policy profits from {counted(len(profitable), 'state')} that the log never left, "
        f"such as {names_of(mdp).state(profitable[0])}: the estimate ends the process there and "
        f"pays {paid:g}, which is better than going on. Pass a lower unvisited_reward to "
        "estimate_model"
    )


def _size(name: str, given: int | None, limit: int, **columns: np.ndarray) -> int:
    """Check the ids in ``columns``, and return how many there are."""
    if given is not None:
        limit = check_count(name, given, 1, limit)
    for column, ids in columns.items():
        valid = (ids >= 0) & (ids < limit) & (ids == np.floor(ids))
        if not valid.all():
            first = int(np.argmin(valid))
            raise ModelError(
                f"transition {first}: {column} is {ids[first]}; expected a whole number from 0 to "
                f"{limit - 1:,}. The columns are state, action, next_state, reward, terminated"
            )
    return max(int(ids.max()) for ids in columns.values()) + 1 if given is None else limit


def _check_available(offered: Bools, shape: tuple[int, int], states: Ints, actions: Ints) -> None:
    if offered.shape != shape:
        raise ModelError(f"available has shape {offered.shape}; expected {shape}")
    allowed = offered[states, actions]
    if not allowed.all():
        first = int(np.argmin(allowed))
        raise ModelError(
            f"transition {first}: action {actions[first]} is not available in state "
            f"{states[first]}. Log info['action_taken'], the action that was carried out"
        )


def _distinct(*columns: np.ndarray) -> tuple[Ints, Ints]:
    """Return one transition of each kind, and how many there are of it."""
    order = np.lexsort(columns)
    opens = np.ones(len(order) + 1, bool)
    opens[1:-1] = np.any([column[order[1:]] != column[order[:-1]] for column in columns], axis=0)
    bounds = np.flatnonzero(opens)
    return order[bounds[:-1]], np.diff(bounds)
