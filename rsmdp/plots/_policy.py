"""Policy maps: over a line of states, a grid, time, or a range of measures."""

import re
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from rsmdp._core import MAX_ACTIONS, Ints, check_count
from rsmdp._labels import counted, heading
from rsmdp.plots._actions import Actions
from rsmdp.plots._axes import axes, numbers, spread
from rsmdp.plots._scales import Layout, Scale
from rsmdp.policies import StaticPolicy
from rsmdp.solutions import ConstrainedSolution, Solution, StaticSolution
from rsmdp.solvers import criterion_of

_FEW_ACTIONS = 8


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
    """
    if isinstance(solution, ConstrainedSolution):
        plain, remark = _likeliest(solution)
        ax = policy(plain, shape=shape, time=time, lines=lines, facets=facets, ax=ax)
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
        return ax
    if isinstance(solution, Solution):
        if (own := solution._as_policy()).memory is not None:
            if any(each is not None for each in (shape, lines, facets)):
                raise ValueError(
                    "a shape or other layout does not apply to a policy that depends on the reward "
                    "so far"
                )
            return _by_reward(solution, own.memory, time, ax)
        if time is not None and own.horizon != 0:
            time = min(_check_time(time, own.horizon), len(own.rules) - 1)
    table, sample, across = _read(solution)
    states, actions = _scales(sample, table)
    if time is not None and (across is None or across.name != "time"):
        raise ValueError("time applies only to a policy that depends on time")
    one_time = len(table) == 1 or any(each is not None for each in (time, shape, lines, facets))
    if across is not None and across.name == "time" and one_time:
        table, across = table[_check_time(time or 0, len(table))], None
    picture = Actions(table, actions)
    if across is not None:
        if any(each is not None for each in (shape, lines, facets)):
            raise ValueError("shape, lines and facets apply to one solution, not to a list of them")
        picture.key([ax := axes(ax)], picture.colour(ax, table.T, states, across))
        return ax
    if shape is not None:
        layout = _shaped(len(table), shape)
    else:
        layout = Layout.of(states.labels, None) if sample is None else Layout.of_solution(sample)
    return picture.draw(ax, layout, lines, facets)


def _likeliest(solution: ConstrainedSolution) -> tuple[Solution, str]:
    """Return the likeliest plan with its likeliest actions, and a remark on what is left out."""
    own, remarks = solution._as_policy(), []
    if own.mixture:
        remarks.append(
            f"the plan that is drawn with probability {max(w for w, _ in own.mixture):.6g}"
        )
    plan = own.plan()
    if own.is_random:
        if count := np.count_nonzero((np.count_nonzero(own.rules, axis=2) > 1).any(axis=0)):
            remarks.append(f"the likeliest action; random in {counted(int(count), 'state')}")
        plan = replace(plan, actions=own.rules.argmax(axis=2))
    return following(solution, plan), "\n".join(remarks)


def following(solution: Solution, plan: StaticPolicy) -> Solution:
    """Return a stand-in for the solution, with its labels and this plan."""
    shared = {field.name: getattr(solution, field.name) for field in fields(Solution)}
    shared |= {"policy": plan, "horizon": plan.horizon, "discount": plan.discount}
    return StaticSolution(**shared, value=np.nan)


def _scales(solution: Solution | None, table: Ints) -> tuple[Scale, Scale]:
    """Return the states and the actions. Mere indices of a few actions are names, not amounts."""
    if solution is None:
        count = int(table.max()) + 1
        return Scale("state", range(table.shape[-1])), Scale(
            "action", range(count), count <= _FEW_ACTIONS
        )
    labels, variables = solution.action_labels, solution.action_variables
    are_indices = variables is None and labels == range(len(labels)) and len(labels) <= _FEW_ACTIONS
    states = Scale(heading("state", solution.state_variables), solution.state_labels)
    return states, Scale(heading("action", variables), labels, are_indices)


def _shaped(count: int, shape: Any) -> Layout:
    try:
        places = np.arange(count).reshape([check_count("shape", n, -1) for n in shape])
        rows, columns = places.shape
    except (TypeError, ValueError):
        raise ValueError(
            f"shape is {shape!r}; expected (rows, columns) with {count} cells, one for each state"
        ) from None
    return Layout(
        [Scale("row", range(rows), True), Scale("column", range(columns), True)], places, True
    )


def _check_time(time: Any, horizon: int | None) -> int:
    return check_count("time", time, 0, np.inf if horizon is None else horizon - 1)


def _by_reward(solution: Solution, plan: StaticPolicy, time: int | None, ax: Axes | None) -> Axes:
    size = len(solution.state_labels)
    times = plan.switch_cell // size
    time = _check_time(np.bincount(times).argmax() if time is None else time, plan.horizon)
    now = plan.switch_level[(times == time) & np.isfinite(plan.switch_level)]
    low, high = (now.min(), now.max()) if len(now) else (0.0, 0.0)
    margin = 0.1 * (high - low) or max(abs(high), 1.0) / 2
    edges = np.linspace(low - margin, high + margin, 601)
    levels, shown = (edges[:-1] + edges[1:]) / 2, spread(size, 1000)
    table = plan.action(shown[:, None], time, levels)
    states, actions = _scales(solution, table)
    rows = replace(states, labels=[states.labels[k] for k in shown.tolist()])
    paid = (-levels if solution.minimize else levels).tolist()
    across, picture = Scale("", paid), Actions(table, actions)
    picture.key([ax := axes(ax)], picture.colour(ax, table, rows, across))
    ax.set_xlabel(f"{solution._names.paid} accumulated by time {time}")
    return ax


def _read(source: Any) -> tuple[Ints, Solution | None, Scale | None]:
    """Return the actions, a solution with their labels, and what a 2-D table's rows run over."""
    if isinstance(source, Sequence) and source and all(isinstance(s, Solution) for s in source):
        shapes = {np.shape(each.policy) for each in source}
        if len(shapes) > 1 or np.ndim(source[0].policy) != 1:
            raise ValueError(
                f"the policies have shapes {sorted(shapes)}; expected stationary policies of "
                "one model"
            )
        return np.array([_read(each)[0] for each in source]), source[0], _measures(source)
    if isinstance(source, Solution):
        if (own := source._as_policy()).is_random:
            raise ValueError(
                "the policy is random; to plot its likeliest actions, pass their argmax"
            )
        table = own.rules[0] if criterion_of(source).stationary else own.rules
        if source.terminal_states is not None:  # They have no decision to draw.
            table = np.where(np.isin(np.arange(table.shape[-1]), source.terminal_states), -1, table)
        if not table.size:
            raise ValueError("the horizon is 0, so there is no decision to plot")
    else:
        array, source = numbers(source, "the policy", 1, 2), None
        if not (valid := (array >= 0) & (array < MAX_ACTIONS) & (array == np.floor(array))).all():
            raise ValueError(f"the policy holds {array[~valid][0]}; expected action indices")
        table = array.astype(np.int64)
    return table, source, Scale("time", range(len(table))) if table.ndim == 2 else None


def _measures(solutions: Sequence[Solution]) -> Scale:
    names = [each.measure.replace("Expectation()", "Entropic(aversion=0)") for each in solutions]
    found = [re.fullmatch(r"Entropic\(aversion=([-+.e\d]+)\)", name) for name in names]
    if all(found):
        return Scale("aversion", [f"{float(match[1]):.3g}" for match in found if match])
    return Scale("measure", [each.measure for each in solutions])
