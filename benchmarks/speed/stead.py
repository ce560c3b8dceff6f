"""How soon a run takes its first step on a generated data set of STEAD's size and layout.

    python -m benchmarks.speed.stead [--rows N] [OVERRIDE...]

The metadata has STEAD's 35 columns and its printed arrays, and the HDF5 file has every trace's name. The
names share a few hundred simulated waveforms, so the time of a read says nothing about an 85 GB file.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py

from larzeh.datasets.hdf5 import with_room_for_names
from larzeh.datasets.simulated import simulated_dataset

HEADER = (
    "network_code,receiver_code,receiver_type,receiver_latitude,receiver_longitude,receiver_elevation_m,"
    "p_arrival_sample,p_status,p_weight,p_travel_sec,s_arrival_sample,s_status,s_weight,source_id,"
    "source_origin_time,source_origin_uncertainty_sec,source_latitude,source_longitude,source_error_sec,"
    "source_gap_deg,source_horizontal_uncertainty_km,source_depth_km,source_depth_uncertainty_km,"
    "source_magnitude,source_magnitude_type,source_magnitude_author,source_mechanism_strike_dip_rake,"
    "source_distance_deg,source_distance_km,back_azimuth_deg,snr_db,coda_end_sample,trace_start_time,"
    "trace_category,trace_name\n"
)
WAVEFORMS = 500
# `larzeh train`, which ends as soon as its second step begins, when the first has been saved.
PROGRAM = """
import json, os, resource, sys
import pytorch_lightning as pl
from larzeh.cli import main

class Stop(pl.Callback):
    def on_train_batch_start(self, trainer, learner, batch, index):
        if hasattr(self, "began"):
            usage = resource.getrusage(resource.RUSAGE_SELF)
            gb = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
            print(json.dumps({"step": trainer.global_step, "cpu_s": sum(os.times()[:4]), "gb": gb}))
            sys.exit()
        self.began = True

main(["train", "checkpoint_steps=1", "+trainer.callbacks={_target_: __main__.Stop}", *sys.argv[1:]])
"""


def trace_name(row: int) -> str:
    return f"S{row % 2600}.XX_{20100101000000 + row}_{'EV' if row % 5 else 'NO'}"


def csv_line(row: int) -> str:
    station = f"XX,S{row % 2600},HH,32.8889,-117.1051,150.0"
    end = f"2010-01-01 00:00:{row % 60:02d}.{row % 10**6:06d}"
    if row % 5 == 0:
        return f"{station}{',' * 27}{end},noise,{trace_name(row)}\n"
    event, p_sample, fraction = row * 3 // 7, 400 + row % 6 * 100, row * 7919 % 10**8
    return (
        f"{station},{p_sample}.0,{'manual' if row % 3 else 'autopicker'},0.5,17.0799999237,"
        f"{p_sample + 50 + row % 2000}.0,manual,0.5,ev{event},2010-01-01 00:00:00.{event:07d},0.47,33.7496,"
        f"-117.4938,1.1119,107.466,4.6403,0.45,None,{event % 500 / 100},ml,None,None,0.92,"
        f"{row % 30000 / 100},159.3,[ 56.{fraction:08d}  55.40000153  47.{fraction:08d}],[[ 2896.]],"
        f"{end},earthquake_local,{trace_name(row)}\n"
    )


def generate(folder: Path, rows: int) -> None:
    with (folder / "merged.csv").open("w") as file:
        file.write(HEADER)
        file.writelines(map(csv_line, range(rows)))
    simulated = simulated_dataset(WAVEFORMS)
    with with_room_for_names(h5py.File(folder / "merged.hdf5", "w")) as file:
        group = file.create_group("data")
        for row in range(min(rows, WAVEFORMS)):
            group[trace_name(row)] = simulated.waveform(row)[::-1].T
        for row in range(WAVEFORMS, rows):
            group.id.links.create_hard(
                trace_name(row).encode(), group.id, trace_name(row % WAVEFORMS).encode()
            )


def first_step(folder: Path, overrides: list[str]) -> dict[str, float]:
    files = [f"data.source={folder}", "trainer.enable_progress_bar=false"]
    began_s = time.perf_counter()
    printed = subprocess.check_output(
        [sys.executable, "-c", PROGRAM, *files, *overrides],
        env=os.environ | {"LARZEH_CACHE": str(folder / "cache")},
    )
    return json.loads(printed) | {"wall_s": time.perf_counter() - began_s}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_200_000)
    parser.add_argument("overrides", nargs="*", default=["experiment=stead-augmented"])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        generate(folder, options.rows)
        print("| run | step | wall, s | CPU s | peak memory, GB |\n" + "|---" * 5 + "|")
        for name, seed in (("first", 0), ("resumed", 0), ("next of a sweep", 1)):
            found = first_step(
                folder, [*options.overrides, f"seed={seed}", f"output={folder / f'run-{seed}'}"]
            )
            print("| {} | {step} | {wall_s:.0f} | {cpu_s:.0f} | {gb:.1f} |".format(name, **found), flush=True)


if __name__ == "__main__":
    main()
