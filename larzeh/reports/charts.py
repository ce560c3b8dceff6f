"""Small SVG charts. Importing Matplotlib would take longer than cataloguing an hour of a network."""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from html import escape

WIDTH, HEIGHT = 560, 400
_LEFT, _RIGHT, _TOP, _BOTTOM = 74, 545, 12, 352
_TICKS = 6
_COLOURS = 7

Ticks = Sequence[tuple[float, str]]


def series_colour(index: int) -> str:
    return f"series-{index % _COLOURS}"


def limits(values: Sequence[float], least_width: float) -> tuple[float, float]:
    """A range that holds the values with a little room."""
    low, high = min(values, default=0), max(values, default=0)
    half = 0.54 * max(high - low, least_width)
    return (low + high) / 2 - half, (low + high) / 2 + half


def map_limits(longitudes: Sequence[float], latitudes: Sequence[float]) -> list[tuple[float, float]]:
    """Ranges in which a kilometre is as long eastward as northward."""
    (west, east), (south, north) = limits(longitudes, 0.01), limits(latitudes, 0.01)
    ratio = (_RIGHT - _LEFT) / (_BOTTOM - _TOP) / max(math.cos(math.radians((south + north) / 2)), 0.05)
    height = max(north - south, (east - west) / ratio)
    return [limits(longitudes, height * ratio / 1.08), limits(latitudes, height / 1.08)]


def round_ticks(low: float, high: float, label: Callable[[float], str] = "{:g}".format) -> Ticks:
    low, high = sorted((low, high))
    decade = 10 ** math.floor(math.log10((high - low) / _TICKS))
    step = next(decade * each for each in (1, 2, 5, 10) if decade * each * _TICKS >= high - low)
    return [(n * step, label(n * step)) for n in range(math.ceil(low / step), math.floor(high / step) + 1)]


class Chart:
    _decimals = 1

    def __init__(self, title: str, x: tuple[float, float], y: tuple[float, float]) -> None:
        self._title, self._x, self._y = title, x, y
        self._parts: list[str] = []

    def axes(
        self, x_label: str, y_label: str, x_ticks: Ticks | None = None, y_ticks: Ticks | None = None
    ) -> None:
        self._parts.append('<g class="axes">')
        for value, text in round_ticks(*self._x) if x_ticks is None else x_ticks:
            x = self._place(value, 0)[0]
            self._parts.append(f'<path class="grid" d="M{x:.1f} {_TOP}V{_BOTTOM}"/>')
            self._text(x, _BOTTOM + 16, text)
        for value, text in round_ticks(*self._y) if y_ticks is None else y_ticks:
            y = self._place(0, value)[1]
            self._parts.append(f'<path class="grid" d="M{_LEFT} {y:.1f}H{_RIGHT}"/>')
            self._text(_LEFT - 5, y + 4, text, 'text-anchor="end"')
        self._parts.append("</g>")
        self._text((_LEFT + _RIGHT) / 2, HEIGHT - 10, x_label)
        self._text(-(_TOP + _BOTTOM) / 2, 12, y_label, 'text-anchor="middle" transform="rotate(-90)"')

    def dot(self, x: float, y: float, radius: float, kind: str, tip: str = "") -> None:
        x, y = self._place(x, y)
        title = f"<title>{escape(tip)}</title>" if tip else ""
        place = f'cx="{x:.{self._decimals}f}" cy="{y:.{self._decimals}f}"'
        self._parts.append(f'<circle class="{kind}" {place} r="{radius:.1f}">{title}</circle>')

    def line(self, points: Iterable[tuple[float, float]], kind: str) -> None:
        places = " ".join("{:.1f},{:.1f}".format(*self._place(x, y)) for x, y in points)
        self._parts.append(f'<polyline class="{kind}" points="{places}"/>')

    def html(self, attributes: str = "", tools: str = "") -> str:
        title = escape(self._title)
        start = f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{title}">'
        caption = f"<figcaption>{title}{tools}</figcaption>"
        return f"<figure{attributes}>{caption}{start}{''.join(self._parts)}</svg></figure>"

    def svg(self, x: int, y: int) -> str:
        """As a part of a larger picture, with its title above `y`."""
        title = f'<text x="{_LEFT}" font-weight="bold">{escape(self._title)}</text>'
        return f'<g transform="translate({x} {y})">{title}{"".join(self._parts)}</g>'

    def _place(self, x: float, y: float) -> tuple[float, float]:
        across, up = ((value - low) / (high - low) for value, (low, high) in ((x, self._x), (y, self._y)))
        return _LEFT + across * (_RIGHT - _LEFT), _BOTTOM - up * (_BOTTOM - _TOP)

    def _text(self, x: float, y: float, text: str, style: str = 'text-anchor="middle"') -> None:
        self._parts.append(f'<text x="{x:.1f}" y="{y:.1f}" {style}>{escape(text)}</text>')


class Map(Chart):
    """Longitude against latitude. On a page, `map.js` gives it a scale and lets it zoom."""

    _decimals = 3

    def station(self, x: float, y: float, name: str) -> None:
        x, y = self._place(x, y)
        label = f'<text x="7" y="4">{escape(name.rpartition(".")[2])}</text><title>{escape(name)}</title>'
        mark = '<path class="station" d="M0 -6l6 10h-12z"/>'
        self._parts.append(f'<g class="site" transform="translate({x:.3f} {y:.3f})">{mark}{label}</g>')

    def html(self, attributes: str = "", tools: str = "") -> str:
        edges = dict(zip(("west", "east", "south", "north"), (*self._x, *self._y), strict=True))
        facts = json.dumps(edges | {"box": [_LEFT, _TOP, _RIGHT - _LEFT, _BOTTOM - _TOP]})
        buttons = '<button aria-label="Zoom in">+</button><button aria-label="Zoom out">&minus;</button>'
        drawn = super().html(f' data-map="{escape(facts)}"', buttons)
        return drawn.replace("</svg>", '<g class="scale"></g></svg>')
