"""What ``rsmdp sweep`` prints and draws."""

from typing import TYPE_CHECKING

import numpy as np

from rsmdp._core import Ints
from rsmdp._labels import counted, printable
from rsmdp.cli._text import aligned, estimate, label_text
from rsmdp.io import json_text
from rsmdp.model import Model
from rsmdp.solutions import noun_of_rows
from rsmdp.sweeps import PolicySwitch, Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 60
_MOST_CHANGES = 3
_MOST_POLICIES = 12
_LONGEST_ERROR = 80
_WHOLE = "--json prints them all"
_AS_COSTS = {"mean": "mean cost", "start_value": "start_cost"}


class _Columns:
    """The columns of a sweep that are printed.

    Attributes:
        inputs: The model's parameters, the criterion's, and the measure.
        noun: The column of the optimum.
        extras: The other numbers of a row.
        depends_on_state: Whether the optimum differs between the states in some row.
        are_costs: Whether the models were given as costs.
    """

    def __init__(self, rows: list[Row]) -> None:
        names = list(rows[0])
        self.inputs = [name for name in names[: names.index("measure") + 1] if name != "criterion"]
        self.noun, *results = names[names.index("lower") - 1 :]
        self.depends_on_state = any(_varies(row, self.noun) for row in rows)
        self.are_costs = "cost" in results

        self.extras = ["start_value", "mean"] if self.depends_on_state else ["mean"]
        if "risk" in results:
            self.extras.append("risk")
        self._titles = {self.noun: noun_of_rows(rows[0])}
        if self.are_costs:
            self._titles |= _AS_COSTS

    def title(self, name: str) -> str:
        return self._titles.get(name, name)

    def header(self) -> list[str]:
        return [*self.inputs, *map(self.title, [self.noun, *self.extras]), "policy", ""]

    def cells(self, row: Row, policy_numbers: dict[str, int]) -> list[str]:
        inputs = [
            printable(row[name]) if name == "measure" else label_text(row[name])
            for name in self.inputs
        ]
        if row["lower"] is None:
            results = ["-" for _ in (self.noun, *self.extras, "policy")]
        else:
            results = [*self._numbers(row), str(policy_numbers[row["policy"]])]
        error = row["error"] or ""
        if len(error) > _LONGEST_ERROR:
            error = f"{error[: _LONGEST_ERROR - 3]}..."
        return [*inputs, *results, error]

    def _numbers(self, row: Row) -> list[str]:
        sign = -1 if self.are_costs else 1
        optimum = float(estimate(row[self.noun], row["lower"], row["upper"]))
        cells = [f"{sign * optimum + 0.0:.7g}"]
        for name in self.extras:
            own_sign = 1 if name == "risk" else sign  # A risk is a loss already.
            cells.append("-" if row[name] is None else _rounded(own_sign * row[name], row))
        return cells


def as_json(rows: list[Row], switches: list[PolicySwitch] | None) -> str:
    """Return an object with the rows and, if they were asked for, the switches."""
    if switches is None:
        return json_text({"rows": rows})
    return json_text({"rows": rows, "switches": switches})


def as_text(
    rows: list[Row], switches: list[PolicySwitch] | None, model: Model | None, out: str | None
) -> str:
    """Return a table of the rows, abridged if long. Equal policies share a number.

    ``model`` is None if the rows are of several models.
    """
    columns = _Columns(rows)
    policies = list(dict.fromkeys(row["policy"] for row in rows if row["lower"] is not None))
    numbers = {policy: number for number, policy in enumerate(policies, 1)}
    table = [columns.header(), *(columns.cells(row, numbers) for row in rows)]

    lines = _abridged(aligned(table), "row")
    lines += ["", *_policy_lines(policies, model)]
    if columns.depends_on_state:
        optimum = columns.title(columns.noun)
        lines += ["", f"The {optimum} depends on the state; shown is its average over the start."]
        lines += [f"In {columns.title('start_value')}, a random start counts as risk."]
    if switches is not None and model is not None:
        lines += ["", *_switch_lines(switches, model)]
    if out:
        lines += ["", f"{printable(out)} holds {counted(len(rows), 'row')}."]
    return "\n".join(lines)


def figure(rows: list[Row], switches: list[PolicySwitch] | None) -> "Figure":
    """Draw the gain against a number that varies, and the frontier if there is a yardstick."""
    from matplotlib.figure import Figure

    from rsmdp import plots
    from rsmdp.plots import Rows

    table = Rows(rows, "")
    has_gain = any(table.varies(name) for name in table.abscissas())
    has_frontier = "yardstick" in rows[0] or not has_gain
    count = 2 if has_gain and has_frontier else 1

    result = Figure((5.6 * count, 4.2), layout="constrained")
    panels = result.subplots(1, count, squeeze=False)[0]
    if has_gain:
        plots.gain(rows, switches=switches, ax=panels[0])
    if has_frontier:
        plots.frontier(rows, ax=panels[-1])
    return result


def _policy_lines(policies: list[str], model: Model | None) -> list[str]:
    """Explain the numbers: the first policy's actions, and how each later one differs."""
    lines = ["Rows with the same policy number have the same policy."]
    if model is None or not all(text.startswith("[") for text in policies):
        return [*lines, "To see one, run rsmdp solve with that row's settings."]

    previous = None
    for number, text in enumerate(policies[:_MOST_POLICIES], 1):
        rule = np.array(text.strip("[]").split(), int)
        if previous is None:
            deciding = np.setdiff1d(np.arange(model.n_states), model.terminal_states)
            lines.append(f"  {number}: {_actions_in(model, rule, deciding)}")
        else:
            changed = np.flatnonzero(rule != previous)
            lines.append(f"  {number}: as {number - 1}, but {_actions_in(model, rule, changed)}")
        previous = rule
    if len(policies) > _MOST_POLICIES:
        lines.append(f"  ... {len(policies) - _MOST_POLICIES:,} more; {_WHOLE}")
    return lines


def _actions_in(model: Model, rule: Ints, states: Ints) -> str:
    shown = []
    for state in states[:_MOST_CHANGES]:
        action = label_text(model.action_labels[rule[state]])
        shown.append(f"{action} in state {label_text(model.state_labels[state])}")
    return _first_of(shown, len(states))


def _switch_lines(switches: list[PolicySwitch], model: Model) -> list[str]:
    if not switches:
        return ["One policy is optimal over the whole range of aversions."]
    table = [["switch at", "change"]]
    for switch in switches:
        places = np.argwhere(switch.before != switch.after)
        changes = [_change(model, switch, tuple(place)) for place in places[:_MOST_CHANGES]]
        table.append([_known_digits(switch), _first_of(changes, len(places))])
    return _abridged(aligned(table), "change")


def _change(model: Model, switch: PolicySwitch, place: tuple[int, ...]) -> str:
    """Describe the change in a state; with a horizon, ``place`` is a time and a state."""
    when = f"time {place[0]}, " if len(place) > 1 else ""
    state = label_text(model.state_labels[place[-1]])
    before = label_text(model.action_labels[switch.before[place]])
    after = label_text(model.action_labels[switch.after[place]])
    return f"{when}state {state}: {before} -> {after}"


def _known_digits(switch: PolicySwitch) -> str:
    """Return a switch's aversion, to the decimals that its bounds settle."""
    width = max(switch.upper - switch.lower, 1e-15)
    decimals = -int(np.ceil(np.log10(width)))
    return f"{round(switch.aversion, decimals) + 0.0:.12g}"


def _first_of(shown: list[str], count: int) -> str:
    """Join the first few of ``count`` items, and say how many are left out."""
    if count > len(shown):
        shown = [*shown, f"and {count - len(shown):,} more"]
    return "; ".join(shown)


def _rounded(number: float, row: Row) -> str:
    """Write 0 for a number that is as small as the solver's error."""
    error = min(row["upper"] - row["lower"], 1e-8)
    return "0" if abs(number) < error else f"{number + 0.0:.7g}"


def _varies(row: Row, noun: str) -> bool:
    least = row.get(f"min_{noun}")
    most = row.get(f"max_{noun}")
    return least is not None and most is not None and not np.isclose(least, most, rtol=1e-6)


def _abridged(lines: list[str], noun: str) -> list[str]:
    """Leave out the middle of a long table, whose first line is its header."""
    hidden = len(lines) - 1 - _MOST_ROWS
    if hidden <= 0:
        return lines
    half = _MOST_ROWS // 2
    gap = f"  ... {counted(hidden, f'more {noun}')}; {_WHOLE}"
    return [*lines[: 1 + half], gap, *lines[-half:]]
