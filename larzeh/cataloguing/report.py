"""One self-contained HTML page on a catalogue."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path
from statistics import median

from larzeh.cataloguing.association.network import Calibration, SensorSite
from larzeh.cataloguing.reference import ListedEvent, Matches, apart_km
from larzeh.reports import chart_grid, page, table
from larzeh.reports.charts import Chart, Map, limits, map_limits, round_ticks
from larzeh.seismology.records import Earthquake
from larzeh.times import NS, iso

MAX_DRAWN = 5000
"""With more earthquakes, the charts show the largest."""
MAX_LISTED = 1000


class Tally:
    """What the report needs of a catalogue, gathered while it is written."""

    def __init__(self, earthquakes: Iterable[Earthquake]) -> None:
        self.entries: list[ListedEvent] = []
        self.residuals: dict[tuple[str, str], list[float]] = defaultdict(lambda: [0, 0.0, 0.0])
        """The count, sum and sum of squares, by station and phase."""
        self.unsized: Counter[str] = Counter()
        """How many earthquakes have no magnitude, by reason."""
        for each in earthquakes:
            self.entries.append(ListedEvent(each.id, *each.origin[:4], each.magnitude))
            self.unsized.update([] if each.magnitudes else [each.magnitude_note])
            for pick, station, arrival in each.phases:
                sums = self.residuals[station, pick.phase]
                sums[:] = sums[0] + 1, sums[1] + arrival.residual_s, sums[2] + arrival.residual_s**2


def write_report(
    path: Path,
    tally: Tally,
    sites: Sequence[SensorSite],
    calibration: Calibration,
    comparison: Matches | None,
    notes: Sequence[str],
) -> None:
    drawn = sorted(tally.entries, key=lambda each: -_size(each))[:MAX_DRAWN]
    new = {each.id for each in comparison.new} if comparison else set()
    dots = [(each, "new" if each.id in new else "event") for each in drawn]
    dots += [(each, "missed") for each in (comparison.missed[:MAX_DRAWN] if comparison else ())]
    charts = [*_places(dots, sites), *_magnitudes(dots, tally.entries), _residuals(tally)] if sites else []
    legend = "Orange earthquakes are new, and red rings were missed. " if comparison else ""
    legend += f"The charts show the largest {MAX_DRAWN:,}." if len(drawn) < len(tally.entries) else ""
    parts = [
        f"<ul>{''.join(f'<li>{escape(note)}' for note in notes)}</ul><p>{legend}</p>",
        chart_grid(charts),
        "<h2>Earthquakes</h2>",
        _listing([(each, {"id": each.id}) for each in tally.entries], "events.csv"),
        *(_comparison(comparison) if comparison else ()),
        "<h2>The last run's residuals by station</h2>",
        table(list(_rows(tally, calibration))),
    ]
    title = earthquake_count(tally.entries)
    path.write_text(page(title, "\n".join(parts)), encoding="utf-8", errors="replace")


def earthquake_count(entries: Sequence[ListedEvent]) -> str:
    return f"{len(entries)} earthquake{'s' * (len(entries) != 1)}"


def _size(entry: ListedEvent) -> float:
    return 1.0 if entry.magnitude is None else entry.magnitude


def _draw(chart: Chart, x: float, y: float, entry: ListedEvent, kind: str) -> None:
    size = "" if entry.magnitude is None else f", M{entry.magnitude:.1f}"
    chart.dot(x, y, 2 + max(_size(entry), 0) ** 2 / 5, kind, iso(entry.time_ns)[:19] + size)


def _longitude(degrees: float) -> str:
    return f"{math.remainder(degrees, 360):g}"


def _places(dots: Sequence[tuple[ListedEvent, str]], sites: Sequence[SensorSite]) -> Iterator[Chart]:
    def east(longitude: float) -> float:
        return sites[0].longitude + math.remainder(longitude - sites[0].longitude, 360)

    places: list[SensorSite | ListedEvent] = [*sites, *(entry for entry, _ in dots)]
    x, y = map_limits([east(each.longitude) for each in places], [each.latitude for each in places])
    depths_km = [0, *(entry.depth_km or 0 for entry, _ in dots)]
    across = limits([east(entry.longitude) for entry, _ in dots], 0.01) if dots else x
    plan, section = Map("Map", x, y), Chart("Depth section", across, limits(depths_km, 5)[::-1])
    plan.axes("longitude", "latitude", round_ticks(*x, _longitude))
    section.axes("longitude", "depth, km", round_ticks(*across, _longitude))
    for site in sites:
        plan.station(east(site.longitude), site.latitude, site.code)
    for entry, kind in dots:
        _draw(plan, east(entry.longitude), entry.latitude, entry, kind)
        if entry.depth_km is not None:
            _draw(section, east(entry.longitude), entry.depth_km, entry, kind)
    yield from (plan, section)


def _magnitudes(dots: Sequence[tuple[ListedEvent, str]], entries: Sequence[ListedEvent]) -> Iterator[Chart]:
    sized = [(entry, kind) for entry, kind in dots if entry.magnitude is not None]
    counts = Counter(math.floor(10 * each.magnitude) / 10 for each in entries if each.magnitude is not None)
    if not counts:
        return
    start_ns = min(entry.time_ns for entry, _ in sized)
    length_s = (max(entry.time_ns for entry, _ in sized) - start_ns) / NS
    unit_s, unit = next(
        each
        for each in ((86_400, "days"), (3600, "hours"), (60, "minutes"))
        if length_s >= 3 * each[0] or each[0] == 60
    )
    history = Chart(
        "Magnitude against time", limits([0, length_s / unit_s], 1), limits([_size(e) for e, _ in sized], 1)
    )
    history.axes(f"{unit} after {iso(start_ns)[:19]}", "magnitude")
    for entry, kind in sized:
        _draw(history, (entry.time_ns - start_ns) / NS / unit_s, _size(entry), entry, kind)
    top = math.log10(counts.total())
    law = Chart("Frequency against magnitude", limits(list(counts), 1), limits([0, top], 1))
    law.axes(
        "magnitude",
        "at least (blue), in each 0.1 (orange)",
        None,
        [(n, f"{10**n:,}") for n in range(int(top) + 1)],
    )
    total = 0
    for size, count in sorted(counts.items(), reverse=True):
        total += count
        law.dot(size, math.log10(total), 3.5, "event", f"{total} from M{size:g}")
        law.dot(size, math.log10(count), 2.5, "new")
    yield from (history, law)


def _residuals(tally: Tally) -> Chart:
    codes = {code: rank for rank, code in enumerate(sorted({code for code, _ in tally.residuals}))}
    rms_s = {key: math.sqrt(squares / count) for key, (count, _, squares) in tally.residuals.items()}
    chart = Chart("Residuals by station", (-1, len(codes)), limits([0, *rms_s.values()], 0.1))
    named = list(codes.items())[:: len(codes) // 8 + 1]
    chart.axes(
        "station",
        "RMS of P (blue) and S (orange), s",
        [(rank, code.partition(".")[2]) for code, rank in named],
    )
    for (code, phase), value in rms_s.items():
        chart.dot(codes[code], value, 4, phase, f"{code} {phase}")
    return chart


def _rows(tally: Tally, calibration: Calibration) -> Iterator[dict[str, str]]:
    for key, (count, total, squares) in sorted(tally.residuals.items()):
        delay_s = calibration.corrections[key].delay_s if key in calibration.corrections else 0
        yield {
            "station": key[0],
            "phase": key[1],
            "picks": f"{count}",
            "correction, s": f"{delay_s:+z.2f}",
            "mean, s": f"{total / count:+z.2f}",
            "RMS, s": f"{math.sqrt(squares / count):.2f}",
        }


def _comparison(comparison: Matches) -> Iterator[str]:
    yield "<h2>Against the reference</h2>"
    if comparison.found:
        usual_km = median(apart_km(*pair) for pair in comparison.found)
        yield f"<p>Epicentres lie a median of {usual_km:.1f} km apart.</p>"
    groups: dict[str, list[tuple[ListedEvent, dict[str, str]]]] = {
        "Found": [(own, _differences(own, listed)) for own, listed in comparison.found],
        "Missed": [(each, {}) for each in comparison.missed],
        "New": [(each, {}) for each in comparison.new],
    }
    for name, rows in groups.items():
        yield f"<details><summary>{name}: {len(rows):,}</summary>{_listing(rows, 'comparison.csv')}</details>"


def _differences(own: ListedEvent, listed: ListedEvent) -> dict[str, str]:
    return {
        "reference M": _rounded(listed.magnitude),
        "later, s": f"{(own.time_ns - listed.time_ns) / NS:+z.2f}",
        "apart, km": _rounded(apart_km(own, listed)),
    }


def _listing(entries: Sequence[tuple[ListedEvent, dict[str, str]]], file: str) -> str:
    """A table of earthquakes in time order, each with further columns. `file` has those that do not fit."""
    largest = sorted(entries, key=lambda each: -_size(each[0]))[:MAX_LISTED]
    rows = [
        {
            "time, UTC": iso(each.time_ns)[:21].replace("T", " "),
            "M": _rounded(each.magnitude),
            "latitude": f"{each.latitude:.3f}",
            "longitude": f"{each.longitude:.3f}",
            "depth, km": _rounded(each.depth_km),
            **more,
        }
        for each, more in sorted(largest, key=lambda each: each[0].time_ns)
    ]
    note = f'<p class="note">The largest {MAX_LISTED:,} of {len(entries):,}. All are in {file}.</p>'
    return note * (len(entries) > MAX_LISTED) + table(rows)


def _rounded(value: float | None) -> str:
    return "" if value is None else f"{value:.1f}"
