"""One decision rule as a table for the terminal, abridged if it is long."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from rsmdp._core import Ints
from rsmdp._labels import counted, heading, printable
from rsmdp.cli._text import aligned, label_text
from rsmdp.model import Model
from rsmdp.policies import Policy

#: Where to find what a summary leaves out.
WHOLE = "see --out or --json"

# A table of more rows than the first count shows only its first rows and its last.
_MOST_ROWS = 25
_FIRST_ROWS = 12
_LAST_ROWS = 5
# The most states whose random choices are spelled out.
_MOST_RANDOM = 5
_TERMINAL = -1


def rule_table(
    model: Model,
    states: Ints,
    actions: Ints,
    headings: Sequence[str] = (),
    further_cells: Callable[[range], list[str]] | None = None,
) -> list[str]:
    """List the action of each of these states.

    ``further_cells`` takes the places in ``states`` that one row covers, and returns that row's
    cells under the further ``headings``.
    """
    actions = np.where(np.isin(states, model.terminal_states), _TERMINAL, actions)
    spans = _spans(states, actions)

    state_title = printable(heading("state", model.state_variables))
    action_title = printable(heading("action", model.action_variables))
    rows = [[state_title, action_title, *headings]]
    for span in spans:
        ends = sorted({span[0], span[-1]})
        run = " ... ".join(label_text(model.state_labels[states[end]]) for end in ends)
        action = actions[span[0]]
        name = "(terminal)" if action == _TERMINAL else label_text(model.action_labels[action])
        further = [] if further_cells is None else further_cells(span)
        rows.append([run, name, *further])

    lines = aligned(rows)
    hidden = len(states) - sum(map(len, spans))
    if hidden:
        lines.insert(1 + _FIRST_ROWS, f"  ... {counted(hidden, 'more state')}; {WHOLE}")
    return lines


def first_rule_table(model: Model, states: Ints, policy: Policy) -> list[str]:
    """List the likeliest actions at time 0, and then the states in which the choice is random."""
    if not policy.is_random:
        return rule_table(model, states, policy.actions(0, states, np.zeros(len(states))))

    chances = policy.rules[0][states]
    lines = rule_table(model, states, chances.argmax(axis=1))
    mixed = np.flatnonzero(np.count_nonzero(chances, axis=1) > 1)
    for place in mixed[:_MOST_RANDOM]:
        shares = [
            f"{label_text(model.action_labels[action])} {chances[place, action]:.6g}"
            for action in np.flatnonzero(chances[place]).tolist()
        ]
        state = label_text(model.state_labels[states[place]])
        lines.append(f"  Random in state {state}: {', '.join(shares)}")
    if len(mixed) > _MOST_RANDOM:
        lines.append(f"  ... and in {len(mixed) - _MOST_RANDOM:,} more; {WHOLE}")
    return lines


def _spans(states: Ints, actions: Ints) -> list[range]:
    """Give a row to each state; or else to each run with one action; or else to the outer ones."""
    count = len(states)
    if count <= _MOST_ROWS:
        return [range(place, place + 1) for place in range(count)]

    breaks = (np.diff(actions) != 0) | (np.diff(states) > 1)
    run_starts = np.flatnonzero(np.append(True, breaks)).tolist()
    if len(run_starts) <= _MOST_ROWS:
        return [range(first, stop) for first, stop in pairwise([*run_starts, count])]

    outer = [*range(_FIRST_ROWS), *range(count - _LAST_ROWS, count)]
    return [range(place, place + 1) for place in outer]
