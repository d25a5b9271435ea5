"""Charts as plotly.js figures."""

import base64
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, Literal

import numpy as np

from bms_daemon.logs.log import Floats, Log, Quality
from bms_daemon.logs.quality import with_quality
from bms_daemon.logs.runs import Rows
from bms_daemon.reports.thinning import rows_to_draw

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN = "#0072b2", "#d55e00", "#009e73"
INK, GREY = "#1f2933", "#9aa5b1"
MOST_MARKS = 200  # of gaps, and of trips
NO_ROWS: Rows = np.empty(0, dtype=np.intp)
PANEL_HEIGHT_PX = 150
PANEL_GAP_PX = 32
FRAME_HEIGHT_PX = 80  # legend above, x axis below
MOST_POINTS_A_SERIES, FEWEST_POINTS_A_SERIES, POINTS_A_PAGE = 6000, 800, 60_000

Figure = dict[str, Any]


@dataclass(frozen=True)
class Series:
    """A line, a set of points, or points that are joined. With `lower` it is the band between that and `y`."""

    name: str
    x: Floats
    y: Floats
    colour: str = BLUE
    style: Literal["line", "wide", "dashed", "points", "joined"] = "line"
    lower: Floats | None = None


@dataclass(frozen=True)
class Panel:
    y_title: str
    series: Sequence[Series]
    height: float = 1.0  # in units of PANEL_HEIGHT_PX
    y_range: tuple[float, float] | None = None


def against_time(log: Log, panels_at: Callable[[Floats], Sequence[Panel]], among: int) -> Figure:
    """A log's panels, by the time since its first row. Gaps are shaded and have no line, and trips are marked."""
    x_title, x = elapsed(log.time_s)
    gaps = np.flatnonzero(with_quality(log).marked(Quality.GAP)[1:]) + 1
    gaps = np.sort(gaps[np.argsort(x[gaps - 1] - x[gaps])[:MOST_MARKS]])
    figure = stacked(x_title, panels_at(x), among, gaps)
    upright = {"xref": "x", "yref": "paper", "y0": 0, "y1": 1, "layer": "below"}
    shade = upright | {"type": "rect", "fillcolor": f"{GREY}33", "line": {"width": 0}}
    label = {"text": "trip", "textposition": "end", "textangle": 0, "yanchor": "bottom", "font": {"color": ORANGE}}
    line = upright | {"type": "line", "line": {"color": ORANGE, "width": 1.5, "dash": "dot"}, "label": label}
    figure["layout"]["shapes"] = [
        *(shade | {"x0": float(x[row - 1]), "x1": float(x[row])} for row in gaps),
        *(line | {"x0": float(x[row]), "x1": float(x[row])} for row in log.trip_rows()[:MOST_MARKS]),
    ]
    return figure


def stacked(x_title: str, panels: Sequence[Panel], among: int = 1, gaps: Rows = NO_ROWS) -> Figure:
    """Panels one above the other, which share one x axis. The more charts it is `among`, the more it is thinned.

    No line is drawn to the rows in `gaps`.
    """
    most_points = min(max(POINTS_A_PAGE // among, FEWEST_POINTS_A_SERIES), MOST_POINTS_A_SERIES)
    plot_px = sum(panel.height * PANEL_HEIGHT_PX for panel in panels) + PANEL_GAP_PX * (len(panels) - 1)
    layout = _layout(plot_px)
    traces: list[dict[str, Any]] = []
    # Series of one name share one entry in the legend, which shows and hides them all. One that is alone needs none.
    unlisted = {series.name for panel in panels if len(panel.series) > 1 for series in panel.series}
    top = 1.0
    for number, panel in enumerate(panels, start=1):
        suffix = str(number) if number > 1 else ""
        bottom = max(top - panel.height * PANEL_HEIGHT_PX / plot_px, 0.0)
        x_axis = _axis(x_title if number == len(panels) else "")
        y_axis = _axis(panel.y_title) | {"range": panel.y_range, "ticklabelstandoff": 3}
        layout[f"xaxis{suffix}"] = x_axis | {"anchor": f"y{suffix}", "matches": "x" if suffix else None}
        layout[f"yaxis{suffix}"] = y_axis | {"anchor": f"x{suffix}", "domain": [bottom, top]}
        top = bottom - PANEL_GAP_PX / plot_px
        for series in panel.series:
            axes = {"xaxis": f"x{suffix}", "yaxis": f"y{suffix}"}
            traces += [trace | axes for trace in _traces(series, most_points, gaps)]
            traces[-1]["showlegend"] = series.name in unlisted
            unlisted.discard(series.name)
    return {"data": traces, "layout": layout}


def grouped_bars(x_title: str, labels: Sequence[str], groups: Sequence[tuple[str, str, Sequence[float]]]) -> Figure:
    """A row for each label, with a horizontal bar in it for each group: a name, a colour and values."""
    traces = [
        {
            "type": "bar",
            "orientation": "h",
            "name": _plain(name),
            "y": [_plain(label) for label in labels],
            "x": _packed(np.array(values), "f4"),
            "marker": {"color": colour},
        }
        for name, colour, values in groups
    ]
    y_axis = {"autorange": "reversed", "automargin": True, "type": "category", "ticklabelstandoff": 6}
    layout = _layout(len(labels) * (12 + 9 * len(groups))) | {"xaxis": _axis(x_title), "yaxis": y_axis}
    return {"data": traces, "layout": layout}


def elapsed(time_s: Floats) -> tuple[str, Floats]:
    """An axis title, and the time since the first row in the unit that suits the log's length."""
    span_s = time_s[-1] - time_s[0]
    unit, seconds = ("h", 3600) if span_s > 4 * 3600 else ("min", 60) if span_s > 600 else ("s", 1)
    return f"Time, {unit}", (time_s - time_s[0]) / seconds


def conditions(x: Floats, current_a: Floats, temperature_c: Floats | None) -> list[Panel]:
    """The current, and the temperature unless it is constant."""
    panels = [Panel("Current, A", [Series("measured", x, current_a, GREY)], height=0.7)]
    if temperature_c is not None and np.diff(temperature_c[np.isfinite(temperature_c)]).any():
        panels.append(Panel("Temp., °C", [Series("measured", x, temperature_c, GREY)], height=0.5))
    return panels


def range_around_zero(magnitudes: Floats) -> tuple[float, float] | None:
    """A range for all but the rare extremes, such as a wrong start's first samples, that would flatten the rest."""
    finite = magnitudes[np.isfinite(magnitudes)]
    limit = 1.05 * min(float(finite.max()), 2 * float(np.quantile(finite, 0.98))) if len(finite) else 0.0
    return (-limit, limit) if limit else None


def graded_colours(count: int) -> list[str]:
    """Colours from cold to warm, for curves that have an order."""
    anchors = np.array([[44, 62, 160], [0, 150, 200], [0, 158, 115], [230, 159, 0], [200, 50, 20]])
    places = np.linspace(0, len(anchors) - 1, count) if count > 1 else np.array([0.5])
    channels = [np.interp(places, np.arange(len(anchors)), channel).astype(int) for channel in anchors.T]
    return [f"#{red:02x}{green:02x}{blue:02x}" for red, green, blue in zip(*channels, strict=True)]


def _traces(series: Series, most_points: int, gaps: Rows) -> list[dict[str, Any]]:
    def trace(y: Floats) -> dict[str, Any]:
        x = series.x
        if series.style not in ("points", "joined"):
            rows = np.union1d(rows_to_draw(x, y, most_points), np.r_[gaps - 1, gaps])
            breaks = np.searchsorted(rows, gaps if series.lower is None else NO_ROWS)  # a band is filled across them
            x, y = np.insert(x[rows], breaks, x[rows][breaks]), np.insert(y[rows], breaks, np.nan)
        return {
            "type": "scatter",
            "name": _plain(series.name),
            "legendgroup": _plain(series.name),
            "showlegend": False,
            "x": _packed(x, "f8"),
            "y": _packed(y, "f4"),
        }

    if series.lower is not None:
        edge = {"mode": "lines", "line": {"width": 0}, "hoverinfo": "skip"}
        filled = {"fill": "tonexty", "fillcolor": f"{series.colour}33"}
        return [trace(series.lower) | edge, trace(series.y) | edge | filled]
    if series.style == "points":
        return [trace(series.y) | {"mode": "markers", "marker": {"color": series.colour, "size": 6, "opacity": 0.7}}]
    line = {
        "color": series.colour,
        "width": 3 if series.style == "wide" else 1.3,  # wide, to show beside a line drawn over it
        "dash": "dash" if series.style == "dashed" else "solid",
    }
    if series.style == "joined":
        return [trace(series.y) | {"mode": "lines+markers", "line": line, "marker": {"size": 5}}]
    return [trace(series.y) | {"mode": "lines", "line": line}]


def _layout(plot_px: float) -> dict[str, Any]:
    return {
        "height": round(plot_px + FRAME_HEIGHT_PX),
        "margin": {"l": 64, "r": 12, "t": 36, "b": 44},
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
        "showlegend": True,
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom", "traceorder": "normal"},
        "modebar": {"orientation": "v"},
    }


def _axis(title: str) -> dict[str, Any]:
    return {
        "title": {"text": _plain(title), "font": {"size": 12}},
        "gridcolor": "#e8ecf0",
        "zerolinecolor": "#c5ced6",
        "hoverformat": ".5~g",
    }


def _plain(text: str) -> str:
    """plotly.js reads tags and links in a label, unless they are escaped."""
    return escape(text, quote=False)


def _packed(values: Floats, dtype: str) -> dict[str, str]:
    with np.errstate(over="ignore"):
        return {"dtype": dtype, "bdata": base64.b64encode(values.astype(f"<{dtype}").tobytes()).decode()}
