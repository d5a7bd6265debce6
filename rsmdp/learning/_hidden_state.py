"""Notice that a log is not of a Markov model: its outcomes depend on what came before the state.

One test counts the orders in which rewards could follow the time by chance. Each of the others
compares two predictions of the outcomes of a state and an action. One learns them apart for each
*context*, such as an early or a late step, from a Dirichlet prior. The other ignores the context,
and is given the best frequencies in hindsight. If the context tells nothing, the ratio of their
likelihoods has a mean of at most about 1, whatever policy wrote the log (this is the likelihood
ratio of universal inference). So a large ratio is all but never a false alarm.
"""

from typing import NamedTuple

import numpy as np

from rsmdp._core import Bools, Floats, Ints, warn
from rsmdp._labels import Names
from rsmdp.learning._log import Transitions

# The likelihood ratio that counts as proof, after a correction for the number of tests.
_ODDS = 1e5
# Jeffreys' prior for each outcome.
_PRIOR = 0.5
# The tests read this many transitions, which keeps them to about a second.
_MOST_TRANSITIONS = 200_000
# Rewards that differ by less than this, relatively, differ only by rounding.
_ROUNDING = 1e-6
_TIME = "the number of steps since the episode began"


class _Finding(NamedTuple):
    """What depends on what, and a transition in which it does."""

    subject: str
    cause: str
    example: int


def warn_of_hidden_state(transitions: Transitions, opens: Bools, names: Names) -> None:
    """Warn if what came before a state tells what follows it. The log is in time order."""
    finding = _find_dependence(transitions, opens)
    if finding is None:
        return
    state = int(transitions.state[finding.example])
    action = int(transitions.action[finding.example])
    warn(
        f"the observation is not the whole state: in the log, the {finding.subject} depends on "
        f"{finding.cause}, as in {_shortened(names.pair(state, action))}. The estimate averages "
        "over what is hidden, so its values and policies may be far off. Add that to the "
        "observation, or build the model with MDP.from_function"
    )


def _find_dependence(transitions: Transitions, opens: Bools) -> _Finding | None:
    first = Transitions._make(column[:_MOST_TRANSITIONS] for column in transitions)
    state, action, next_state, reward, terminated = first
    opens = opens[:_MOST_TRANSITIONS]
    pair = _codes(state, action)
    landing = _codes(np.where(terminated, -1, next_state))
    move = _codes(pair, landing)
    pays_more = _is_above_mean(reward, move)
    row = np.arange(len(pair))
    time = row - np.maximum.accumulate(np.where(opens, row, 0))

    trend = _group_with_trend(move, time, reward)
    if trend is not None:
        return _Finding("reward", _TIME, int(np.argmax(move == trend)))

    questions = {"reward": (move, pays_more), "next state": (pair, landing)}
    for subject, (group, outcome) in questions.items():
        contexts = {
            _TIME: _is_above_mean(time, group),
            "the step before": np.where(opens, -1, np.roll(pair, 1)),
            "the reward before": np.where(opens, -1, np.roll(pays_more, 1)),
        }
        for cause, context in contexts.items():
            found = _implausible_group(group, context, outcome)
            if found is not None:
                return _Finding(subject, cause, int(np.argmax(group == found)))
    return None


def _group_with_trend(group: Ints, time: Ints, reward: Floats) -> int | None:
    """Return a group whose rewards only rise, or only fall, with time, if chance cannot do that.

    This needs a dozen visits, where the likelihoods need some thirty.
    """
    from scipy.special import gammaln

    # The number of orders of a group's rewards, for each one in which they rise.
    reward_group, reward_count = _cells(group, np.unique(reward, return_inverse=True)[1])
    time_group, time_count = _cells(group, time)
    log_odds = gammaln(np.bincount(group) + 1) - np.bincount(
        reward_group, gammaln(reward_count + 1)
    )
    log_odds -= np.bincount(time_group, gammaln(time_count + 1))
    varies = np.bincount(reward_group) > 1
    if not varies.any():
        return None

    for sign in (1, -1):
        order = np.lexsort((sign * reward, time, group))
        falls = (np.diff(sign * reward[order]) < 0) & (np.diff(group[order]) == 0)
        rises = varies & (np.bincount(group[order][1:], falls, len(varies)) == 0)
        evidence = np.where(rises, log_odds, 0)
        together = evidence.sum() if (rises == varies).all() else 0
        if max(together, evidence.max() - np.log(varies.sum())) >= np.log(_ODDS):
            return int(evidence.argmax())
    return None


def _implausible_group(group: Ints, context: np.ndarray, outcome: np.ndarray) -> int | None:
    """Return the group whose outcomes depend most on the context, if it or all together do."""
    from scipy.special import gammaln  # Slow to import, and most programs never need it.

    sizes = np.bincount(group)
    outcome_group, outcome_count = _cells(group, outcome)
    n_outcomes = np.bincount(outcome_group)
    n_tests = np.count_nonzero(n_outcomes > 1)
    if not n_tests:
        return None
    frequencies = outcome_count / sizes[outcome_group]
    ignoring = np.bincount(outcome_group, outcome_count * np.log(frequencies))

    cell_group, cell_count = _cells(group, context, outcome)
    context_group, context_count = _cells(group, context)
    prior = _PRIOR * n_outcomes[context_group]
    heeding = np.bincount(cell_group, gammaln(cell_count + _PRIOR) - gammaln(_PRIOR))
    heeding -= np.bincount(context_group, gammaln(context_count + prior) - gammaln(prior))

    log_ratios = heeding - ignoring
    worst_alone = log_ratios.max() - np.log(n_tests)
    if max(log_ratios.sum(), worst_alone) < np.log(_ODDS):
        return None
    return int(log_ratios.argmax())


def _codes(*columns: np.ndarray) -> Ints:
    """Number the distinct rows of some columns of whole numbers, from 0."""
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        values = column.astype(np.int64) - int(column.min())
        codes = np.unique(codes * (values.max() + 1) + values, return_inverse=True)[1]
    return codes


def _cells(group: Ints, *columns: np.ndarray) -> tuple[Ints, Ints]:
    """Return the group of each distinct row, and how often the row occurs."""
    codes = _codes(group, *columns)
    cell_group = np.empty(codes.max() + 1, np.int64)
    cell_group[codes] = group
    return cell_group, np.bincount(codes)


def _is_above_mean(values: Floats | Ints, group: Ints) -> Bools:
    means = (np.bincount(group, values) / np.bincount(group))[group]
    return values > means + _ROUNDING * np.abs(means)


def _shortened(text: str, width: int = 100) -> str:
    """An image makes a long label."""
    return text if len(text) <= width else f"{text[: width // 2]}…{text[-width // 2 :]}"
