"""Tables without termination: what follows the end is a sink, or a restart."""

from dataclasses import replace

import numpy as np

from rsmdp._core import Floats, Ints, ModelError, SharedTable, Table, owners, pointers

# The most outcomes that spelling out the restarts may add: each takes some 30 bytes.
_MOST_RESTART_OUTCOMES = 10**8


def with_sink(table: Table) -> Table:
    """Send terminating outcomes to a new last state, which stays put and pays nothing."""
    if not table.terminates:
        return table
    return _with_last_state(table, np.array([table.n_states]), np.ones(1))


def restarting(table: Table, initial: Floats, *, shared: bool) -> tuple[Table, int]:
    """Send terminating outcomes to the start. Also return the restart state, or -1.

    If ``shared``, all restarts pass through a new last state, which takes no time. Otherwise each
    is spelled out in its own row.
    """
    if not table.terminates:
        return table, -1
    starts = np.flatnonzero(initial)
    if len(starts) > 1 and shared:
        return _with_last_state(table, starts, initial[starts]), table.n_states
    if len(starts) > 1 and table.ambiguity:
        raise ModelError(
            "in the long run this model starts again after it terminates. With ambiguity and this "
            "measure it must restart from one state: choose one with MDP.with_initial"
        )
    return _with_restarts_spelled_out(table, starts, initial[starts]), -1


def _with_restarts_spelled_out(table: Table, starts: Ints, chances: Floats) -> Table:
    """Split each terminating outcome into one for each start."""
    if isinstance(table, SharedTable):
        return table.with_lotteries(_with_restarts_spelled_out(table.lotteries, starts, chances))

    if len(starts) == 1:
        successor = np.where(table.terminated, np.int32(starts[0]), table.successor)
        return replace(table, successor=successor, terminated=np.empty(0, bool))

    ptr = pointers(np.where(table.terminated, len(starts), 1))
    if ptr[-1] - table.n_outcomes > _MOST_RESTART_OUTCOMES:
        raise ModelError(
            f"restarting from {len(starts):,} possible states under this measure needs "
            f"{ptr[-1]:,} outcomes, beyond the limit of {_MOST_RESTART_OUTCOMES:,} added ones. "
            "Start from fewer states with MDP.with_initial"
        )

    original = owners(ptr)
    is_restart = table.terminated[original]
    n_terminating = int(table.terminated.sum())
    successor = table.successor[original]
    successor[is_restart] = np.tile(starts, n_terminating)
    probability = table.probability[original]
    probability[is_restart] *= np.tile(chances, n_terminating)
    return replace(
        table,
        row_ptr=ptr[table.row_ptr],
        successor=successor,
        # A product that underflows must not make a possible outcome impossible.
        probability=np.maximum(probability, np.finfo(float).smallest_subnormal),
        outcome_reward=table.outcome_reward[original] if table.outcome_reward.size else np.empty(0),
        terminated=np.empty(0, bool),
    )


def _with_last_state(table: Table, successors: Ints, probabilities: Floats) -> Table:
    """Send terminating outcomes to a new state, which pays nothing and leads to ``successors``."""
    lotteries = _with_last_row(table.lotteries, table.n_states, successors, probabilities)
    if not isinstance(table, SharedTable):
        return lotteries
    return SharedTable.of(
        state_ptr=np.append(table.state_ptr, table.n_rows + 1),
        row_action=np.pad(table.row_action, (0, 1)),
        sure_reward=np.pad(table.sure_reward, (0, 1)),
        row_lottery=np.append(table.row_lottery, np.int32(lotteries.n_rows - 1)),
        lotteries=lotteries,
    )


def _with_last_row(table: Table, end: int, successors: Ints, probabilities: Floats) -> Table:
    """Send terminating outcomes to the state ``end``, and append a state with one row."""
    redirected = np.where(table.terminated, np.int32(end), table.successor)
    outcome_reward = table.outcome_reward
    if outcome_reward.size:
        outcome_reward = np.append(outcome_reward, np.zeros(len(successors)))
    sets = table.ambiguity
    return Table(
        state_ptr=np.append(table.state_ptr, table.n_rows + 1),
        row_action=np.append(table.row_action, 0),
        row_ptr=np.append(table.row_ptr, table.n_outcomes + len(successors)),
        successor=np.append(redirected, successors.astype(np.int32)),
        probability=np.append(table.probability, probabilities),
        row_reward=np.append(table.row_reward, 0.0),
        outcome_reward=outcome_reward,
        ambiguity=None if sets is None else sets.with_certain_row(probabilities),
    )
