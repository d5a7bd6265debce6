"""What the title of a column says about its role in a table of outcomes.

A *role* is what a column holds, such as ``next_state``. Titles are compared by their *key*: in
lower case, and without spaces, punctuation or a unit in brackets.
"""

import difflib
import re
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import NamedTuple

from rsmdp._core import ModelError
from rsmdp.model._costs import COST_PREFIX

#: The title of the probabilities in a table with ambiguity, which a release without it refuses.
NOMINAL = "nominal_probability"
#: The title of the probabilities in a file with durations, which a release without them refuses.
JUMP_PROBABILITY = "jump_probability"

RATE_KEYS = ("rate", "rates", "transitionrate", "intensity", "rateorprobability")
REWARD_RATE_KEYS = ("rewardrate", "costrate")
DURATION_KEYS = ("duration", "durations", "holdingtime", "sojourntime")


def _bound_keys(side: str, extreme: str) -> list[str]:
    """Return the keys of one end of an interval of probabilities, the best first."""
    return [
        f"probability{side}",
        f"{side}probability",
        f"prob{side}",
        f"p{side}",
        f"{side}bound",
        side,
        f"probability{extreme}",
        f"{extreme}probability",
        f"prob{extreme}",
        f"p{extreme}",
    ]


#: The keys of each role of ambiguity. They count where the probability is missing, or `NOMINAL`.
AMBIGUITY_KEYS = {
    "lower": _bound_keys("lower", "min"),
    "upper": _bound_keys("upper", "max"),
    "tv_radius": ["tvradius"],
    "kl_radius": ["klradius"],
    "optimistic": ["optimistic"],
}

# The keys of each role, in ranks. Those of a later rank count only if the table has none earlier.
_RANKED_KEYS = {
    "state": [
        "state idstatefrom statefrom fromstate from currentstate source stateid",
        "s",
        "startstate s0",
        "s1",
    ],
    "action": ["action idaction actionid", "a"],
    "next_state": [
        "nextstate idstateto stateto tostate to next statenext newstate successor target "
        "destination nextstateid snext nexts sprime s'",
        "",
        "sp s2 state' stateprime endstate",
    ],
    "probability": [
        "probability probabilities prob proba transitionprobability",
        "p",
        "transitionprob jumpprobability nominalprobability",
        " ".join(RATE_KEYS),
        " ".join(AMBIGUITY_KEYS["upper"]),
    ],
    "reward": [
        "reward rewards cost costs",
        "r",
        "immediatereward immediatecost",
        " ".join(REWARD_RATE_KEYS),
    ],
    "terminated": [
        "terminated done terminal terminates termination isterminal isterminated isdone dones "
        "terminals"
    ],
    "initial": ["initial initialprobability startprobability"],
    "idoutcome": ["idoutcome"],
    "state_order": ["stateorder"],
    "action_order": ["actionorder"],
    "no_decision": ["nodecision"],
}
#: The roles that a title alone can give.
TITLED_ROLES = tuple(_RANKED_KEYS)


class _Meaning(NamedTuple):
    rank: int
    role: str


_MEANINGS = {
    key: _Meaning(rank, role)
    for role, ranks in _RANKED_KEYS.items()
    for rank, keys in enumerate(ranks)
    for key in keys.split()
}

_PRIMED = re.compile(r"(s|state) ?['’′]")
_LIKE_TERMINATED = re.compile(
    "(is|episode)?(end|ends|ended|final|finished|absorbing|gameover|done|terminal)(flag|state)?"
)
# A key that is this similar to "terminated", on difflib's scale from 0 to 1, may be a slip for it.
_LEAST_SIMILARITY = 0.75
# No known title is this long, and the patterns would be slow on a very long one.
_LONGEST_TITLE = 100


def cost_named_by(title: str) -> str | None:
    """Return the name in a title such as ``cost:fuel`` or ``Cost : Fuel``, if it is one."""
    if title.startswith(COST_PREFIX):
        return title.removeprefix(COST_PREFIX).strip()
    word, _, name = title.replace("\N{FULLWIDTH COLON}", ":").partition(":")
    # With only a unit after its colon, it is the title of the model's own cost.
    is_further = word.strip().lower() == "cost" and _plain_key(name) != ""
    return name.strip() if is_further else None


def key_of(title: str) -> str:
    """Return the form in which titles are compared. That of a further cost keeps its colon."""
    name = cost_named_by(title)
    return _plain_key(title) if name is None else COST_PREFIX + _plain_key(name)


def _plain_key(title: str) -> str:
    title = title[:_LONGEST_TITLE].lower()
    primed = _PRIMED.fullmatch(title)
    return f"{primed[1]}'" if primed else re.sub(r"\(.*\)|\[.*\]|[\W_]", "", title)


def role_of(title: str) -> str | None:
    """Return the role that a title gives, if any."""
    meaning = _MEANINGS.get(key_of(title))
    return None if meaning is None else meaning.role


def is_cost(title: str) -> bool:
    """Whether the column of rewards that has this title holds their negatives."""
    return "cost" in key_of(title) and role_of(title) == "reward"


def is_reserved(title: str) -> bool:
    """Whether a column with this title would not be ignored."""
    return (
        role_of(title) is not None
        or key_of(title) in chain(DURATION_KEYS, *AMBIGUITY_KEYS.values())
        or _may_mark_termination(title)
    )


def _may_mark_termination(title: str) -> bool:
    key = key_of(title)
    if key.startswith(("statevariable", "actionvariable", COST_PREFIX)):
        return False
    if _LIKE_TERMINATED.fullmatch(key):
        return True
    return bool(difflib.get_close_matches(key, ["terminated"], cutoff=_LEAST_SIMILARITY))


def _candidates(header: Sequence[str]) -> list[tuple[int, str, int]]:
    """Return the rank, the role and the place of each known title, the best first."""
    keys = [key_of(title) for title in header]
    known = {place: _MEANINGS[key] for place, key in enumerate(keys) if key in _MEANINGS}
    roles = [meaning.role for meaning in known.values()]
    if roles.count("state") > 1 and "next_state" not in roles:
        for place in known:
            if keys[place] == "s1":  # After s or s0, it is the next state.
                known[place] = _Meaning(0, "next_state")
    return sorted((rank, role, place) for place, (rank, role) in known.items())


def named_roles(header: Sequence[str]) -> set[str]:
    """Return the roles that these titles give."""
    return {role for _, role, _ in _candidates(header)}


def find_roles(header: Sequence[str], chosen: Mapping[str, int]) -> dict[str, int]:
    """Return the place of each role that the titles give, beside those ``chosen`` by the user."""
    places = dict(chosen)
    ranks: dict[str, int] = {}
    for rank, role, place in _candidates(header):
        if role in chosen or place in chosen.values():
            continue
        if role not in places:
            places[role] = place
            ranks[role] = rank
        elif ranks[role] == rank:
            raise ModelError(
                f"the columns {header[places[role]]!r} and {header[place]!r} both give the {role}; "
                "remove or rename one"
            )

    if "terminated" not in places:
        for place, title in enumerate(header):
            if place not in places.values() and _may_mark_termination(title):
                raise ModelError(
                    f"the column {title!r} would be ignored. Call it 'terminated' if it marks the "
                    "outcomes that end the process, or else something unlike that"
                )
    return places
