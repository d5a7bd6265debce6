"""Intervals that hold the true probabilities of a log, all at once, with a given confidence.

Each pair of a state and an action gets an equal share of the risk of error, δ, for each of two
bounds. Both hold at all counts n together, so any policy may write the log and end it.

An outcome of probability p that was seen c times is given the share δ·p, which sums to δ over any
set of outcomes, known or not. By Ville's inequality, ``(n + 1) · Binomial(c; n, p) > δ·p``
(Robbins, *Statistical methods related to the law of the iterated logarithm*, 1970).

If only k outcomes were seen, k transitions account for all the others. The chance of that, when
more than ε is missing, is at most ``C(n, k) (1 − ε)^(n − k)`` (Littlestone and Warmuth, 1986).
"""

from typing import Any

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from rsmdp._core import Bools, Floats, Ints, ModelError, check_number, real_array
from rsmdp._labels import same_labels
from rsmdp.model import MDP, as_mdp, from_set_columns

#: The most outcomes that are added for what was never seen.
MAX_UNSEEN = 2 * 10**7
_BISECTIONS = 60


def robust_model(mdp: MDP, counts: Ints, confidence: float, support: Any, reward_range: Any) -> MDP:
    """See `EstimatedModel.robust`."""
    error = (1 - check_number("confidence", confidence, 0, 1, "()")) / (2 * counts.size)
    state, action, after, share, reward, ends = mdp.to_outcomes()
    times = np.rint(share * counts[state, action])
    seen: list[Any] = [each[times > 0] for each in (state, action, after, reward, ends, times)]
    rows = mdp.available & ~np.isin(np.arange(mdp.n_states), mdp.terminal_states)[:, None]
    if support is None or isinstance(support, np.ndarray | list | tuple):
        kinds = np.bincount(seen[0] * mdp.n_actions + seen[1], minlength=counts.size)
        unseen = _any_successor(mdp, rows, seen, support, _least_reward(seen[3], reward_range))
        most = _missing_mass(counts, kinds.reshape(counts.shape), error)[unseen[0], unseen[1]]
    else:
        _least_reward(seen[3], reward_range)
        unseen = _rest_of(as_mdp(support), mdp, rows, seen)
        most = _interval(0.0 * unseen[0], counts[unseen[0], unseen[1]], error)[1]
    lower, upper = _interval(seen[5], counts[seen[0], seen[1]], error)
    state, action, after, reward, ends = (
        np.append(a, b) for a, b in zip(seen, unseen, strict=False)
    )
    own = np.append(seen[5], 0 * most) + (counts[state, action] == 0)
    arguments: dict[str, Any] = {
        "state": state,
        "action": action,
        "next_state": after,
        "reward": reward,
        "terminated": ends,
    }
    arguments |= {
        "initial": mdp.initial,
        "state_labels": mdp.state_labels,
        "action_labels": mdp.action_labels,
    }
    sets = {"lower": np.append(lower, 0 * most), "upper": np.append(upper, most)}
    robust = from_set_columns(MDP.from_outcomes, sets, probability=own, normalize=True, **arguments)
    return robust._changed(_names=mdp._names)


def _log_choose(n: Any, k: Any) -> Floats:
    return gammaln(n + 1.0) - gammaln(k + 1.0) - gammaln(n - k + 1.0)


def _interval(times: Floats, n: Ints, error: float) -> tuple[Floats, Floats]:
    """Bisect from the frequency outward, and keep the outer ends."""
    level = np.log(error / (n + 1.0)) - _log_choose(n, times)
    inner, outer = np.tile(times / n.clip(min=1), (2, 1)), np.repeat([[0.0], [1.0]], len(n), axis=1)
    for _ in range(_BISECTIONS):
        middle = (inner + outer) / 2
        holds = xlogy(times - 1, middle) + xlog1py(n - times, -middle) >= level
        inner, outer = np.where(holds, middle, inner), np.where(holds, outer, middle)
    return outer[0], outer[1]


def _missing_mass(n: Ints, kinds: Ints, error: float) -> Floats:
    shares = (n * (n + 1.0) * kinds * (kinds + 1.0)).clip(min=1)
    rate = (_log_choose(n, kinds) + np.log(shares / error)) / (n - kinds).clip(min=1)
    return np.where(n > kinds, -np.expm1(-rate), 1.0)


def _least_reward(rewards: Floats, given: Any) -> float:
    if given is None:
        return float(rewards.min())
    if (ends := real_array("reward_range", given)).shape != (2,) or not np.isfinite(ends[0]):
        raise ModelError(
            f"reward_range must be (least, greatest), with a finite least, not {given!r:.60}"
        )
    if not ends[0] <= rewards.min() <= rewards.max() <= ends[1]:
        raise ModelError(
            f"the log has rewards from {rewards.min():g} to {rewards.max():g}, outside reward_range"
        )
    return float(ends[0])


def _any_successor(mdp: MDP, rows: Bools, seen: list[Any], support: Any, least: float) -> list[Any]:
    """List, for each row, every possible successor and the end, at the least reward."""
    shape = (*rows.shape, mdp.n_states)
    if support is None and (count := int(rows.sum()) * mdp.n_states) > MAX_UNSEEN:
        raise ModelError(
            f"any state might follow any other, which takes {count:,} outcomes; the limit is "
            f"{MAX_UNSEEN:,}. Say what is possible with support="
        )
    possible = (
        np.broadcast_to(True, shape) if support is None else real_array("support", support) != 0
    )
    if possible.shape != shape:
        raise ModelError(
            f"support has shape {possible.shape}; expected (S, A, S) = {shape}, or a model"
        )
    if not (allowed := possible[tuple(seen[:3])]).all():
        _refuse(mdp, seen, int(allowed.argmin()))
    ending = np.nonzero(rows)
    going = np.nonzero(possible & rows[:, :, None] & rows.any(axis=1))
    ids = [np.append(a, b) for a, b in zip(going, (*ending, ending[0]), strict=True)]
    return [*ids, np.full(len(ids[0]), least), np.arange(len(ids[0])) >= len(going[0])]


def _rest_of(support: MDP, mdp: MDP, rows: Bools, seen: list[Any]) -> list[Any]:
    """List the outcomes of ``support`` that were not seen, in the terms of ``mdp``."""
    known = support.to_outcomes()
    for ours, theirs in (
        (mdp.state_labels, support.state_labels),
        (mdp.action_labels, support.action_labels),
    ):
        if len(ours) != len(theirs) or not (same_labels(ours, theirs) or ours == range(len(ours))):
            raise ModelError(
                "support has other states or actions than the estimate; give estimate_model "
                "indices into them, with n_states and n_actions"
            )
    # In a state that the log never left, the estimate's one action may not be one of the support's.
    elsewhere = np.any(rows, axis=1) & ~np.any(rows & support.available, axis=1)
    kept = rows[known.state, known.action] | elsewhere[known.state]
    listed = np.column_stack([*known[:3], known.reward, known.terminated])[kept]
    both = np.vstack([np.column_stack(seen[:5]), listed])
    outcomes, place = np.unique(both + 0.0, axis=0, return_inverse=True)
    logged, possible = np.split(place.ravel(), [len(seen[0])])
    if not (allowed := np.isin(logged, possible)).all():
        _refuse(mdp, seen, int(allowed.argmin()))
    rest = np.delete(outcomes, logged, axis=0).T
    return [*rest[:3].astype(np.int64), rest[3], rest[4] != 0]


def _refuse(mdp: MDP, seen: list[Any], k: int) -> None:
    raise ModelError(
        f"{mdp._names.pair(int(seen[0][k]), int(seen[1][k]))}: the log goes to "
        f"{mdp._names.state(int(seen[2][k]))} with reward {seen[3][k]:g}, which support rules out"
    )
