"""One value for each link: as a matrix, or as arrows on a head or a circle."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import pdist

from statespace_em.plotting.canvas import Figure, Size, colour_limit, literal, subplots

# The angle from the vertex at which the head's outline is drawn: in MNE's coordinates, about that of the forehead.
_OUTLINE = np.radians(78)


class Links(NamedTuple):
    """What to draw: ``values[panel, target, source]``, with a title for each panel."""

    values: np.ndarray
    titles: list[str]
    names: Sequence[Hashable]
    label: str
    directed: bool
    signed: bool

    @property
    def distinct(self) -> np.ndarray:
        """The mask of the links. Without direction, a pair of channels has one."""
        n = len(self.names)
        return ~np.eye(n, dtype=bool) if self.directed else np.tri(n, k=-1, dtype=bool)

    def captioned(self, text: str) -> "Links":
        """Return the links with a further line in each title."""
        return self._replace(titles=[f"{title}\n{text}" for title in self.titles])

    def strongest(self, count: int) -> np.ndarray:
        """Return the mask of the `count` largest values."""
        sizes = np.where(self.distinct, np.abs(self.values), 0)
        return (sizes > 0) & ((-sizes).argsort(axis=None).argsort().reshape(sizes.shape) < count)


def _panels(links: Links, side: float, ax: Any, figsize: Size) -> tuple[Figure, np.ndarray]:
    count = len(links.values)
    figure, grid = subplots(1, count, figsize or (count * side + 1.3, side + 0.3), ax, layout="compressed")
    for axes, title in zip(grid[0], links.titles, strict=True):
        axes.set_title(literal(title))
    return figure, grid[0]


def _points(axes: Any) -> float:
    """Return the shorter side of the axes in points, to which marks and text are sized."""
    return min(axes.bbox.size) * 72 / axes.figure.dpi


def matrix(links: Links, marked: np.ndarray | None, vmax: float | None, ax: Any, figsize: Size) -> Figure:
    """Draw the links in colour, with a dot on those `marked`. The diagonal is no link, and stays grey."""
    n, ticks = len(links.names), [literal(name) for name in links.names]
    figure, panels = _panels(links, np.clip(2.5 + 0.2 * n, 4, 14), ax, figsize)
    values = np.ma.masked_where(np.eye(n, dtype=bool) | ~np.isfinite(links.values), links.values)
    top = colour_limit(vmax, np.abs(values.filled(0)).max())
    for k, axes in enumerate(panels):
        cell = _points(axes) / n
        image = axes.imshow(values[k], "RdBu_r" if links.signed else "viridis", vmin=-top * links.signed, vmax=top)
        if marked is not None:
            targets, sources = np.nonzero(marked[k])
            size = min(0.4 * cell, 8)
            axes.scatter(sources, targets, s=size**2, color="white", edgecolors="black", linewidths=size / 10)
        axes.set_xticks(range(n), ticks, rotation=90, fontsize=np.clip(0.8 * cell, 4, 10))
        axes.set_yticks(range(n), ticks, fontsize=np.clip(0.8 * cell, 4, 10))
        xlabel, ylabel = ("source", "target") if links.directed or links.signed else ("channel", "channel")
        axes.set(xlabel=xlabel, ylabel=ylabel, facecolor="0.75")
    figure.colorbar(image, ax=panels, label=links.label, shrink=0.85)
    return figure


def circle(n: int) -> np.ndarray:
    """Return `n` places on the unit circle, clockwise from the top; two lie side by side."""
    angles = np.pi * (1 if n == 2 else 0.5) - 2 * np.pi * np.arange(n) / n
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _flat(positions: np.ndarray) -> np.ndarray:
    """Return the places in a plane, about the unit disc. On a head, the radius is the angle from the vertex."""
    if positions.shape[1] == 2:
        centred = positions - (positions.min(axis=0) + positions.max(axis=0)) / 2
        return centred / (np.abs(centred).max() or 1)
    right, front, up = positions.T
    radius, azimuth = np.arctan2(np.hypot(right, front), up) / _OUTLINE, np.arctan2(front, right)
    return radius[:, None] * np.column_stack([np.cos(azimuth), np.sin(azimuth)])


def _draw_head(axes: Any) -> None:
    """Draw a head from above with the nose up, whose outline is the unit circle."""
    turn = np.exp(1j * np.linspace(0, 2 * np.pi, 101))
    ear = 1 + 0.07 * turn[:51].imag + 0.16j * turn[:51].real
    for line in (turn, ear - 0.013, 0.013 - ear, np.array([-0.12 + 0.993j, 1.12j, 0.12 + 0.993j])):
        axes.plot(line.real, line.imag, color="0.5", linewidth=1, zorder=0)


def _draw_nodes(axes: Any, places: np.ndarray, names: Sequence[Hashable], is_head: bool) -> list[Any]:
    """Draw the channels as named discs, as large as their distances allow."""
    from matplotlib.patches import Circle

    radius = np.clip(0.36 * pdist(places).min(initial=np.inf), 0.045, 0.09 if is_head else 0.14)
    reach = max(np.abs(places).max() + radius, 1.12 * is_head) + 0.03
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axes.set_axis_off()
    # A letter is about 0.6 of the font's size wide. Long names reach beyond their disc.
    size = np.clip(radius * _points(axes) / reach / (0.6 * max(3, *(len(str(name)) for name in names))), 4.5, 10)
    for place, name in zip(places, names, strict=True):
        axes.text(*place, literal(name), ha="center", va="center", fontsize=size, zorder=4)
    return [axes.add_patch(Circle(place, radius, facecolor="0.97", edgecolor="0.4", zorder=3)) for place in places]


def network(
    links: Links, shown: np.ndarray, positions: np.ndarray | None, vmax: float | None, ax: Any, figsize: Size
) -> Figure:
    """Draw the `shown` links between the channels at `positions`, or else on a circle, in width and colour."""
    n, shown = len(links.names), shown & links.distinct
    figure, panels = _panels(links, np.clip(3.8 + 0.08 * n, 4.2, 9), ax, figsize)
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize
    from matplotlib.patches import FancyArrowPatch

    # Where the two directions of a pair have opposite signs, its one line or arrow shows the size.
    is_odd = links.signed and not np.triu(links.values + links.values.mT, 1).round(12).any()
    values = np.abs(links.values) if is_odd else links.values
    label = f"|{links.label}|" if is_odd and not links.directed else links.label
    top, is_signed = colour_limit(vmax, np.abs(values[shown]).max(initial=0)), links.signed and not is_odd
    colours = ScalarMappable(Normalize(-top * is_signed, top), "coolwarm" if is_signed else "viridis_r")
    places, is_head = (circle(n), False) if positions is None else (_flat(positions), positions.shape[1] == 3)
    for axes, own, kept in zip(panels, values, shown, strict=True):
        if is_head:
            _draw_head(axes)
        nodes = _draw_nodes(axes, places, links.names, is_head)
        # The strongest go last, and so lie on top.
        for target, source in np.argwhere(kept)[np.argsort(np.abs(own[kept]))]:
            share = min(abs(own[target, source]) / top, 1)
            arrow = FancyArrowPatch(
                places[source],
                places[target],
                patchA=nodes[source],
                patchB=nodes[target],
                shrinkA=0,
                shrinkB=1,
                arrowstyle="-|>" if links.directed else "-",
                connectionstyle="arc3,rad=0.15",
                mutation_scale=10 + 5 * share,
                linewidth=1 + 2 * share,
                color=colours.to_rgba(own[target, source]),
            )
            axes.add_patch(arrow)
    if shown.any():
        figure.colorbar(colours, ax=panels, label=label, shrink=0.7)
    return figure
