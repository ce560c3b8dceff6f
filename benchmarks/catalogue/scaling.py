"""CPU time and memory of `larzeh catalogue` for one day of a simulated swarm, and for ten times the days.

Each day has the same few minutes of waveforms, so the picking stays quick and the other stages show.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import obspy

from larzeh.network.simulator import write_swarm


def write_days(source, folder, days):
    folder.mkdir()
    stream = obspy.read(source / "waveforms/*")
    for day in range(days):
        stream.write(folder / f"{day}.mseed", "MSEED")
        for trace in stream:
            trace.stats.starttime += 86_400


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, nargs="+", default=[3, 30])
    print("| days | earthquakes | CPU s | peak memory, MB |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_swarm(folder, count=40)
        for days in parser.parse_args().days:
            write_days(folder, folder / str(days), days)
            words = (
                "catalogue",
                folder / str(days),
                "--stations",
                folder / "stations.xml",
                "-o",
                folder / f"out{days}",
            )
            command = [sys.executable, "-c", _MEASURED, *map(str, words)]
            done = subprocess.run(command, capture_output=True, text=True, check=True)
            events = len((folder / f"out{days}/events.csv").read_text().splitlines()) - 1
            print(f"| {days} | {events} | {done.stdout.strip()} |")


_MEASURED = """
import sys, time
from benchmarks.speed.station_day import peak_memory_mb
from larzeh.cli import cli
cli(sys.argv[1:], standalone_mode=False)
print(f"{time.process_time():.1f} | {peak_memory_mb():.0f}")
"""

if __name__ == "__main__":
    main()
