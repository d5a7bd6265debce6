"""A solution as a screenful of text. Printed bounds are rounded outward, so they still hold."""

import math
import unicodedata
from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

import numpy as np

from rsmdp._core import Bounded, Floats, Ints, difference
from rsmdp._labels import counted, heading, printable, short_floats
from rsmdp.model import MDP, in_words
from rsmdp.policies import Policy
from rsmdp.solutions import DETERMINISTIC, Solution
from rsmdp.solvers import criterion_of

_DIGITS = 9
_MOST_ROWS, _FIRST_ROWS, _LAST_ROWS = 25, 12, 5
_LONGEST_LABEL, _MOST_NAMED = 40, 3
_WHOLE = "see --out or --json"
_TERMINAL = "(terminal)"
_NO_DECISION = "Policy: there is no decision to make"


def summary(solution: Solution, mdp: MDP, name: str) -> str:
    """Return the criterion, the optimum with its bounds, and the policy, abridged if large."""
    counts = mdp._sizes()
    sizes, criterion = ", ".join(map(counted, counts.values(), counts)), criterion_of(solution)
    facts = {
        "Model": f"{printable(name)} ({sizes})",
        "Criterion": criterion.describe(mdp),
        "Risk": printable(solution.measure) + criterion.risk_in_words,
    }
    if sets := mdp._table.ambiguity:
        facts["Ambiguity"] = in_words(sets)
    describe = (
        _by_state
        if criterion.by_state
        else _with_limits
        if hasattr(solution, "limits")
        else _from_start
    )
    policy = describe(solution, mdp, facts)
    if solution.bounds_cover == DETERMINISTIC:
        facts["Covers"] = f"{DETERMINISTIC}; under this measure a random one may do better"
    method = f" ({solution.method})" if hasattr(solution, "method") else ""
    status = "converged" if solution.converged else "NOT converged"
    facts["Status"] = f"{status} after {counted(solution.iterations, 'iteration')}{method}"
    return "\n".join([*(f"{key:<10} {text}" for key, text in facts.items()), "", *policy])


def bounds(lower: float, upper: float) -> str:
    """Return an interval of short decimals that contains the given one."""
    digits = 2 if _is_zero(lower, upper) else _DIGITS
    ends = (
        Context(digits, rounding).create_decimal_from_float(float(end))
        for end, rounding in ((lower, ROUND_FLOOR), (upper, ROUND_CEILING))
    )
    return "[" + ", ".join(f"{float(end) + 0.0:.{_DIGITS}g}" for end in ends) + "]"


def estimate(value: float, lower: float, upper: float) -> str:
    """Return a value without the digits that its bounds show to be noise: 3.24, not 3.23999999."""
    if math.isnan(value):
        return "undefined"
    if _is_zero(lower, upper):
        return "0"
    for digits in range(1, _DIGITS):
        short = float(f"{value:.{digits}g}")
        if lower <= short <= upper and math.isclose(short, value, rel_tol=1e-8):
            value = short
            break
    return f"{value + 0.0:.{_DIGITS}g}"


def _is_zero(lower: float, upper: float) -> bool:
    return lower <= 0 <= upper < lower + 1e-7


def _by_state(solution: Any, mdp: MDP, facts: dict[str, str]) -> list[str]:
    """Add the facts of a solution with a value for each state, and return its policy."""
    noun, (value, lower, upper) = solution._shown_noun, solution._shown(solution._by_state())
    key = noun.split()[0].title()
    start = int(np.argmax(mdp.initial)) if mdp.initial.max() == 1 else None

    def at(state: Any) -> str:
        return estimate(value[state], lower[state], upper[state])

    level = solution._has_one_value
    if level:
        facts[key] = at(start or 0) + " per unit of time" * noun.endswith("time")
        facts["Bounds"] = bounds(lower.min(), upper.max())
    else:
        low, high = _extremes(value)
        spread = f"from {at(low)} (state {label_text(mdp.state_labels[low])}) to {at(high)}"
        spread += f" (state {label_text(mdp.state_labels[high])})"
        if start is None:
            facts[key] = spread if at(low) != at(high) else at(low)
            facts["Bounds"] = f"{bounds(lower.min(), upper.max())} over all states"
            facts["Bounds"] += f"; at most {_gap(lower, upper)} apart in each"
            if solution.start_value is not None:
                found = solution._shown(
                    Bounded(solution.start_value, solution.start_lower, solution.start_upper)
                )
                facts["Start"] = f"{estimate(*found)} in {bounds(*found[1:])}, {_random(mdp)}"
        else:
            facts[key] = f"{at(start)} from the start, state "
            facts[key] += label_text(mdp.state_labels[start])
            facts["Bounds"] = bounds(lower[start], upper[start])
        if getattr(solution, "start_dependent", False):
            facts["Note"] = f"the {noun} depends on the start" + f": {spread}" * (start is not None)
    if len(undefined := np.flatnonzero(np.isnan(value))):
        names = ", ".join(label_text(mdp.state_labels[k]) for k in undefined[:_MOST_NAMED])
        facts["Note"] = (
            f"the value is undefined in {counted(len(undefined), 'state')} "
            f"({names}{', ...' * (len(undefined) > _MOST_NAMED)}), where the rewards have no sum"
        )
    policy = np.atleast_2d(solution.policy)
    if not len(policy):
        return [_NO_DECISION]
    title = "Policy"
    if solution.policy.ndim == 2:
        changes = (policy != policy[0]).any()
        title += f" at time 0 (it changes with time; {_WHOLE})" if changes else " at every time"

    def cells(first: int, last: int) -> list[str]:
        span = slice(first, last + 1)
        ends = dict.fromkeys(at(first + place) for place in _extremes(value[span]))
        interval = bounds(lower[span].min(), upper[span].max())
        return [] if level else [" to ".join(ends), interval]

    headings = [] if level else [noun, "bounds"]
    return [title, *_policy_table(mdp, range(mdp.n_states), policy[0], headings, cells)]


def _extremes(values: Floats) -> tuple[int, int]:
    """Return the places of the least and the greatest value, passing over undefined ones."""
    defined = np.flatnonzero(~np.isnan(values))
    if not len(defined):
        return 0, 0
    return int(defined[values[defined].argmin()]), int(defined[values[defined].argmax()])


def _random(mdp: MDP) -> str:
    return f"random among {np.count_nonzero(mdp.initial):,} states, which counts as risk"


def _from_start(solution: Any, mdp: MDP, facts: dict[str, str]) -> list[str]:
    """Add the facts of a plan for the whole return, and return its first decisions."""
    plan, starts = solution.policy, np.flatnonzero(mdp.initial)
    facts["Start"] = f"state {label_text(mdp.state_labels[starts[0]])}"
    if len(starts) > 1:
        facts["Start"] = f"{_random(mdp)}; see --start"
    found = solution._shown(Bounded(solution.value, solution.lower, solution.upper))
    facts[solution._shown_noun.title()] = estimate(*found)
    facts["Bounds"] = bounds(found.lower, found.upper)
    if plan.horizon == 0:
        return [_NO_DECISION]
    title, states = "Policy at every time", np.arange(mdp.n_states)
    if plan.uses_reward or (plan.actions != plan.actions[0]).any():
        inputs = "time and the reward so far" if plan.uses_reward else "time"
        title, states = f"Policy at the start (it changes with {inputs}; {_WHOLE})", starts
    return [title, *_policy_table(mdp, states, plan.action(states), [], lambda *_: [])]


def _with_limits(solution: Any, mdp: MDP, facts: dict[str, str]) -> list[str]:
    """Add the facts of a constrained optimum, and return its limits and its first decisions."""
    found = solution._shown(Bounded(solution.value, solution.lower, solution.upper))
    facts[solution._shown_noun.title()] = f"{estimate(*found)} from the start"
    facts["Bounds"] = bounds(found.lower, found.upper)
    rows = [
        (name, cost, solution.limits.get(name), solution.prices.get(name))
        for name, cost in solution.costs.items()
    ]
    rows += [(solution.risk_measure, solution.risk, solution.risk_limit, solution.risk_price)] * (
        solution.risk is not None
    )
    cells = [
        [label_text(name), *("-" if x is None else f"{x + 0.0:.7g}" for x in numbers)]
        for name, *numbers in rows
    ]
    lines = ["Limits", *aligned([["on", "attained", "limit", "price"], *cells])] * bool(rows)
    parts = solution._as_policy().parts
    for number, (weight, part) in enumerate(parts, 1):
        if not len(part.rules):
            return [*lines, "", _NO_DECISION]
        title = (
            "Policy" if len(parts) == 1 else f"Plan {number}, drawn with probability {weight:.6g}"
        )
        states = np.arange(mdp.n_states)
        if part.memory or len(part.rules) > 1:
            inputs = "time and the reward so far" if part.memory else "time"
            title, states = (
                f"{title}, at the start (it changes with {inputs}; {_WHOLE})",
                np.flatnonzero(mdp.initial),
            )
        lines += ["", title, *_mixed_table(mdp, states, part)]
    return lines


def _mixed_table(mdp: MDP, states: Ints, policy: Policy) -> list[str]:
    """List the likeliest actions, and then the states in which the choice is random."""
    rule = (
        policy.rules[0][states]
        if policy.is_random
        else policy.actions(0, states, np.zeros(len(states)))
    )
    lines = _policy_table(
        mdp, states, rule.argmax(axis=1) if policy.is_random else rule, [], lambda *_: []
    )
    mixed = np.flatnonzero(np.count_nonzero(rule.reshape(len(states), -1), axis=1) > 1)
    for k in mixed[:_LAST_ROWS]:
        shares = (
            f"{label_text(mdp.action_labels[a])} {rule[k, a]:.6g}"
            for a in np.flatnonzero(rule[k]).tolist()
        )
        lines.append(
            f"  Random in state {label_text(mdp.state_labels[states[k]])}: {', '.join(shares)}"
        )
    return lines + [f"  ... and in {len(mixed) - _LAST_ROWS:,} more; {_WHOLE}"] * (
        len(mixed) > _LAST_ROWS
    )


def _policy_table(
    mdp: MDP, states: Any, policy: Ints, headings: list[str], cells: Any
) -> list[str]:
    """List each state; or else each run of states with one action; or else the first and last."""
    count, policy = len(policy), np.where(np.isin(states, mdp.terminal_states), -1, policy)
    firsts = np.flatnonzero(
        np.append(True, (np.diff(policy) != 0) | (np.diff(states) > 1))
    ).tolist()
    if count <= _MOST_ROWS:
        spans = [(state, state) for state in range(count)]
    elif len(firsts) <= _MOST_ROWS:
        spans = [(a, b - 1) for a, b in zip(firsts, [*firsts[1:], count], strict=True)]
    else:
        spans = [(s, s) for s in (*range(_FIRST_ROWS), *range(count - _LAST_ROWS, count))]
    titles = heading("state", mdp.state_variables), heading("action", mdp.action_variables)
    rows = [[*map(printable, titles), *headings]]
    for first, last in spans:
        run = " ... ".join(label_text(mdp.state_labels[states[k]]) for k in sorted({first, last}))
        action = _TERMINAL if policy[first] < 0 else label_text(mdp.action_labels[policy[first]])
        rows.append([run, action, *cells(first, last)])
    lines = aligned(rows)
    if hidden := count - sum(last - first + 1 for first, last in spans):
        lines.insert(1 + _FIRST_ROWS, f"  ... {counted(hidden, 'more state')}; {_WHOLE}")
    return lines


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    return [
        "".join(
            f"  {cell}{' ' * (width - _width(cell))}"
            for cell, width in zip(row, widths, strict=True)
        ).rstrip()
        for row in rows
    ]


def _width(text: str) -> int:
    """Return the number of terminal columns that ``text`` takes."""
    letters = (each for each in text if not unicodedata.combining(each))
    return sum(1 + (unicodedata.east_asian_width(each) in "WF") for each in letters)


def label_text(label: object) -> str:
    text = printable(short_floats(label)) or "''"
    return text if len(text) <= _LONGEST_LABEL else f"{text[:24]}...{text[-13:]}"


def _gap(lower: Floats, upper: Floats) -> str:
    widest = float(difference(upper, lower).max())
    return f"{float(Context(2, ROUND_CEILING).create_decimal_from_float(widest)):.2g}"
