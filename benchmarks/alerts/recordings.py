"""Alerts on every recording of an index, with one set of defaults, as a live network would get the data.

    python -m benchmarks.alerts.recordings $LARZEH_DATA/recordings
    python -m benchmarks.alerts.recordings $LARZEH_DATA/recordings --packets 0.1

The folder holds index.csv (name, kind, region, score_magnitude) and, for each recording, waveforms/,
stations.xml and catalog.csv. Data comes as full 512-byte records unless --packets gives a length in seconds.
Delays are in data time, so the figures do not depend on the machine.
"""

import argparse
import pickle
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from larzeh.files import atomic_path
from larzeh.network.centre import Centre
from larzeh.network.messages import Message, decode, encode
from larzeh.network.messages.alert import Alert
from larzeh.network.messages.event import Event
from larzeh.network.settings import Settings
from larzeh.network.simulator import Earthquake
from larzeh.pickers.registry import load_picker
from larzeh.tables.rows import read_table
from larzeh.times import NS
from larzeh.waveforms.stations import read_stations
from tests.support.recordings import (
    Rounds,
    error_km,
    node_rounds,
    p_arrivals_ns,
    read_earthquakes,
    read_recording,
)

SAME_ORIGIN_S = 15.0
SEQUENCE_MATCH = {"Colombia": (5.0, 50.0)}
"""Seconds and km within which an event is a catalogued one, where the catalogue is rougher than usual."""
USUAL_MATCH = 2.0, 20.0
AFTERSHOCK_MAGNITUDE = 3.5


class Entry(NamedTuple):
    folder: Path
    kind: str
    region: str
    score_magnitude: bool


class Played(NamedTuple):
    rounds: Rounds
    fourth_p_ns: int | None


class Score(NamedTuple):
    """The versions of the alerts whose origin matched an earthquake, and the ids of those that did not."""

    entry: Entry
    earthquake: Earthquake
    versions: list[Alert]
    others: set[str]
    fourth_p_ns: int | None

    @property
    def is_sound(self) -> bool:
        return len({a.id for a in self.versions}) == 1 and all(a.kind != "cancel" for a in self.versions)

    @property
    def magnitude_errors(self) -> list[float]:
        sizes = [alert.magnitude for alert in self.versions if alert.magnitude is not None]
        return [size - self.earthquake.magnitude for size in sizes] if self.entry.score_magnitude else []


def read_index(folder: Path, only: Sequence[str] = ()) -> list[Entry]:
    return [
        Entry(
            folder / row.text("name"),
            row.text("kind"),
            row.text("region"),
            row.text("score_magnitude") == "yes",
        )
        for row in read_table(folder / "index.csv", ["name", "kind", "region", "score_magnitude"])
        if not only or any(text in row.text("name") for text in only)
    ]


def play_node(
    entry: Entry, model: str = "stream", packet_s: float | None = None, cache: Path | None = None
) -> Played:
    """What a node says of a recording. A cache keeps it, and must be emptied when the node changes."""
    path = cache and cache / f"{entry.folder.name}-{Path(model).stem}-{packet_s or 'records'}.pickle"
    if path and path.exists():
        rounds, fourth_ns = pickle.loads(path.read_bytes())
        return Played([(now_ns, [decode(each) for each in sent]) for now_ns, sent in rounds], fourth_ns)
    recording = read_recording(entry.folder)
    arrivals_ns = p_arrivals_ns(recording) if entry.kind != "no alert" else []
    fourth_ns = arrivals_ns[3] if len(arrivals_ns) > 3 else None
    rounds = node_rounds(recording, load_picker(model), packet_s)
    if path:
        with atomic_path(path) as scratch:
            encoded = [(now_ns, [encode(each) for each in sent]) for now_ns, sent in rounds]
            scratch.write_bytes(pickle.dumps((encoded, fourth_ns)))
    return Played(rounds, fourth_ns)


def play_centre(entry: Entry, rounds: Rounds, settings: Settings | None = None) -> list[Message]:
    centre = Centre(read_stations(entry.folder / "stations.xml"), settings)
    return [news for now_ns, sent in rounds for news in centre.handle(sent, now_ns)]


def alerts_by_id(news: Sequence[Message]) -> dict[str, list[Alert]]:
    by_id: dict[str, list[Alert]] = {}
    for alert in news:
        if isinstance(alert, Alert):
            by_id.setdefault(alert.id, []).append(alert)
    return by_id


def score(entry: Entry, news: Sequence[Message], fourth_p_ns: int | None) -> Score:
    earthquake, *aftershocks = read_earthquakes(entry.folder)

    def is_of(versions: list[Alert], source: Earthquake) -> bool:
        return any(abs(alert.time_ns - source.time_ns) <= SAME_ORIGIN_S * NS for alert in versions)

    by_id = alerts_by_id(news)
    own = [alert for versions in by_id.values() if is_of(versions, earthquake) for alert in versions]
    others = {
        key
        for key, versions in by_id.items()
        if not any(is_of(versions, s) for s in (earthquake, *aftershocks))
    }
    return Score(entry, earthquake, sorted(own, key=lambda alert: alert.issued_ns), others, fourth_p_ns)


def earthquake_cells(result: Score) -> list[str]:
    name, source, versions = result.entry.folder.name, result.earthquake, result.versions
    if not versions:
        return [name, "**no alert**", *[""] * 8, str(len(result.others) or "")]
    first, last, errors = versions[0], versions[-1], result.magnitude_errors
    cancelled = any(alert.kind == "cancel" for alert in versions)
    return [
        name,
        "yes" if result.is_sound else "**cancelled**" if cancelled else "**several ids**",
        f"{(first.issued_ns - source.time_ns) / NS:.1f}",
        "" if result.fourth_p_ns is None else f"{(first.issued_ns - result.fourth_p_ns) / NS:.1f}",
        f"{error_km(first, source):.0f}",
        f"{first.uncertainty_km:.0f}",
        f"{error_km(last, source):.0f}",
        *([f"{each:+.1f}" for each in (errors[0], max(errors), errors[-1])] if errors else [""] * 3),
        str(len(result.others) or ""),
    ]


def summary_rows(scores: Sequence[Score]) -> Iterator[list[str]]:
    alerted = [each for each in scores if each.versions]
    yield ["sound", f"{sum(each.is_sound for each in scores)} of {len(scores)}"]
    yield ["other alerts", str(sum(len(each.others) for each in scores))]
    if not alerted:
        return
    delays_s = {
        "the origin": [(s.versions[0].issued_ns - s.earthquake.time_ns) / NS for s in alerted],
        "P at the fourth station": [
            (s.versions[0].issued_ns - s.fourth_p_ns) / NS for s in alerted if s.fourth_p_ns
        ],
    }
    for start, values in delays_s.items():
        yield [f"first alert after {start}, s", _spread(values)]
    for when, index in (("first", 0), ("last", -1)):
        errors_km = np.array([error_km(each.versions[index], each.earthquake) for each in alerted])
        held = errors_km <= [each.versions[index].uncertainty_km for each in alerted]
        yield [f"{when} epicentre error, km", _spread(errors_km)]
        yield [f"{when} radius holds the truth", f"{held.sum()} of {len(held)} ({held.mean():.0%})"]
    if sizes := [each.magnitude_errors for each in alerted if each.magnitude_errors]:
        for when, index in (("first", 0), ("last", -1)):
            yield [
                f"{when} magnitude error ({len(sizes)} earthquakes)",
                _spread([abs(s[index]) for s in sizes], 2),
            ]
        yield ["highest version over the catalogue", f"{max(map(max, sizes)):+.2f}"]


def _spread(values: Sequence[float], digits: int = 1) -> str:
    if not len(values):
        return ""
    measures = {"mean": np.mean(values), "median": np.median(values), "worst": max(values)}
    return ", ".join(f"{name} {value:.{digits}f}" for name, value in measures.items())


def sequence_cells(entry: Entry, news: Sequence[Message]) -> list[str]:
    within_s, within_km = SEQUENCE_MATCH.get(entry.region, USUAL_MATCH)
    sources = read_earthquakes(entry.folder)
    last = {event.id: event for event in news if isinstance(event, Event)}
    events = [event for event in last.values() if event.status == "active"]
    pairs = sorted(
        (abs(event.time_ns - source.time_ns), index, event.id)
        for index, source in enumerate(sources)
        for event in events
        if abs(event.time_ns - source.time_ns) <= within_s * NS and error_km(event, source) <= within_km
    )
    found: dict[int, str] = {}
    for _, index, event_id in pairs:
        if index not in found and event_id not in found.values():
            found[index] = event_id
    by_id = alerts_by_id(news)
    alerted = {event.id for event in events if (event.alert_id or event.id) in by_id}
    large = [i for i, source in enumerate(sources) if i and source.magnitude >= AFTERSHOCK_MAGNITUDE]
    unmatched = {event.id for event in events} - set(found.values())
    return [
        entry.folder.name,
        f"{len(found)} of {len(sources)}",
        f"{sum(found.get(index) in alerted for index in large)} of {len(large)}",
        str(len(unmatched & {event_id for _, _, event_id in pairs})),
        f"{len(unmatched)}, {len(unmatched & alerted)} alerted",
        str(sum(any(alert.kind == "cancel" for alert in versions) for versions in by_id.values())),
    ]


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Iterator[str]:
    if rows:
        yield from (f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
        yield ""


_EARTHQUAKE_COLUMNS = (
    "sound", "after origin, s", "after 4th P, s", "first error, km", "radius, km", "last error, km",
    "first M error", "highest", "last", "other alerts",
)  # fmt: skip
_SEQUENCE_COLUMNS = "found", "M3.5+ aftershocks alerted", "duplicates", "not in the catalogue", "cancels"


def report(entries: Sequence[Entry], model: str, packet_s: float | None, cache: Path | None) -> Iterator[str]:
    scores: dict[str, list[Score]] = {"earthquake": [], "repeat": []}
    sequences, silent = [], []
    for entry in entries:
        rounds, fourth_p_ns = play_node(entry, model, packet_s, cache)
        news = play_centre(entry, rounds)
        if entry.kind == "no alert":
            events = {event.id for event in news if isinstance(event, Event)}
            silent.append([entry.folder.name, str(len(events)), str(len(alerts_by_id(news)))])
            continue
        if entry.kind in scores:
            scores[entry.kind].append(score(entry, news, fourth_p_ns))
        if len(read_earthquakes(entry.folder)) > 1:
            sequences.append(sequence_cells(entry, news))
    yield from table(["over the earthquakes", ""], list(summary_rows(scores["earthquake"])))
    for kind, results in scores.items():
        yield from table([kind, *_EARTHQUAKE_COLUMNS], [earthquake_cells(each) for each in results])
    yield from table(["sequence", *_SEQUENCE_COLUMNS], sequences)
    yield from table(["must not alert", "events", "alerts"], silent)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("recordings", type=Path)
    parser.add_argument("--model", default="stream")
    parser.add_argument("--packets", type=float, help="seconds in a packet, in place of full records")
    parser.add_argument("--only", nargs="+", default=(), help="the recordings whose names hold one of these")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the node's messages between runs")
    given = parser.parse_args()
    for line in report(read_index(given.recordings, given.only), given.model, given.packets, given.cache):
        print(line, flush=True)
