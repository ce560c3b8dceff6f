"""`larzeh catalogue` on real sequences, beside PyOcto on the same picks and PhaseNet with PyOcto.

    python -m benchmarks.catalogue.sequences $LARZEH_DATA/recordings --phasenet WEIGHTS

PyOcto (pip install --no-deps pyocto pyproj) has a uniform 5.9 and 3.4 km/s, a tolerance of 1 s, and needs
8 picks: 3 P, 2 S, and 2 stations with both. Each pipeline is a process, so its CPU time includes its start.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import larzeh
from benchmarks.alerts.recordings import SEQUENCE_MATCH, USUAL_MATCH, read_index, table
from larzeh.cataloguing.reference import apart_km, compare, read_reference

SHIFTS, SHIFT_S = 10, 120
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}


def pyocto_events(picks, stations_path, output):
    """`picks` has the columns station (NET.STA), phase and time (seconds)."""
    import pyocto

    listed = [(s.code, s.latitude, s.longitude, s.elevation_m) for s in larzeh.read_stations(stations_path)]
    stations = pd.DataFrame(listed, columns=["id", "latitude", "longitude", "elevation"])
    area = [(stations[name].min() - 0.2, stations[name].max() + 0.2) for name in ("latitude", "longitude")]
    associator = pyocto.OctoAssociator.from_area(
        *area,
        (0, 40),
        pyocto.VelocityModel0D(5.9, 3.4, 1.0),
        time_before=300,
        n_picks=8,
        n_p_picks=3,
        n_s_picks=2,
        n_p_and_s_picks=2,
        n_threads=1,
    )
    associator.transform_stations(stations)
    events, _ = associator.associate(picks[picks.station.isin(stations.id)], stations)
    if len(events):
        associator.transform_events(events)
        events["time"] = pd.to_datetime(events["time"], unit="s")
    events.reindex(columns=["time", "latitude", "longitude"]).sort_values("time").to_csv(output, index=False)


def phasenet_pipeline(folder, weights, output):
    import obspy
    import seisbench.models
    import torch

    torch.set_num_threads(1)
    found = seisbench.models.PhaseNet.load(weights).classify(obspy.read(f"{folder}/waveforms/*"), overlap=0.5)
    rows = [(p.trace_id.rsplit(".", 1)[0], p.phase, p.peak_time.timestamp) for p in found.picks]
    pyocto_events(
        pd.DataFrame(rows, columns=["station", "phase", "time"]), Path(folder, "stations.xml"), output
    )


def cpu_s(*words):
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(
        [sys.executable, "-m", *map(str, words)], check=True, capture_output=True, env=os.environ | ONE_THREAD
    )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def cells(entry, events_path):
    limits = SEQUENCE_MATCH.get(entry.region, USUAL_MATCH)
    reference = read_reference(entry.folder / "catalog.csv")
    found, _, new = compare(read_reference(events_path), reference, *limits)
    twice = len(compare(new, [other for _, other in found], *limits).found)
    sizes = [abs(a.magnitude - b.magnitude) for a, b in found if None not in (a.magnitude, b.magnitude)]
    return [
        f"{len(found)} of {len(reference)}",
        str(twice),
        str(len(new) - twice),
        f"{np.median([apart_km(*pair) for pair in found]):.1f}" if found else "",
        f"{np.mean(sizes):.2f}" if sizes else "",
    ]


def shifted_events(picks, stations, folder):
    """The earthquakes of several runs in which each station's picks are moved by its own random time."""
    count, codes = 0, picks.network + "." + picks.station
    for seed in range(SHIFTS):
        shifts_s = dict(
            zip(
                codes.unique(),
                np.random.default_rng(seed).uniform(-SHIFT_S, SHIFT_S, codes.nunique()),
                strict=True,
            )
        )
        moved = picks.assign(time=picks.time + pd.to_timedelta(codes.map(shifts_s), "s"))
        moved.to_csv(folder / "shifted.csv", index=False)
        count += len(larzeh.make_catalogue([], stations, folder / str(seed), picks=folder / "shifted.csv"))
    return count / SHIFTS


def rows_of(entry, folder, model, phasenet):
    name, stations, waveforms = entry.folder.name, entry.folder / "stations.xml", entry.folder / "waveforms"
    spent_s = cpu_s(
        "larzeh", "catalogue", waveforms, "--stations", stations, "-m", model, "-o", folder / "own"
    )
    weak = larzeh.pick(waveforms, model, parameters={"p_threshold": 0.08, "s_threshold": 0.08}).to_dataframe()
    by_chance = f"{shifted_events(weak, stations, folder):.1f}"
    yield [name, "`larzeh catalogue`", *cells(entry, folder / "own/events.csv"), by_chance, f"{spent_s:.1f}"]
    if phasenet:
        picks = larzeh.pick(waveforms, model)
        plain = [(".".join(pick.sensor[:2]), pick.phase, pick.time_ns / 1e9) for pick in picks]
        pyocto_events(
            pd.DataFrame(plain, columns=["station", "phase", "time"]), stations, folder / "octo.csv"
        )
        yield [name, "our picks, PyOcto", *cells(entry, folder / "octo.csv"), "", ""]
        spent_s = cpu_s(
            __spec__.name, entry.folder, "--phasenet", phasenet, "--peer-output", folder / "peer.csv"
        )
        yield [name, "PhaseNet, PyOcto", *cells(entry, folder / "peer.csv"), "", f"{spent_s:.1f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("recordings", type=Path)
    parser.add_argument("--model", default="stream")
    parser.add_argument("--phasenet", help="SeisBench weights; without them no peer is run")
    parser.add_argument("--peer-output", help=argparse.SUPPRESS)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.peer_output:
        return phasenet_pipeline(given.recordings, given.phasenet, given.peer_output)
    with tempfile.TemporaryDirectory() as folder:
        entries = [entry for entry in read_index(given.recordings) if entry.kind == "sequence"]
        rows = [
            row
            for entry in entries
            for row in rows_of(entry, Path(folder, entry.folder.name), given.model, given.phasenet)
        ]
    header = "sequence,pipeline,found,twice,not listed,median error (km),magnitude error,by chance,CPU s"
    print("\n".join(table(header.split(","), rows)))


if __name__ == "__main__":
    main()
