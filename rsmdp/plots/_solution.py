"""The convergence of a solve, and one figure that sums up any solution."""

from math import ceil
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from rsmdp._core import Bounded, Floats, internals
from rsmdp.plots._axes import axes, finite, legend, legend_name, literal, note, numbers, spread
from rsmdp.plots._by_state import FACETS_ACROSS, MOST_FACETS
from rsmdp.plots._policy import View, draw_plan, policy
from rsmdp.plots._scales import Layout
from rsmdp.plots._values import Values
from rsmdp.policies import Policy
from rsmdp.solutions import Solution
from rsmdp.solvers import criterion_of

# A history of more sweeps than this has no markers, which would run together.
_MOST_MARKERS = 40


class _Panel(NamedTuple):
    """Axes to draw in, and the subfigure that holds them if facets will take their place."""

    ax: Axes
    frame: SubFigure | None = None

    def set_title(self, title: str) -> None:
        if self.frame is None:
            self.ax.set_title(title)
        else:
            self.frame.suptitle(title)


def convergence(
    solution: Solution | ArrayLike,
    *,
    gap: bool = False,
    label: object = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the lower and upper bounds after each sweep.

    Args:
        solution: An average or discounted solution, or its ``history``.
        gap: Plot the distance between the bounds instead, on a logarithmic scale.
        label: The solve's name in the legend.
        ax: Where to draw; a new figure by default.

    Returns:
        The axes.

    Raises:
        ValueError: The solution keeps no history, or the array does not have two columns.

    Examples:
        >>> import rsmdp
        >>> mdp = rsmdp.MDP.from_arrays([[[0.9, 0.1], [0.5, 0.5]]], [1, 0])
        >>> solution = rsmdp.solve_average(mdp, "entropic:1", method="rvi")
        >>> rsmdp.plots.convergence(solution, gap=True).get_yscale()
        'log'
    """
    history = _shown_history(solution)
    shown = spread(len(history))
    x = shown + 1
    lower, upper = finite(history[shown]).T
    marker = "o" if len(x) <= _MOST_MARKERS else ""
    name = legend_name(label)

    ax = axes(ax)
    if gap:
        ax.plot(x, upper - lower, marker=marker, ms=4, label=name)
        if (upper > lower).any():
            ax.set_yscale("log")
        ax.set_ylabel("upper bound − lower bound")
    else:
        (line,) = ax.plot(x, upper, marker=marker, ms=4, label=name or "upper bound")
        colour = line.get_color()
        lower_name = None if name else "lower bound"
        ax.plot(x, lower, "--", marker=marker, ms=4, color=colour, label=lower_name)
        ax.fill_between(x, lower, upper, color=colour, alpha=0.15, lw=0)
        ax.set_ylabel(internals(solution).shown_noun if isinstance(solution, Solution) else "value")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    ax.set_xlabel("sweep")
    legend(ax)
    return ax


def _shown_history(source: object) -> Floats:
    """Return the (iterations, 2) bounds, as costs if they are those of a model of costs."""
    recorded = internals(source).history() if isinstance(source, Solution) else source
    if recorded is None and isinstance(source, Solution):
        raise ValueError(
            f"a {type(source).__name__} has no history of bounds; expected the result of "
            "solve_average or solve_discounted"
        )
    history = numbers(recorded, "history", 2)
    if history.shape[1] != 2:
        raise ValueError(f"history has shape {history.shape}; expected (iterations, 2)")
    if isinstance(source, Solution) and source.minimize:
        return 0.0 - history[:, ::-1]
    return history


def solution(solution: Solution) -> Figure:
    """Return a figure of a solution's policy, its values and, if recorded, its convergence.

    The figure does not belong to pyplot, so it needs no display and no closing. Save it with
    ``figure.savefig(path)``.

    Returns:
        The figure.

    Raises:
        ValueError: The argument is not the result of a solver.

    Examples:
        >>> import rsmdp
        >>> mdp = rsmdp.MDP.from_arrays([[[0.9, 0.1], [0.5, 0.5]]], [1, 0])
        >>> figure = rsmdp.plots.solution(rsmdp.solve_discounted(mdp, discount=0.9))
        >>> figure.get_suptitle()
        'Expectation(), discount 0.9'
    """
    criterion = criterion_of(solution)
    title = literal(solution.measure, 60)
    if criterion.title:
        title += f", {criterion.title}"
    if not solution.converged:
        title += " (not converged)"

    inside = internals(solution)
    by_state = inside.by_state()
    from_start = inside.from_start()
    if by_state is not None:
        figure = _statewise_figure(solution, inside.shown(by_state))
    else:
        figure = _plan_figure(solution)
    if by_state is None and from_start is not None:
        value = inside.shown(from_start).value
        title += f"\n{inside.shown_noun} of the {criterion.risk} {value:.8g}"
        title += f", bounds {inside.widest_gap():.2g} apart"
    figure.suptitle(title)
    return figure


def _statewise_figure(solution: Solution, shown: Bounded[Floats]) -> Figure:
    """Draw the policy, each curve by state, and the convergence."""
    inside = internals(solution)
    curves = inside.curves()
    titles = [name.capitalize() for name in curves]
    if inside.has_one_value():  # The one gain goes into the title of the bias.
        gain, bias = curves
        del curves[gain]
        titles = [f"{gain.capitalize()} {shown.value[0]:.6g}; {bias} by state"]
    history = inside.history()
    has_history = history is not None and len(history) > 0

    if inside.as_policy().is_stationary and solution.converged:
        layout = Layout.of_solution(solution)
    else:  # A line matches a policy that is drawn against time, and can show the bounds.
        layout = Layout.line(solution.state_labels, solution.state_variables)
    figure, panels = _new_panels(layout, 1 + len(curves), has_history)

    _draw_policy(panels[0].ax, solution)
    for panel, (name, curve) in zip(panels[1:], curves.items(), strict=False):
        Values(curve, name).draw(panel.ax, layout)
    if not solution.converged:
        _draw_bounds(panels[1].ax, layout, shown)
    if has_history:
        convergence(solution, gap=True, ax=panels[-1].ax)
    for panel, title in zip(panels, ["Policy", *titles, "Convergence"], strict=False):
        panel.set_title(title)
    return figure


def _new_panels(layout: Layout, n_by_state: int, has_history: bool) -> tuple[Figure, list[_Panel]]:
    """Return a figure with so many panels by state, and then one for any history."""
    count = n_by_state + 1 if has_history else n_by_state
    if len(layout.scales) < 3:
        rows, columns = (2, 2) if count == 4 else (1, count)
        figure = Figure((4.8 * columns, 4.2 * rows), layout="constrained")
        return figure, [_Panel(ax) for ax in figure.subplots(rows, columns).flat]

    # Facets need the whole width, and have titles of their own.
    n_facets = min(*map(len, layout.scales), MOST_FACETS)
    facets_height = 2.4 * ceil(n_facets / FACETS_ACROSS) + 0.8
    heights = [facets_height for _ in range(n_by_state)]
    if has_history:
        heights.append(3.0)
    figure = Figure((11, sum(heights)), layout="constrained")
    frames = figure.subfigures(count, height_ratios=heights, squeeze=False)[:, 0]
    return figure, [_Panel(frame.subplots(), frame) for frame in frames]


def _draw_bounds(ax: Axes, layout: Layout, found: Bounded[Floats]) -> None:
    (states,) = layout.scales
    shown = states.order[spread(len(states))]
    lower = finite(found.lower[shown])
    upper = finite(found.upper[shown])
    ax.fill_between(states.positions[shown], lower, upper, color="0.85", step="mid", label="bounds")
    legend(ax)


def _draw_policy(ax: Axes, solution: Solution) -> Axes:
    """Draw the policy, or a note that says why it cannot be drawn."""
    own = internals(solution).as_policy()
    can_draw = internals(solution).may_randomise or not own.is_random
    if can_draw and own.horizon != 0:
        return policy(solution, ax=ax)
    note(ax, "a random policy" if own.is_random else "no decisions")
    return ax


def _plan_figure(solution: Solution) -> Figure:
    """Draw a plan; if it depends on the reward so far, beside its first decision."""
    plan = internals(solution).as_policy().memory
    if plan is None:
        figure = Figure((7, 4.4), layout="constrained")
        _draw_policy(figure.subplots(), solution).set_title("Policy")
        return figure

    figure = Figure((11, 4.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    _draw_policy(right, solution).set_title("Policy")
    first_rule = plan.action(np.arange(len(solution.state_labels)))
    opening = Policy(first_rule[None], horizon=1)
    draw_plan(left, solution, opening, View()).set_title("First decision")
    return figure
