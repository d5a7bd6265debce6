"""The value of each state."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from rsmdp._core import Floats, internals
from rsmdp.plots._axes import MOST_POINTS, finite, note, spread
from rsmdp.plots._by_state import FEW_STATES, StatePicture
from rsmdp.plots._scales import Layout, Scale, Variable, draw_cells
from rsmdp.solutions import Solution

# A line of too many states is cut into this many runs.
_RUNS = 600


def value(
    solution: Solution,
    *,
    lines: str | int | None = None,
    facets: str | int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the value of each state, at time 0; or its bias, if all states have one gain.

    A model that was given as costs is drawn as costs. The other arguments are those of `policy`.

    Returns:
        The axes.

    Raises:
        ValueError: The solution has no value for each state, as one of `solve_static` has not, or
            ``lines`` or ``facets`` names no state variable.

    Examples:
        >>> import rsmdp
        >>> mdp = rsmdp.MDP.from_arrays([[[0.9, 0.1], [0.5, 0.5]]], [1, 0])
        >>> rsmdp.plots.value(rsmdp.solve_discounted(mdp, discount=0.9)).get_ylabel()
        'value'
    """
    curves = internals(solution).curves() if isinstance(solution, Solution) else {}
    if not curves:
        raise ValueError(
            f"expected a solution with a value for each state, not {type(solution).__name__}"
        )
    names = list(curves)
    name = names[1] if internals(solution).has_one_value() else names[0]
    return Values(curves[name], name).draw(ax, Layout.of_solution(solution), lines, facets)


class Values(StatePicture):
    """A number for each state. Infinite ones are left blank, and counted in a note."""

    def __init__(self, values: Floats, name: str) -> None:
        self.heights = finite(values)
        self._name = name
        self._n_infinite = np.count_nonzero(np.isinf(values))

    def draw(
        self, ax: Axes | None, layout: Layout, lines: Variable = None, facets: Variable = None
    ) -> Axes:
        ax = super().draw(ax, layout, lines, facets)
        if self._n_infinite:
            note(ax, f"unbounded in {self._n_infinite:,} of {len(self.heights):,} states")
        return ax

    def mark_heights(self, ax: Axes) -> None:
        ax.set_ylabel(self._name)

    def line(self, ax: Axes, states: Scale) -> None:
        """For a long line of states, draw the range of each run of them."""
        x = states.positions[states.order]
        y = self.heights[states.order]
        if len(states) <= FEW_STATES:
            ax.plot(x, y, "o-", lw=0.8, ms=5)
        elif len(states) <= MOST_POINTS:
            ax.plot(x, y, ".", lw=0.8, ms=3)
        else:
            starts = spread(len(states), _RUNS)
            low = np.fmin.reduceat(y, starts)
            high = np.fmax.reduceat(y, starts)
            ax.fill_between(x[starts], low, high, color="C0", lw=1.2)

        left, right = states.extent()
        margin = (right - left) / 50
        ax.set_xlim(left - margin, right + margin)
        states.mark(ax.xaxis)
        self.mark_heights(ax)

    def cells(self, ax: Axes, layout: Layout) -> ScalarMappable:
        rows, columns = layout.scales
        # The range is that of all states, so that facets share their colours.
        known = self.heights[~np.isnan(self.heights)]
        norm = Normalize(known.min(), known.max()) if len(known) else None
        return draw_cells(ax, layout.arrange(self.heights), rows, columns, layout.is_map, norm=norm)

    def key(self, panels: list[Axes], image: ScalarMappable) -> None:
        panels[0].figure.colorbar(image, ax=panels, label=self._name)
