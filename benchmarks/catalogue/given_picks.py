"""`larzeh catalogue --picks` beside PyOcto on the same table, each a process on one thread.

    python -m benchmarks.catalogue.given_picks $LARZEH_DATA/amatrice_picks --hours 3

The folder holds picks.csv (network, station, phase, time), stations.csv and catalog.csv. PyOcto has the
settings of `benchmarks.catalogue.sequences`.
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.catalogue.sequences import cpu_s, pyocto_events
from larzeh.cataloguing.reference import compare, read_reference


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--peer-output", help=argparse.SUPPRESS)
    given = parser.parse_args()
    picks, stations = pd.read_csv(given.folder / "picks.csv"), given.folder / "stations.csv"
    times = pd.to_datetime(picks.time)
    end = times.min() + pd.Timedelta(hours=given.hours)
    picks = picks[times < end]
    if given.peer_output:
        seconds = (times - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
        plain = picks.assign(station=picks.network + "." + picks.station, time=seconds)
        return pyocto_events(plain[["station", "phase", "time"]], stations, given.peer_output)
    reference = [each for each in read_reference(given.folder / "catalog.csv") if each.time_ns < end.value]
    print("| associator | events | of the reference | CPU s |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        table, events = Path(scratch, "given.csv"), Path(scratch, "out/events.csv")
        picks.to_csv(table, index=False)
        commands = {
            "Larzeh": ["larzeh", "catalogue", "--picks", table, "--stations", stations, "-o", events.parent],
            "PyOcto": [__spec__.name, given.folder, "--hours", given.hours, "--peer-output", events],
        }
        for name, words in commands.items():
            spent_s, found = cpu_s(*words), read_reference(events)
            matched = f"{len(compare(found, reference).found)} of {len(reference)}"
            print(f"| {name} | {len(found)} | {matched} | {spent_s:.0f} |", flush=True)


if __name__ == "__main__":
    main()
