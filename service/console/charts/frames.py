"""This module draws the edges of a plot: its marks, their texts and the grid. Distances are in points.

It uses plain lines and texts, since matplotlib's own ticks take longer than all the rest of a chart.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Final

from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.transforms import ScaledTranslation, Transform

MUTED, _EDGE, _GRID = "#566373", "#aab3be", "#e4e8ed"
_TICK_DOWN: Final = 3


def add(figure: Figure, box: tuple[float, float, float, float], under: Axes | None = None) -> Axes:
    """Adds a bare plot with a base line. It shares its x axis with the plot that it lies `under`."""
    axes = figure.add_axes(box, sharex=under)
    axes.set_axis_off()
    axes.add_artist(
        Line2D([0, 1], [0, 0], linewidth=0.8, color=_EDGE, transform=axes.transAxes, clip_on=False)
    )
    return axes


def within(places: Iterable[float], ends: tuple[float, float]) -> list[float]:
    low, high = ends
    return [place for place in places if low - 1e-9 * abs(low) <= place <= high + 1e-9 * abs(high)]


def _moved(axes: Axes, transform: Transform, right: float, up: float) -> Transform:
    return transform + ScaledTranslation(right / 72, up / 72, axes.figure.dpi_scale_trans)


def _write(axes: Axes, x: float, y: float, text: str, transform: Transform, **style: object) -> None:
    written = Text(x, y, text, color=MUTED, transform=transform, clip_on=False, rotation_mode="anchor")
    written.set(**style)
    axes.add_artist(written)


def left_edge(axes: Axes, texts: Mapping[float, str], title: str, size: int) -> None:
    beside = _moved(axes, axes.get_yaxis_transform(), -3.5, 0)
    for y, text in texts.items():
        _write(axes, 0, y, text, beside, ha="right", va="center_baseline", size=size)
    _write(
        axes,
        0,
        0.5,
        title,
        _moved(axes, axes.transAxes, -48, 0),
        ha="center",
        va="bottom",
        rotation=90,
        size=size,
    )


def grid(axes: Axes, places: Sequence[float]) -> None:
    lines = LineCollection([[(0, y), (1, y)] for y in places], colors=_GRID, linewidths=0.8, zorder=0)
    lines.set_transform(axes.get_yaxis_transform())
    axes.add_collection(lines, autolim=False)


def lower_edge(axes: Axes, texts: Mapping[float, str], title: str, slanted: bool, room: float) -> None:
    """Marks the x axis, and sets its title at the foot of the `room` beneath it."""
    along = axes.get_xaxis_transform()
    marks = Line2D(
        list(texts), [0] * len(texts), linestyle="", color=MUTED, marker=_TICK_DOWN, markersize=3.5
    )
    marks.set(transform=along, clip_on=False, markeredgewidth=0.8)
    axes.add_artist(marks)
    style = {"ha": "right", "rotation": 45, "size": 10} if slanted else {"ha": "center"}
    for x, text in texts.items():
        _write(axes, x, 0, text, _moved(axes, along, 0, -7), va="top", **style)
    _write(axes, 0.5, 0, title, _moved(axes, axes.transAxes, 0, 8 - room), ha="center")
