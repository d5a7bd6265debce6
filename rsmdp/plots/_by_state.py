"""Draw something of each state over its variables: as cells, as lines, or in facets."""

from abc import ABC, abstractmethod
from math import ceil

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.patches import Patch
from matplotlib.typing import ColorType

from rsmdp.plots._axes import axes, figure_of, literal, spread
from rsmdp.plots._scales import Layout, Scale, Variable

# Past these counts, evenly spaced values of the variable are drawn.
MOST_FACETS = 12
_MOST_LINES = 12
FACETS_ACROSS = 4
# A curve of more points than this has no markers, which would run together.
_MOST_MARKERS = 30
# Up to this many states along a line are drawn as joined dots.
FEW_STATES = 60


class StatePicture(ABC):
    """What is drawn for each state. A subclass gives the marks, and this class the arrangement."""

    #: For each state, its height in a line plot; NaN for none.
    heights: np.ndarray

    @abstractmethod
    def line(self, ax: Axes, states: Scale) -> None:
        """Draw all states along one axis."""

    @abstractmethod
    def cells(self, ax: Axes, layout: Layout) -> ScalarMappable:
        """Colour a grid of two variables, and return the image."""

    @abstractmethod
    def key(self, panels: list[Axes], image: ScalarMappable) -> None:
        """Explain the colours, once for all the panels."""

    @abstractmethod
    def mark_heights(self, ax: Axes) -> None:
        """Name the vertical axis of a line plot."""

    def draw(
        self, ax: Axes | None, layout: Layout, lines: Variable = None, facets: Variable = None
    ) -> Axes:
        """Return the axes; with facets, the first of those that take the place of ``ax``."""
        line_axis, facet_axis = _chosen_axes(layout, lines, facets)
        if len(layout.scales) == 1:
            ax = axes(ax)
            self.line(ax, layout.scales[0])
            return ax

        if facet_axis is None:
            parts = [layout]
            panels = [axes(ax)]
        else:
            parts, panels = _facets(ax, layout, facet_axis)
            if line_axis is not None and line_axis > facet_axis:
                line_axis -= 1  # The parts lack the facets' variable.
        self._fill(panels, parts, line_axis)
        _label_outer_panels_only(panels)
        return panels[0]

    def _fill(self, panels: list[Axes], parts: list[Layout], line_axis: int | None) -> None:
        """Draw each part in its panel: as one curve, as a family of lines, or as cells."""
        pairs = zip(panels, parts, strict=True)
        if len(parts[0].scales) == 1:
            for panel, part in pairs:
                self._curve(panel, part, "C0")
        elif line_axis is not None:
            for panel, part in pairs:
                self._lines(panel, part, line_axis)
            side_legend(panels, parts[0].scales[line_axis].name)
        else:
            images = [self.cells(panel, part) for panel, part in pairs]
            self.key(panels, images[-1])

    def _curve(self, ax: Axes, layout: Layout, colour: ColorType, label: str | None = None) -> None:
        (scale,) = layout.scales
        heights = np.ma.filled(layout.arrange(self.heights), np.nan)
        shown = scale.order[spread(len(scale))]
        marker = "o" if len(shown) <= _MOST_MARKERS else ""
        x = scale.positions[shown]
        ax.plot(x, heights[shown], marker=marker, ms=3, lw=1.4, color=colour, label=label)
        scale.mark(ax.xaxis)
        self.mark_heights(ax)

    def _lines(self, ax: Axes, layout: Layout, axis: int) -> None:
        scale = layout.scales[axis]
        shown = scale.order[spread(len(scale), _MOST_LINES)]
        ordered_colours = colormaps["viridis"](np.linspace(0, 0.88, len(shown)))
        for rank, index in enumerate(shown):
            colour = ordered_colours[rank] if scale.is_numeric else f"C{rank}"
            self._curve(ax, layout.slice(axis, index), colour, literal(scale.labels[index], 24))


def side_legend(panels: list[Axes], title: str, handles: list[Patch] | None = None) -> None:
    """Put a legend to the right of the first row of panels."""
    top_right = panels[:FACETS_ACROSS][-1]
    top_right.legend(
        handles=handles,
        title=literal(title, 24),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize="small",
    )


def _chosen_axes(
    layout: Layout, lines: Variable, facets: Variable
) -> tuple[int | None, int | None]:
    """Return the places of the variables that the lines and the facets run over, if any."""
    line_axis = None if lines is None else layout.axis_of(lines, "lines")
    facet_axis = None if facets is None else layout.axis_of(facets, "facets")
    if line_axis is not None and line_axis == facet_axis:
        raise ValueError("lines and facets name the same variable")
    if facet_axis is None and len(layout.scales) == 3:
        # The variable with the fewest values; among equals, the last.
        others = [axis for axis in (2, 1, 0) if axis != line_axis]
        facet_axis = min(others, key=lambda axis: len(layout.scales[axis]))
    return line_axis, facet_axis


def _facets(ax: Axes | None, layout: Layout, axis: int) -> tuple[list[Layout], list[Axes]]:
    """Replace ``ax`` by a panel for each value of a variable; return their layouts, and them."""
    is_new = ax is None
    ax = axes(ax)
    place = ax.get_subplotspec()
    if place is None:
        raise ValueError(
            "facets need axes from subplots, whose place they take; pass such an ax, or none"
        )

    scale = layout.scales[axis]
    shown = scale.order[spread(len(scale), MOST_FACETS)]
    across = min(len(shown), FACETS_ACROSS)
    down = ceil(len(shown) / across)
    if is_new:
        figure_of(ax).set_size_inches(2.6 * across + 1.6, 2.5 * down + 0.7)
    figure = ax.figure
    grid = place.subgridspec(down, across)
    ax.remove()

    panels: list[Axes] = []
    for rank, index in enumerate(shown):
        first = panels[0] if panels else None
        panel = figure.add_subplot(grid[rank], sharex=first, sharey=first)
        title = f"{literal(scale.name, 16)} = {literal(scale.labels[index], 16)}"
        panel.set_title(title, size="medium")
        panels.append(panel)
    return [layout.slice(axis, index) for index in shown], panels


def _label_outer_panels_only(panels: list[Axes]) -> None:
    """Facets share their axes, so only those at the left and at the bottom name them."""
    for rank, panel in enumerate(panels):
        if rank % FACETS_ACROSS:
            panel.set_ylabel("")
            panel.tick_params(labelleft=False)
        if rank + FACETS_ACROSS < len(panels):
            panel.set_xlabel("")
            panel.tick_params(labelbottom=False)
