"""Give each column of a table of outcomes its role, by the user's mapping or by its title.

A column's *place* is its position in the header, from 0.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from rsmdp._core import Floats, ModelError, warn
from rsmdp._labels import Label, is_index, some
from rsmdp.model._costs import COST_PREFIX
from rsmdp.model.build import BuilderArguments
from rsmdp.model.tabular._terminal import NO_DECISION
from rsmdp.model.tabular._titles import (
    AMBIGUITY_KEYS,
    DURATION_KEYS,
    JUMP_PROBABILITY,
    NOMINAL,
    RATE_KEYS,
    REWARD_RATE_KEYS,
    TITLED_ROLES,
    cost_named_by,
    find_roles,
    is_cost,
    key_of,
    named_roles,
    role_of,
)

#: The roles whose cells are labels.
LABELLED = ("state", "action", "next_state", "idoutcome")
REQUIRED = ("state", "action", "next_state", "probability", "reward")
# The roles that only the user, or a sign of time or ambiguity in the table, gives to a column.
_FURTHER_ROLES = ("duration", "reward_rate", "instant", *AMBIGUITY_KEYS)
_ALL_ROLES = (*TITLED_ROLES, *_FURTHER_ROLES)
# How much of a header an error shows.
_MOST_SHOWN_TITLES = 12
_MOST_SHOWN_CHARACTERS = 40


def expected(required: Sequence[str]) -> str:
    """Say which columns a table needs."""
    text = f"expected the columns {', '.join(required[:-1])} and {required[-1]}"
    if required == REQUIRED:
        text += " (or idstatefrom, idaction, idstateto, probability and reward)"
    return f"{text}. Name other ones with columns="


class ByOutcome(NamedTuple):
    """Marks an array as having an entry for each outcome, where others have one for each state."""

    values: Floats
    #: Whether the table may have rows that only name an action.
    names_actions: bool = False


class Columns(NamedTuple):
    """The place of each role in a table, and the title that says which form of the role it is.

    The role ``probability`` may so be a rate, or the upper end of an interval; ``reward``, a cost.
    """

    places: dict[str, int]
    titles: dict[str, str]

    def key(self, role: str) -> str:
        """Return the key of a role's title, which is empty if the table lacks the role."""
        return key_of(self.titles.get(role, ""))

    @property
    def has_rates(self) -> bool:
        return self.key("probability") in RATE_KEYS

    @property
    def has_upper_for_probability(self) -> bool:
        """Whether it has intervals and no probabilities, so that their upper ends stand in."""
        return self.key("probability") in AMBIGUITY_KEYS["upper"]

    def assign(self, role: str, place: int, header: Sequence[str]) -> None:
        """Give a role to one more column."""
        self.places[role] = place
        self.titles[role] = header[place]

    def unused(self, header: Sequence[str]) -> dict[str, int]:
        """Return the place of each column without a role, by its key."""
        taken = self.places.values()
        return {key_of(title): place for place, title in enumerate(header) if place not in taken}

    def arguments(self, numbers: Mapping[str, Floats], minimize: bool) -> BuilderArguments:
        """Name a table's columns of numbers, given by role, as the builders' arguments."""
        weight = "rate" if self.has_rates else "probability"
        arguments = {weight: numbers["probability"]} | self._reward_arguments(numbers, minimize)
        if NO_DECISION in numbers:
            arguments[NO_DECISION] = numbers[NO_DECISION]
        if "duration" in numbers:
            arguments["duration"] = numbers["duration"]
        if "instant" in numbers:
            if not self.has_rates:
                raise ModelError(
                    "the table has an instant column, which goes only with rates; remove it, or "
                    "give a rate column in place of the probability"
                )
            arguments["instant"] = numbers["instant"]
        is_timed = self.has_rates or "duration" in numbers

        costs = {
            role.removeprefix(COST_PREFIX).strip(): column
            for role, column in numbers.items()
            if role.startswith(COST_PREFIX)
        }
        if costs:
            if is_timed:
                raise ModelError(
                    "a table with rates or durations cannot have further costs; remove those "
                    "columns, or add them to the reward"
                )
            arguments["costs"] = costs

        sets = {role: numbers[role] for role in AMBIGUITY_KEYS if role in numbers}
        if sets:
            if is_timed:
                raise ModelError(
                    "a table with rates or durations cannot have ambiguity; remove the columns of "
                    "intervals or radii"
                )
            if self.has_upper_for_probability:
                sets["upper"] = numbers["probability"]
                arguments["probability"] = None
            arguments["sets"] = sets
        return arguments

    def _reward_arguments(self, numbers: Mapping[str, Floats], minimize: bool) -> BuilderArguments:
        """The model minimises if it has only costs. Costs beside rewards are read as rewards."""
        roles = [role for role in ("reward", "reward_rate") if role in numbers]
        cost_roles = [role for role in roles if minimize or is_cost(self.titles[role])]
        only_costs = cost_roles == roles
        arguments: BuilderArguments = {"reward": 0.0, "minimize": only_costs}
        for role in roles:
            is_negated = role in cost_roles and not only_costs
            arguments[role] = -numbers[role] if is_negated else numbers[role]
        if "reward_rate" in roles:
            names_actions = "action_order" in self.places
            arguments["reward_rate"] = ByOutcome(arguments["reward_rate"], names_actions)
        return arguments


class ColumnMapping:
    """The argument ``columns``: for some roles, the name or the position of their column.

    Attributes:
        sources: The name or position of each role.
        titles: What the user called each role; ``cost`` is the reward's negative.
    """

    def __init__(
        self,
        given: object,
        duration: str | int | None = None,
        costs: str | Iterable[str] | None = None,
        *,
        may_be_absent: bool = False,
    ) -> None:
        self._costs = [costs] if isinstance(costs, str) else list(costs or ())
        self._may_be_absent = may_be_absent
        self.sources: dict[str, str | int] = {}
        self.titles: dict[str, str] = {}

        pairs = _titles_and_sources(given)
        if duration is not None:
            pairs.append(("duration", duration))
        other_titles = [str(title) for title, _ in pairs if title != "upper"]
        has_probability = any(role_of(title) == "probability" for title in other_titles)
        for title, source in pairs:
            if title == "upper" and not has_probability:
                title = "probability_upper"  # Under this title it stands in for the probability.
            self._add(title, source)

    def _add(self, title: Label, source: Label) -> None:
        as_reward = title.replace("cost", "reward") if isinstance(title, str) else None
        role = as_reward if as_reward in _FURTHER_ROLES else role_of(str(title))
        if role is None or role in self.sources:
            cause = "which is not a role" if role is None else "whose role it has already"
            raise ValueError(
                f"columns has {title!r}, {cause}; the roles are {', '.join(_ALL_ROLES)}, rate "
                "and cost"
            )
        if not (isinstance(source, str) or (is_index(source) and source >= 0)):
            raise ValueError(
                f"columns[{title!r}] is {source!r}; expected a name, or a position from 0"
            )
        self.sources[role] = source
        self.titles[role] = title

    @property
    def by_position(self) -> bool:
        """Whether it needs no header."""
        return bool(self.sources) and all(map(is_index, self.sources.values()))

    def without(self, *roles: str) -> "ColumnMapping":
        """Return the mapping of the other roles."""
        kept = {self.titles[role]: self.sources[role] for role in self.sources if role not in roles}
        return ColumnMapping(kept, costs=self._costs)

    def where_named(self) -> "ColumnMapping":
        """Return the mapping for a second table, in which only names count, and may be absent."""
        named = {
            self.titles[role]: source
            for role, source in self.sources.items()
            if not is_index(source)
        }
        return ColumnMapping(named, may_be_absent=True)

    def for_bare_rewards(self, n_cells: int) -> "ColumnMapping":
        """Return the mapping of a table of rewards that has no header, and 2 to 4 cells in a row.

        Its keys are the first of state, action and next state. They come in that order, unless
        this mapping gives their positions.
        """
        keys = list(REQUIRED[: n_cells - 1])
        if all(is_index(self.sources.get(key)) for key in keys):
            keys.sort(key=self.sources.__getitem__)
        return ColumnMapping([*keys, self.titles.get("reward", "reward")])

    def places(self, header: Sequence[str]) -> dict[str, int]:
        """Return the place of each of its roles that a table with this header has."""
        found = {role: _place_of(source, header) for role, source in self.sources.items()}
        return {role: place for role, place in found.items() if place is not None}

    def found(self, header: Sequence[str], places: Mapping[str, int]) -> set[str]:
        """Return the roles that this header, and the ``places`` of its own, provide for."""
        return named_roles(header) | {role.removesuffix("_rate") for role in places}

    def roles(self, header: Sequence[str], required: Sequence[str] = REQUIRED) -> Columns:
        """Return the place of every role, or say which is missing."""
        chosen = self.places(header)
        self._check_chosen(header, chosen)
        self._check_required(header, chosen, required)
        self._add_cost_places(header, chosen)

        places = find_roles(header, chosen)
        titles = {role: self.titles.get(role, header[place]) for role, place in places.items()}
        columns = Columns(places, titles)
        _add_ambiguity(columns, header)
        _add_time(columns, header)
        return columns

    def _check_chosen(self, header: Sequence[str], chosen: Mapping[str, int]) -> None:
        absent = sorted(self.sources.keys() - chosen.keys())
        if absent and not self._may_be_absent:
            role = absent[0]
            raise ModelError(
                f"there is no column {self.sources[role]!r} for the {role}, only {_shown(header)}"
            )
        if len(set(chosen.values())) < len(chosen):
            raise ModelError("columns gives one column two roles")

    def _check_required(
        self, header: Sequence[str], chosen: Mapping[str, int], required: Sequence[str]
    ) -> None:
        other_titles = [title for place, title in enumerate(header) if place not in chosen.values()]
        provided = self.found(other_titles, chosen)
        missing = [role for role in required if role not in provided]
        if not missing:
            return
        message = (
            f"the header has no {' or '.join(missing)} column, only {_shown(header)}; "
            f"{expected(required)}"
        )
        if missing == ["reward"]:
            message += ". If the rewards are in a second file, pass rewards="
        raise ModelError(message)

    def _add_cost_places(self, header: Sequence[str], chosen: dict[str, int]) -> None:
        """Add the further costs that the user named, and those whose title marks them."""
        for name in self._costs:
            spellings = (COST_PREFIX + name, name, f"cost_{name}", f"{name}_cost")
            exact = [header.index(each) for each in spellings if each in header]
            alike = [_place_of(each, header) for each in spellings]
            present = [place for place in (*exact, *alike) if place is not None]
            if not present:
                raise ModelError(f"there is no column for the cost {name!r}, only {_shown(header)}")
            chosen[COST_PREFIX + name] = present[0]
        taken = set(chosen.values())
        for place, title in enumerate(header):
            cost = cost_named_by(title)
            if cost is None or place in taken:
                continue
            if COST_PREFIX + cost in chosen:
                first = header[chosen[COST_PREFIX + cost]]
                raise ModelError(
                    f"the columns {first!r} and {title!r} both give the cost {cost!r}; remove or "
                    "rename one"
                )
            chosen[COST_PREFIX + cost] = place


def _titles_and_sources(given: object) -> list[tuple[Label, Label]]:
    """Read a list of titles in the order of the columns, or a mapping in either direction."""
    if given is None:
        return []
    if isinstance(given, list | tuple):
        return [(title, place) for place, title in enumerate(given) if title not in (None, "", "_")]
    if not isinstance(given, Mapping):
        raise ValueError(f"columns must be a mapping or a list, not {given!r:.60}")
    if not _are_roles(given.keys()) and _are_roles(given.values()):  # As pandas renames.
        return [(title, source) for source, title in given.items()]
    return list(given.items())


def _are_roles(titles: Iterable[object]) -> bool:
    return all(title in (*_ALL_ROLES, "cost", "rate", "cost_rate") for title in titles)


def _place_of(source: str | int, header: Sequence[str]) -> int | None:
    """Find a column by its position, by its exact title, or else by its key."""
    if not isinstance(source, str):
        return int(source) if source < len(header) else None
    if source in header:
        return header.index(source)
    keys = [key_of(title) for title in header]
    return keys.index(key_of(source)) if key_of(source) in keys else None


def _shown(header: Sequence[str]) -> str:
    shortened = [title[:_MOST_SHOWN_CHARACTERS] for title in header]
    return some(shortened, _MOST_SHOWN_TITLES)


def _add_ambiguity(columns: Columns, header: Sequence[str]) -> None:
    """Give the columns of ambiguity their roles, or warn that they go unused."""
    unused = columns.unused(header)
    found = {}
    for role, keys in AMBIGUITY_KEYS.items():
        present = [key for key in keys if key in unused]
        if present:
            found[role] = unused[present[0]]

    is_ambiguous = (
        columns.key("probability") == key_of(NOMINAL)
        or columns.has_upper_for_probability
        or any(role in columns.places for role in AMBIGUITY_KEYS)
    )
    if not is_ambiguous:
        if found.keys() >= {"lower", "upper"} or found.keys() & {"tv_radius", "kl_radius"}:
            ignored = " and ".join(repr(header[place]) for place in found.values())
            warn(f"{ignored} would give ambiguity, but only if the probability is called {NOMINAL}")
        return

    for role, place in found.items():
        if role not in columns.places:
            columns.assign(role, place, header)
    _check_one_kind_of_set(columns)


def _check_one_kind_of_set(columns: Columns) -> None:
    given = (columns.places.keys() & AMBIGUITY_KEYS.keys()) - {"optimistic"}
    if columns.has_upper_for_probability:
        given.add("upper")
    if given not in ({"lower", "upper"}, {"tv_radius"}, {"kl_radius"}):
        raise ModelError(
            "a table with ambiguity needs both probability_lower and probability_upper, or else "
            f"one of tv_radius and kl_radius; it has {' and '.join(sorted(given)) or 'none'}"
        )


def _add_time(columns: Columns, header: Sequence[str]) -> None:
    """Give the reward rates or the durations their roles, and warn of unused signs of time."""
    if columns.key("reward") in REWARD_RATE_KEYS:  # It only stood in for a missing reward.
        del columns.places["reward"]
        del columns.titles["reward"]
    unused = columns.unused(header)

    def assign_first(role: str, keys: Sequence[str]) -> None:
        if role in columns.places:
            return
        places = [unused.pop(key) for key in keys if key in unused]
        if places:
            columns.assign(role, places[0], header)

    if columns.has_rates:
        assign_first("reward_rate", REWARD_RATE_KEYS)
        assign_first("instant", ["instant"])
        if columns.key("probability") == "rateorprobability" and "instant" not in columns.places:
            raise ModelError(
                "the table has no instant column to tell its rates from probabilities; add one "
                "that is true for the actions that take no time"
            )
        if "duration" in columns.places:
            raise ModelError(
                "the table has rates, which leave no room for durations: the rates say how long a "
                "step takes. Give rates, or else probabilities and durations"
            )
    else:
        if columns.key("probability") == key_of(JUMP_PROBABILITY):
            assign_first("duration", DURATION_KEYS)
        _refuse_reward_rate(columns, unused)
    _warn_of_unused_times(columns, header, unused)


def _warn_of_unused_times(
    columns: Columns, header: Sequence[str], unused: Mapping[str, int]
) -> None:
    for key in (*DURATION_KEYS, *RATE_KEYS, *REWARD_RATE_KEYS):
        if key in unused:
            title = header[unused[key]]
            warn(f"the column {title!r} is ignored. {_advice_on_time(columns, title)}")


def _refuse_reward_rate(columns: Columns, unused: Mapping[str, int]) -> None:
    """A table without rates can have no reward rate, be it chosen or its only reward."""
    is_only_reward = "reward" not in columns.places and any(k in unused for k in REWARD_RATE_KEYS)
    if "reward_rate" in columns.places or is_only_reward:
        raise ModelError(
            "the table has a reward rate, which needs a rate in place of the probability"
        )


def _advice_on_time(columns: Columns, title: str) -> str:
    if not columns.has_rates:
        if key_of(title) in DURATION_KEYS and "duration" not in columns.places:
            return f"If the outcomes take that long, pass duration={title!r}"
        if key_of(title) in RATE_KEYS:
            return f"For a model in continuous time, pass columns={{'rate': {title!r}}}"
    return "Rename it if that is meant"
