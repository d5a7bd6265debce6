"""A solution as a screenful of text: a list of facts, and then the policy."""

import numpy as np

from rsmdp._core import Bounded, Floats, difference, internals
from rsmdp._labels import counted, printable
from rsmdp.cli._policy_table import WHOLE, first_rule_table, rule_table
from rsmdp.cli._text import aligned, at_most, bounds, estimate, label_text
from rsmdp.model import Model, in_words, table_of
from rsmdp.policies import Policy
from rsmdp.solutions import DETERMINISTIC, PROPER_POLICIES, Limit, Solution
from rsmdp.solvers import criterion_of

#: The lines at the top of a summary, by their first word.
Facts = dict[str, str]

# The most states that a note names.
_MOST_NAMED = 3
_NO_DECISION = "Policy: there is no decision to make"


def summary(solution: Solution, model: Model, name: str) -> str:
    """Return the criterion, the optimum with its bounds, and the policy, abridged if large."""
    inside = internals(solution)
    by_state = inside.by_state()
    limits = inside.limits()

    facts = _problem_facts(solution, model, name)
    if by_state is not None:
        shown = inside.shown(by_state)
        facts |= _statewise_facts(solution, model, shown)
        facts |= _undefined_note(model, shown.value)
        lines = _statewise_policy(solution, model, shown)
    elif limits is not None:
        facts |= _start_value_facts(solution, " from the start")
        lines = _limits_table(limits) + _mixture(inside.as_policy(), model)
    else:
        facts["Start"] = _start_of_plan(model)
        facts |= _start_value_facts(solution, "")
        facts |= _cut_off_note(solution) | _infinite_note(solution)
        lines = _plan(inside.as_policy(), model)
    facts |= _status_facts(solution)
    return "\n".join([*(f"{key:<10} {text}" for key, text in facts.items()), "", *lines])


def _problem_facts(solution: Solution, model: Model, name: str) -> Facts:
    criterion = criterion_of(solution)
    sizes = ", ".join(counted(count, noun) for noun, count in internals(model).sizes().items())
    facts = {
        "Model": f"{printable(name)} ({sizes})",
        "Criterion": criterion.describe(model),
        "Risk": printable(solution.measure) + criterion.risk_in_words,
    }
    ambiguity = table_of(model).ambiguity
    if ambiguity:
        facts["Ambiguity"] = in_words(ambiguity)
    return facts


def _status_facts(solution: Solution) -> Facts:
    facts = {}
    if solution.bounds_cover == DETERMINISTIC:
        facts["Covers"] = f"{DETERMINISTIC}; under this measure a random one may do better"
    if solution.bounds_cover == PROPER_POLICIES:
        facts["Covers"] = f"{PROPER_POLICIES}; one that goes on for ever may do better"
    status = "converged" if solution.converged else "NOT converged"
    facts["Status"] = f"{status} after {counted(solution.iterations, 'iteration')}"
    if hasattr(solution, "method"):
        facts["Status"] += f" ({solution.method})"
    return facts


def _statewise_facts(solution: Solution, model: Model, shown: Bounded[Floats]) -> Facts:
    """Describe the values of a solution that has one for each state."""
    noun = internals(solution).shown_noun
    key = noun.split()[0].title()
    start = int(np.argmax(model.initial)) if model.initial.max() == 1 else None

    if internals(solution).has_one_value():
        unit = " per unit of time" if noun.endswith("time") else ""
        return {
            key: _estimate_at(shown, start or 0) + unit,
            "Bounds": bounds(shown.lower.min(), shown.upper.max()),
        }

    low, high = _extremes(shown.value)
    least = _estimate_at(shown, low)
    most = _estimate_at(shown, high)
    extent = f"from {least} ({_state(model, low)}) to {most} ({_state(model, high)})"
    note = f"the {noun} depends on the start"
    if start is None:
        facts = {key: least if least == most else extent}
        facts |= _random_start_facts(solution, model, shown)
    else:
        facts = {
            key: f"{_estimate_at(shown, start)} from the start, {_state(model, start)}",
            "Bounds": bounds(shown.lower[start], shown.upper[start]),
        }
        note += f": {extent}"
    if getattr(solution, "start_dependent", False):
        facts["Note"] = note
    return facts


def _random_start_facts(solution: Solution, model: Model, shown: Bounded[Floats]) -> Facts:
    whole_range = bounds(shown.lower.min(), shown.upper.max())
    widest_gap = at_most(difference(shown.upper, shown.lower).max())
    facts = {"Bounds": f"{whole_range} over all states; at most {widest_gap} apart in each"}

    from_start = internals(solution).from_start()
    if from_start is not None:
        found = internals(solution).shown(from_start)
        interval = bounds(found.lower, found.upper)
        facts["Start"] = f"{estimate(*found)} in {interval}, {_random_start(model)}"
    return facts


def _undefined_note(model: Model, values: Floats) -> Facts:
    undefined = np.flatnonzero(np.isnan(values))
    if not len(undefined):
        return {}
    names = [label_text(model.state_labels[state]) for state in undefined[:_MOST_NAMED]]
    if len(undefined) > _MOST_NAMED:
        names.append("...")
    return {
        "Note": f"the value is undefined in {counted(len(undefined), 'state')} "
        f"({', '.join(names)}), where the rewards have no sum"
    }


def _cut_off_note(solution: Solution) -> Facts:
    share = getattr(solution, "cut_off", None)
    if share is None:
        return {}
    return {
        "Note": f"the horizon cuts off {100 * share:.3g}% of episodes, and the rest of their "
        "return is not counted; leave out --horizon to plan until termination"
    }


def _infinite_note(solution: Solution) -> Facts:
    if solution.start_value == -np.inf:
        cause = "under every policy, episodes that lose for very long or for ever weigh too much"
    elif solution.start_value == np.inf:
        cause = "under this policy, episodes that gain for very long or for ever outweigh the rest"
    else:
        return {}
    return {"Note": f"{cause}; --horizon or --discount gives a finite value"}


def _start_value_facts(solution: Solution, suffix: str) -> Facts:
    """Describe the value of a solution that has one only for the start."""
    inside = internals(solution)
    from_start = inside.from_start()
    if from_start is None:
        return {}
    shown = inside.shown(from_start)
    return {
        inside.shown_noun.title(): estimate(*shown) + suffix,
        "Bounds": bounds(shown.lower, shown.upper),
    }


def _statewise_policy(solution: Solution, model: Model, shown: Bounded[Floats]) -> list[str]:
    """List the decisions at time 0, with the values beside them unless those are all one."""
    policy = internals(solution).as_policy()
    if policy.horizon == 0:
        return [_NO_DECISION]
    if policy.horizon is None:
        title = "Policy"
    elif _rules_differ(policy):
        title = f"Policy at time 0 (it changes with time; {WHOLE})"
    else:
        title = "Policy at every time"

    def value_cells(run: range) -> list[str]:
        span = slice(run.start, run.stop)
        least, most = (_estimate_at(shown, run[k]) for k in _extremes(shown.value[span]))
        values = least if least == most else f"{least} to {most}"
        return [values, bounds(shown.lower[span].min(), shown.upper[span].max())]

    states = np.arange(model.n_states)
    if internals(solution).has_one_value():
        return [title, *rule_table(model, states, policy.rules[0])]
    headings = [internals(solution).shown_noun, "bounds"]
    return [title, *rule_table(model, states, policy.rules[0], headings, value_cells)]


def _plan(policy: Policy, model: Model) -> list[str]:
    """List the first decisions of a plan for the whole return."""
    if policy.horizon == 0:
        return [_NO_DECISION]
    if policy.memory or _rules_differ(policy):
        title = f"Policy {_at_the_start(policy)}"
        states = np.flatnonzero(model.initial)
    else:
        title = "Policy at every time"
        states = np.arange(model.n_states)
    return [title, *first_rule_table(model, states, policy)]


def _mixture(policy: Policy, model: Model) -> list[str]:
    """List the first decisions of each plan that the policy draws among."""
    lines: list[str] = []
    for number, (weight, part) in enumerate(policy.parts, 1):
        if not len(part.rules):
            return [*lines, "", _NO_DECISION]
        title = "Policy"
        if policy.mixture:
            title = f"Plan {number}, drawn with probability {weight:.6g}"
        states = np.arange(model.n_states)
        if part.memory or len(part.rules) > 1:
            title += f", {_at_the_start(part)}"
            states = np.flatnonzero(model.initial)
        lines += ["", title, *first_rule_table(model, states, part)]
    return lines


def _limits_table(limits: list[Limit]) -> list[str]:
    if not limits:
        return []
    columns = ["attained", "limit", "price"]
    if any(each.at_least is not None for each in limits):
        columns.insert(1, "at_least")
    rows = [["on", *(column.replace("_", " ") for column in columns)]]
    for each in limits:
        figures = [getattr(each, column) for column in columns]
        cells = ["-" if figure is None else f"{figure + 0.0:.7g}" for figure in figures]
        rows.append([label_text(each.name), *cells])
    notes = [f"  Note: {note}." for each in limits for note in each.notes]
    return ["Limits", *aligned(rows), *notes]


def _rules_differ(policy: Policy) -> bool:
    return bool((policy.rules != policy.rules[0]).any())


def _at_the_start(policy: Policy) -> str:
    inputs = "time"
    if policy.memory:
        inputs = "time and the reward so far" if len(policy.rules) > 1 else "the reward so far"
    return f"at the start (it changes with {inputs}; {WHOLE})"


def _start_of_plan(model: Model) -> str:
    starts = np.flatnonzero(model.initial)
    if len(starts) > 1:
        return f"{_random_start(model)}; see --start"
    return _state(model, starts[0])


def _random_start(model: Model) -> str:
    return f"random among {np.count_nonzero(model.initial):,} states, which counts as risk"


def _state(model: Model, state: int) -> str:
    return f"state {label_text(model.state_labels[state])}"


def _estimate_at(found: Bounded[Floats], state: int) -> str:
    return estimate(found.value[state], found.lower[state], found.upper[state])


def _extremes(values: Floats) -> tuple[int, int]:
    """Return the places of the least and the greatest value, passing over undefined ones."""
    defined = np.flatnonzero(~np.isnan(values))
    if not len(defined):
        return 0, 0
    return int(defined[values[defined].argmin()]), int(defined[values[defined].argmax()])
