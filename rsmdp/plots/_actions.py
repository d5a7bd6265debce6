"""The marks for actions: heights and colours that are ordered if the actions are numbers."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, Colormap, ListedColormap, Normalize
from matplotlib.patches import Patch

from rsmdp._core import Floats, Ints
from rsmdp.plots._axes import MOST_POINTS, literal
from rsmdp.plots._by_state import FEW_STATES, StatePicture, side_legend
from rsmdp.plots._scales import ARROWS, Layout, Scale, draw_cells

_COLOURS = ("#4e79a7", "#f28e2b", "#76b7b2", "#e15759", "#edc948", "#b07aa1", "#59a14f", "#9c755f")
# Up to this many named actions, or numeric ones, get a legend; more get a colour bar.
_MOST_KEYS = 12
_FEW_NUMBERS = 2
# The most actions that an axis can name.
_MOST_TICKS = 16
# With more changes of action than this, a step line would be a solid block.
_MOST_STEPS = 100
# On a map with a longer side than this, arrows would be too small to read.
_MOST_ARROWS = 30
# The most bins along each side of a density plot.
_BINS = 200
# Dots make a curve if neighbours differ, on average, by less than this share of the whole range.
_SMOOTH_SHARE = 0.02


class Actions(StatePicture):
    """An array of action indices, with −1 for no decision."""

    def __init__(self, table: Ints, actions: Scale) -> None:
        self._table = table
        self._actions = actions
        self._used = np.unique(table[table >= 0])

        # Of many actions that are not numbers, a line plot lists only those that are taken.
        self._vertical = actions
        places = table
        few_are_used = 0 < len(self._used) <= _MOST_TICKS < len(actions)
        if few_are_used and not actions.is_numeric:
            self._vertical = self._scale_of_used()
            places = np.searchsorted(self._used, table)
        self.heights = np.where(table >= 0, self._vertical.positions[places], np.nan)

    def _scale_of_used(self) -> Scale:
        labels = [self._actions.labels[action] for action in self._used]
        return Scale(self._actions.name, labels, in_turn=True)

    def mark_heights(self, ax: Axes) -> None:
        self._vertical.mark(ax.yaxis)
        if not self._vertical.is_numeric:
            ax.set_ylim(-0.5, len(self._vertical) - 0.5)

    def line(self, ax: Axes, states: Scale) -> None:
        x = states.positions[states.order]
        y = self.heights[states.order]
        changes = np.flatnonzero(np.diff(y))
        if len(x) <= FEW_STATES:
            ax.plot(x, y, "o-", drawstyle="steps-mid", lw=1)
        elif len(changes) <= _MOST_STEPS:
            corners = np.unique(np.concatenate(([0, len(x) - 1], changes, changes + 1)))
            ax.plot(x[corners], y[corners], drawstyle="steps-mid")
        elif len(x) <= MOST_POINTS:
            ax.plot(x, y, ".", ms=3)
        elif states.is_numeric and self._vertical.is_numeric and _is_smooth(y):
            ax.plot(x, y, ".", ms=3, rasterized=True)
        else:
            self._density(ax, states, x, y)
        states.mark(ax.xaxis)
        self.mark_heights(ax)

    def _density(self, ax: Axes, states: Scale, x: Floats, y: Floats) -> None:
        """Shade each action by the share of the nearby states that take it."""
        across = states.extent()
        upward = self._vertical.extent()
        bins = (_BINS, min(len(self._vertical), _BINS))
        decided = ~np.isnan(y)
        counts = np.histogram2d(x[decided], y[decided], bins, (across, upward))[0].T
        shares = counts / counts.sum(axis=0).clip(min=1)
        image = ax.imshow(
            shares,
            "Blues",
            vmin=0,
            origin="lower",
            extent=(*across, *upward),
            aspect="auto",
            interpolation="nearest",
        )
        ax.figure.colorbar(image, ax=ax, label="share of nearby states")

    def cells(self, ax: Axes, layout: Layout) -> ScalarMappable:
        table = np.ma.filled(layout.arrange(self._table), -1)
        rows, columns = layout.scales
        image = self.colour(ax, table, rows, columns, layout.is_map)
        if layout.is_map and max(table.shape) <= _MOST_ARROWS:
            self._write_arrows(ax, table)
        return image

    def _write_arrows(self, ax: Axes, table: Ints) -> None:
        size = min(14, 220 / max(table.shape))
        for (row, column), action in np.ndenumerate(table):
            if action < 0:
                continue
            name = str(self._actions.labels[int(action)]).lower()
            if name in ARROWS:
                ax.text(column, row, ARROWS[name], ha="center", va="center", size=size)

    def colour(
        self, ax: Axes, table: Ints, rows: Scale, columns: Scale, downward: bool = False
    ) -> ScalarMappable:
        """Colour each cell by its action. An action keeps its colour from one plot to the next."""
        if self._has_colour_scale:
            values: np.ndarray = self._actions.positions[table]
            cmap, norm = self._colour_scale()
        else:
            values = np.searchsorted(self._used, table)
            cmap = self._palette()
            norm = BoundaryNorm(np.arange(cmap.N + 1) - 0.5, cmap.N)
        decided = np.ma.masked_array(values, table < 0)
        return draw_cells(ax, decided, rows, columns, downward, cmap, norm)

    @property
    def _has_colour_scale(self) -> bool:
        return self._actions.is_numeric and len(self._used) > _FEW_NUMBERS

    def _colour_scale(self) -> tuple[Colormap, Normalize]:
        """Actions of both signs diverge from a pale 0."""
        low = self._actions.positions.min()
        high = self._actions.positions.max()
        if low < 0 < high:
            largest = max(-low, high)
            return colormaps["coolwarm"], Normalize(-largest, largest)
        return colormaps["viridis"], Normalize(low, high)

    def _palette(self) -> Colormap:
        """Return one colour for each action that is taken."""
        used = self._used
        if not len(used):
            return ListedColormap(["w"])
        if self._actions.is_numeric:
            cmap, norm = self._colour_scale()
            return ListedColormap(cmap(norm(self._actions.positions[used])))
        if len(self._actions) <= len(_COLOURS):
            return ListedColormap([_COLOURS[action] for action in used])
        return ListedColormap(colormaps["YlGnBu"](0.04 + 0.8 * used / used.max(initial=1)))

    def key(self, panels: list[Axes], image: ScalarMappable) -> None:
        actions = self._actions
        if self._has_colour_scale:
            bar = panels[0].figure.colorbar(image, ax=panels)
            Scale(actions.name, actions.positions[self._used].tolist()).mark(bar.ax.yaxis)
        elif len(self._used) > _MOST_KEYS:
            bar = panels[0].figure.colorbar(image, ax=panels)
            bar.minorticks_off()
            self._scale_of_used().mark(bar.ax.yaxis)
        else:
            ranks = np.argsort(actions.positions[self._used])
            if actions.is_numeric or len(actions) > len(_COLOURS):
                ranks = ranks[::-1]  # Ordered colours run upward, as on a colour bar.
            labels = self._scale_of_used().labels
            keys = [Patch(fc=image.cmap(rank), label=literal(labels[rank], 24)) for rank in ranks]
            side_legend(panels, actions.name, keys)


def _is_smooth(heights: Floats) -> bool:
    """Whether neighbours take nearly the same action, so that dots make a curve and not a cloud."""
    mean_step = np.nanmean(np.abs(np.diff(heights)))
    whole_range = np.nanmax(heights) - np.nanmin(heights)
    return bool(mean_step < _SMOOTH_SHARE * whole_range)
