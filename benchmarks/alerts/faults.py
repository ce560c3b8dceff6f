"""Alerts with faulty instruments: simulated signals on real noise, and one wrong gain in a real earthquake.

python -m benchmarks.alerts.faults $LARZEH_DATA/recordings
"""

import argparse
from collections import Counter
from dataclasses import replace
from pathlib import Path

from benchmarks.alerts.recordings import SAME_ORIGIN_S, table
from larzeh.network.centre import Centre
from larzeh.network.messages.alert import Alert
from larzeh.network.messages.station import station_of
from larzeh.pickers.registry import load_picker
from larzeh.times import NS
from larzeh.waveforms.reading import trimmed
from tests.support import artefacts
from tests.support.recordings import node_rounds, read_recording

NOISE = (
    "ridgecrest_2019_m7.1",
    "pleasant_hill_2019_m4.5",
    "guerrero_2020_m5.3_mems",
    "hawaii_2019_m5.3",
    "sargans_2013_m4.2",
)
GAINS = (
    "guerrero_2020_m5.3_mems",
    "hawaii_2019_m5.3",
    "mexico_20180216_m7.2_mems",
    "vietnam_20191127_m4.8",
    "kaikoura_2016_m7.8",
)


def issued(stations, rounds):
    centre = Centre(stations)
    return [
        news for now_ns, sent in rounds for news in centre.handle(sent, now_ns) if isinstance(news, Alert)
    ]


def signals(folder, trials, model):
    recordings = [read_recording(folder / name) for name in NOISE]
    recordings = [each._replace(packets=artefacts.quiet(each.packets)) for each in recordings]
    tried, alerted = Counter(), {kind: [] for kind in artefacts.KINDS}
    for seed in range(trials):
        recording = recordings[seed % len(recordings)]
        kind, packets = artefacts.with_faults(recording.packets, seed)
        tried[kind] += 1
        if issued(
            recording.stations, node_rounds(recording._replace(packets=packets), load_picker(model), 1.0)
        ):
            alerted[kind].append(str(seed))
    rows = [
        [kind, str(count), str(len(alerted[kind])), " ".join(alerted[kind])] for kind, count in tried.items()
    ]
    yield from table(["fault", "trials", "alerts", "their seeds"], rows)


def gains(folder, name, model):
    recording = read_recording(folder / name)
    origin_ns = recording.earthquakes[0].time_ns
    packets = trimmed(recording.packets, origin_ns - 30 * NS, origin_ns + 150 * NS)

    def rounds_of(packets):
        return node_rounds(recording._replace(packets=packets), load_picker(model), 1.0)

    def last_magnitude(rounds):
        own = [
            a for a in issued(recording.stations, rounds) if abs(a.time_ns - origin_ns) < SAME_ORIGIN_S * NS
        ]
        return own[-1].magnitude if own else None

    clean = rounds_of(packets)
    right, found = last_magnitude(clean), []
    for code in sorted({f"{packet.network}.{packet.station}" for packet in packets}):
        others = [(now_ns, [each for each in sent if station_of(each) != code]) for now_ns, sent in clean]
        for factor in (0.01, 100.0):
            own = [
                replace(p, samples=factor * p.samples) for p in packets if f"{p.network}.{p.station}" == code
            ]
            found.append(last_magnitude(sorted(others + rounds_of(own), key=lambda each: each[0])))
    worst = max(abs(size - right) for size in found if size is not None)
    return [name, str(len(found)), str(found.count(None)), f"{worst:.2f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("recordings", type=Path)
    parser.add_argument("--model", default="stream")
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument(
        "--gains", nargs="*", default=GAINS, help="the recordings in which to spoil each gain"
    )
    given = parser.parse_args()
    print("\n".join(signals(given.recordings, given.trials, given.model)), flush=True)
    rows = [gains(given.recordings, name, given.model) for name in given.gains]
    print(
        "\n".join(table(["one gain off by 100", "trials", "no magnitude", "worst change of the last"], rows))
    )
