"""What ``rsmdp sweep`` prints and draws."""

from functools import partial
from typing import Any

import numpy as np

from rsmdp._labels import counted, printable
from rsmdp.cli._summary import aligned, estimate, label_text
from rsmdp.io import json_text
from rsmdp.model import Model
from rsmdp.solutions import noun_of_rows
from rsmdp.sweeps import PolicySwitch, Row

_MOST_ROWS = 60
_MOST_CHANGES = 3
_MOST_POLICIES = 12
_WHOLE = "--json prints them all"
_AS_COSTS = {
    "mean": "mean cost",
    "start_value": "start_cost",
}


def as_json(rows: list[Row], switches: list[PolicySwitch] | None) -> str:
    """Return an object with the rows and, if they were asked for, the switches."""
    return json_text({"rows": rows} | ({} if switches is None else {"switches": switches}))


def as_text(
    rows: list[Row], switches: list[PolicySwitch] | None, model: Any, out: str | None
) -> str:
    """Return a table of the rows, abridged if long. Equal policies share a number."""
    columns = list(rows[0])
    inputs = [name for name in columns[: columns.index("measure") + 1] if name != "criterion"]
    results = columns[columns.index("lower") - 1 :]
    noun, extras = results[0], ["mean"] + ["risk"] * ("risk" in results)
    if varies := any(_varies(row, noun) for row in rows):
        extras.insert(0, "start_value")
    numbers: dict[str, int] = {}
    sign, titles = (-1, _AS_COSTS) if "cost" in results else (1, {})
    titles = titles | {noun: noun_of_rows(rows[0])}
    table = [[*inputs, *(titles.get(name, name) for name in (noun, *extras)), "policy", ""]]
    for row in rows:
        cells = [
            printable(row[name]) if name == "measure" else label_text(row[name]) for name in inputs
        ]
        if row["lower"] is None:
            cells += ["-"] * (2 + len(extras))
        else:
            cells.append(
                f"{sign * float(estimate(row[noun], row['lower'], row['upper'])) + 0.0:.7g}"
            )
            for name in extras:
                own_sign = 1 if name == "risk" else sign
                cells.append("-" if row[name] is None else _rounded(own_sign * row[name], row))
            cells.append(str(numbers.setdefault(row["policy"], len(numbers) + 1)))
        error = row["error"] or ""
        table.append([*cells, error if len(error) <= 80 else f"{error[:77]}..."])
    lines = _abridged(aligned(table), "row")
    lines += ["", *_policy_lines(list(numbers), model)]
    if varies:
        shown, start = (titles.get(name, name) for name in (noun, "start_value"))
        lines += ["", f"The {shown} depends on the state; shown is its average over the start."]
        lines += [f"In {start}, a random start counts as risk."]
    if switches is not None:
        lines += ["", *_switch_lines(switches, model)]
    if out:
        lines += ["", f"{printable(out)} holds {counted(len(rows), 'row')}."]
    return "\n".join(lines)


def _policy_lines(policies: list[str], model: Any) -> list[str]:
    """Explain the numbers: the first policy's actions, and how each later one differs."""
    lines = ["Rows with the same policy number have the same policy."]
    if not isinstance(model, Model) or not all(text.startswith("[") for text in policies):
        return [*lines, "To see one, run rsmdp solve with that row's settings."]
    rules = [np.array(text.strip("[]").split(), int) for text in policies[:_MOST_POLICIES]]
    decided = np.setdiff1d(np.arange(model.n_states), model.terminal_states)
    for number, rule in enumerate(rules, 1):
        states = decided if number == 1 else np.flatnonzero(rule != rules[number - 2])
        shown = [
            f"{label_text(model.action_labels[rule[k]])} in state "
            f"{label_text(model.state_labels[k])}"
            for k in states[:_MOST_CHANGES]
        ]
        shown += [f"and {len(states) - _MOST_CHANGES:,} more"] * (len(states) > _MOST_CHANGES)
        lines.append(f"  {number}: {f'as {number - 1}, but ' * (number > 1)}{'; '.join(shown)}")
    hidden = len(policies) - _MOST_POLICIES
    return lines + [f"  ... {hidden:,} more; {_WHOLE}"] * (hidden > 0)


def figure(rows: list[Row], switches: list[PolicySwitch] | None) -> Any:
    """Draw the gain against a number that varies, and the frontier if there is a yardstick."""
    from matplotlib.figure import Figure

    from rsmdp import plots
    from rsmdp.plots import Rows

    table = Rows(rows, "")
    panels: list[Any] = [partial(plots.gain, switches=switches)] * any(
        map(table.varies, table.abscissas())
    )
    if "yardstick" in rows[0] or not panels:
        panels.append(plots.frontier)
    result = Figure((5.6 * len(panels), 4.2), layout="constrained")
    for plot, ax in zip(panels, result.subplots(1, len(panels), squeeze=False)[0], strict=True):
        plot(rows, ax=ax)
    return result


def _rounded(number: float, row: Row) -> str:
    """Write 0 for a number that is as small as the solver's error."""
    return "0" if abs(number) < min(row["upper"] - row["lower"], 1e-8) else f"{number + 0.0:.7g}"


def _varies(row: Row, noun: str) -> bool:
    least, most = row.get(f"min_{noun}"), row.get(f"max_{noun}")
    return least is not None and most is not None and not np.isclose(least, most, 1e-6)


def _switch_lines(switches: list[PolicySwitch], model: Any) -> list[str]:
    if not switches:
        return ["One policy is optimal over the whole range of aversions."]
    table = [["switch at", "change"]]
    for switch in switches:
        places = np.argwhere(switch.before != switch.after)
        changes = [
            "".join(f"time {time}, " for time in place[:-1])
            + f"state {label_text(model.state_labels[place[-1]])}: "
            + " -> ".join(
                label_text(model.action_labels[policy[tuple(place)]])
                for policy in (switch.before, switch.after)
            )
            for place in places[:_MOST_CHANGES]
        ]
        if len(places) > _MOST_CHANGES:
            changes.append(f"and {len(places) - _MOST_CHANGES:,} more")
        width = max(switch.upper - switch.lower, 1e-15)
        shown = round(switch.aversion, -int(np.ceil(np.log10(width)))) + 0.0
        table.append([f"{shown:.12g}", "; ".join(changes)])
    return _abridged(aligned(table), "change")


def _abridged(lines: list[str], noun: str) -> list[str]:
    if (hidden := len(lines) - 1 - _MOST_ROWS) <= 0:
        return lines
    half = _MOST_ROWS // 2
    return [
        *lines[: 1 + half],
        f"  ... {counted(hidden, f'more {noun}')}; {_WHOLE}",
        *lines[-half:],
    ]
