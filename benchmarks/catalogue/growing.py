"""Days of simulated picks added to one catalogue one at a time, beside one run over them all.

    python -m benchmarks.catalogue.growing --days 30

The network is the sea floor of `benchmarks.catalogue.settings`. Times leave out the start of the process.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import larzeh
from benchmarks.catalogue.settings import SETTINGS, simulate

PLACE = ["time", "latitude", "longitude", "depth_km"]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--events", type=int, default=100, help="a day")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        folder = Path(scratch)

        def run(picks, output, **options):
            start_s, model = time.process_time(), folder / "model.csv"
            paths = folder / "stations.csv", folder / output
            events = larzeh.make_catalogue([], *paths, picks=folder / picks, velocity_model=model, **options)
            return events, time.process_time() - start_s

        setting = SETTINGS["sea floor"]._replace(apart_s=86_400 / given.events)
        simulate(setting, np.random.default_rng(0), given.days * given.events, folder)
        picks, costs_s = pd.read_csv(folder / "picks.csv"), []
        for _, day in picks.groupby(picks.time.str[:10]):
            day.to_csv(folder / "day.csv", index=False)
            daily, cost_s = run("day.csv", "daily")
            costs_s.append(cost_s)
        whole, whole_s = run("picks.csv", "whole", corrections=folder / "daily")
    same = len(daily.merge(whole, on=["id", *PLACE]))
    print(f"{len(daily)} events day by day, {len(whole)} in one run, {same} with the same id and origin")
    print(f"CPU s for each day: {' '.join(f'{each:.1f}' for each in costs_s)}; for one run: {whole_s:.0f}")


if __name__ == "__main__":
    main()
