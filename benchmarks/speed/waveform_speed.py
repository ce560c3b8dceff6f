"""Print, as Markdown, the CPU time from miniSEED or live packets to the picker's input, beside ObsPy's.

python -m benchmarks.speed.waveform_speed
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import obspy

from larzeh.times import NS
from larzeh.waveforms.assembly import Assembler
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.reading import read_packets
from larzeh.waveforms.settings import AssemblySettings

START = obspy.UTCDateTime(2020, 1, 1)


def noise(count: int) -> np.ndarray:
    return np.random.default_rng(0).normal(20_000, 100, count).astype(np.int32)


def write_record(path: Path, hours: float, rate_hz: float, fragments: int, gap_s: float) -> None:
    samples = noise(round(hours * 3600 * rate_hz))
    size, stream = len(samples) // fragments, obspy.Stream()
    for channel in ("HHZ", "HHN", "HHE"):
        for first in range(0, size * fragments, size):
            header = {"channel": channel, "sampling_rate": rate_hz, "starttime": START + first / rate_hz}
            stream += obspy.Trace(samples[first : first + size - round(gap_s * rate_hz)], header)
    stream.write(str(path), "MSEED", encoding="STEIM2", reclen=512)


def cpu_s(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        before = time.process_time()
        work()
        times.append(time.process_time() - before)
    return min(times)


def through_larzeh(path: Path) -> None:
    assembler = Assembler(100.0)
    for batches in (assembler.feed(read_packets(path)), assembler.flush()):
        for _ in batches:
            pass


def through_obspy(path: Path) -> None:
    """The least that makes one 100 Hz float array a channel; it looks for no spike or flat stretch."""
    for trace in obspy.read(str(path), "MSEED").merge(fill_value="interpolate"):
        if trace.stats.sampling_rate != 100:
            trace.resample(100)
        trace.data.astype(np.float32)


def live_us_per_packet(stations: int, packet_s: float, rate_hz: float) -> float:
    assembler, size = Assembler(100.0, AssemblySettings(live=True)), round(packet_s * rate_hz)
    warm_up, rounds = round(4 / packet_s), 10
    samples, spent_s = noise(size * (warm_up + rounds) + 3 * stations), 0.0
    for tick in range(warm_up + rounds):
        start_ns = START.ns + round(tick * packet_s * NS)
        packets = [
            Packet(
                "XX",
                f"S{n // 3}",
                "",
                f"HH{'ZNE'[n % 3]}",
                start_ns,
                rate_hz,
                samples[n + tick * size :][:size],
            )
            for n in range(3 * stations)
        ]
        before = time.process_time()
        list(assembler.feed(packets))
        spent_s += (time.process_time() - before) * (tick >= warm_up)
    return 1e6 * spent_s / (rounds * 3 * stations)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=24, help="of data; times are scaled to a day")
    parser.add_argument("--repeats", type=int, default=2)
    options = parser.parse_args()
    pieces, to_day = round(5000 * options.hours / 24), 24 / options.hours
    print("| station-day | reading, s | reading to picker, s | ObsPy read, merge, resample, s |")
    print("|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "day.mseed"
        for name, rate_hz, fragments, gap_s in (
            ("100 Hz", 100, 1, 0),
            ("100 Hz, 5,000 gaps of 0.5 s", 100, pieces, 0.5),
            ("100 Hz, 5,000 gaps of 3 s", 100, pieces, 3),
            ("40 Hz", 40, 1, 0),
            ("200 Hz", 200, 1, 0),
        ):
            write_record(path, options.hours, rate_hz, fragments, gap_s)
            ours = [
                cpu_s(lambda work=work: work(path), options.repeats)
                for work in (read_packets, through_larzeh)
            ]
            # ObsPy's merge takes time quadratic in the fragments.
            theirs = f"{to_day * cpu_s(lambda: through_obspy(path), 1):.2f}" if fragments == 1 else "not run"
            print(f"| {name} | {to_day * ours[0]:.2f} | {to_day * ours[1]:.2f} | {theirs} |", flush=True)
    print("\n| live | µs a packet | share of one core |\n|---|---|---|")
    for stations, packet_s, rate_hz in ((2000, 1.0, 100), (300, 0.1, 100), (500, 1.0, 200)):
        cost_us = live_us_per_packet(stations, packet_s, rate_hz)
        share = 3 * stations * cost_us / 1e6 / packet_s
        print(f"| {stations} stations, {rate_hz} Hz, {packet_s:g} s packets | {cost_us:.0f} | {share:.0%} |")


if __name__ == "__main__":
    main()
