"""Policy maps: over a line of states, a grid, time, or a range of measures."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from rsmdp._core import MAX_ACTIONS, Floats, Ints, check_count, internals
from rsmdp._labels import counted, heading
from rsmdp.plots._actions import Actions
from rsmdp.plots._axes import axes, numbers, spread
from rsmdp.plots._scales import Layout, Scale, Variable
from rsmdp.policies import Policy, StaticPolicy
from rsmdp.solutions import Solution
from rsmdp.solvers import criterion_of

# Up to this many actions without labels are drawn as names, and more as amounts.
_FEW_ACTIONS = 8
# The size of a map against the reward so far: its columns, and the most states in its rows.
_LEVELS = 600
_MOST_STATES = 1000


@dataclass(frozen=True)
class View:
    """The arguments of `policy` that say what to show, and how to arrange it."""

    shape: tuple[int, int] | None = None
    time: int | None = None
    lines: Variable = None
    facets: Variable = None

    @property
    def has_layout(self) -> bool:
        return any(each is not None for each in (self.shape, self.lines, self.facets))


def policy(
    solution: Solution | Sequence[Solution] | ArrayLike,
    *,
    shape: tuple[int, int] | None = None,
    time: int | None = None,
    lines: str | int | None = None,
    facets: str | int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the action that a policy takes in each state.

    States of two variables are drawn as a grid, of three as facets, and others along a line. Labels
    that are numbers lie at their values, and such actions get an ordered colour scale.

    A policy that depends on time, or a list of solutions, is drawn with one column for each time
    or solution. One that depends on the reward so far is drawn against that, by default at the
    time with most switches.

    Args:
        solution: A solution, a list of solutions of one model, or action indices of shape (S,)
            or (H, S).
        shape: Draw the states as a grid with these rows and columns, filled row by row.
        time: Draw a time-dependent policy at this time only; 0 if its layout is given.
        lines: Draw a line for each value of this state variable, given by name or by place.
        facets: Draw a panel for each value of this one; of three, by default that with fewest.
        ax: Where to draw; a new figure by default. Facets take its place, and the first is
            returned.

    Returns:
        The axes.

    Raises:
        ValueError: The policy is random or has no decision, the solutions are of different models,
            or ``shape``, ``time``, ``lines`` or ``facets`` does not fit it.

    Examples:
        Six states, drawn as a grid of two rows:

        >>> import rsmdp
        >>> ax = rsmdp.plots.policy([0, 0, 1, 0, 1, 1], shape=(2, 3))
        >>> ax.images[0].get_array().shape
        (2, 3)
    """
    view = View(shape, time, lines, facets)
    if isinstance(solution, Solution):
        return _draw_solution(ax, solution, view)
    if isinstance(solution, Sequence):
        solutions = [each for each in solution if isinstance(each, Solution)]
        if solutions and len(solutions) == len(solution):
            return _draw_side_by_side(ax, solutions, view)
    return _draw_table(ax, _action_indices(solution), None, view)


def _draw_solution(ax: Axes | None, solution: Solution, view: View) -> Axes:
    own = internals(solution).as_policy()
    if internals(solution).may_randomise:
        ax = draw_plan(ax, solution, _likeliest(own), view)
        _write_below(ax, _left_out(own))
        return ax
    if not criterion_of(solution).stationary:
        return draw_plan(ax, solution, own, view)

    if view.time is not None:
        _check_time(view.time, None)
    return _draw_table(ax, _decisions(solution, own)[0], solution, view)


def draw_plan(ax: Axes | None, solution: Solution, plan: Policy, view: View) -> Axes:
    """Draw a policy that may depend on time or on the reward so far, in a solution's labels."""
    if plan.memory is not None:
        if view.has_layout:
            raise ValueError(
                "a shape or other layout does not apply to a policy that depends on the reward "
                "so far"
            )
        return _draw_by_reward(ax, solution, plan.memory, view.time)

    if view.time is not None and plan.horizon != 0:
        time = _check_time(view.time, plan.horizon)
        view = replace(view, time=min(time, len(plan.rules) - 1))  # The last rule holds on.
    return _draw_table(ax, _decisions(solution, plan), solution, view)


def _draw_table(ax: Axes | None, table: Ints, solution: Solution | None, view: View) -> Axes:
    """Draw (S,) or (T, S) action indices, in the solution's labels if there is one."""
    states, actions = _scales(solution, table)
    if table.ndim == 1:
        _refuse_time(view)
    elif len(table) == 1 or view.time is not None or view.has_layout:
        table = table[_check_time(view.time or 0, len(table))]
    else:
        return _draw_columns(ax, table.T, states, Scale("time", range(len(table))), actions)

    if view.shape is not None:
        layout = _shaped(len(table), view.shape)
    elif solution is None:
        layout = Layout.of(states.labels, None)
    else:
        layout = Layout.of_solution(solution)
    return Actions(table, actions).draw(ax, layout, view.lines, view.facets)


def _draw_side_by_side(ax: Axes | None, solutions: list[Solution], view: View) -> Axes:
    """Draw a column for each of several solutions of one model."""
    shapes = {getattr(each.policy, "shape", ()) for each in solutions}
    if len(shapes) > 1 or len(min(shapes)) != 1:
        raise ValueError(
            f"the policies have shapes {sorted(shapes)}; expected stationary policies of one model"
        )
    _refuse_time(view)
    if view.has_layout:
        raise ValueError("shape, lines and facets apply to one solution, not to a list of them")

    table = np.array([_decisions(each, internals(each).as_policy())[0] for each in solutions])
    states, actions = _scales(solutions[0], table)
    return _draw_columns(ax, table.T, states, _measures(solutions), actions)


def _draw_by_reward(
    ax: Axes | None, solution: Solution, plan: StaticPolicy, time: int | None
) -> Axes:
    """Draw the action against the state and the reward so far, at one time."""
    n_states = len(solution.state_labels)
    switch_times = plan.switch_cell // n_states
    if time is None:
        time = int(np.bincount(switch_times).argmax())
    time = _check_time(time, plan.horizon)

    rule = internals(plan).rule_index(time)
    levels = _levels_around(plan.switch_level[switch_times == rule])
    shown = spread(n_states, _MOST_STATES)
    table = plan.action(shown[:, None], time, levels)

    states, actions = _scales(solution, table)
    rows = replace(states, labels=[states.labels[state] for state in shown.tolist()])
    paid = -levels if solution.minimize else levels
    ax = _draw_columns(ax, table, rows, Scale("", paid.tolist()), actions)
    noun = "cost" if solution.minimize else "reward"
    when = f"by time {time}" if len(plan.actions) > 1 else "so far, at any time"
    ax.set_xlabel(f"{noun} accumulated {when}")
    return ax


def _levels_around(switches: Floats) -> Floats:
    """Return evenly spaced rewards that cover the finite switches, with a margin."""
    switches = switches[np.isfinite(switches)]
    low, high = (switches.min(), switches.max()) if len(switches) else (0.0, 0.0)
    margin = 0.1 * (high - low)
    if margin == 0:
        margin = max(abs(high), 1.0) / 2
    edges = np.linspace(low - margin, high + margin, _LEVELS + 1)
    return (edges[:-1] + edges[1:]) / 2


def _draw_columns(
    ax: Axes | None, table: Ints, states: Scale, columns: Scale, actions: Scale
) -> Axes:
    """Colour a table with a row for each state."""
    ax = axes(ax)
    picture = Actions(table, actions)
    image = picture.colour(ax, table, states, columns)
    picture.key([ax], image)
    return ax


def _likeliest(own: Policy) -> Policy:
    """Return the likeliest plan of a mixture, with its likeliest action in each state."""
    rules = own.rules.argmax(axis=2) if own.is_random else own.rules
    return replace(own, rules=rules, mixture=())


def _left_out(own: Policy) -> str:
    """Say which random choices `_likeliest` hides."""
    remarks = []
    if own.mixture:
        chance = max(weight for weight, _ in own.mixture)
        remarks.append(f"the plan that is drawn with probability {chance:.6g}")
    if own.is_random:
        is_mixed = np.count_nonzero(own.rules, axis=2) > 1
        count = int(np.count_nonzero(is_mixed.any(axis=0)))
        if count:
            remarks.append(f"the likeliest action; random in {counted(count, 'state')}")
    return "\n".join(remarks)


def _write_below(ax: Axes, remark: str) -> None:
    ax.annotate(
        remark,
        (0.5, 0),
        (0, -36),
        xycoords="axes fraction",
        textcoords="offset points",
        ha="center",
        va="top",
        size="small",
        color="0.3",
    )


def _decisions(solution: Solution, plan: Policy) -> Ints:
    """Return the (T, S) action indices, with −1 in the terminal states."""
    if plan.is_random:
        raise ValueError("the policy is random; to plot its likeliest actions, pass their argmax")
    if not plan.rules.size:
        raise ValueError("the horizon is 0, so there is no decision to plot")
    if solution.terminal_states is None:
        return plan.rules
    is_terminal = np.isin(np.arange(plan.rules.shape[1]), solution.terminal_states)
    return np.where(is_terminal, -1, plan.rules)


def _action_indices(source: object) -> Ints:
    array = numbers(source, "the policy", 1, 2)
    valid = (array >= 0) & (array < MAX_ACTIONS) & (array == np.floor(array))
    if not valid.all():
        raise ValueError(f"the policy holds {array[~valid][0]}; expected action indices")
    return array.astype(np.int64)


def _scales(solution: Solution | None, table: Ints) -> tuple[Scale, Scale]:
    """Return the states and the actions. Mere indices of a few actions are names, not amounts."""
    if solution is None:
        n_actions = int(table.max()) + 1
        states = Scale("state", range(table.shape[-1]))
        return states, Scale("action", range(n_actions), in_turn=n_actions <= _FEW_ACTIONS)

    labels = solution.action_labels
    variables = solution.action_variables
    are_indices = variables is None and labels == range(len(labels))
    are_names = are_indices and len(labels) <= _FEW_ACTIONS
    states = Scale(heading("state", solution.state_variables), solution.state_labels)
    return states, Scale(heading("action", variables), labels, in_turn=are_names)


def _measures(solutions: Sequence[Solution]) -> Scale:
    """Name each solution by its measure; or by its aversion, if all of them are entropic."""
    aversions = []
    for solution in solutions:
        name = solution.measure.replace("Expectation()", "Entropic(aversion=0)")
        match = re.fullmatch(r"Entropic\(aversion=([-+.e\d]+)\)", name)
        if match is None:
            return Scale("measure", [each.measure for each in solutions])
        aversions.append(f"{float(match[1]):.3g}")
    return Scale("aversion", aversions)


def _shaped(n_states: int, shape: tuple[int, int]) -> Layout:
    """Return a map with these rows and columns, of which one may be −1 for "the rest"."""
    try:
        sides = [check_count("shape", side, -1) for side in shape]
        places = np.arange(n_states).reshape(sides)
        n_rows, n_columns = places.shape
    except (TypeError, ValueError):
        raise ValueError(
            f"shape is {shape!r}; expected (rows, columns) with {n_states} cells, one for each "
            "state"
        ) from None
    rows = Scale("row", range(n_rows), in_turn=True)
    columns = Scale("column", range(n_columns), in_turn=True)
    return Layout([rows, columns], places, is_map=True)


def _check_time(time: int, horizon: int | None) -> int:
    return check_count("time", time, 0, np.inf if horizon is None else horizon - 1)


def _refuse_time(view: View) -> None:
    if view.time is not None:
        raise ValueError("time applies only to a policy that depends on time")
