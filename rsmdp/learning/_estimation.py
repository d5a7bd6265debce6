"""The maximum-likelihood model of logged transitions: each outcome at its observed frequency.

Outcomes that differ only in their reward stay apart, because averaging them would hide risk.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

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
    owners,
    real_array,
)
from rsmdp._labels import counted
from rsmdp.learning._confidence import robust_model
from rsmdp.learning._exploration import play
from rsmdp.learning._spaces import check_pairs, observation_variables
from rsmdp.model import MAX_REWARD, MDP, bad_reward, first_bad_reward, numbered_ids, with_sink
from rsmdp.solutions import Solution

MAX_STATES = 10**7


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
        self, *, confidence: float = 0.95, support: Any = None, reward_range: Any = None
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
    state: Any,
    action: Any = None,
    next_state: Any = None,
    reward: ArrayLike | None = None,
    terminated: ArrayLike | None = None,
    *,
    n_states: int | None = None,
    n_actions: int | None = None,
    available: ArrayLike | None = None,
    initial: Any = None,
    unvisited_reward: float = 0.0,
    steps: int | None = None,
    seed: int | None = 0,
    progress: bool | None = None,
) -> EstimatedModel:
    """Estimate a model from columns with one entry for each logged transition, or by playing.

    Args:
        state: A column of indices, or of other labels, as in `MDP.from_outcomes`. Or, alone, an
            environment to explore: its observations become the labels, and its resets the start.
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
    """
    fallback = check_number("unvisited_reward", unvisited_reward, -MAX_REWARD, MAX_REWARD, "[]")
    if not hasattr(state, "step"):
        if steps is not None:
            raise ValueError(
                "steps is for exploring an environment, but the first argument is not one"
            )
        *ids, states, actions = numbered_ids(state, action, next_state, None, None, "transition")
        columns = _columns(*ids, reward, terminated)
        sizes = n_states, n_actions
        return _from_log(
            columns, sizes, available, initial, fallback, state_labels=states, action_labels=actions
        )
    if steps is None or any(
        each is not None
        for each in (action, next_state, reward, terminated, n_states, n_actions, available)
    ):
        raise ValueError(
            "an environment goes with steps= and no log, as in estimate_model(env, steps=100_000)"
        )
    log = play(state, steps, seed, progress)
    if initial is None:
        initial = np.bincount(log.starts, minlength=len(log.available)) / len(log.starts)
    _, _, successor, _, ended = columns = _columns(*log.columns)
    live = np.concatenate([successor[~ended], columns[0], log.starts])
    return _from_log(
        columns,
        (None, None),
        log.available,
        initial,
        fallback,
        np.setdiff1d(successor, live),
        state_labels=log.state_labels,
        action_labels=log.action_labels,
        state_variables=observation_variables(state),
    )


def _from_log(
    columns: list[np.ndarray],
    sizes: tuple[Any, Any],
    available: Any,
    initial: Any,
    fallback: float,
    terminal: Any = (),
    **names: Any,
) -> EstimatedModel:
    """``terminal`` lists the states that are known to end the process."""
    (*ids, rewards, ended), (n_states, n_actions) = columns, sizes
    offered = None if available is None else real_array("available", available) != 0
    if offered is not None and offered.ndim == 2:
        n_states = offered.shape[0] if n_states is None else n_states
        n_actions = offered.shape[1] if n_actions is None else n_actions
    shape = (
        _size("n_states", n_states, MAX_STATES, state=ids[0], next_state=ids[2]),
        _size("n_actions", n_actions, MAX_ACTIONS, action=ids[1]),
    )
    check_pairs(*shape, "to count")
    states, actions, successors = (column.astype(np.int64) for column in ids)
    offered = np.ones(shape, bool) if offered is None else offered
    _check_available(offered, shape, states, actions)

    pairs = states * shape[1] + actions
    counts = np.bincount(pairs, minlength=offered.size).reshape(shape)
    kinds, frequency = _distinct(pairs * shape[0] + successors, rewards, ended)
    unvisited = np.setdiff1d(np.flatnonzero(~counts.any(axis=1)), terminal).astype(np.int64)
    if initial is None:
        starts = states[np.append(True, ended[:-1])]
        initial = np.bincount(starts, minlength=shape[0]) / len(starts)
    names["action_labels"] = names["action_labels"] or range(shape[1])
    mdp = MDP.from_outcomes(
        np.append(states[kinds], unvisited),
        np.append(actions[kinds], offered[unvisited].argmax(axis=1)),
        np.append(successors[kinds], unvisited),
        np.append(frequency / counts.flat[pairs[kinds]], np.ones(len(unvisited))),
        np.append(rewards[kinds], np.full(len(unvisited), fallback)),
        np.append(ended[kinds], np.ones(len(unvisited), bool)),
        initial,
        **names,
    )
    if len(unvisited):
        mdp = mdp._with_table(mdp._table, partial(_profit_from_unvisited, unvisited))
    untried = np.argwhere(offered & (counts == 0))
    untried = untried[~np.isin(untried[:, 0], terminal)]
    return EstimatedModel(mdp=mdp, counts=counts, untried=untried, unvisited=unvisited)


def _profit_from_unvisited(unvisited: Ints, mdp: MDP, solution: Solution) -> str | None:
    """Notice a policy that leads to a state with no data, whose made-up end beats going on."""
    from scipy.sparse.csgraph import dijkstra

    table, policy = with_sink(mdp._table), solution._as_policy()
    taken, states = np.zeros(table.n_rows, bool), np.arange(mdp.n_states)
    taken[table.find_rows(np.broadcast_to(states, policy.rules.shape), policy.rules)] = True
    edges = Graph(table).adjacency(taken)
    reachable = dijkstra(edges, indices=np.flatnonzero(mdp.initial), min_only=True) < np.inf
    source, target = owners(edges.indptr), edges.indices
    entering = reachable[source] & np.isin(target, unvisited)
    found, paid = solution._by_state(), table.rewards()[table.outcome_ptr[unvisited[0]]]
    before = solution.upper if found is None else found.upper[source[entering]]
    if not len(
        profitable := np.unique(target[entering][np.broadcast_to(before < paid, entering.sum())])
    ):
        return None
    return (
        f"the policy profits from {counted(len(profitable), 'state')} that the log never left, "
        f"such as {mdp._names.state(profitable[0])}: the estimate ends the process there and pays "
        f"{paid:g}, "
        "which is better than going on. Pass a lower unvisited_reward to estimate_model"
    )


def _columns(*given: Any) -> list[np.ndarray]:
    names = ("state", "action", "next_state", "reward", "terminated")
    columns = {n: real_array(n, c) for n, c in zip(names, given, strict=True) if c is not None}
    shapes = {column.shape for column in columns.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
        found = ", ".join(f"{name} has shape {column.shape}" for name, column in columns.items())
        raise ModelError(f"each column needs one entry a transition, and at least one, but {found}")
    flags = columns.setdefault("terminated", np.zeros(shape, bool))
    if len(columns) < len(names):
        raise ModelError(f"{min(set(names) - set(columns))} is None; expected a column of the log")
    if not (valid := (flags == 0) | (flags == 1)).all():
        first = int(np.argmin(valid))
        raise ModelError(
            f"transition {first}: terminated is {flags[first]}; expected True or False"
        )
    if (bad := first_bad_reward(columns["reward"])) is not None:
        raise ModelError(f"transition {bad}: {bad_reward(columns['reward'][bad])}")
    return [*(columns[name] for name in names[:4]), flags.astype(bool)]


def _size(name: str, given: int | None, limit: int, **columns: np.ndarray) -> int:
    """Check the ids in ``columns``, and return how many there are."""
    if given is not None:
        limit = check_count(name, given, 1, limit)
    for column, ids in columns.items():
        if not (valid := (ids >= 0) & (ids < limit) & (ids == np.floor(ids))).all():
            first = int(np.argmin(valid))
            raise ModelError(
                f"transition {first}: {column} is {ids[first]}; expected a whole number from 0 to "
                f"{limit - 1:,}. The columns are state, action, next_state, reward, terminated"
            )
    return max(int(ids.max()) for ids in columns.values()) + 1 if given is None else limit


def _check_available(offered: Bools, shape: tuple[int, int], states: Ints, actions: Ints) -> None:
    if offered.shape != shape:
        raise ModelError(f"available has shape {offered.shape}; expected {shape}")
    if not (allowed := offered[states, actions]).all():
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
