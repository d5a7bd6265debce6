"""What each column of a table of outcomes holds, going by its name or by the user's mapping."""

import difflib
import re
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

from rsmdp._core import ModelError, warn
from rsmdp._labels import is_index
from rsmdp.model._costs import COST_PREFIX

#: The title of the probabilities in a table with ambiguity, which a release without it refuses.
NOMINAL = "nominal_probability"
# The columns of ambiguity. They count where the probability is missing, or has that title.
_SETS = {
    role: [
        f"probability{role}",
        f"{role}probability",
        f"prob{role}",
        f"p{role}",
        f"{role}bound",
        role,
        f"probability{short}",
        f"{short}probability",
        f"prob{short}",
        f"p{short}",
    ]
    for role, short in (("lower", "min"), ("upper", "max"))
} | {"tv_radius": ["tvradius"], "kl_radius": ["klradius"], "optimistic": ["optimistic"]}
# Names are compared in lower case, without spaces, punctuation or a unit in brackets. Of the names
# of one role, those after a bar count only where the table has none from before it.
_NAMES = {
    "state": "state idstatefrom statefrom fromstate from currentstate source stateid | s "
    "| startstate s0 | s1",
    "action": "action idaction actionid | a",
    "next_state": "nextstate idstateto stateto tostate to next statenext newstate successor "
    "target destination nextstateid snext nexts sprime s' | | sp s2 state' stateprime endstate",
    "probability": "probability probabilities prob proba transitionprobability | p "
    "| transitionprob jumpprobability nominalprobability | rate rates transitionrate intensity | "
    + " ".join(_SETS["upper"]),
    "reward": "reward rewards cost costs | r | immediatereward immediatecost | rewardrate costrate",
    "terminated": "terminated done terminal terminates termination isterminal isterminated isdone "
    "dones terminals",
    "initial": "initial initialprobability startprobability",
    "idoutcome": "idoutcome",
    "state_order": "stateorder",
    "action_order": "actionorder",
}
_ROLES = {
    name: (rank, role)
    for role, text in _NAMES.items()
    for rank, names in enumerate(text.split("|"))
    for name in names.split()
}
_LIKE_TERMINATED = re.compile(
    "(is|episode)?(end|ends|ended|final|finished|absorbing|gameover|done|terminal)(flag|state)?"
)
_RATES = ("rate", "rates", "transitionrate", "intensity")
_REWARD_RATES = ("rewardrate", "costrate")
_DURATIONS = ("duration", "durations", "holdingtime", "sojourntime")
#: The title of the probabilities in a file with durations, which a release without them refuses.
JUMP_PROBABILITY = "jump_probability"
_PRIMED = re.compile(r"(s|state) ?['’′]")

# The roles that only the user, or a sign of time in the table, gives to a column.
_FURTHER = {role: role for role in ("duration", "reward_rate", *_SETS)}

#: The roles whose cells are labels.
LABELLED = ("state", "action", "next_state", "idoutcome")
REQUIRED = ("state", "action", "next_state", "probability", "reward")


def expected(required: Sequence[str]) -> str:
    """Say which columns a table needs."""
    others = " (or idstatefrom, idaction, idstateto, probability and reward)" * (
        required == REQUIRED
    )
    return (
        f"expected the columns {', '.join(required[:-1])} and {required[-1]}{others}. Name other "
        "ones with columns="
    )


def _key(name: str) -> str:
    if name.startswith(COST_PREFIX):
        return name
    name = name[:100].lower()
    primed = _PRIMED.fullmatch(name)
    return f"{primed[1]}'" if primed else re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name)


def role_of(name: str) -> str | None:
    return _ROLES.get(_key(name), (0, None))[1]


def is_reserved(name: str) -> bool:
    """Whether a column of this name would not be ignored."""
    return (
        role_of(name) is not None
        or _key(name) in chain(_DURATIONS, *_SETS.values())
        or _may_mark_termination(name)
    )


def _may_mark_termination(name: str) -> bool:
    key = _key(name)
    return not key.startswith(("statevariable", "actionvariable", COST_PREFIX)) and bool(
        _LIKE_TERMINATED.fullmatch(key) or difflib.get_close_matches(key, ["terminated"], 1, 0.75)
    )


def is_cost(name: str) -> bool:
    """Whether the column of rewards that has this name holds their negatives."""
    return "cost" in _key(name) and role_of(name) == "reward"


def _candidates(names: Sequence[str]) -> list[tuple[int, str, int]]:
    """Return the rank, the role and the place of each known name, the best first."""
    known = {
        place: _ROLES[key] for place, name in enumerate(names) if (key := _key(name)) in _ROLES
    }
    states = [place for place, (_, role) in known.items() if role == "state"]
    if len(states) > 1 and all(role != "next_state" for _, role in known.values()):
        # After s or s0, s1 is the next state.
        known |= {place: (0, "next_state") for place in states if _key(names[place]) == "s1"}
    return sorted((rank, role, place) for place, (rank, role) in known.items())


def named_roles(names: Sequence[str]) -> set[str]:
    return {role for _, role, _ in _candidates(names)}


def find_roles(names: Sequence[str], chosen: Mapping[str, int] | None = None) -> dict[str, int]:
    """Return the place of each role that the names give, beside those ``chosen`` by the user."""
    chosen = chosen or {}
    columns, ranks = dict(chosen), dict[str, int]()
    for rank, role, place in _candidates(names):
        if role in chosen or place in chosen.values():
            continue
        if role in columns and ranks[role] == rank:
            raise ModelError(
                f"the columns {names[columns[role]]!r} and {names[place]!r} both give the {role}; "
                "remove or rename one"
            )
        if role not in columns:
            columns[role], ranks[role] = place, rank
    ignored = [name for place, name in enumerate(names) if place not in columns.values()]
    for name in ignored if "terminated" not in columns else ():
        if _may_mark_termination(name):
            raise ModelError(
                f"the column {name!r} would be ignored. Call it 'terminated' if it marks the "
                "outcomes that end the process, or else something unlike that"
            )
    return columns


class Columns(NamedTuple):
    """The place of each role in a table, and the title that says which form of the role it is."""

    places: dict[str, int]
    titles: dict[str, str]

    @property
    def has_rates(self) -> bool:
        return _key(self.titles.get("probability", "")) in _RATES

    def arguments(self, numbers: Mapping[str, Any], minimize: bool) -> dict[str, Any]:
        """Name a table's columns of numbers, given by role, as the builders' arguments."""
        paid = [role for role in ("reward", "reward_rate") if role in numbers]
        costs = [role for role in paid if minimize or is_cost(self.titles[role])]
        found = {"rate" if self.has_rates else "probability": numbers["probability"], "reward": 0.0}
        # Costs beside rewards are read as rewards.
        found |= {role: -numbers[role] if role in costs != paid else numbers[role] for role in paid}
        if "reward_rate" in found:
            found["reward_rate"] = ByOutcome(found["reward_rate"], "action_order" in self.places)
        found |= {role: numbers[role] for role in ("duration",) if role in numbers}
        further = {
            role.removeprefix(COST_PREFIX).strip(): each
            for role, each in numbers.items()
            if role.startswith(COST_PREFIX)
        }
        if further and found.keys() & {"rate", "duration"}:
            raise ModelError("a table with rates or durations cannot have further costs")
        if sets := {role: numbers[role] for role in _SETS if role in numbers}:
            if found.keys() & {"rate", "duration"}:
                raise ModelError("a table with rates or durations cannot have ambiguity")
            if _key(self.titles["probability"]) in _SETS["upper"]:
                sets["upper"], found["probability"] = found["probability"], None
            found["sets"] = sets
        found |= {"costs": further} if further else {}
        return found | {"minimize": costs == paid}


class ByOutcome(NamedTuple):
    """Marks an array as having an entry for each outcome, where others have one for each state."""

    values: Any
    #: Whether the table may have rows that only name an action.
    names_actions: bool = False


class ColumnMapping:
    """The argument ``columns``: for some roles, the name or the position of their column.

    Attributes:
        sources: The name or position of each role.
        titles: What the user called each role; ``cost`` is the reward's negative.
    """

    def __init__(self, given: Any, duration: Any = None, costs: Any = None) -> None:
        self._costs = [costs] if isinstance(costs, str) else list(costs or ())
        if isinstance(given, list | tuple):
            pairs = [(title, k) for k, title in enumerate(given) if title not in (None, "", "_")]
        elif isinstance(given, Mapping | None):
            pairs = list((given or {}).items())
            if not _are_roles(title for title, _ in pairs) and _are_roles(s for _, s in pairs):
                pairs = [(title, source) for source, title in pairs]  # As pandas renames.
        else:
            raise ValueError(f"columns must be a mapping or a list, not {given!r:.60}")
        pairs += [("duration", duration)] * (duration is not None)
        if not any(role_of(str(title)) == "probability" and title != "upper" for title, _ in pairs):
            pairs = [("probability_upper" if t == "upper" else t, source) for t, source in pairs]
        self.sources: dict[str, str | int] = {}
        self.titles: dict[str, str] = {}
        self._insists = True
        for title, source in pairs:
            role = _FURTHER.get(title.replace("cost", "reward")) if isinstance(title, str) else None
            if (role := role or role_of(str(title))) is None or role in self.sources:
                cause = "which is not a role" if role is None else "whose role it has already"
                raise ValueError(
                    f"columns has {title!r}, {cause}; the roles are "
                    f"{', '.join([*_NAMES, *_FURTHER])}, rate and cost"
                )
            if not (isinstance(source, str) or (is_index(source) and source >= 0)):
                raise ValueError(
                    f"columns[{title!r}] is {source!r}; expected a name, or a position from 0"
                )
            self.sources[role], self.titles[role] = source, title

    @property
    def by_position(self) -> bool:
        """Whether it needs no header."""
        return bool(self.sources) and all(map(is_index, self.sources.values()))

    def without(self, *roles: str) -> "ColumnMapping":
        kept = self.sources.keys() - roles
        sources = {self.titles[role]: self.sources[role] for role in kept}
        return ColumnMapping(sources, costs=self._costs)

    def where_named(self) -> "ColumnMapping":
        """Return the mapping for a second table, in which only names count, and may be absent."""
        mapping = self.without(*(role for role, source in self.sources.items() if is_index(source)))
        mapping._insists, mapping._costs = False, []
        return mapping

    def places(self, names: Sequence[str]) -> dict[str, int]:
        """Return the place of each of its roles that a table with these names has."""
        places = {}
        for role, source in self.sources.items():
            if not isinstance(source, str):
                found = [int(source)] * (source < len(names))
            else:
                found = [k for k, name in enumerate(names) if name == source]
                found = found or [k for k, name in enumerate(names) if _key(name) == _key(source)]
            if found:
                places[role] = found[0]
        return places

    def roles(self, names: Sequence[str], required: Sequence[str] = REQUIRED) -> Columns:
        """Return the place of every role, or say which is missing."""
        places = self.places(names)
        shown = ", ".join(repr(name[:40]) for name in names[:12]) + ", ..." * (len(names) > 12)
        for role in sorted(self.sources.keys() - places.keys()) if self._insists else ():
            raise ModelError(
                f"there is no column {self.sources[role]!r} for the {role}, only {shown}"
            )
        if len(set(places.values())) < len(places):
            raise ModelError("columns gives one column two roles")
        free = [name for place, name in enumerate(names) if place not in places.values()]
        if missing := [role for role in required if role not in self.found(free, places)]:
            raise ModelError(
                f"the header has no {' or '.join(missing)} column, only {shown}; "
                f"{expected(required)}"
                + ". If the rewards are in a second file, pass rewards="
                * (missing == ["reward"])
            )
        for name in self._costs:
            spellings = COST_PREFIX + name, name, f"cost_{name}", f"{name}_cost"
            if not (found := [names.index(each) for each in spellings if each in names]):
                raise ModelError(f"there is no column for the cost {name!r}, only {shown}")
            places[COST_PREFIX + name] = found[0]
        places |= {
            name: k
            for k, name in enumerate(names)
            if name.startswith(COST_PREFIX) and k not in places.values()
        }
        places = find_roles(names, places)
        titles = {role: self.titles.get(role, names[place]) for role, place in places.items()}
        return _with_time(names, _with_sets(names, Columns(places, titles)))

    def found(self, names: Sequence[str], places: Mapping[str, int]) -> set[str]:
        """Return the roles that these names, and the ``places`` of its own, provide for."""
        return named_roles(names) | {role.removesuffix("_rate") for role in places}


def _with_sets(names: Sequence[str], columns: Columns) -> Columns:
    """Find the columns of ambiguity, and warn of those that go unused."""
    places, titles = columns
    unused = {_key(name): k for k, name in enumerate(names) if k not in places.values()}
    own = _key(titles.get("probability", ""))
    found = {
        role: unused[key] for role, keys in _SETS.items() for key in keys[::-1] if key in unused
    }
    if own != _key(NOMINAL) and own not in _SETS["upper"] and not places.keys() & _SETS.keys():
        if found.keys() >= {"lower", "upper"} or found.keys() & {"tv_radius", "kl_radius"}:
            ignored = " and ".join(repr(names[place]) for place in found.values())
            warn(f"{ignored} would give ambiguity, but only if the probability is called {NOMINAL}")
        return columns
    for role in found.keys() - places.keys():
        places[role], titles[role] = found[role], names[found[role]]
    given = (places.keys() & _SETS.keys() | ({"upper"} if own in _SETS["upper"] else set())) - {
        "optimistic"
    }
    if given not in ({"lower", "upper"}, {"tv_radius"}, {"kl_radius"}):
        raise ModelError(
            "a table with ambiguity needs both probability_lower and probability_upper, or else "
            f"one of tv_radius and kl_radius; it has {' and '.join(sorted(given)) or 'none'}"
        )
    return columns


def _with_time(names: Sequence[str], columns: Columns) -> Columns:
    """Find the reward rates or the durations, and warn of signs of time that go unused."""
    places, titles = columns
    if _key(titles.get("reward", "")) in _REWARD_RATES:
        del places["reward"], titles["reward"]
    unused = {_key(name): k for k, name in enumerate(names) if k not in places.values()}

    def take(role: str, keys: Sequence[str]) -> None:
        if role not in places and (found := [unused.pop(key) for key in keys if key in unused]):
            places[role], titles[role] = found[0], names[found[0]]

    if columns.has_rates:
        take("reward_rate", _REWARD_RATES)
    elif _key(titles.get("probability", "")) == _key(JUMP_PROBABILITY):
        take("duration", _DURATIONS)
    if columns.has_rates and "duration" in places:
        raise ModelError("the table has rates, which leave no room for durations")
    if not columns.has_rates and (
        "reward_rate" in places or ("reward" not in places and unused.keys() & set(_REWARD_RATES))
    ):
        raise ModelError(
            "the table has a reward rate, which needs a rate in place of the probability"
        )
    for key in (key for key in (*_DURATIONS, *_RATES, *_REWARD_RATES) if key in unused):
        name, advice = names[unused[key]], "Rename it if that is meant"
        if key in _DURATIONS and not columns.has_rates and "duration" not in places:
            advice = f"If the outcomes take that long, pass duration={name!r}"
        elif key in _RATES and not columns.has_rates:
            advice = f"For a model in continuous time, pass columns={{'rate': {name!r}}}"
        warn(f"the column {name!r} is ignored. {advice}")
    return columns


def _are_roles(titles: Any) -> bool:
    return all(title in (*_NAMES, *_FURTHER, "cost", "rate", "cost_rate") for title in titles)
