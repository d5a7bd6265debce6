"""A question about a model checker's file, and the rewards and the labels that it names."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from rsmdp._core import Bools, ModelError, warn
from rsmdp._labels import did_you_mean, some
from rsmdp.io._labels import Start
from rsmdp.io.checkers._explicit import UNNAMED, Explicit, Rewards

#: The reward that counts steps, or time, unless the file has one of this name.
CLOCK = "time"
# A file's only reward structure answers to any of these if it has no name of its own.
_NO_NAMES = ("1", UNNAMED, "")
_MOST_LISTED = 12


class Question(NamedTuple):
    """The arguments of `read` that a model checker's file needs."""

    reward: str | None
    target: str | Iterable[str] | None
    minimize: bool
    normalize: bool
    costs: Iterable[str] | None
    initial: Start | None


def listed(names: str | Iterable[str] | None) -> list[str]:
    """Return none, one or several names as a list."""
    if names is None:
        return []
    if isinstance(names, str) or not isinstance(names, Iterable):
        return [str(names)]
    return [str(name) for name in names]


def target_states(explicit: Explicit, target: str | Iterable[str] | None) -> Bools:
    """Mark the states that carry any of the labels."""
    marked = np.zeros(explicit.n_states, bool)
    for name in listed(target):
        for label in _labels_in(name, explicit):
            if label not in explicit.labels:
                raise ModelError(
                    f"there is no label {label!r}{did_you_mean(label, list(explicit.labels))}; "
                    f"the file has {_shown(explicit.labels)}"
                )
            marked[explicit.labels[label]] = True
    return marked


def objective(explicit: Explicit, question: Question) -> Rewards | None:
    """Return the rewards that are asked for, or None for the probability of the target."""
    if question.reward is not None:
        name = str(question.reward)
    elif question.target is not None:
        return None
    elif len(explicit.rewards) == 1:
        [name] = explicit.rewards
    else:
        raise ModelError(
            f"choose a reward with reward= (the file has {_shown(explicit.rewards)}), or a label "
            f"to reach with target= (it has {_shown(explicit.labels)})"
        )

    if is_label(explicit, name):
        holds = target_states(explicit, name)
        if not holds.any():
            warn(f"no state has the label {name!r}, so the reward is zero everywhere")
        return Rewards(state=holds.astype(float))
    return reward_structure(explicit, name)


def is_label(explicit: Explicit, name: str) -> bool:
    """Whether a reward or a cost of this name means labels. A reward structure comes first."""
    if name == CLOCK or _structure_name(explicit, name) is not None:
        return False
    return all(label in explicit.labels for label in _labels_in(name, explicit))


def reward_structure(explicit: Explicit, name: str) -> Rewards:
    """Read the reward structure of this name, or return the clock."""
    own_name = _structure_name(explicit, name)
    if own_name is None and name == CLOCK:
        for other in explicit.rewards:
            if other.lower() == CLOCK:
                warn(f"{CLOCK!r} is the clock, and not the file's reward {other!r}")
        return Rewards(state=np.ones(explicit.n_states))
    if own_name is None:
        guess = did_you_mean(name, [*explicit.rewards, *explicit.labels, CLOCK])
        raise ModelError(
            f"there is no reward {name!r}{guess}; the file has {_shown(explicit.rewards)}. A label "
            f"may serve as one (it has {_shown(explicit.labels)}), and so may {CLOCK!r}"
        )

    rewards = explicit.rewards[own_name]()
    if not any(part is not None and part.any() for part in rewards):
        warn(
            f"the reward {own_name!r} is zero everywhere. If it should not be, it was lost on "
            "export: DRN has no rewards on single transitions, for example, where UMB has"
        )
    return rewards


def _structure_name(explicit: Explicit, name: str) -> str | None:
    """Return the file's own name for a reward structure, or None if it has no such structure."""
    if name in explicit.rewards:
        return name
    if name in explicit.reward_aliases:
        return explicit.reward_aliases[name]
    own_names = list(explicit.rewards)
    if name in _NO_NAMES and len(own_names) == 1 and own_names[0] in _NO_NAMES:
        return own_names[0]
    return None


def _labels_in(name: str, explicit: Explicit) -> list[str]:
    """Split labels that are joined as in ``"a" | "b"``, unless that is one label's name."""
    if name in explicit.labels:
        return [name]
    return [part.strip(' "') for part in name.split("|")]


def _shown(names: Mapping[str, object]) -> str:
    return some(list(names), _MOST_LISTED) or "none"
