"""What first alerts lose because each horizontal fills its records at its own pace.

    python -m benchmarks.alerts.horizontals $LARZEH_DATA/recordings

Each earthquake of the index is played as full 512-byte records, and again with the same records of the
vertical but the horizontals' samples sent along with them. Times are data time after the origin.
"""

import argparse
from collections.abc import Iterator, Sequence
from itertools import pairwise
from operator import attrgetter
from pathlib import Path

import numpy as np

from benchmarks.alerts.recordings import SAME_ORIGIN_S, read_index, table
from larzeh.network.centre import Centre
from larzeh.network.messages.alert import Alert
from larzeh.network.node import Node
from larzeh.pickers.registry import load_picker
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.channels import identify
from larzeh.waveforms.reading import trimmed
from larzeh.waveforms.records import full_records, in_rounds
from tests.support.recordings import Recording, read_recording

BEFORE_NS, AFTER_NS = 60 * NS, 180 * NS


def with_horizontals_at_once(recording: Recording, packets: Sequence[Packet]) -> list[Packet]:
    """Cut each sensor's channels where the records of its vertical end."""
    named = [(p, found) for p in packets if (found := identify(p, stations=recording.stations))]
    ends_ns: dict[object, list[int]] = {}
    for packet, (sensor, component) in named:
        if component == "Z":
            half_ns = round(0.5 * NS / packet.rate_hz)
            ends_ns.setdefault(sensor, []).extend(each.last_ns + half_ns for each in full_records([packet]))
    records = []
    for packet, (sensor, _) in named:
        if sensor not in ends_ns:
            records += full_records([packet])
            continue
        edges = [None, *sorted(ends_ns[sensor]), None]
        records += [part for span in pairwise(edges) for part in trimmed([packet], *span)]
    return sorted(records, key=attrgetter("last_ns"))


def first_alert_s(recording: Recording, records: Sequence[Packet], model: str) -> float:
    node, centre = Node(load_picker(model), recording.stations), Centre(recording.stations)
    origin_ns = recording.earthquakes[0].time_ns
    for batch in in_rounds(records):
        for news in centre.handle(node.feed(batch), batch[-1].last_ns):
            if isinstance(news, Alert) and abs(news.time_ns - origin_ns) <= SAME_ORIGIN_S * NS:
                return (news.issued_ns - origin_ns) / NS
    return np.nan


def report(folder: Path, only: Sequence[str], model: str) -> Iterator[str]:
    delays_s = {}
    for entry in read_index(folder, only):
        if entry.kind == "earthquake":
            recording = read_recording(entry.folder)
            origin_ns = recording.earthquakes[0].time_ns
            packets = trimmed(recording.packets, origin_ns - BEFORE_NS, origin_ns + AFTER_NS)
            forms = full_records(packets), with_horizontals_at_once(recording, packets)
            delays_s[entry.folder.name] = [first_alert_s(recording, records, model) for records in forms]
    rows = [[name, *(f"{s:.1f}" for s in (*own, own[0] - own[1]))] for name, own in delays_s.items()]
    yield from table(["earthquake", "full records, s", "horizontals at once, s", "lost, s"], rows)
    own_s, at_once_s = np.array(list(delays_s.values())).T
    lost_s = (own_s - at_once_s)[np.isfinite(own_s - at_once_s)]
    yield (
        f"Of {len(own_s)} earthquakes, {np.isfinite(own_s).sum()} alert on full records and"
        f" {np.isfinite(at_once_s).sum()} with the horizontals at once. Over the {len(lost_s)} that alert in"
        f" both, the loss is {lost_s.mean():.2f} s on average, {np.median(lost_s):.2f} s in the median"
        f" and {lost_s.max():.1f} s at worst."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("recordings", type=Path)
    parser.add_argument("--model", default="stream")
    parser.add_argument("--only", nargs="+", default=(), help="the recordings whose names hold one of these")
    given = parser.parse_args()
    for line in report(given.recordings, given.only, given.model):
        print(line, flush=True)
