"""Find the mistakes of a table of outcomes, so that each error can name its line."""

import numpy as np

from rsmdp._core import SUM_TOLERANCE, Bools, Floats, Ints, ModelError, bad_probability
from rsmdp._labels import Names, did_you_mean
from rsmdp.io.csv._columns import Ids, shown
from rsmdp.io.csv._header import Header
from rsmdp.io.csv._scan import Cells
from rsmdp.model import bad_reward, first_bad_reward, twin_advice

_LINES_SHOWN = 6
# A sum that is this close to 1 is put down to rounding, and not to a missing or repeated row.
_ROUNDED_SUM = 0.1


class WrongSum(ModelError):
    """The probabilities of a state and an action do not sum to 1."""


def check_ranges(cells: Cells, header: Header, probability: Floats) -> None:
    """Refuse a probability, a rate or a duration that is negative or infinite."""
    weight = "rate" if header.meaning.has_rates else "probability"
    for role, noun in (("probability", weight), ("initial", weight), ("duration", "duration")):
        if role not in cells.values:
            continue
        values = probability if role == "probability" else cells.values[role]
        wrong = (values < 0) | (values == np.inf)
        if wrong.any():
            row = int(np.argmax(wrong))
            raise cells.error(row, bad_probability(values[row]).replace("probability", noun))


def check_rewards(cells: Cells) -> None:
    """Refuse a reward or a reward rate that a model cannot hold."""
    for role in ("reward", "reward_rate"):
        if role not in cells.values:
            continue
        rewards = cells.values[role]
        row = first_bad_reward(rewards)
        if row is not None:
            raise cells.error(row, bad_reward(rewards[row]))


def check_remarks(cells: Cells, states: Ids) -> None:
    """Refuse a row that was commented out, rather than take ``#3`` for a new state."""
    marked = [text for text in cells.texts if text.startswith("#")]
    if not marked:
        return
    index = {str(label): place for place, label in enumerate(states.labels)}
    suspects = [index[text] for text in marked if text in index and text.lstrip("# ") in index]
    if not suspects:
        return

    state, successor = states.columns
    never_entered = np.isin(state, np.setdiff1d(suspects, successor))
    if never_entered.any():
        row = int(np.argmax(never_entered))
        label = states.labels[state[row]]
        raise cells.error(
            row,
            f"{shown(label)} could be a state or a row that is commented out. Delete the row, "
            "or put an apostrophe before the # to mark a label",
        )


def check_successors(cells: Cells, states: Ids, probability: Floats, ends: Bools | None) -> None:
    """Refuse a successor that has no rows, and forget one that only has probability zero."""
    state, successor = states.columns
    listed = np.zeros(len(states.labels), bool)
    listed[state] = True
    if listed.all():
        return

    dangling = ~listed[successor] & (probability != 0)
    wrong = dangling if ends is None else dangling & ~ends
    if wrong.any():
        row = int(np.argmax(wrong))
        label = states.labels[successor[row]]
        guess = did_you_mean(label, [states.labels[k] for k in np.flatnonzero(listed).tolist()])
        raise cells.error(
            row,
            f"the next state {shown(label)} has no rows of its own{guess}. Add its rows or, if it "
            "is terminal, put true in a 'terminated' column on every row that leads to it",
        )
    listed[successor[dangling]] = True
    states.select(np.flatnonzero(listed))


def check_sums(
    lines: Ints, state: Ints, action: Ints, probability: Floats, names: Names, normalize: bool
) -> None:
    """Raise `WrongSum` for the first state and action whose probabilities do not sum to 1."""
    _, pair = np.unique(state.astype(np.int64) * len(names.actions) + action, return_inverse=True)
    totals = np.bincount(pair, probability)
    valid = (totals > 0) & (totals < np.inf) & (normalize | (abs(totals - 1) <= SUM_TOLERANCE))
    if valid.all():
        return

    first = np.argmin(valid[pair])
    total = float(totals[pair[first]])
    own_lines = lines[pair == pair[first]]
    twins = twin_advice(names, state[first], action[first]) if total else ""
    advice = twins.rstrip(".") if twins else _advice_on_sum(total)
    raise WrongSum(
        f"line {lines[first]}: the probabilities of state {shown(names.states[state[first]])}, "
        f"action {shown(names.actions[action[first]])}{_in_brackets(own_lines)} sum to "
        f"{total:.9g}, not 1. {advice}"
    )


def _in_brackets(lines: Ints) -> str:
    """List the first few lines, if there are several."""
    if len(lines) == 1:
        return ""
    listed = ", ".join(map(str, lines[:_LINES_SHOWN]))
    if len(lines) > _LINES_SHOWN:
        listed += ", ..."
    return f" (lines {listed})"


def _advice_on_sum(total: float) -> str:
    if total == 0:
        return "Leave out the rows of an action that the state does not offer"
    if abs(total - 1) < _ROUNDED_SUM:
        return "If they are rounded, pass normalize=True to rescale them"
    if total < 1:
        cause = "missing row or a misspelt label"
    else:
        cause = "repeated row (each is a separate outcome)"
    return f"Look for a {cause}, or pass normalize=True to rescale them"
