"""Rewards from a table of their own, joined to the outcomes by their labels."""

import numpy as np

from rsmdp._core import Floats, Ints, ModelError
from rsmdp._labels import did_you_mean, finder
from rsmdp.io._columns import Ids, check_rewards, read_ids, shown
from rsmdp.io._header import Header
from rsmdp.io._scan import Cells


def rewards_by_outcome(cells: Cells, header: Header, states: Ids, actions: Ids) -> Floats:
    """Return the reward of each outcome that ``states`` and ``actions`` list."""
    check_rewards(cells)
    if unread := header.columns.keys() & {"probability", "idoutcome", "terminated"}:
        raise ModelError(f"line {header.line}: a table of rewards takes no {min(unread)} column")
    for place, name in enumerate(header.names):
        if name and not name.startswith("Unnamed") and place not in header.columns.values():
            raise ModelError(
                f"line {header.line}: the column {name!r} could be a key. Call it state, action "
                "or next_state, or remove it"
            )
    keys = {"state": (states, 0), "action": (actions, 0), "next_state": (states, 1)}
    count, key, values = len(cells.lines), np.zeros(1, np.int64), cells.values["reward"]
    for role, (ids, which) in keys.items():
        if role in header.columns:
            both = np.append(_translated(cells, header, role, ids), ids.columns[which])
            key = np.unique(key * len(ids.labels) + both, return_inverse=True)[1]
        # A full table by next state also lists the moves that cannot happen.
        if (
            role == "action"
            and not (used := np.isin(key[:count], key[count:]) | (values == 0)).all()
        ):
            raise cells.error(int(used.argmin()), "no transition has this state and action")
    given, wanted = key[:count], key[count:]
    reward, first = np.zeros(key.max() + 1), np.zeros(key.max() + 1, np.int64)
    first[given[::-1]] = np.arange(count)[::-1]
    reward[given] = values[first[given]]
    if (conflict := reward[given] != values).any():
        row = int(conflict.argmax())
        raise cells.error(
            row,
            f"the {header.name('reward')} is {values[row]}, but on line "
            f"{cells.lines[first[given[row]]]} it is {reward[given[row]]}; give one value",
        )
    return reward[wanted]


def _translated(cells: Cells, header: Header, role: str, known: Ids) -> Ints:
    ids = read_ids(cells, header, role)
    find = finder(known.labels)
    places = [find(label) for label in ids.labels]
    if None in places:
        label = ids.labels[code := places.index(None)]
        raise cells.error(
            int(np.argmax(ids.columns[0] == code)),
            f"no transition has the {role.replace('_', ' ')} "
            f"{shown(label)}{did_you_mean(label, known.labels)}",
        )
    return np.array(places)[ids.columns[0]]
