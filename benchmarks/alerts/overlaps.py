"""Alerts on real recordings that are laid over themselves, and on real noise under simulated storms.

    python -m benchmarks.alerts.overlaps $LARZEH_DATA/recordings

A doublet is a recording added to itself some seconds later. An aftershock is the same at a third of the
amplitude, and a foreshock is the first at a thirtieth. In a storm, each station has a burst every 20 s.
"""

import argparse
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.alerts.faults import NOISE, issued
from benchmarks.alerts.recordings import table
from larzeh.pickers.registry import load_picker
from larzeh.times import NS
from larzeh.waveforms.reading import trimmed
from tests.support import artefacts
from tests.support.recordings import error_km, node_rounds, read_recording

RECORDINGS = (
    "anchorage_2009_m4.6",
    "guerrero_2020_m5.3_mems",
    "pleasant_hill_2019_m4.5",
    "ridgecrest_2019_m4.0",
    "vietnam_20200727_m5.0",
)
PAIRS = {"doublet, 15 s": (1, 1, 15), "aftershock, 40 s": (1, 1 / 3, 40), "foreshock, 8 s": (1 / 30, 1, 8)}
"""The first and the second copy's amplitude, and the seconds between them."""
STORM_S, STORM_SEEDS = 180, 2


def twice(packet, first, second, delay_s):
    samples = packet.samples - np.median(packet.samples)
    later = np.pad(samples, (round(delay_s * packet.rate_hz), 0))[: len(samples)]
    return replace(packet, samples=first * samples + second * later)


def pair(recording, first, second, delay_s, model):
    """Count the earthquakes that have an alert, the other alerts, and the cancels."""
    source = recording.earthquakes[0]
    packets = trimmed(recording.packets, source.time_ns - 40 * NS, source.time_ns + 120 * NS)
    doubled = recording._replace(packets=[twice(each, first, second, delay_s) for each in packets])
    last = {each.id: each for each in issued(recording.stations, node_rounds(doubled, load_picker(model)))}
    standing = [each for each in last.values() if each.kind != "cancel"]
    found = [
        any(abs(a.time_ns - source.time_ns - s * NS) < 4 * NS and error_km(a, source) < 50 for a in standing)
        for s in (0, delay_s)
    ]
    return Counter(
        first=found[0], second=found[1], others=len(standing) - sum(found), cancels=len(last) - len(standing)
    )


def stormy(packet, seed):
    """Give a channel's noise with bursts of 3 to 10 times its level, at times that its station shares."""
    rng = np.random.default_rng([seed, *packet.station.encode()])
    times_s, noise = np.arange(len(packet.samples)) / packet.rate_hz, np.diff(packet.samples).std()
    after_s = times_s - rng.uniform(20, STORM_S, (STORM_S // 20, 1))
    envelope = rng.uniform(3, 10, len(after_s)) @ ((after_s > 0) * np.exp(-np.abs(after_s) / 1.5))
    white = np.random.default_rng([seed, *packet.station.encode(), *packet.channel.encode()]).normal(
        size=len(times_s)
    )
    burst = np.convolve(white, np.hanning(max(round(packet.rate_hz / 12), 3)), "same")
    return replace(packet, samples=packet.samples + noise * envelope * burst / burst.std())


def storm(recording, seed, model):
    """Count the P picks and the alerts."""
    packets = [stormy(each, seed) for each in artefacts.quiet(recording.packets, length_s=STORM_S)]
    rounds = node_rounds(recording._replace(packets=packets), load_picker(model), 1.0)
    picks = {m.id for _, sent in rounds for m in sent if getattr(m, "phase", None) == "P"}
    return Counter(picks=len(picks), alerts=len({each.id for each in issued(recording.stations, rounds)}))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("recordings", type=Path)
    parser.add_argument("--model", default="stream")
    given = parser.parse_args()
    read = {name: read_recording(given.recordings / name) for name in {*RECORDINGS, *NOISE}}
    rows, columns = [], ("first", "second", "others", "cancels")
    for kind, shape in PAIRS.items():
        counts = sum((pair(read[name], *shape, given.model) for name in RECORDINGS), Counter())
        rows.append([kind, str(len(RECORDINGS)), *(str(counts[column]) for column in columns)])
    print(
        "\n".join(table(["pair", "trials", "first alerts", "second alerts", "other alerts", "cancels"], rows))
    )
    counts = sum(
        (storm(read[name], seed, given.model) for name in NOISE for seed in range(STORM_SEEDS)), Counter()
    )
    print(f"{len(NOISE) * STORM_SEEDS} storms: {counts['picks']} P, {counts['alerts']} alerts")
