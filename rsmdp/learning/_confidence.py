"""Intervals that hold the true probabilities of a log, all at once, with a given confidence.

Each pair of a state and an action gets an equal share of the risk of error, δ, for each of two
bounds. Both hold at all counts n together, so any policy may write the log and end it.

An outcome of probability p that was seen c times is given the share δ·p, which sums to δ over any
set of outcomes, known or not. By Ville's inequality, ``(n + 1) · Binomial(c; n, p) > δ·p``
(Robbins, *Statistical methods related to the law of the iterated logarithm*, 1970).

If only k outcomes were seen, k transitions account for all the others. The chance of that, when
more than ε is missing, is at most ``C(n, k) (1 − ε)^(n − k)`` (Littlestone and Warmuth, 1986).
"""

from typing import NamedTuple, NoReturn, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, xlog1py, xlogy

from rsmdp._core import Bools, Floats, Ints, ModelError, check_number, real_array
from rsmdp._labels import Labels, same_labels
from rsmdp.model import MDP, ModelLike, as_mdp, changed, from_set_columns, names_of

#: The most outcomes that are added for what was never seen.
MAX_UNSEEN = 2 * 10**7
_BISECTIONS = 60


class _Outcomes(NamedTuple):
    """Some outcomes, without their probabilities."""

    state: Ints
    action: Ints
    next_state: Ints
    reward: Floats
    terminated: Bools


def robust_model(
    mdp: MDP,
    counts: Ints,
    confidence: float,
    support: ArrayLike | ModelLike | None,
    reward_range: ArrayLike | None,
) -> MDP:
    """See `EstimatedModel.robust`."""
    error = (1 - check_number("confidence", confidence, 0, 1, "()")) / (2 * counts.size)
    seen, times = _seen_outcomes(mdp, counts)
    least_reward = _least_reward(seen.reward, reward_range)
    rows = mdp.available.copy()
    rows[mdp.terminal_states] = False

    if support is None or isinstance(support, np.ndarray | list | tuple):
        unseen = _any_successor(mdp, rows, seen, support, least_reward)
        kinds = np.bincount(seen.state * mdp.n_actions + seen.action, minlength=counts.size)
        missing = _missing_mass(counts, kinds.reshape(counts.shape), error)
        unseen_upper = missing[unseen.state, unseen.action]
    else:
        unseen = _rest_of(as_mdp(cast(ModelLike, support)), mdp, rows, seen)
        tries = counts[unseen.state, unseen.action]
        _, unseen_upper = _interval(np.zeros(len(tries)), tries, error)
    lower, upper = _interval(times, counts[seen.state, seen.action], error)

    outcomes = _Outcomes._make(map(np.append, seen, unseen))
    zeros = np.zeros(len(unseen_upper))
    never_tried = counts[outcomes.state, outcomes.action] == 0
    robust = from_set_columns(
        MDP.from_outcomes,
        {"lower": np.append(lower, zeros), "upper": np.append(upper, unseen_upper)},
        **outcomes._asdict(),
        probability=np.append(times, zeros) + never_tried,
        normalize=True,
        initial=mdp.initial,
        state_labels=mdp.state_labels,
        action_labels=mdp.action_labels,
    )
    return changed(robust, names=names_of(mdp))


def _seen_outcomes(mdp: MDP, counts: Ints) -> tuple[_Outcomes, Floats]:
    """Return the outcomes that are in the log, and how often each is."""
    state, action, next_state, share, reward, terminated = mdp.to_outcomes()
    times = np.rint(share * counts[state, action])
    logged = times > 0
    columns = (state, action, next_state, reward, terminated)
    return _Outcomes._make(column[logged] for column in columns), times[logged]


def _log_choose(n: Ints, k: Ints | Floats) -> Floats:
    return gammaln(n + 1.0) - gammaln(k + 1.0) - gammaln(n - k + 1.0)


def _interval(times: Floats, n: Ints, error: float) -> tuple[Floats, Floats]:
    """Bisect from the frequency outward, and keep the outer ends."""
    level = np.log(error / (n + 1.0)) - _log_choose(n, times)
    inner = np.tile(times / n.clip(min=1), (2, 1))
    outer = np.repeat([[0.0], [1.0]], len(n), axis=1)
    for _ in range(_BISECTIONS):
        middle = (inner + outer) / 2
        holds = xlogy(times - 1, middle) + xlog1py(n - times, -middle) >= level
        inner = np.where(holds, middle, inner)
        outer = np.where(holds, outer, middle)
    return outer[0], outer[1]


def _missing_mass(n: Ints, kinds: Ints, error: float) -> Floats:
    shares = (n * (n + 1.0) * kinds * (kinds + 1.0)).clip(min=1)
    rate = (_log_choose(n, kinds) + np.log(shares / error)) / (n - kinds).clip(min=1)
    return np.where(n > kinds, -np.expm1(-rate), 1.0)


def _least_reward(rewards: Floats, given: ArrayLike | None) -> float:
    if given is None:
        return float(rewards.min())
    ends = real_array("reward_range", given)
    if ends.shape != (2,) or not np.isfinite(ends[0]):
        raise ModelError(
            f"reward_range must be (least, greatest), with a finite least, not {given!r:.60}"
        )
    if not ends[0] <= rewards.min() <= rewards.max() <= ends[1]:
        raise ModelError(
            f"the log has rewards from {rewards.min():g} to {rewards.max():g}, outside reward_range"
        )
    return float(ends[0])


def _any_successor(
    mdp: MDP, rows: Bools, seen: _Outcomes, support: ArrayLike | None, least_reward: float
) -> _Outcomes:
    """List, for each row, every possible successor and the end, at the least reward."""
    possible = _possible_successors(mdp, rows, support)
    allowed = possible[seen.state, seen.action, seen.next_state]
    if not allowed.all():
        _refuse(mdp, seen, int(allowed.argmin()))

    state, action, next_state = np.nonzero(possible & rows[:, :, None] & rows.any(axis=1))
    last_state, last_action = np.nonzero(rows)
    count = len(state) + len(last_state)
    return _Outcomes(
        state=np.append(state, last_state),
        action=np.append(action, last_action),
        next_state=np.append(next_state, last_state),
        reward=np.full(count, least_reward),
        terminated=np.arange(count) >= len(state),
    )


def _possible_successors(mdp: MDP, rows: Bools, support: ArrayLike | None) -> Bools:
    """Return the (S, A, S) mask of what ``support`` allows."""
    shape = (*rows.shape, mdp.n_states)
    if support is None:
        count = int(rows.sum()) * mdp.n_states
        if count > MAX_UNSEEN:
            raise ModelError(
                f"any state might follow any other, which takes {count:,} outcomes; the limit is "
                f"{MAX_UNSEEN:,}. Say what is possible with support="
            )
        return np.broadcast_to(True, shape)

    possible = real_array("support", support) != 0
    if possible.shape != shape:
        raise ModelError(
            f"support has shape {possible.shape}; expected (S, A, S) = {shape}, or a model"
        )
    return possible


def _rest_of(support: MDP, mdp: MDP, rows: Bools, seen: _Outcomes) -> _Outcomes:
    """List the outcomes of ``support`` that were not seen, in the terms of ``mdp``."""
    _check_labels(mdp.state_labels, support.state_labels)
    _check_labels(mdp.action_labels, support.action_labels)
    known = support.to_outcomes()
    # In a state that the log never left, the estimate's one action may not be one of the support's.
    elsewhere = np.any(rows, axis=1) & ~np.any(rows & support.available, axis=1)
    kept = rows[known.state, known.action] | elsewhere[known.state]
    columns = (known.state, known.action, known.next_state, known.reward, known.terminated)
    both = np.vstack([np.column_stack(seen), np.column_stack(columns)[kept]])

    outcomes, place = np.unique(both + 0.0, axis=0, return_inverse=True)
    logged, possible = np.split(place.ravel(), [len(seen.state)])
    allowed = np.isin(logged, possible)
    if not allowed.all():
        _refuse(mdp, seen, int(allowed.argmin()))
    rest = np.delete(outcomes, logged, axis=0).T
    state, action, next_state = rest[:3].astype(np.int64)
    return _Outcomes(state, action, next_state, reward=rest[3], terminated=rest[4] != 0)


def _check_labels(ours: Labels, theirs: Labels) -> None:
    are_indices = ours == range(len(theirs))
    if not (are_indices or same_labels(ours, theirs)):
        raise ModelError(
            "support has other states or actions than the estimate; give estimate_model "
            "indices into them, with n_states and n_actions"
        )


def _refuse(mdp: MDP, seen: _Outcomes, outcome: int) -> NoReturn:
    names = names_of(mdp)
    pair = names.pair(int(seen.state[outcome]), int(seen.action[outcome]))
    raise ModelError(
        f"{pair}: the log goes to {names.state(int(seen.next_state[outcome]))} with reward "
        f"{seen.reward[outcome]:g}, which support rules out"
    )
