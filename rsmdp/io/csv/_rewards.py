"""Rewards from a table of their own, joined to the outcomes by their labels."""

import numpy as np

from rsmdp._core import Floats, Ints, ModelError
from rsmdp._labels import did_you_mean, finder
from rsmdp.io.csv._checks import check_rewards
from rsmdp.io.csv._columns import Ids, read_ids, shown
from rsmdp.io.csv._header import Header
from rsmdp.io.csv._scan import Cells


def rewards_by_outcome(cells: Cells, header: Header, states: Ids, actions: Ids) -> Floats:
    """Return the reward of each outcome that ``states`` and ``actions`` list."""
    check_rewards(cells)
    _check_columns(header)
    given, wanted = _join_keys(cells, header, states, actions)

    values = cells.values["reward"]
    n_keys = max(given.max(), wanted.max()) + 1
    first_row = np.zeros(n_keys, np.int64)
    first_row[given[::-1]] = np.arange(len(given))[::-1]  # The last assignment stays.
    reward = np.zeros(n_keys)
    reward[given] = values[first_row[given]]

    conflict = reward[given] != values
    if conflict.any():
        row = int(conflict.argmax())
        raise cells.error(
            row,
            f"the {header.name('reward')} is {values[row]}, but on line "
            f"{cells.lines[first_row[given[row]]]} it is {reward[given[row]]}; give one value",
        )
    return reward[wanted]


def _check_columns(header: Header) -> None:
    """Refuse any column that might tell rows apart, but would not be read."""
    unread = header.columns.keys() & {"probability", "idoutcome", "terminated"}
    if unread:
        raise ModelError(f"line {header.line}: a table of rewards takes no {min(unread)} column")
    for place, name in enumerate(header.names):
        if name and not name.startswith("Unnamed") and place not in header.columns.values():
            raise ModelError(
                f"line {header.line}: the column {name!r} might say which transition a reward is "
                "for. Call it state, action or next_state, or remove it"
            )


def _join_keys(cells: Cells, header: Header, states: Ids, actions: Ids) -> tuple[Ints, Ints]:
    """Number the rows of rewards, and the outcomes, so that those which match get one number."""
    count = len(cells.lines)

    def refined(key: Ints, role: str, ids: Ids, of_outcomes: Ints) -> Ints:
        if role not in header.columns:
            return key
        both = np.append(_translated(cells, header, role, ids), of_outcomes)
        return np.unique(key * len(ids.labels) + both, return_inverse=True)[1]

    key = refined(np.zeros(1, np.int64), "state", states, states.columns[0])
    key = refined(key, "action", actions, actions.columns[0])
    # The next state is left out of this check: a full table also lists moves that cannot happen.
    used = np.isin(key[:count], key[count:]) | (cells.values["reward"] == 0)
    if not used.all():
        raise cells.error(int(used.argmin()), "no transition has this state and action")
    key = refined(key, "next_state", states, states.columns[1])
    return key[:count], key[count:]


def _translated(cells: Cells, header: Header, role: str, known: Ids) -> Ints:
    """Return a column of the table of rewards as indices into the ``known`` labels."""
    ids = read_ids(cells, header, role)
    find = finder(known.labels)
    places = [find(label) for label in ids.labels]
    if None in places:
        code = places.index(None)
        label = ids.labels[code]
        raise cells.error(
            int(np.argmax(ids.columns[0] == code)),
            f"no transition has the {role.replace('_', ' ')} "
            f"{shown(label)}{did_you_mean(label, known.labels)}",
        )
    return np.array(places)[ids.columns[0]]
