"""A model's accuracy as a user gets it: miniSEED through `larzeh pick`, at the thresholds in its file."""

import argparse
import io
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import obspy
import pandas as pd

from larzeh.datasets.catalog import open_dataset
from larzeh.datasets.records import RATE_HZ, Dataset
from larzeh.evaluation.noise import ContinuousNoise
from larzeh.evaluation.records import PHASES, Labels
from larzeh.evaluation.scoring import RecordPicks, match

START = "2020-01-01T00:00:00Z"


def write_records(records: Dataset, path: Path) -> None:
    """Each record is a station, named for its row."""
    header = {"network": "XX", "sampling_rate": RATE_HZ, "starttime": START}
    traces = [
        obspy.Trace(samples.copy(), header | {"station": str(row), "channel": f"HH{code}"})
        for row in range(len(records))
        for code, samples in zip("ZNE", records.waveform(row), strict=True)
        if samples.any()
    ]
    obspy.Stream(traces).write(str(path), "MSEED")


def picked(source: Path, model: str, settings: list[str]) -> pd.DataFrame:
    command = [sys.executable, "-m", "larzeh", "pick", source, "--model", model]
    command += [f"--set={each}" for each in settings]
    return pd.read_csv(io.BytesIO(subprocess.run(command, check=True, capture_output=True).stdout))


def main() -> None:
    data = Path(os.environ.get("LARZEH_DATA", "."))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=["stream", "multitask"])
    parser.add_argument("--dataset", default=data / "corpus")
    parser.add_argument("--collection", action="append", help="score only these")
    parser.add_argument("--noise", type=Path, default=data / "noise/test")
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE")
    options = parser.parse_args()
    records = open_dataset(options.dataset, collections=options.collection).split("test")
    labels, hours = Labels.of(records), ContinuousNoise.read([options.noise]).hours
    print("| model | P F1 | S F1 | P F1 near | S F1 near | P error, s | S error, s | false an hour |")
    print("|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as folder:
        write_records(records, Path(folder) / "records.mseed")
        for model in options.models:
            picks, scores = picked(Path(folder) / "records.mseed", model, options.set), []
            picks["time_s"] = (pd.to_datetime(picks["time"]) - pd.Timestamp(START)).dt.total_seconds()
            for phase in PHASES:
                rows = picks.loc[picks["phase"] == phase, ["station", "time_s", "probability"]].to_numpy()
                whole, near = (
                    match(each, labels.time_s[phase], labels.is_noise).score()
                    for each in (RecordPicks.of(rows), labels.near(RecordPicks.of(rows)))
                )
                scores.append((whole.f1, near.f1, whole.mae_s))
            cells = [f"{value:.3f}" for pair in zip(*scores, strict=True) for value in pair]
            false = len(picked(options.noise, model, options.set)) / hours
            print(f"| {model} | {' | '.join(cells)} | {false:.2f} |")


if __name__ == "__main__":
    main()
