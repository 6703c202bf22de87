"""This module draws a chart as SVG. Series differ in dash, marker or hatching as well as in colour."""

import base64
import io
import math
import textwrap
import threading
import warnings
from typing import Any

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from core.numerics.arrays import Floats
from service.console.charts import frames
from service.console.charts.chart import Chart, Series, Values
from service.console.writing import short

_INK = "#1d2733"
_STEPS = (1, 2, 5, 10)
_COLOURS = ("#17558c", "#c2570c", "#3d4754", "#0f8069", "#8b4a9e", "#9a7b00")
_DASHES: tuple[Any, ...] = ("-", (0, (5, 2)), (0, (1, 1.6)), (0, (6, 2, 1, 2)), (0, (2.5, 2.5)), (0, (9, 3)))
_MARKERS = "osD^vPX"
_HATCHES = (None, "/////", "....", "xxxx")
_SETTINGS: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "bonusmalus",
    "text.parse_math": False,  # a level may hold dollar signs
    "font.family": "DejaVu Sans",
    "font.size": 12,
    "text.color": _INK,
    "axes.titley": 1,  # or each axis is measured, to place a title that no chart has
    "hatch.linewidth": 0.7,
}
_FONTS = "system-ui, 'Segoe UI', Helvetica, Arial, sans-serif"
# In points. Margins are worked out here, since matplotlib's own layout doubles the time.
_WIDTH, _WIDE, _HEIGHT, _BENEATH, _LEFT, _RIGHT, _LETTER = 450, 720, 190, 44, 64, 20, 7
_MOST_LABELS = 30
_LONGEST_LABEL = 22
_KEPT = 400
_drawn: dict[str, str] = {}
# matplotlib's settings are global, so one chart is drawn at a time.
_drawing = threading.Lock()


def _floats(values: Values) -> Floats:
    return np.array(values, dtype=np.float64)


def _text(text: str, most: int) -> str:
    text = "".join(letter if letter.isprintable() else " " for letter in text) or "(empty)"
    return text if len(text) <= most else f"{text[: most - 1]}…"


def _bars(axes: Axes, x: Floats, series: Series, style: int, width: float) -> Any:
    y, colour = _floats(series.y), _COLOURS[style % len(_COLOURS)]
    base = np.zeros(len(y)) if series.base is None else _floats(series.base)
    hatch, drawn = _HATCHES[style % len(_HATCHES)], np.isfinite(y)
    for position, top, text in zip(x, np.maximum(base, base + y), series.texts or (), strict=False):
        if text:
            label = axes.annotate(text, (position, top), (0, 5), textcoords="offset points", ha="center")
            label.set(size=11, bbox={"color": "white", "pad": 0.5})
    face = "white" if hatch else colour
    bars = axes.bar(
        x[drawn], y[drawn], width, base[drawn], color=face, edgecolor=colour, hatch=hatch, linewidth=0.8
    )
    for bar in bars if series.base else ():
        bar.sticky_edges.y[:] = [] if bar.get_y() else [0]
    return bars


def _mark(axes: Axes, x: Floats, series: Series, style: int) -> Any:
    """Draws a series that is not bars, and returns what stands for it in the legend."""
    y, colour = _floats(series.y), _COLOURS[style % len(_COLOURS)]
    if series.low is not None and series.high is not None:
        low, high = _floats(series.low), _floats(series.high)
        if series.kind == "range":
            return axes.vlines(x, low, high, color="#c9d6e3", linewidth=12)
        if series.kind == "points":
            axes.vlines(x, low, high, color=colour, linewidth=1.3 if len(x) <= 40 else 0.4, alpha=0.8)
        else:
            axes.fill_between(x, low, high, color=colour, alpha=0.14, linewidth=0)
    if series.kind == "faint":
        return axes.plot(x, y, "x", color="#98a3b0", markersize=3.5, markeredgewidth=0.8, zorder=1)[0]
    if series.kind == "dashes":  # a point at the same height stays in sight
        return axes.plot(x, y, "_", color=colour, markersize=min(26, 300 / len(x)), markeredgewidth=2)[0]
    dotted = series.kind != "line" or len(x) == 1
    return axes.plot(
        x,
        y,
        color=colour,
        linewidth=1.8,
        linestyle="none" if series.kind == "points" else _DASHES[style % len(_DASHES)],
        marker=_MARKERS[style % len(_MARKERS)] if dotted else "",
        markersize=5.5 if len(x) <= 40 else 2.5,
        markerfacecolor="white" if style else colour,
        zorder=3 if series.kind == "points" else 2,
    )[0]


def _beneath(axes: Axes, chart: Chart, x: Floats, named: bool) -> None:
    assert chart.exposure is not None
    if named and len(x) <= _MOST_LABELS:
        axes.bar(x, chart.exposure, 0.6, color="#b9c3cf")
    elif len(x) == 1:
        axes.vlines(x, 0, chart.exposure, color="#b9c3cf", linewidth=12)
    else:
        axes.fill_between(x, chart.exposure, step="mid", color="#b9c3cf", linewidth=0)
    axes.set_ylim(bottom=0)
    places = ticker.MaxNLocator(2, steps=_STEPS, prune="lower").tick_values(*axes.get_ylim())
    frames.left_edge(axes, {y: short(y) for y in frames.within(places, axes.get_ylim())}, "Exposure", 10)


def _ticks(ends: tuple[float, float], is_log: bool, whole: bool = False) -> list[float]:
    """Chooses the round values at which an axis is marked."""
    locator: ticker.Locator = ticker.MaxNLocator(5 if is_log else 7, steps=_STEPS, integer=whole)
    if is_log and (decades := math.log10(ends[1] / ends[0])) >= 0.7:
        locator = ticker.LogLocator(subs=(1, 2, 5) if decades < 2.6 else (1,), numticks=8)
    return frames.within(locator.tick_values(*ends), ends)


def _y_axis(axes: Axes, chart: Chart) -> None:
    if chart.from_zero and not chart.log_y:
        axes.set_ylim(0, chart.ceiling or 1.08 * axes.dataLim.y1 or 1)
    places = _ticks(axes.get_ylim(), chart.log_y)
    texts = {y: f"{short(100 * y)}%" if chart.percent else short(y) for y in places}
    frames.left_edge(axes, texts, chart.y_label, 12)
    frames.grid(axes, places)


def _x_axis(axes: Axes, chart: Chart, labels: list[str], slanted: bool, room: float) -> None:
    texts: dict[float, str] = {}
    if not labels:
        texts = {x: short(x) for x in _ticks(axes.get_xlim(), chart.log_x, chart.whole_x)}
    else:
        axes.set_xlim(-0.6, len(labels) - 0.4)
        if (step := math.ceil(len(labels) / _MOST_LABELS)) <= 2:
            texts = {x: labels[x] for x in range(0, len(labels), step)}
    frames.lower_edge(axes, texts, _text(chart.x_label, 60), slanted, room)


def _series(axes: Axes, chart: Chart, x: Floats) -> list[Any]:
    handles = []
    beside = [each for each in chart.series if each.kind == "bars" and each.base is None]
    for index, each in enumerate(chart.series):
        style = index if each.style is None else each.style
        if each.kind != "bars":
            handles.append(_mark(axes, x, each, style))
            continue
        place, count = (beside.index(each), len(beside)) if each in beside else (0, 1)
        width = 0.72 / count * (float(np.diff(x).min()) if len(x) > 1 else 1.0)
        handles.append(_bars(axes, x + (place - (count - 1) / 2) * width, each, style, width))
    if chart.reference == "diagonal":
        ends = axes.get_xlim()
        axes.set_ylim(axes.get_ylim())
        axes.plot(ends, ends, color=frames.MUTED, linewidth=0.8, zorder=1, scalex=False, scaley=False)
    elif chart.reference is not None:
        axes.axhline(chart.reference, color=frames.MUTED, linewidth=0.8, zorder=1)
    return handles


def _fitted(labels: list[str], width: int) -> tuple[list[str], bool, float]:
    """Wraps labels if that lets them lie level. Also returns whether they slant, and the room they need."""
    if not 0 < len(labels) <= 2 * _MOST_LABELS:
        return labels, False, 0
    room = max(width // (_LETTER * len(labels)) - 1, 1)
    wrapped = [textwrap.wrap(label, room, break_long_words=False, break_on_hyphens=False) for label in labels]
    if all(len(lines) <= 2 and all(len(line) <= room for line in lines) for lines in wrapped):
        return ["\n".join(lines) for lines in wrapped], False, 15 * (max(map(len, wrapped)) > 1)
    return labels, True, 4.4 * max(map(len, labels))


def _figure(chart: Chart, title: str = "") -> Figure:
    labels = [_text(each, _LONGEST_LABEL) for each in chart.x if isinstance(each, str)]
    x = np.arange(len(labels), dtype=np.float64) if labels else np.array(chart.x, dtype=np.float64)
    width = _WIDE if chart.wide else _WIDTH
    inner = width - _LEFT - _RIGHT
    labels, slanted, depth = _fitted(labels, inner)
    names = [_text(each.label, 30) for each in chart.series] if len(chart.series) > 1 else []
    across = len(names)
    if sum(len(name) * _LETTER + 40 for name in names) > inner + 40:
        across = max(inner // (max(map(len, names)) * _LETTER + 40), 1)
    top = 12 + 19 * (math.ceil(len(names) / across) if names else 1)  # so that neighbours line up
    bottom = 44 + depth
    beneath = 0 if chart.exposure is None else _BENEATH + 12
    above = 26 if title else 0
    height = above + top + _HEIGHT + beneath + bottom

    figure = Figure((width / 72, height / 72))
    left, span = _LEFT / width, inner / width
    if title:
        figure.text((_LEFT - 22) / width, 1 - 6 / height, title, va="top", weight="bold")
    axes = lowest = frames.add(figure, (left, (bottom + beneath) / height, span, _HEIGHT / height))
    axes.set(
        **{scale: "log" for scale, is_log in (("xscale", chart.log_x), ("yscale", chart.log_y)) if is_log}
    )
    axes.margins(0.03, 0.12 if any(each.texts for each in chart.series) else 0.06)
    handles = _series(axes, chart, x)
    _y_axis(axes, chart)
    if beneath:
        lowest = frames.add(figure, (left, bottom / height, span, _BENEATH / height), axes)
        lowest.margins(x=0.03)
        _beneath(lowest, chart, x, bool(labels))
    _x_axis(lowest, chart, labels, slanted, bottom)
    if names:
        spacing = {"columnspacing": 1.0, "handletextpad": 0.5, "borderaxespad": 0, "labelspacing": 0.45}
        corner = (_LEFT - 26) / width, 1 - above / height
        figure.legend(
            handles, names, loc="upper left", bbox_to_anchor=corner, ncols=across, frameon=False, **spacing
        )
    return figure


def figure(chart: Chart) -> Figure:
    """Returns the chart as a figure, with its title above it, for a notebook."""
    with _drawing, matplotlib.rc_context(_SETTINGS):
        return _figure(chart, _text(chart.title, 50))


def draw(chart: Chart) -> str:
    """Returns the chart as a data address for an `img`, in which an SVG can run nothing and load nothing."""
    key = repr(chart)
    with _drawing:
        if key not in _drawn:
            if len(_drawn) >= _KEPT:
                del _drawn[next(iter(_drawn))]
            _drawn[key] = "data:image/svg+xml;base64," + base64.b64encode(_svg(chart).encode()).decode()
        return _drawn[key]


def _svg(chart: Chart) -> str:
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        # The browser sets the text, so a letter that matplotlib's font lacks does not matter.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        svg = io.StringIO()
        metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        _figure(chart).savefig(svg, format="svg", transparent=True, metadata=metadata)
    text = svg.getvalue()
    return text[text.index("<svg") :].replace("'DejaVu Sans'", _FONTS)
